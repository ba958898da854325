import numpy as np
import pandas as pd
import pytest
from samples import assert_close, fit

from ssbf_stats import ExtrapolationWarning


@pytest.fixture
def beyond():
    return pd.DataFrame(
        {"x1": [0.5, 1.5, 2.5, 3.5, -1], "x2": [0.5] * 4 + [9], "z": 0, "g": "a"}
    )


def test_index_is_kept_and_gaps_give_nan(data, results):
    new = data.head(5).drop(columns="y").set_axis(list("aabcd"))
    new.iloc[1, 0], new.iloc[3, 3] = np.nan, None
    predicted, frame = results.predict(new), results.get_prediction(new).summary_frame()
    assert list(predicted.index) == list(frame.index) == list("aabcd")
    assert_close(
        predicted, results.fittedvalues.head(5).mask(np.array([0, 1, 0, 1, 0], bool))
    )
    assert_close(frame["mean"], predicted)
    assert list(frame.isna().sum(axis=1)) == [0, 6, 0, 6, 0]


def test_small_inputs(data, results):
    first = results.fittedvalues[0]
    assert_close(results.predict(data.iloc[0]), [first])
    assert_close(results.predict(data.iloc[0].to_dict()), [first])
    assert results.get_prediction(data.head(0)).summary_frame().shape == (0, 6)
    assert results.predict(data.head(1).assign(g=None, z=None)).isna().all()
    assert_close(results.predict(), results.fittedvalues)


def test_faults_of_new_rows(data, results):
    with pytest.raises(ValueError, match=r"C\(g\) has the level 'new'.*'a', 'b', 'c'"):
        results.predict(data.assign(g="new"))
    with pytest.raises(ValueError, match=r"'x2' \(needed to predict\)"):
        results.predict(data.drop(columns="x2"))
    with pytest.raises(ValueError, match="'x1' holds dates"):
        results.predict(data.assign(x1=pd.Timestamp("2020")))


def test_linear_extrapolation(results, beyond):
    with pytest.warns(
        ExtrapolationWarning, match=r"4 of s\(x1\).*1 of s\(x2\)"
    ) as caught:
        frame = results.get_prediction(beyond).summary_frame()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    steps = np.diff(frame["mean"][1:4])
    assert_close(steps[0], steps[1])
    assert (np.diff((frame.mean_ci_upper - frame.mean_ci_lower)[:4]) > 0).all()
    with pytest.warns(ExtrapolationWarning):
        curve, slope = (
            results.component("x1", beyond.x1[:4], deriv=deriv).estimate
            for deriv in (0, 1)
        )
    assert_close(np.diff(curve), np.diff(frame["mean"][:4]))
    assert_close(slope[1:], steps[0])


def test_extrapolation_follows_the_edges_slope(data):
    results = fit("y ~ s(x1)", data.assign(y=(data.x1 - 0.25) ** 2), bw=0.1)
    with pytest.warns(ExtrapolationWarning):
        assert_close(results.component(0, [-5, 5], deriv=1).estimate, [-0.5, 1.5], 0.08)


def test_other_rules_outside_the_support(data, results, beyond):
    clipped = beyond.assign(
        **{x: beyond[x].clip(data[x].min(), data[x].max()) for x in ("x1", "x2")}
    )
    assert_close(
        results.predict(beyond, extrapolate="constant"), results.predict(clipped)
    )
    frame = results.get_prediction(beyond, extrapolate="nan").summary_frame()
    assert list(frame.isna().sum(axis=1)) == [0, 6, 6, 6, 6]
    with pytest.raises(ValueError, match=r"x1 = 3.5 is outside.*extrapolate="):
        results.predict(beyond, extrapolate="raise")


@pytest.mark.parametrize("norm", ["++", "tilde"])
def test_contributions(data, results, norm):
    results = results.renorm(norm)
    terms = results.predict_terms(data)
    assert list(terms) == ["Intercept", "C(g)", "z", "s(x1)", "s(x2)"]
    assert_close(terms.sum(axis=1), results.fittedvalues)
    assert_close(terms.z, results.params["z"] * data.z)
    assert_close(terms.Intercept, results.params["Intercept"])
    assert_close(terms["s(x1)"], results.component("x1", data.x1).estimate)


def test_prediction_object(data):
    results = fit("y ~ s(x1)", data, {"weights": "w"})
    prediction = results.get_prediction(data, bias_correct=False)
    assert_close(prediction.conf_int().mean(1), prediction.predicted_mean)
    assert_close(prediction.se_obs**2, prediction.se_mean**2 + results.scale / data.w)
    assert_close(
        np.diff(prediction.conf_int(obs=True))[:, 0] / prediction.se_obs,
        2 * 1.966,
        1e-3,
    )
