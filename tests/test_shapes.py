"""Shape constraints, against a general optimiser and their definition."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import assert_close, fit, uniforms, wave
from scipy import optimize, special

SHAPES = {
    "increasing": (1, 1),
    "decreasing": (1, -1),
    "convex": (2, 1),
    "concave": (2, -1),
}


def holds(values, shape):
    order, sign = SHAPES[shape]
    return (sign * np.diff(values, order)).min() > -1e-12


@pytest.mark.parametrize("shape", SHAPES)
def test_is_the_nearest_curve_of_that_shape(shape):
    x = np.repeat(np.arange(8.0), [5, 9, 20, 7, 4, 12, 6, 9])
    data = pd.DataFrame(
        {"x": x, "y": np.sin(x) + np.random.default_rng(0).normal(0, 0.3, len(x))}
    )
    free, bound = (
        fit(f"y ~ {term}", data, grid_size=8, bw=2.5).fittedvalues.groupby(x).first()
        for term in ("s(x)", f"s(x, shape='{shape}')")
    )
    (order, sign), counts = SHAPES[shape], np.bincount(x.astype(int))
    nearest = optimize.minimize(
        lambda f: counts @ (f - free) ** 2,
        np.zeros(8),
        constraints={"type": "ineq", "fun": lambda f: sign * np.diff(f, order)},
        tol=1e-12,
    )
    assert_close(bound, nearest.x, 1e-3)


@pytest.mark.filterwarnings("ignore:Values outside")
@pytest.mark.parametrize("method", ["simple", "spline"])
@pytest.mark.parametrize(
    "shapes", [("increasing", "convex"), ("concave", "decreasing")]
)
@pytest.mark.parametrize(
    ("response", "model"), [("y", {}), ("event", {"family": sm.families.Binomial()})]
)
def test_several_hold_everywhere(data, shapes, response, model, method):
    formula = f"{response} ~ s(x1, shape='{shapes[0]}') + s(x2, shape='{shapes[1]}', by=g) + z"
    results, along = fit(formula, data, model, method=method), np.linspace(-1, 2, 1501)
    terms = results.predict_terms(
        pd.DataFrame({"x1": along, "x2": along, "z": 0, "g": "b"})
    )
    assert holds(terms["s(x1)"], shapes[0])
    assert holds(terms["s(x2, by=g)"], shapes[1])
    assert results.converged
    assert_close(results.resid.mean(), 0, 1e-3)


def test_other_terms_are_refitted(data):
    data["z"] = wave(data.x1) + data.z / 8
    results = fit("y ~ s(x1, shape='increasing') + z", data, method="spline")
    assert_close(results.resid @ data.z, 0, 1e-3)


def test_a_true_constraint_helps_and_its_band_is_monotone():
    errors, covered = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = uniforms(rng, 300, 1)
        truth = special.expit(25 * (data.x1 - 0.5))
        data["y"] = truth + rng.normal(0, 0.3, 300)
        free, bound = fit("y ~ s(x1)", data), fit("y ~ s(x1, shape='increasing')", data)
        errors.append([np.std(own.fittedvalues - truth) for own in (free, bound)])
        band = bound.component(0)
        assert holds(band.lower, "increasing")
        assert holds(band.upper, "increasing")
        assert bound.component(0, deriv=1)[["estimate", "lower"]].min().min() > -1e-10
        covered.append(
            (special.expit(25 * (band.x - 0.5)) - truth.mean())
            .between(band.lower, band.upper)
            .mean()
        )
        assert "contradict" not in str(bound.summary())
    assert (np.diff(errors) < 0).all()
    assert np.mean(covered) > 0.93


def test_a_false_constraint_is_noted(data):
    assert "contradict" in str(fit("y ~ s(x1, shape='decreasing') + z", data).summary())


def test_the_constraint_is_on_the_whole_curve_beside_a_steep_trend(data):
    results = fit("I(y + 1e4 * x1) ~ s(x1, shape='increasing') + z", data)
    assert_close(results.resid, fit("y ~ s(x1) + z", data).resid, 1e-6)


def test_closely_related_covariates(data):
    data["x2"] = data.x1 + data.z / 20
    results = fit("y ~ s(x1, shape='increasing') + s(x2)", data, bw=0.2)
    assert holds(results.component("x1").estimate, "increasing")
    assert results.rsquared > fit("y ~ s(x2)", data, bw=0.2).rsquared - 0.005


def test_a_fall_among_the_noisiest_rows_contradicts_the_constraint():
    x = np.linspace(0, 1, 400)
    noise = np.exp(9 * x - 9) * np.random.default_rng(0).normal(size=400)
    y = 10 * np.sin(1.9 * x) + noise + 0.01 * np.sin(np.arange(400) % 20)
    data, formula = pd.DataFrame({"x": x, "y": y}), "y ~ s(x, shape='increasing')"
    found = fit(formula, data, {"dispersion": "x"}, method="spline")
    assert "contradict" in str(found.summary())


def test_a_levels_band_on_the_mean_is_monotone(data):
    found = fit("y ~ s(x1, by=g, shape='decreasing')", data)
    on_mean = found.component(1, which="mean")
    assert holds(on_mean.lower, "decreasing")
    assert holds(on_mean.upper, "decreasing")
