"""Where the estimator goes beyond the paper, against an unbinned transcription."""

import numpy as np
import pandas as pd
import pytest
import unbinned
from paper import GRID
from samples import fit, wave
from scipy import stats

ROWS = 240
FORMULA = "y ~ s(x1, support=(0, 1)) + s(x2, support=(0, 1))"


def regular_pair(correlation):
    """Two equally spaced covariates whose normal scores have this correlation."""
    rng = np.random.default_rng(0)
    scores = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], ROWS)
    x = (stats.rankdata(scores, axis=0) - 0.5) / ROWS
    y = wave(x[:, 0]) + np.exp(x[:, 1]) + rng.normal(0, 0.3, ROWS)
    return x, pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "y": y})


@pytest.mark.parametrize(
    ("correlation", "least", "most"), [(0.9, 1, 1), (0.96, 0.2, 0.8), (0.985, 0, 0)]
)
def test_L_gives_way_as_covariates_overlap(correlation, least, most):
    x, data = regular_pair(correlation)
    trust = unbinned.trust_in_L(x)
    assert least <= trust <= most
    maps = unbinned.backfit(x, [unbinned.simple(column, 0.2, trust) for column in x.T])
    results = fit(FORMULA, data, bw=0.2, grid_size=401)
    assert not results.widened.any()
    for term, mapping in enumerate(maps):
        found = results.component(term, GRID).estimate
        np.testing.assert_allclose(found, mapping @ data.y, atol=2e-3)


@pytest.mark.parametrize(
    ("method", "bandwidths"),
    [
        ("simple", [0.15, 0.4]),
        ("local_linear", [0.2, 3]),
        ("nadaraya_watson", [1, 0.2]),
    ],
)
def test_bias_and_its_noise_come_from_the_capped_pilot(method, bandwidths):
    x, data = regular_pair(0.5)
    smoothers = [
        unbinned.simple(column, h)
        if method == "simple"
        else unbinned.projection(column, h, int(method == "local_linear"))
        for column, h in zip(x.T, bandwidths, strict=True)
    ]
    maps = unbinned.backfit(x, smoothers)
    results = fit(FORMULA, data, bw=bandwidths, method=method, grid_size=201)
    assert not results.widened.any()
    for term, bias in enumerate(unbinned.bias(x, maps, bandwidths)):
        table = results.component(term, GRID)
        np.testing.assert_allclose(table.estimate, maps[term] @ data.y, atol=5e-4)
        np.testing.assert_allclose(table.bias, bias @ data.y, atol=5e-4)
        expected = np.sqrt(results.scale * ((maps[term] - bias) ** 2).sum(1))
        np.testing.assert_allclose(table.corrected_se, expected, rtol=3e-3)
