"""The penalised smoother and the handover to it, against known truths and invariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import assert_close, fit, uniforms, wave
from scipy import interpolate, special

from ssbf_stats import ConvergenceWarning, SmoothingWarning

BINOMIAL, POISSON = (
    {"family": sm.families.Binomial()},
    {"family": sm.families.Poisson()},
)
METHODS = pytest.mark.parametrize("method", ["simple", "spline"])


def rmse(values, truth):
    return np.sqrt(np.mean((np.asarray(values) - np.asarray(truth)) ** 2))


def test_a_given_smoothness_is_a_smoothing_spline():
    """On even points the prior is scipy's cubic smoothing spline, at the same trace."""
    x = np.linspace(0, 1, 51)
    y = wave(x) + np.random.default_rng(0).normal(0, 0.3, 51)
    results = fit("y ~ s(x)", {"x": x, "y": y}, method="spline", bw=0.2)
    hats = [
        interpolate.make_smoothing_spline(x, np.eye(51)[k], lam=lam)(x)
        for lam in [1e-3, 3e-3]
        for k in range(51)
    ]
    hats = np.reshape(hats, (2, 51, 51))
    share = np.interp(
        results.edf.iloc[0] + 1, np.trace(hats, axis1=1, axis2=2)[::-1], [1, 0]
    )
    assert 0 < share < 1
    hat = (1 - share) * hats[0] + share * hats[1]
    assert rmse(results.fittedvalues, y @ hat) < 0.008
    # Wahba's posterior variance is the scale times the leverage.
    se = results.get_prediction().se_mean
    assert_close(se**2, results.scale * results.leverage, 1e-8)


def test_posterior_variance_holds_with_several_terms(data):
    results = fit(
        "y ~ s(x1) + s(x2, by=g) + z", data, {"weights": "w"}, method="spline", bw=0.3
    )
    assert_close(
        results.get_prediction().se_mean ** 2 * data.w, results.scale * results.leverage
    )
    assert_close(results.component("x1").bias, 0, 1e-12)


@METHODS
def test_a_given_bandwidth_keeps_the_fit_linear_in_y(data, method):
    data["x2"] = np.exp(5 * data.x2**4)
    fits = [
        fit(f"{y} ~ s(x1) + s(x2)", data, bw=[0.2, 3], method=method)
        for y in ("y", "cost", "I(y + 2 * cost)")
    ]
    assert fits[0].penalised["s(x2)"] > 0
    assert_close(fits[0].fittedvalues + 2 * fits[1].fittedvalues, fits[2].fittedvalues)


def test_spline_is_closer_and_its_bands_narrower_and_covering():
    found = {"simple": [], "spline": []}
    for seed in range(15):
        rng = np.random.default_rng(seed)
        data = uniforms(rng, 1000, 2)
        truth = wave(data.x1) + np.exp(2 * data.x2) / 3
        data["y"] = truth + rng.normal(0, 0.5, 1000)
        for method, outcomes in found.items():
            results = fit("y ~ s(x1) + s(x2)", data, method=method)
            band, slope = (results.component("x1", deriv=deriv) for deriv in (0, 1))
            covered = (
                (wave(band.x) - wave(data.x1).mean())
                .between(band.lower, band.upper)
                .mean()
            )
            steep = (
                (2 * np.pi * np.cos(2 * np.pi * slope.x))
                .between(slope.lower, slope.upper)
                .mean()
            )
            outcomes.append(
                [
                    rmse(results.fittedvalues, truth),
                    (band.upper - band.lower).mean(),
                    covered,
                    steep,
                ]
            )
    simple, spline = np.mean(list(found.values()), axis=1)
    assert (spline[:2] < 0.93 * simple[:2]).all()
    assert (spline[2:] > 0.92).all()


def test_regular_designs_are_not_handed_over(results):
    assert (results.penalised == 0).all()


@pytest.mark.parametrize(
    ("x", "curve"),
    [
        (np.arange(10.0), lambda x: 3 * np.sin(0.8 * x)),
        (np.repeat(2.0 ** np.arange(9), 2), lambda x: 8 * x / (x + 12)),
        (
            np.repeat([0, 1, 5.0], 8) + np.tile(np.arange(8) / 20, 3),
            lambda x: 4 * np.sin(x),
        ),
    ],
    ids=["short", "doses", "clumps"],
)
def test_precise_points_are_followed(x, curve):
    noise = np.random.default_rng(0).normal(0, 0.1, (10, len(x)))
    fits = [fit("y ~ s(x)", {"x": x, "y": curve(x) + own}) for own in noise]
    assert rmse([own.fittedvalues for own in fits], curve(x)) < 0.1
    assert f"{fits[0].penalised.iloc[0]:.0%}" in str(fits[0].summary())


