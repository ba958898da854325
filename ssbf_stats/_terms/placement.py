"""Where the nodes of a grid go."""

import numpy as np

from ssbf_stats._terms.grid import Grid
from ssbf_stats._typing import FloatArray

# A cell this many times as wide as a neighbour is halved. Above 2, so that halving
# ends; not a round number, so that rounding decides no ties.
_MAX_WIDTH_RATIO = 2.6


def exact_grid(
    support: tuple[float, float], periodic: bool, distinct: FloatArray
) -> Grid | None:
    """A node at each of the `distinct` values of [0, 1], if they span the support."""
    # Values that differ by rounding alone must not become separate nodes.
    edges = np.unique(np.round(np.concatenate([[0.0], distinct, [1.0]]), 12))
    if 2 < len(edges) <= len(distinct) + periodic:
        return Grid(*support, edges, periodic, exact=True)
    return None


def blended_grid(
    support: tuple[float, float], periodic: bool, distinct: FloatArray, size: int
) -> Grid:
    """About `size` nodes, half by length and half by quantiles; even on a circle."""
    if periodic:
        return Grid(*support, np.linspace(0, 1, size + 1), periodic)
    # Few knots keep the spacing smooth, which the trapezoid rule needs.
    shares = np.linspace(0, 1, min(max(len(distinct) // 16, 4), 32) + 1)
    knots = np.interp(shares * (len(distinct) - 1), np.arange(len(distinct)), distinct)
    knots[0], knots[-1] = 0.0, 1.0
    edges = np.interp(np.linspace(0, 1, size), (shares + knots) / 2, knots)
    return Grid(*support, _graded(edges))


def _graded(edges: FloatArray) -> FloatArray:
    """Halve cells that dwarf a neighbour, so rows beside a gap keep their detail."""
    while True:
        widths = np.diff(edges)
        neighbour = np.minimum(np.append(widths[1:], 1), np.append(1, widths[:-1]))
        wide = widths > _MAX_WIDTH_RATIO * np.maximum(neighbour, 1e-13)
        if not wide.any():
            return np.unique(edges)
        edges = np.sort(np.append(edges, edges[:-1][wide] + widths[wide] / 2))
