"""Bandwidth rules against their criteria, minimised by brute force on the rows."""

import numpy as np
import pytest
from paper import KERNELS

from ssbf_stats import AdditiveSSBF

ROWS, COLUMNS = 200, 70
PENALTIES = {
    "aicc": lambda edf, h: 2 * (edf + 1) / (ROWS - edf - 2),
    "gcv": lambda edf, h: -2 * np.log(1 - edf / ROWS),
    "pls": lambda edf, h: np.log(1 + 2 * 15 / 16 / (ROWS * h)),
}


def local_linear_hat(x, h):
    t = x - x[:, None]
    kernel = KERNELS["biweight"](t / h)
    s1, s2 = ((kernel * t**power).sum(1, keepdims=True) for power in (1, 2))
    weights = kernel * (s2 - t * s1)
    return weights / weights.sum(1, keepdims=True)


@pytest.mark.parametrize("rule", PENALTIES)
def test_rule_minimises_its_criterion(rule):
    """Many linear columns make the small-sample terms of the criteria matter."""
    rng = np.random.default_rng(1)
    x = np.linspace(0, 1, ROWS)
    # Orthogonal to all smooth curves, the columns take one degree of freedom each.
    smooth = np.polynomial.legendre.legvander(2 * x - 1, 40)
    z = np.linalg.qr(np.hstack([smooth, rng.standard_normal((ROWS, COLUMNS))]))[0]
    z = z[:, -COLUMNS:]
    # No bandwidth can follow alternating errors, so each criterion has one minimum.
    y = np.sin(6 * x) + 0.3 * (-1) ** np.arange(ROWS)
    adjusted = y - z @ (z.T @ y)

    def criterion(h):
        hat = local_linear_hat(x, h)
        rss = np.var(adjusted - hat @ adjusted)
        return np.log(rss) + PENALTIES[rule](COLUMNS + np.trace(hat), h)

    best = min(np.geomspace(0.1, 0.4, 200), key=criterion)
    results = AdditiveSSBF(y, x, z).fit(bw=rule, grid_size=201)
    assert not results.widened.any()
    # The search interpolates between candidates that are over 20% apart.
    assert results.bandwidths.iloc[0] == pytest.approx(best, rel=0.04)