def test_only_a_thin_tail_is_handed_over():
    rng = np.random.default_rng(0)
    x = np.exp(rng.normal(0, 0.7, 2000))
    results = fit("y ~ s(x)", {"x": x, "y": np.sin(2 * x) + rng.normal(0, 0.3, 2000)})
    nodes = results.windows("x")
    assert 0 < results.penalised.iloc[0] < 0.05
    assert (nodes.penalised[nodes.x < 2] == 0).all()
    assert (nodes.penalised[nodes.widened & (nodes.x > 6)] == 1).all()


@METHODS
def test_grouped_and_single_rows_agree(method):
    rng, x = np.random.default_rng(1), np.arange(12.0)
    truth = special.expit(1.5 * np.sin(0.75 * x))
    table = pd.DataFrame({"x": x, "won": rng.binomial(300, truth), "trials": 300})
    pairs = pd.DataFrame(
        {
            "x": np.tile(x, 2),
            "y": np.repeat([1, 0], 12),
            "count": np.append(table.won, 300 - table.won),
        }
    )
    single = fit(
        "y ~ s(x)",
        pairs.loc[pairs.index.repeat(pairs["count"])],
        BINOMIAL,
        method=method,
    )
    expected = single.get_prediction(table).summary_frame()
    assert (
        pd.Series(truth).between(expected.mean_ci_lower, expected.mean_ci_upper).sum()
        >= 10
    )
    for formula, frame, weights in [
        ("won + I(trials - won) ~ s(x)", table, {}),
        ("I(won / trials) ~ s(x)", table, {"weights": "trials"}),
        ("y ~ s(x)", pairs, {"freq_weights": "count"}),
        ("y ~ s(x)", pairs, {"weights": "count"}),
    ]:
        grouped = fit(formula, frame, BINOMIAL | weights, method=method).predict(table)
        assert (np.abs(grouped - expected["mean"]) < 0.1 * expected.mean_se).all()


@METHODS
def test_the_seam_has_no_say(method):
    day = np.arange(700) % 7
    data = {"day": day, "y": np.random.default_rng(0).normal(size=700) - 5 * (day == 6)}
    fits = [
        fit(
            f"y ~ s(day, periodic=True, support=({start}, {start + 7}))",
            data,
            method=method,
        )
        for start in (0, -0.5, 2.3)
    ]
    for other in fits[1:]:
        assert_close(other.fittedvalues, fits[0].fittedvalues, 1e-6)
    assert fits[0].fittedvalues[6] == pytest.approx(
        data["y"][day == 6].mean(), abs=0.05
    )
    assert fits[1].component("day").x.iloc[[0, -1]].tolist() == [-0.5, 6.5]


@METHODS
@pytest.mark.parametrize(
    ("response", "model"), [("event", BINOMIAL), ("visits", POISSON), ("y", {})]
)
def test_the_size_of_the_weights_has_no_say(data, response, model, method):
    fits = [
        fit(
            f"{response} ~ s(x1) + s(x2)",
            data,
            {**model, "weights": size * data.w},
            method=method,
            cov_type="HC0",
        )
        for size in (1e-4, 1, 1e3)
    ]
    for other in fits[1:]:
        assert_close(other.component("x1"), fits[0].component("x1"), 1e-6)


@METHODS
def test_a_linear_trend_has_no_say(data, method):
    plain, steep = (
        fit(
            "y ~ s(x1) + s(x2) + z",
            data.assign(y=data.y + size * (data.x1 - data.z)),
            method=method,
        )
        for size in (0, 1e7)
    )
    assert_close(steep.resid, plain.resid, 1e-5)
    assert_close(
        steep.smooth_tests().pvalue_linear, plain.smooth_tests().pvalue_linear, 1e-4
    )
    assert_close(steep.component("x2"), plain.component("x2"), 1e-5)
    assert steep.smooth_tests().statistic["s(x1)"] > 1e12
    assert steep.rsquared > 1 - 1e-9


@METHODS
@pytest.mark.parametrize("kind", ["nonrobust", "HC3", "cluster", "HAC"])
def test_a_perfect_fit_finds_no_effects_in_rounding_error(data, kind, method):
    data["y"] = 1e3 + data.x1 / 3
    keywords = {"groups": "firm"} if kind == "cluster" else None
    results = fit(
        "y ~ s(x1) + s(x2) + z", data, method=method, cov_type=kind, cov_kwds=keywords
    )
    tests = results.smooth_tests()
    assert tests.pvalue["s(x1)"] < 1e-10
    assert min(results.pvalues["z"], tests.pvalue["s(x2)"], *tests.pvalue_linear) > 0.5


