"""Tables along a curve with ``by=``: their default points, and differences of levels."""

import numpy as np
import pandas as pd
import pytest
from samples import assert_close, fit

SPANS = {"a": (0, 24), "b": (6, 30), "c": (3, 27)}


@pytest.fixture(scope="module")
def staggered():
    frames = [
        pd.DataFrame({"x": np.repeat(np.arange(low, high + 1), 8), "g": level})
        for level, (low, high) in SPANS.items()
    ]
    data = pd.concat(frames, ignore_index=True)
    noise = np.random.default_rng(0).normal(0, 0.3, len(data))
    data["y"] = np.sin(data.x / 5) * (data.g == "b") + (data.g == "c") + noise
    return data, fit("y ~ s(x, by=g)", data, bw=16)


def test_default_points_span_the_observed_range(staggered):
    results = staggered[1]
    for term, span in enumerate(SPANS.values()):
        assert_close(results.component(term).x, np.linspace(*span, 101))
    assert_close(results.difference(0, "b", "a").x, np.linspace(6, 24, 101))
    assert_close(results.difference(0, "b", "c").x, np.linspace(6, 27, 101))


def test_slopes_of_independent_levels_subtract_and_their_variances_add(staggered):
    results, at = staggered[1], [7, 15.5, 22]
    second, third = (results.component(term, at, deriv=1) for term in (1, 2))
    found = results.difference(0, "b", "c", at, deriv=1)
    assert_close(found.estimate, second.estimate - third.estimate)
    assert_close(found.corrected, second.corrected - third.corrected)
    assert_close(found.se, np.hypot(second.se, third.se))
    assert_close(found.corrected_se, np.hypot(second.corrected_se, third.corrected_se))


def test_marginal_effect_is_the_mean_corrected_slope(staggered):
    data, results = staggered
    expected = [
        results.component(term, rows.x, deriv=1).corrected.mean()
        for term, (_, rows) in enumerate(data.groupby("g"))
    ]
    assert_close(results.marginal_effects().effect, expected)
