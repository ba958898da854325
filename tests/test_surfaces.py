"""Surfaces, against known truths, exact cases and invariances."""

import numpy as np
import pandas as pd
import pytest
from samples import assert_close, fit, uniforms, wave

from ssbf_stats import ExtrapolationWarning


def hill(x, z):
    return 2 * np.exp(-((x - 0.4) ** 2 + (z - x) ** 2) / 0.1)


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    data = uniforms(rng, 800, 3, 0.2).assign(
        noise=rng.normal(0, 0.2, 800), g=np.resize(["a", "b"], 800)
    )
    return data.assign(y=hill(data.x1, data.x2) + wave(data.x3) + data.noise)


@pytest.fixture(scope="module")
def surface(field):
    return fit("y ~ s(x1, x2) + s(x3)", field)


def test_recovers_a_surface_beside_a_curve(field, surface):
    table, truth = surface.component("s(x1, x2)", field), hill(field.x1, field.x2)
    assert list(table.columns[:3]) == ["x1", "x2", "estimate"]
    assert np.std(table.estimate - truth) < 0.06
    assert (truth - truth.mean()).between(table.lower, table.upper).mean() > 0.9
    assert_close(table.estimate, surface.predict_terms(field)["s(x1, x2)"])
    assert_close(surface.component(0, field[["x1", "x2"]].to_numpy()), table)
    assert surface.smooth_tests().pvalue_linear.max() < 1e-10


def test_units_order_and_spelling_do_not_matter(field, surface):
    other = fit("y ~ te(x2, x1) + s(x3)", field.assign(x1=1e4 * field.x1 - 7))
    assert other.edf.index[0] == "s(x2, x1)"
    assert_close(other.fittedvalues, surface.fittedvalues, 1e-4)


def test_a_plane_is_exact_everywhere(field):
    results = fit("I(1 + 2 * x1 - 3 * x2) ~ s(x1, x2)", field, grid_size=9)
    new = pd.DataFrame({"x1": [0.5, 2, -1], "x2": [0.5, 0.3, 4]})
    with pytest.warns(ExtrapolationWarning, match=r"2 of s\(x1, x2\)"):
        assert_close(results.predict(new), 1 + 2 * new.x1 - 3 * new.x2, 1e-7)
    assert results.predict(new, extrapolate="nan").isna().tolist() == [
        False,
        True,
        True,
    ]
    assert_close(results.marginal_effects().effect, [2, -3], 1e-7)


def test_beside_both_curves_it_is_the_interaction_alone(field):
    formula, additive = (
        "y ~ s(x1) + s(x2) + s(x1, x2)",
        wave(field.x1) + field.x2**2 + field.noise,
    )
    none = fit(formula, field.assign(y=additive))
    assert none.smooth_tests().pvalue["s(x1, x2)"] > 0.05
    assert none.component("s(x1, x2)").estimate.abs().max() < 0.15
    product = 3 * (field.x1 - field.x1.mean()) * (field.x2 - field.x2.mean())
    some = fit(formula, field.assign(y=additive + product))
    assert some.smooth_tests().pvalue["s(x1, x2)"] < 1e-10
    assert np.std(some.component("s(x1, x2)", field).estimate - product) < 0.04


def test_a_linear_term_keeps_its_slope(field):
    results = fit(
        "I(2 * x1 + np.sin(4 * x2) + noise) ~ x1 + s(x1, x2)", field, grid_size=11
    )
    assert results.params["x1"] == pytest.approx(2, abs=0.1)


def test_a_periodic_axis_and_a_date(field):
    data = field.assign(
        hour=24 * field.x1,
        when=pd.Timestamp("2020") + pd.to_timedelta(300 * field.x2, "D"),
    )
    truth = wave(field.x1 + field.x2 / 3)
    formula = "y ~ s(hour, when, periodic=(True, False), support=((0, 24), None))"
    results = fit(formula, data.assign(y=truth + data.noise), grid_size=15)
    assert np.std(results.fittedvalues - truth) < 0.05
    assert_close(
        results.predict(data.assign(hour=data.hour + 48)), results.fittedvalues
    )
    assert results.component(0).when.dtype.kind == "M"
    assert results.plot_components().axes[0].get_ylabel() == "when"


def test_a_surface_for_each_level(field):
    gap = 2 * field.x1 * field.x2
    results = fit(
        "y ~ s(x1, x2, by=g)",
        field.assign(y=gap * (field.g == "b") + field.noise),
        grid_size=11,
    )
    table = results.difference(0, "b", "a", field)
    assert np.std(table.estimate - gap) < 0.06


def test_the_map_is_blank_far_from_the_data(field):
    results = fit(
        "y ~ s(x1, x2)", field[(field.x1 < 0.5) | (field.x2 < 0.5)], grid_size=11
    )
    axes, bar = results.plot_components().axes
    assert bar.get_ylabel() == "s(x1, x2)"
    filled = np.vstack([path.vertices for path in axes.collections[0].get_paths()])
    assert 0.5 < filled.min(1).max() < 0.62


def test_slices_draw_the_table(surface):
    (axes,) = surface.plot_components(0, slices={"x1": [0.3, 0.6]}).axes
    x, y = axes.lines[1].get_data()
    shown = np.isfinite(y)
    assert_close(y[shown], surface.component(0, (0.6, x[shown])).estimate)
    assert axes.get_xlabel() == "x2"


def test_parametric_panels(data, results):
    *_, factor, line = results.plot_components(parametric=True).axes
    assert_close(factor.lines[1].get_ydata(), [0, *results.params[1:3]])
    x, y = line.lines[1].get_data()
    assert_close(y, results.params["z"] * (x - data.z.mean()))
    assert_close(x[[0, -1]], [data.z.min(), data.z.max()])


def test_refusals(field, surface):
    with pytest.raises(ValueError, match="no single derivative"):
        surface.component(0, deriv=1)
    with pytest.raises(ValueError, match="both covariates"):
        surface.component(0, [0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="takes no bandwidth"):
        fit("y ~ s(x1, x2)", field, bw={"s(x1, x2)": 0.2})
    with pytest.raises(ValueError, match=r"3 distinct values of I\(x2 // 0.5\)"):
        fit("y ~ s(x1, I(x2 // 0.5))", field)
