"""Theorem 2.1 and Corollary 2.1 against analytic values and noise-free fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import FORMULA, assert_close, fit, uniforms, wave
from scipy import stats

# p is proportional to exp(-2 (x - 0.3)²) on [0, 1], and m is x³, centred.
DESIGN = stats.truncnorm(-0.6, 1.4, loc=0.3, scale=0.5)
ANALYTIC = {"tilde": -0.1588, "+": -0.2203, "++": -0.1895}
CUBIC = "y ~ s(x, support=(0, 1))"


@pytest.fixture(scope="module")
def cubic():
    x = DESIGN.ppf((np.arange(20_000) + 0.5) / 20_000)
    return pd.DataFrame({"x": x, "y": x**3})


@pytest.mark.parametrize("bandwidth", [0.025, 0.05, 0.15])
def test_deltas_match_analytic_values(cubic, bandwidth):
    delta = fit(CUBIC, cubic, bw=bandwidth).delta.loc["s(x)"]
    assert delta.to_dict() == pytest.approx(ANALYTIC, rel=0.03)


def test_deltas_from_a_noisy_random_sample():
    rng = np.random.default_rng(0)
    x = 10 * DESIGN.rvs(100_000, random_state=rng)
    data = pd.DataFrame({"x": x, "y": x**3 + rng.normal(0, 20, len(x))})
    expected = {norm: 10 * value for norm, value in ANALYTIC.items()}
    assert fit("y ~ s(x)", data, bw=1.0).delta.iloc[0].to_dict() == pytest.approx(
        expected, rel=0.1
    )


@pytest.mark.parametrize("norm", ANALYTIC)
def test_predicted_bias_is_the_actual_bias(cubic, norm):
    results = fit(CUBIC, cubic, bw=0.05, norm=norm, grid_size=401)
    table, terms = results.component("x"), results.bias_terms("x")
    actual = table.estimate - (table.x**3 - cubic.y.mean())
    size = np.abs(actual).max()
    assert np.abs(table.bias - actual).max() < 0.03 * size
    assert np.abs(terms.bias - actual).max() < 0.08 * size
    assert_close(
        terms.bias, 0.05**2 * (terms.C_K2 * terms.second_derivative / 2 + terms.delta)
    )


@pytest.mark.parametrize("method", ["simple", "local_linear", "nadaraya_watson"])
def test_bias_with_correlated_covariates(method):
    data = uniforms(np.random.default_rng(1), 20_000, 2, 0.6)
    data["y"] = wave(data.x1) + np.exp(2 * data.x2)
    table = fit("y ~ s(x1) + s(x2)", data, bw=0.08, method=method).component("x2")
    actual = table.estimate - (np.exp(2 * table.x) - np.exp(2 * data.x2).mean())
    assert np.abs(table.bias - actual).max() < 0.2 * np.abs(actual).max()


def test_boundary_constant(cubic):
    constant = fit(CUBIC, cubic, bw=0.1).bias_terms("x", [0, 0.018, 0.02, 0.5, 1]).C_K2
    # One-sided moments of the biweight kernel: 1/2, 5/32, 1/14, 5/128.
    edge = (1 / 14**2 - 5 / 32 * 5 / 128) / (1 / 28 - (5 / 32) ** 2)
    assert_close(constant[[0, 3, 4]], [edge, 1 / 7, edge])
    assert constant[1] < 0 < constant[2]


def test_asymptotic_variance():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": np.linspace(0, 2, 20_000), "y": rng.standard_normal(20_000)}
    )
    asymptotic, exact = (
        fit("y ~ s(x)", data, bw=0.04, cov_type=kind)
        for kind in ("asymptotic", "nonrobust")
    )
    formula = np.sqrt(asymptotic.scale * 5 / 7 / (20_000 * 0.04 * 0.5))
    assert asymptotic.component(0, 1.0).se[0] == pytest.approx(formula, rel=0.01)
    np.testing.assert_allclose(
        asymptotic.component(0).se, exact.component(0).se, rtol=0.12
    )


@pytest.mark.parametrize(
    ("formula", "model", "options", "reason"),
    [
        (FORMULA, {}, {"method": "local_linear"}, "local_linear"),
        (FORMULA, {}, {"method": "nadaraya_watson"}, "nadaraya_watson"),
        ("event ~ s(x1)", {"family": sm.families.Binomial()}, {}, "Binomial"),
        ("y ~ s(x1, by=z)", {}, {}, "by term"),
        ("y ~ s(x1, periodic=True, support=(0, 1))", {}, {}, "periodic"),
    ],
)
def test_says_where_the_theorem_does_not_apply(data, formula, model, options, reason):
    results = fit(formula, data, model, **options)
    for request in (
        lambda: results.delta,
        lambda: results.bias_terms(0),
        lambda: fit(formula, data, model, cov_type="asymptotic", **options),
    ):
        with pytest.raises(ValueError, match=f"Theorem 2.1 does not apply.*{reason}"):
            request()
    assert "No Delta" in str(results.summary())