@METHODS
def test_a_dummy_within_a_curve_is_regularised_with_a_warning(method):
    month = np.arange(3000) % 12 + 1
    data = {
        "month": month,
        "y": np.cos(month * np.pi / 6) + np.random.default_rng(0).normal(0, 0.5, 3000),
    }
    with pytest.warns(
        SmoothingWarning, match=r"I\(month == 6\), s\(month\) can imitate"
    ):
        results = fit("y ~ s(month) + I(month == 6)", data, method=method)
    assert abs(results.tvalues.iloc[1]) < 3
    assert 0.032 < results.bse.iloc[1] < 0.1


def test_curves_of_one_variable_warn(data):
    with pytest.warns(
        SmoothingWarning, match=r"s\(x1\), s\(np.log\(x1\)\) can imitate"
    ):
        results = fit("y ~ s(x1) + s(np.log(x1)) + s(x2) + z + g", data)
    assert results.scale == pytest.approx(0.09, rel=0.2)


def test_trend_and_season_tell_one_story():
    rng, t = np.random.default_rng(0), np.arange(1200)
    season = 0.6 * np.cos(2 * np.pi * t / 365) + 0.3 * np.sin(4 * np.pi * t / 365)
    shock = 4 * np.exp(-(((t - 900) / 15) ** 2))
    data = {"t": t, "day": t % 365, "y": season + shock + rng.normal(0, 0.5, 1200)}
    results = fit("y ~ s(t) + s(day, periodic=True, support=(0, 365))", data)
    band = results.component("day", t[:365], simultaneous=True)
    assert (band.lower > 0).any()
    assert results.smooth_tests().pvalue["s(day)"] < 0.01
    assert (season[:365] - season.mean() < band.upper).all()


def test_bands_hold_the_estimate(data):
    results = fit("y ~ s(x1) + z", data, bw=0.45)
    table, predicted = results.component("x1"), results.get_prediction().summary_frame()
    assert (table.bias.abs() > 2.5 * table.corrected_se).any()
    assert table.estimate.between(table.lower, table.upper).all()
    assert (
        predicted["mean"]
        .between(predicted.mean_ci_lower, predicted.mean_ci_upper)
        .all()
    )


@pytest.mark.parametrize("seed", [13, 29])
def test_scoring_returns_its_last_valid_step(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=500), "z": rng.uniform(size=500)})
    truth = np.exp(-3 + 2.6 * data.x + 0.3 * data.z)
    data["y"] = rng.binomial(1, truth)
    with pytest.warns(ConvergenceWarning, match="last valid step.*Log link"):
        results = fit(
            "y ~ s(x) + s(z)",
            data,
            {"family": sm.families.Binomial(sm.families.links.Log())},
        )
    assert results.fittedvalues.between(0, 1).all()
    assert rmse(results.fittedvalues, truth) < 0.08


def test_null_deviance_with_a_wide_offset():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=400), "shift": 4 * rng.normal(size=400)})
    data["y"] = rng.binomial(1, special.expit(data["shift"] + data.x - 3))
    family = sm.families.Binomial(sm.families.links.CLogLog())
    with np.errstate(over="ignore"):
        offset, y = data["shift"].to_numpy(), data.y.to_numpy()
        lowest = min(
            family.deviance(y, family.fitted(offset + a))
            for a in np.linspace(-8, 0, 2001)
        )
        assert fit(
            "y ~ x", data, {"family": family, "offset": "shift"}
        ).null_deviance == pytest.approx(lowest, abs=1e-2)


def test_overdispersion_is_in_the_summary(data):
    data["many"] = np.random.default_rng(0).negative_binomial(2, 0.2, len(data))
    results = fit("many ~ s(x1)", data, POISSON)
    assert (
        f"{results.pearson_chi2 / results.df_resid:.1f}"[:2]
        in str(results.summary()).split("Overdispersion")[1]
    )
    assert "ispersion" not in str(
        fit("visits ~ s(x1) + s(x2) + z + g", data, POISSON).summary()
    )


def test_one_unlikely_event_decides_no_test():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "age": np.append(rng.integers(50, 90, 3000), 95),
            "years": np.append(np.ones(3000), 0.002),
        }
    )
    data["died"] = np.append(rng.poisson(np.exp(data.age[:-1] / 20 - 5)), 1)
    results = fit("died ~ s(age)", data, {**POISSON, "exposure": "years"})
    assert results.smooth_tests().pvalue_linear.iloc[0] > 1e-4


def test_spline_refuses_what_needs_a_kernel(data):
    with pytest.raises(ValueError, match="rule for kernels"):
        fit("y ~ s(x1)", data, method="spline", bw="gcv")
    with pytest.raises(ValueError, match="no windows"):
        fit("y ~ s(x1)", data, method="spline").windows(0)
