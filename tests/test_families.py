import numpy as np
import pytest
import statsmodels.api as sm
from samples import FORMULA, assert_close, assert_same_fit, fit, uniforms, wave
from scipy import special

from ssbf_stats import ConvergenceWarning, SeparationWarning

BINOMIAL, POISSON = (
    {"family": sm.families.Binomial()},
    {"family": sm.families.Poisson()},
)
DRAWS = {
    "binomial": (
        BINOMIAL["family"],
        lambda rng, eta: rng.binomial(1, special.expit(eta)),
    ),
    "poisson": (POISSON["family"], lambda rng, eta: rng.poisson(np.exp(eta))),
    "gamma": (
        sm.families.Gamma(sm.families.links.Log()),
        lambda rng, eta: rng.gamma(3, np.exp(eta) / 3),
    ),
    "negative binomial": (
        sm.families.NegativeBinomial(alpha=0.5),
        lambda rng, eta: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
    ),
}


@pytest.mark.parametrize("name", DRAWS)
def test_bands_cover_the_truth(name):
    (family, draw), covered, errors = DRAWS[name], [], []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data = uniforms(rng, 1000, 2)
        data["y"] = draw(rng, wave(data.x1) + data.x2**2)
        table = fit("y ~ s(x1) + s(x2)", data, {"family": family}).component("x1")
        truth = wave(table.x) - wave(data.x1).mean()
        covered.append(truth.between(table.lower, table.upper).mean())
        errors.append(np.std(table.estimate - truth))
    assert 0.91 < np.mean(covered) < 0.985
    assert np.mean(errors) < 0.2


def test_response_scale(data):
    results = fit("event ~ s(x1)", data, BINOMIAL, cov_type="HC1")
    curve = results.component("x1", data.x1, which="mean")
    link, mean = (
        results.get_prediction(data, which=which).summary_frame()
        for which in ("linear", "mean")
    )
    assert_close(curve.estimate, results.fittedvalues)
    assert_close(curve.se, mean.mean_se)
    assert_close(curve.lower, mean.mean_ci_lower, 2e-3)
    assert_close(special.expit(link.mean_ci_upper), mean.mean_ci_upper)
    assert_close(results.resid.mean(), 0, 1e-5)
    assert f"{results.deviance:.2f}" in str(results.summary())


def test_gaussian_family_is_least_squares(data, results):
    assert_same_fit(fit(FORMULA, data, {"family": sm.families.Gaussian()}), results)


def test_links_that_can_leave_the_range(data):
    for choice in (
        sm.families.Gamma(),
        sm.families.Gamma(sm.families.links.Identity()),
    ):
        results = fit("cost ~ s(x1) + s(x2) + g", data, {"family": choice})
        assert results.converged
        assert results.scale == pytest.approx(0.23, abs=0.06)


@pytest.mark.parametrize(
    ("formula", "model", "culprit"),
    [
        ("I(x1 > 0.5) ~ s(x1)", BINOMIAL, r"s\(x1\)"),
        ("I(z > 0) ~ s(x1) + z", BINOMIAL, "z"),
        ("I(event * (g != 'c')) ~ s(x1) + g", BINOMIAL, r"g\[T.c\]"),
        ("I(visits * (g != 'c')) ~ g", POISSON, r"g\[T.c\]"),
    ],
)
def test_separation(data, formula, model, culprit):
    with pytest.warns(SeparationWarning, match=f"{culprit}.*Remove"):
        results = fit(formula, data, model)
    assert not results.converged
    assert "did not converge" in str(results.summary())


def test_thin_tails_are_not_taken_for_separation():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x, u = 3 * rng.standard_normal(500), rng.uniform(size=500)
        data = {"x": x, "u": u, "y": rng.binomial(1, special.expit(x + np.sin(6 * u)))}
        assert fit("y ~ s(x) + s(u)", data, BINOMIAL).converged


def test_a_stretch_without_events_stays_finite(data):
    results = fit("I(event * (x1 < 0.6)) ~ s(x1)", data, BINOMIAL)
    assert results.converged
    assert results.fittedvalues[data.x1 > 0.8].max() < 0.02


def test_overdispersion_is_not_taken_for_wiggles():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=3000)
    data = {"x": x, "y": rng.poisson(np.exp(3 + x) * rng.gamma(1, 1, len(x)))}
    assert fit("y ~ s(x)", data, POISSON).edf.iloc[0] < 6


def test_too_few_steps(data):
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        assert not fit("event ~ s(x1)", data, BINOMIAL, maxiter=2).converged
