"""Quantile fits, against a linear programme, known truths and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, sparse, stats

from ssbf_stats import AdditiveSSBF

NOISE = stats.gamma(3)


def frame(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(rows, 2)), columns=["x", "z"])
    data["g"], data["w"] = np.resize(["a", "b"], rows), rng.integers(1, 4, rows)
    noise = NOISE.rvs(rows, random_state=rng)
    return data.assign(y=np.sin(5 * data.x) + (0.1 + data.x / 2) * noise)


def truth(x, quantile):
    return np.sin(5 * x) + (0.1 + x / 2) * NOISE.ppf(quantile)


def fit(formula, data, quantile, options=None, **model):
    model = AdditiveSSBF.from_formula(formula, data, quantile=quantile, **model)
    return model.fit(**options or {})


@pytest.mark.parametrize(
    ("rows", "quantile", "weights"),
    [(50, 0.3, None), (430, 0.01, None), (400, 0.47, "w"), (430, 0.99, None)],
)
def test_parametric_fit_solves_the_linear_programme(rows, quantile, weights):
    data = frame(rows)
    results = fit("y ~ x + z + g", data, quantile, weights=weights)
    exog, cost = results.model.exog, data.w if weights else np.ones(rows)
    exact = optimize.linprog(
        np.r_[np.zeros(4), quantile * cost, (1 - quantile) * cost],
        A_eq=sparse.hstack([exog, sparse.eye(rows), -sparse.eye(rows)]),
        b_eq=data.y,
        bounds=[(None, None)] * 4 + [(0, None)] * (2 * rows),
    )
    assert results.deviance == pytest.approx(exact.fun, rel=1e-4)
    assert (np.abs(results.params - exact.x[:4]) < 0.05 * results.bse).all()


def test_standard_errors_follow_each_groups_own_density():
    """The groups have the same typical spread, and differ in shape."""
    rng, rows = np.random.default_rng(1), 20_000
    y = np.r_[rng.uniform(-1.35, 1.35, rows), rng.laplace(0, 0.97, rows)]
    data = pd.DataFrame({"y": y, "g": np.repeat(["a", "b"], rows)})
    density = np.array([1 / 2.7, 1 / 1.94])
    expected = 0.5 / density / np.sqrt(rows)
    np.testing.assert_allclose(fit("y ~ 0 + g", data, 0.5).bse, expected, rtol=0.1)


def test_agrees_with_quantreg_on_identical_errors():
    data = frame(2000).assign(y=np.random.default_rng(2).normal(size=2000))
    results, peer = (
        fit("y ~ x + g", data, 0.7),
        smf.quantreg("y ~ x + g", data).fit(0.7),
    )
    assert (np.abs(results.params - peer.params) < 0.05 * peer.bse).all()
    np.testing.assert_allclose(results.bse, peer.bse, rtol=0.15)
    assert results.rsquared == pytest.approx(peer.prsquared, abs=1e-4)


@pytest.mark.parametrize("method", ["simple", "spline"])
@pytest.mark.parametrize("quantile", [0.1, 0.9])
def test_curve_finds_the_true_quantile(quantile, method):
    data = frame(5000)
    results = fit("y ~ s(x) + s(z)", data, quantile, {"method": method})
    assert np.mean(results.resid < 0) == pytest.approx(quantile, abs=0.004)
    for half in (data.x < 0.5, data.x > 0.5):
        assert np.mean(results.resid[half] < 0) == pytest.approx(quantile, abs=0.015)
    band = results.component("x", simultaneous=True, alpha=0.01)
    centred = truth(band.x, quantile) - truth(data.x, quantile).mean()
    assert ((band.lower < centred) & (centred < band.upper)).mean() > 0.95
    assert (band.upper - band.lower).median() < 0.7
    pvalues = results.smooth_tests().pvalue
    assert pvalues["s(x)"] < 1e-6 < 0.01 < pvalues["s(z)"]


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ x"])
@pytest.mark.parametrize("count", [3, 24])
def test_the_size_of_gross_errors_does_not_matter(formula, count):
    data = frame()
    near, far = (
        fit(formula, data.assign(y=data.y.mask(data.index < count, value)), 0.9)
        for value in (30.0, 1e9)
    )
    np.testing.assert_allclose(far.fittedvalues, near.fittedvalues, atol=0.1)


def test_units_and_origin_of_the_response_do_not_matter():
    data = frame()
    plain = fit("y ~ s(x) + z", data, 0.8)
    for shift, unit in [(1e8, 1.0), (0.0, 1e-9)]:
        moved = fit("y ~ s(x) + z", data.assign(y=shift + unit * data.y), 0.8)
        restored = (moved.fittedvalues - shift) / unit
        np.testing.assert_allclose(restored, plain.fittedvalues, atol=0.01)
        np.testing.assert_allclose(moved.bse / unit, plain.bse, rtol=0.02)


def test_frequencies_repeat_rows_and_weights_have_no_unit():
    data = frame()
    counted = fit("y ~ s(x)", data, 0.7, {"bw": 0.2}, freq_weights="w")
    repeated = fit("y ~ s(x)", data.loc[data.index.repeat(data.w)], 0.7, {"bw": 0.2})
    np.testing.assert_allclose(
        counted.predict(data), repeated.predict(data), atol=0.005
    )
    np.testing.assert_allclose(counted.bse, repeated.bse, rtol=0.01)
    small, large = (fit("y ~ s(x)", data, 0.7, weights=k * data.w) for k in (1, 1000))
    np.testing.assert_allclose(small.bse, large.bse, rtol=1e-4)
    assert small.bse.iloc[0] > 1.3 * counted.bse.iloc[0]


def test_clusters_of_copies_undo_the_copying():
    data = frame(500).rename_axis("row").reset_index()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "row"}}
    copied = fit("y ~ s(x) + z", pd.concat([data] * 4, ignore_index=True), 0.5, options)
    assert copied.bse["z"] == pytest.approx(
        fit("y ~ s(x) + z", data, 0.5).bse["z"], rel=0.3
    )


def test_dask_and_saving_give_the_same_fit():
    dd = pytest.importorskip("dask.dataframe")
    data = frame(200)
    results = fit("y ~ s(x) + g", data, 0.25)
    lazy = fit("y ~ s(x) + g", dd.from_pandas(data, 2), 0.25)
    np.testing.assert_allclose(lazy.bse, results.bse, rtol=1e-4)
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    robust = [own.get_robustcov_results("HC1").bse for own in (results, loaded)]
    np.testing.assert_allclose(*robust)


def test_ties_and_thin_tails_are_fitted_and_noted():
    data = frame(300)
    tied = fit("y ~ g", data.assign(y=data.y.round()), 0.6)
    assert tied.params["Intercept"] == pytest.approx(1, abs=1e-3)
    assert "are tied" in str(tied.summary())
    assert "Fewer rows lie beyond" in str(fit("y ~ s(x)", data[:50], 0.99).summary())
    usual = str(fit("y ~ s(x)", data, 0.5).summary())
    assert "are tied" not in usual and "Fewer rows" not in usual


def test_centile_curves_do_not_cross():
    data = frame(80)
    model = AdditiveSSBF.from_formula("y ~ s(x, by=g)", data)
    curves = model.fit_quantiles([0.52, 0.5, 0.48, 0.51])
    raw = np.column_stack([own.predict(data) for own in curves.results.values()])
    assert (np.diff(raw) < 0).any()
    predicted = curves.predict(data)
    assert predicted.columns.tolist() == [0.48, 0.5, 0.51, 0.52]
    np.testing.assert_array_equal(predicted, np.sort(raw))
    table = curves.table(at=[0.3, 0.6]).loc["s(x, by=g)[b]"]
    np.testing.assert_allclose(
        table, curves.predict({"x": [0.3, 0.6], "g": ["b", "b"]})
    )
    panels = curves.plot().axes
    assert [len(axes.lines) for axes in panels] == [4, 4]
    points = panels[1].collections[0].get_offsets()
    np.testing.assert_allclose(points, data.loc[data.g == "b", ["x", "y"]], atol=0.02)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ s(x)", {"quantile": 90}, "between 0 and 1"),
        ("y ~ s(x)", {"quantile": [0.1, 0.9]}, "fit_quantiles"),
        ("y ~ s(x)", {"quantile": 0.5, "family": "gamma"}, "needs no family"),
        ("y ~ s(x)", {"quantile": 0.5, "ar": 1}, "HAC"),
        ("y ~ s(x) + re(g)", {"quantile": 0.5}, "cluster"),
    ],
)
def test_refusals_name_the_remedy(formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        AdditiveSSBF.from_formula(formula, frame(50), **arguments)


def test_a_quantile_fit_claims_no_distribution():
    results = fit("y ~ x", frame(100), 0.5)
    assert results.get_prediction().summary_frame().shape == (100, 4)
    for call, message in [
        (results.simulate, "two quantiles"),
        (lambda: results.get_prediction().conf_int(obs=True), "two quantiles"),
        (lambda: results.compare_lr_test(results), "no likelihood"),
        (lambda: results.model.fit(scale="X2"), "leave out scale"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert "Share below" in results.plot_diagnostics().axes[1].get_title()
