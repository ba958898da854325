"""Covariances against brute force, and bands and tests against known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import FORMULA, assert_close, fit, mixed_frame, uniforms, wave
from scipy import special

AT = [0.05, 0.5, 0.9]
SMALL = {"model": {"weights": "w"}, "bw": [0.3, 0.45]}


def estimates(results, data):
    level, slope = (results.component("x1", AT, deriv=deriv) for deriv in (0, 1))
    effects = results.marginal_effects()
    values = [
        level.estimate,
        level.corrected,
        slope.corrected,
        results.params,
        effects.effect,
        results.predict(data),
    ]
    errors = [
        level.se,
        level.corrected_se,
        slope.corrected_se,
        results.bse,
        effects.se,
        results.get_prediction(data).se_mean,
    ]
    return np.concatenate(values), np.concatenate(errors)


@pytest.fixture(scope="module")
def linear_map():
    """Each estimate's weight on each response, found by moving one response at a time."""
    data = mixed_frame(60)
    base = estimates(fit(FORMULA, data, **SMALL), data)[0]
    moved = [
        estimates(fit(FORMULA, data.assign(y=data.y + unit), **SMALL), data)[0]
        for unit in np.eye(60)
    ]
    return data, (np.array(moved) - base).T


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"])
def test_standard_errors_are_exact(linear_map, kind):
    data, weights = linear_map
    results = fit(
        FORMULA,
        data,
        **SMALL,
        cov_type=kind,
        cov_kwds={"groups": "firm"} if kind == "cluster" else None,
    )
    e, leverage, groups = (
        results.resid.to_numpy(),
        np.diag(weights[-60:]),
        data.firm.nunique(),
    )
    df = 60 - leverage.sum()
    same_firm = np.equal.outer(data.firm.to_numpy(), data.firm.to_numpy())
    errors = {
        "nonrobust": np.diag((data.w * e**2).sum() / df / data.w),
        "HC0": np.diag(e**2),
        "HC1": np.diag(e**2) * 60 / df,
        "HC2": np.diag(e**2 / (1 - leverage)),
        "HC3": np.diag(e**2 / (1 - leverage) ** 2),
        "cluster": np.outer(e, e) * same_firm * groups / (groups - 1) * 59 / df,
    }[kind]
    assert_close(
        estimates(results, data)[1], np.sqrt(np.diag(weights @ errors @ weights.T))
    )
    assert_close(results.leverage, leverage)


def test_clusters_that_span_chunks():
    data = mixed_frame(50_000).assign(
        firm=lambda d: np.where(d.index < 20_000, 9000, d.index % 9000)
    )
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.firm}}
    expected = sm.OLS(data.y, sm.add_constant(data[["x1", "z"]])).fit(**options)
    assert_close(fit("y ~ x1 + z", data, **options).bse, expected.bse)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_bands_and_tests_hold_their_level(cov_type):
    outcomes = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        data = uniforms(rng, 300, 3)
        spread = 0.2 + 0.6 * data.x1 if cov_type == "HC3" else 0.5
        data["y"] = wave(data.x1) + data.x2 + spread * rng.standard_normal(300)
        results = fit("y ~ s(x1) + s(x2) + s(x3)", data, cov_type=cov_type)
        band, whole, slope = (
            results.component(0, **k)
            for k in ({}, {"simultaneous": True}, {"deriv": 1})
        )
        truth, tests = wave(band.x) - wave(data.x1).mean(), results.smooth_tests()
        mean = results.get_prediction(data).summary_frame()
        fresh = wave(data.x1) + data.x2 + spread * rng.standard_normal(300)
        outcomes.append(
            [
                truth.between(band.lower, band.upper).mean(),
                (2 * np.pi * np.cos(2 * np.pi * band.x))
                .between(slope.lower, slope.upper)
                .mean(),
                (wave(data.x1) + data.x2)
                .between(mean.mean_ci_lower, mean.mean_ci_upper)
                .mean(),
                fresh.between(mean.obs_ci_lower, mean.obs_ci_upper).mean(),
                truth.between(whole.lower, whole.upper).all(),
                tests.pvalue.iloc[2] > 0.05,
                tests.pvalue_linear.iloc[1] > 0.05,
            ]
        )
        assert tests.pvalue_linear.iloc[0] < 1e-4
    rates = np.mean(outcomes, axis=0)
    np.testing.assert_allclose(rates[:4], 0.95, atol=0.02)
    np.testing.assert_allclose(rates[4:], 0.95, atol=0.045)


def test_band_columns(results):
    table, plain = (
        results.component("x1"),
        results.component("x1", bias_correct=False, alpha=0.1),
    )
    assert list(table) == [
        "x",
        "estimate",
        "bias",
        "se",
        "corrected",
        "corrected_se",
        "lower",
        "upper",
    ]
    assert_close(table.corrected, table.estimate - table.bias)
    assert_close(
        table.upper,
        table.corrected + special.stdtrit(results.df_resid, 0.975) * table.corrected_se,
    )
    assert_close(
        plain.lower, plain.estimate - special.stdtrit(results.df_resid, 0.95) * plain.se
    )
    stacked = results.components()
    assert_close(stacked[stacked.term == "s(x1)"].drop(columns="term"), table)


def test_simultaneous_band_is_repeatable_and_leaves_random_state_alone(results):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (results.component(0, simultaneous=True) for _ in range(2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert 2.5 < ((first.upper - first.corrected) / first.corrected_se).mean() < 3.4
    assert_close(
        results.component(0, first.x[[7]], simultaneous=True).upper, first.upper[7]
    )


def test_marginal_effects():
    rng = np.random.default_rng(0)
    data = uniforms(rng, 30_000, 2)
    predictor = 2 * data.x1**2 - data.x2
    data = data.assign(
        x1=10 * data.x1,
        y=predictor + rng.normal(0, 0.3, len(data)),
        event=rng.binomial(1, special.expit(predictor)),
    )
    slopes = np.array([0.04 * data.x1, -np.ones(len(data))])
    bend = special.expit(predictor) * special.expit(-predictor)
    for formula, model, truth in [
        ("y ~ s(x1) + s(x2)", {}, slopes.mean(1)),
        (
            "event ~ s(x1) + s(x2)",
            {"family": sm.families.Binomial()},
            slopes @ bend / len(data),
        ),
    ]:
        effects = fit(formula, data, model).marginal_effects()
        assert (np.abs(effects.effect - truth) < 3 * effects.se).all()
        assert (effects.se < 0.2 * np.abs(truth)).all()


def test_concurvity(data):
    data["twin"] = (data.x1 - 0.5) ** 2 + 0.005 * data.z
    data["y"] += 10 * data.twin
    results = fit("y ~ s(x1) + s(twin) + s(w)", data)
    assert (
        results.concurvity().observed["s(twin)"]
        > 0.95
        > 0.2
        > results.concurvity().worst["s(w)"]
    )
    assert "High concurvity" in str(results.summary())


def test_partial_residuals(data, results):
    expected = results.resid + results.component("x2", data.x2).estimate
    assert_close(results.partial_residuals()["s(x2)"], expected)
    assert list(results.partial_residuals("x2")) == ["s(x2)"]
