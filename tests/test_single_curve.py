"""One curve on an equally spaced design, where every result has a closed form."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lattice import local_linear, local_polynomial
from samples import assert_close, fit
from scipy import stats

from ssbf_stats import ExtrapolationWarning

ROWS, H = 121, 1.6
X = np.linspace(2, 8, ROWS)
OPTIONS = {"bw": H, "grid_size": ROWS}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    w = rng.uniform(0.5, 2, ROWS)
    return pd.DataFrame(
        {
            "x": X,
            "w": w,
            "y": np.sin(X) + rng.normal(0, 0.4, ROWS) / np.sqrt(w),
            "visits": rng.poisson(np.exp(2 + np.sin(X) / 2)),
            "cost": rng.gamma(8, (2 + np.sin(X)) / 8),
        }
    )


def maps(weights=None, working=None):
    """From the responses to the centred curve, and to the fitted values."""
    weights = np.ones(ROWS) if weights is None else np.asarray(weights)
    working = weights if working is None else np.asarray(working)
    smoother = local_linear(X, H, working)
    curve = smoother - weights @ smoother / weights.sum()
    return curve, smoother + working @ (np.eye(ROWS) - smoother) / working.sum()


def test_measures_of_fit(table):
    results = fit("y ~ s(x)", table, {"weights": "w"}, **OPTIONS)
    assert not results.widened.any()
    hat, w, y = maps(table.w)[1], table.w, table.y
    resid, edf = y - hat @ y, np.trace(hat)
    rss, total = w @ resid**2, w @ (y - np.average(y, weights=w)) ** 2
    llf = stats.norm.logpdf(resid, scale=np.sqrt(rss / ROWS / w)).sum()
    expected = {
        "edf": edf - 1,
        "df_model": edf - 1,
        "scale": rss / (ROWS - edf),
        "deviance": rss,
        "null_deviance": total,
        "rsquared_adj": 1 - rss / (ROWS - edf) / total * (ROWS - 1),
        "llf": llf,
        "aic": 2 * edf - 2 * llf,
        "bic": np.log(ROWS) * edf - 2 * llf,
        "leverage": np.diag(hat),
        "resid_pearson": resid * np.sqrt(w),
        "resid_deviance": resid * np.sqrt(w),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(results, name), value, 1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("visits", sm.families.Poisson()),
        ("cost", sm.families.Gamma(sm.families.links.Log())),
        ("cost", sm.families.Gaussian(sm.families.links.InversePower())),
    ],
    ids=["poisson", "gamma", "decreasing link"],
)
def test_local_scoring(table, response, family):
    y, link = table[response].to_numpy(), family.link
    mean = np.full(ROWS, y.mean())
    for _ in range(25):
        working = table.w.to_numpy() * family.weights(mean)
        adjusted = link(mean) + (y - mean) * link.deriv(mean)
        curve, hat = maps(table.w, working)
        mean = link.inverse(hat @ adjusted)
    pearson = (y - mean) * np.sqrt(table.w / family.variance(mean))
    scale = 1 if response == "visits" else pearson @ pearson / (ROWS - np.trace(hat))
    results = fit(
        f"{response} ~ s(x)", table, {"family": family, "weights": "w"}, **OPTIONS
    )
    assert not results.widened.any()
    assert_close(results.fittedvalues, mean, 2e-5)
    assert_close(results.resid_pearson, pearson, 1e-4)
    assert_close(results.leverage, np.diag(hat), 1e-4)
    assert_close(results.llf, family.loglike(y, mean, table.w, scale=scale), 1e-5)
    on_link, on_mean = (results.component(0, X, which=w) for w in ("linear", "mean"))
    assert_close(on_link.se, np.sqrt(scale * curve**2 @ (1 / working)), 1e-4)
    partial = curve @ adjusted + adjusted - link(mean)
    assert_close(results.partial_residuals().iloc[:, 0], partial, 1e-4)

    # On the response's scale, limits pass through the link and errors by its slope.
    linear = results.get_prediction(table, which="linear").summary_frame()
    limits = linear[["mean_ci_lower", "mean_ci_upper"]].to_numpy()
    centre, centre_se = (
        limits.mean(1),
        np.ptp(limits, axis=1) / 2 / stats.norm.isf(0.025),
    )
    assert_close(on_mean[["lower", "upper"]], np.sort(link.inverse(limits)))
    assert_close(results.get_prediction(table).conf_int(), on_mean[["lower", "upper"]])
    assert_close(on_mean.bias, results.fittedvalues - link.inverse(centre))
    assert_close(on_mean.corrected_se, centre_se * np.abs(link.inverse_deriv(centre)))


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_robust_bands_have_satterthwaite_degrees_of_freedom(table, cov_type):
    results = fit("y ~ s(x)", table, cov_type=cov_type, **OPTIONS)
    curve, hat = maps()
    squares = (table.y - hat @ table.y) ** 2
    spread = (curve**4).sum(1) / (curve**2).sum(1) ** 2
    if cov_type == "HC3":
        squares, spread = squares / (1 - np.diag(hat)) ** 2, spread / 2
    own, whole = curve**2 @ squares, hat**2 @ squares

    def margin(variance, spread):
        df = 1 / (spread + 1 / results.df_resid)
        return stats.t.isf(0.05, df) * np.sqrt(variance)

    band = results.component(0, X, alpha=0.1, bias_correct=False)
    assert_close(band.upper - band.estimate, margin(own, spread), 1e-6)
    frame = results.get_prediction(table, bias_correct=False).summary_frame(0.1)
    expected = margin(whole, spread * (own / whole) ** 2)
    assert_close(frame.mean_ci_upper - frame["mean"], expected, 1e-6)
    assert_close(frame.obs_ci_upper - frame["mean"], margin(whole + results.scale, 0))


@pytest.mark.parametrize("deriv", [0, 1])
def test_simultaneous_band_matches_a_simulated_maximum(table, deriv):
    results = fit("y ~ s(x)", table, **OPTIONS)
    curve = np.gradient(maps()[0], X, axis=0, edge_order=2) if deriv else maps()[0]
    norms = np.linalg.norm(curve, axis=1)
    draws = curve @ np.random.default_rng(0).standard_normal((ROWS, 20_000))
    largest = np.abs(draws / norms[:, None]).max(0)

    def multiple(alpha):
        band = results.component(0, X, alpha, False, True, deriv)
        assert_close(band.estimate, curve @ table.y)
        assert_close(band.se, np.sqrt(results.scale) * norms)
        return (band.upper - band.estimate) / band.se

    law = stats.t(results.df_resid)
    for alpha in (0.05, 0.3):
        expected = law.isf(stats.norm.sf(np.quantile(largest, 1 - alpha)))
        np.testing.assert_allclose(multiple(alpha), expected, rtol=0.02)
    # Too far out to simulate, the band is Bonferroni's.
    assert_close(multiple(1e-4), law.isf(1e-4 / 2 / ROWS))


def test_extrapolation_follows_the_secant_over_half_a_bandwidth(table):
    results = fit("y ~ s(x)", table, **OPTIONS)
    at, inner = np.array([1.0, 8.5]), round(H / 2 / (X[1] - X[0]))
    edges, inside = [0, -1], [inner, -1 - inner]
    reach = ((at - X[edges]) / (X[edges] - X[inside]))[:, None]
    curve, hat = (m[edges] + reach * (m[edges] - m[inside]) for m in maps())
    with pytest.warns(ExtrapolationWarning):
        band = results.component(0, at)
        prediction = results.get_prediction({"x": at})
    for value, se, mapping in [
        (band.estimate, band.se, curve),
        (prediction.predicted_mean, prediction.se_mean, hat),
    ]:
        assert_close(value, mapping @ table.y)
        assert_close(se, np.sqrt(results.scale * (mapping**2).sum(1)))


def test_second_derivative_is_that_of_a_local_quadratic(table):
    results = fit("y ~ s(x)", table, bw=1.2, grid_size=ROWS)
    expected = 2 * local_polynomial(X - X[:, None], 1.7 * 1.2, 2)[2] @ table.y
    terms = results.bias_terms(0, X)
    assert_close(terms.second_derivative, expected, 1e-6)
    assert_close(terms.delta, -expected.mean() / 7 / 2, 1e-6)
    assert_close(terms.bias, 1.2**2 * (terms.C_K2 * expected / 2 + terms.delta), 1e-6)


def test_periodic_curve_is_local_linear_on_the_circle(table):
    period = ROWS * (X[1] - X[0])
    offsets = (X - X[:, None] + period / 2) % period - period / 2
    expected = local_polynomial(offsets, 1.2, 1, table.w.to_numpy())[0] @ table.y
    expected -= np.average(expected, weights=table.w)
    formula = f"y ~ s(x, periodic=True, support=(2, {2 + period}))"
    results = fit(formula, table, {"weights": "w"}, bw=1.2, grid_size=ROWS)
    assert_close(results.component(0, X).estimate, expected)
    slopes = (np.roll(expected, -1) - np.roll(expected, 1)) / (2 * (X[1] - X[0]))
    assert_close(results.component(0, X, deriv=1).estimate, slopes)
    assert_close(results.partial_residuals().iloc[:, 0], expected + results.resid)


@pytest.mark.parametrize("by", ["w", "g"])
def test_partial_residuals_of_by_terms(table, by):
    data = table.assign(g=np.resize(["a", "b"], ROWS))
    results = fit(f"y ~ s(x, by={by})", data, bw=2.5)
    multipliers = (
        [data.w] if by == "w" else [(data.g == g).where(data.g == g) for g in "ab"]
    )
    for term, multiplier in enumerate(multipliers):
        expected = results.component(term, X).estimate + results.resid / multiplier
        assert_close(results.partial_residuals().iloc[:, term], expected)


def test_asymptotic_errors_are_exact_where_the_theorem_is_silent(table):
    """That is outside the support, and for slopes."""
    exact, asymptotic = (
        fit("y ~ s(x)", table, cov_type=kind, **OPTIONS)
        for kind in ("nonrobust", "asymptotic")
    )
    assert_close(asymptotic.component(0, deriv=1), exact.component(0, deriv=1))
    with pytest.warns(ExtrapolationWarning):
        assert_close(asymptotic.component(0, [1.9, 9]), exact.component(0, [1.9, 9]))
