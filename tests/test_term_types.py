"""Varying coefficients, curves by level, and periodic terms."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from samples import assert_close, fit, mixed_frame, wave

HOURS = "s(hour, periodic=True, support=(0, 24))"


@pytest.fixture(scope="module")
def large():
    data = mixed_frame(4000)
    return data.assign(
        noise=np.random.default_rng(9).normal(0, 0.3, 4000),
        hour=24 * data.x1,
        z=data.z + 1,
    )


def test_varying_coefficient_carries_its_level(large):
    data = large.assign(y=(2 + wave(large.x1)) * large.z + large.x1**2 + large.noise)
    alone = fit("y ~ s(x1) + s(x1, by=z)", data)
    table = alone.component("s(x1, by=z)")
    assert np.std(table.estimate - wave(table.x)) < 0.03
    assert table.estimate.mean() == pytest.approx(2, abs=0.02)
    beside = fit("y ~ s(x1) + s(x1, by=z) + z", data, bw=alone.bandwidths)
    assert_close(
        beside.component(1).estimate + beside.params["z"], table.estimate, 5e-3
    )


@pytest.mark.parametrize(
    "terms", ["s(z) + s(x1, by=z)", "s(x1, by=z) + s(x2, by=z)", "z + s(x1, by=z)"]
)
def test_linear_coefficients_are_exact_beside_any_main_effect(large, terms):
    data = large.assign(y=1 + (2 + 3 * large.x1) * large.z)
    assert_close(fit(f"y ~ {terms}", data, bw=0.5).fittedvalues, data.y)


@pytest.mark.parametrize(
    "terms", ["s(x1, by=g)", "C(g, Sum) + s(x1, by=g)", "s(x1) + s(x1, by=C(g))"]
)
def test_difference_between_levels(large, terms):
    data = large.assign(
        y=large.x1**2 + (large.g == "b") * (1 + wave(large.x1)) + large.noise
    )
    results = fit(f"y ~ {terms}", data)
    term = terms.split(" + ")[-1]
    table = results.difference(term, "b", "a", simultaneous=True, alpha=0.01)
    assert (1 + wave(table.x)).between(table.lower, table.upper).all()
    assert (table.upper - table.lower).median() < 0.4
    new = {"x1": table.x, "g": ["b"] * len(table)}
    assert_close(
        table.estimate,
        results.predict(new) - results.predict({**new, "g": ["a"] * len(table)}),
    )
    assert results.component(term).term.nunique() == (
        2 if terms.startswith("s(x1) +") else 3
    )


def test_levels_are_separate_fits(large):
    together = fit("y ~ s(x1, by=g, support=(0, 1))", large, bw=0.2, grid_size=201)
    apart = fit(
        "y ~ s(x1, support=(0, 1))", large[large.g == "c"], bw=0.2, grid_size=201
    )
    assert_close(
        together.component("s(x1, by=g)[c]", [0.1, 0.6]).estimate,
        apart.component(0, [0.1, 0.6]).estimate,
        5e-4,
    )


@pytest.mark.parametrize("method", ["simple", "local_linear", "nadaraya_watson"])
@pytest.mark.parametrize("rounded", [False, True])
def test_periodic(large, method, rounded):
    data = large.assign(hour=np.floor(large.hour) if rounded else large.hour)
    data["y"] = wave(data.hour / 24 + 0.1) + data.x2 + data.noise
    results = fit(f"y ~ {HOURS} + s(x2)", data, method=method)
    for deriv in (0, 1):
        seam = results.component("hour", [0, 24, 24 - 1e-9, -48], deriv=deriv).drop(
            columns="x"
        )
        assert_close(seam - seam.iloc[0], 0, 1e-7)
    assert_close(
        results.predict(data.assign(hour=data.hour - 72)), results.fittedvalues
    )
    table = results.component("hour")
    assert np.std(table.estimate - wave(table.x / 24 + 0.1)) < 0.035


def test_periodic_fit_does_not_depend_on_the_seam(large):
    first, second = (
        fit(
            f"y ~ {HOURS} + s(x2)",
            large.assign(hour=large.hour + h),
            bw=[3, 0.2],
            grid_size=48,
        )
        for h in (0, 7)
    )
    assert_close(first.fittedvalues, second.fittedvalues)


@pytest.mark.parametrize(
    "model", [{}, {"family": sm.families.Poisson()}], ids=["gaussian", "poisson"]
)
@pytest.mark.parametrize(
    "term",
    [
        "s(x1, by=z)",
        "s(x1, by=g)",
        HOURS,
        "s(hour, by=g, periodic=True, support=(0, 24))",
    ],
)
def test_every_term_type_works_everywhere(data, term, model):
    data["hour"] = 24 * data.x1
    results = fit(f"visits ~ {term} + s(x2)", data, model, cov_type="HC2", norm="tilde")
    assert_close(results.predict(data), results.fittedvalues)
    assert_close(
        results.predict_terms(data).sum(axis=1), results.predict(data, which="linear")
    )
    assert (
        results.smooth_tests()[["pvalue", "pvalue_linear"]].stack().between(0, 1).all()
    )
    assert np.isfinite(results.marginal_effects()).all().all()
    assert len(
        results.plot_components(partial_residuals=True, simultaneous=True).axes
    ) == len(results.edf)
    restored = pickle.loads(pickle.dumps(results))
    assert str(restored.summary()) == str(results.summary())
    assert_close(
        restored.get_prediction(data).summary_frame(),
        results.get_prediction().summary_frame(),
    )
