"""Where the nodes lie, against the rules in docs/method.rst."""

import numpy as np
import pytest
from samples import assert_close, fit


def nodes(x, **options):
    data = {"x": x, "y": np.sin(np.arange(len(x)))}
    return fit("y ~ s(x)", data, bw=np.ptp(x) / 3, **options).windows(0)


@pytest.mark.parametrize(("rows", "count"), [(200, 51), (2000, 51), (100_000, 65)])
def test_number_of_nodes_grows_like_the_fifth_root(rows, count):
    assert len(nodes(np.linspace(3, 8, rows))) == count


@pytest.mark.parametrize(("rows", "tolerance"), [(600, 1e-3), (40_000, 0.02)])
def test_nodes_are_half_by_length_and_half_by_quantiles(rows, tolerance):
    """Larger samples take their quantiles from a sample of the values."""
    x = 3 + 5 * np.expm1(2 * np.linspace(0, 1, rows)) / np.expm1(2)
    unit = (nodes(x, grid_size=41).x - 3) / 5
    blend = (unit + np.log1p(unit * np.expm1(2)) / 2) / 2
    np.testing.assert_allclose(blend, np.linspace(0, 1, 41), atol=tolerance)


def test_tied_values_get_a_node_each():
    values, counts = np.array([1, 2, 2.5, 4, 5, 7, 8]), np.arange(20, 27)
    found = nodes(np.repeat(values, counts))
    assert_close(found.x[found.rows > 1e-6], values)
    assert_close(found.rows[found.rows > 1e-6], counts)
    # Nodes between them let the curve be drawn smooth.
    assert np.diff(found.x).max() < 7 / 40


def test_rows_are_binned_on_hat_functions():
    x = np.random.default_rng(0).uniform(3, 8, 500)
    found = nodes(x)
    hats = [np.interp(x, found.x, unit).sum() for unit in np.eye(len(found))]
    assert_close(found.rows, hats)


def test_hats_and_centring_wrap_around_a_period():
    rng = np.random.default_rng(0)
    x, w = rng.uniform(0, 24, 500), rng.uniform(0.5, 2, 500)
    data = {"x": x, "w": w, "y": np.sin(np.pi * x / 12) + rng.normal(0, 0.3, 500)}
    formula = "y ~ s(x, periodic=True, support=(0, 24))"
    results = fit(formula, data, {"weights": "w"}, bw=4, grid_size=48)
    found = results.windows(0)
    assert_close(found.x, np.arange(48) / 2)
    hats = [np.interp(x, found.x, unit, period=24).sum() for unit in np.eye(48)]
    assert_close(found.rows, hats)
    assert_close(np.average(results.component(0, x).estimate, weights=w), 0)
