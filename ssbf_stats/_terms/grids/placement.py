"""Where the nodes of a grid go."""

from dataclasses import replace

import numpy as np

from ssbf_stats._terms.grids.grid import Grid
from ssbf_stats._terms.grids.sketch import Sketch
from ssbf_stats._typing import FloatArray

# Values closer than this share of an even cell would make the spacing too uneven.
_LEAST_GAP = 0.45
# A cell this many times as wide as a neighbour is halved. Above 2, so that halving
# ends; not a round number, so that rounding decides no ties.
_MAX_WIDTH_RATIO = 2.6
# Nodes are even between so many quantiles, which keeps their spacing smooth.
_QUANTILES = 32


def exact_grid(
    support: tuple[float, float], periodic: bool, sketch: Sketch, size: int
) -> Grid | None:
    """A node at each distinct value, and more between them, about `size` in all.

    None if the values are too many, or too unevenly spread.
    """
    if not sketch.is_complete:
        return None
    lower, upper = support
    # Values that differ by rounding alone must not become separate nodes.
    values = np.unique(np.round(sketch.values, 12) % (1 if periodic else 2))
    if not 3 <= len(values) <= size:
        return None
    if periodic:
        # The circle is cut at a value, so that the user's seam has no say.
        turn = values[0] * (upper - lower)
        lower, upper, values = lower + turn, upper + turn, values - values[0]
    knots = np.unique(np.concatenate([[0.0], values, [1.0]]))
    gaps = np.diff(knots)
    if gaps.min() * size < _LEAST_GAP:
        return None
    cells = np.maximum(np.floor(gaps * (size - 1) + 0.5 + 1e-6), 1)
    edges = np.interp(np.arange(cells.sum() + 1), np.append(0, cells.cumsum()), knots)
    return Grid(lower, upper, edges, periodic, exact=True)


def blended_grid(
    support: tuple[float, float],
    periodic: bool,
    sketch: Sketch,
    size: int,
    graded: bool = True,
) -> Grid:
    """`size` nodes, half by length and half by quantiles; even on a circle.

    A `graded` grid has a few more beside gaps.
    """
    values = sketch.values
    edges: FloatArray
    if periodic:
        edges = np.linspace(0, 1, size + 1)
    else:
        shares = np.linspace(0, 1, _QUANTILES + 1)
        knots = np.interp(shares * (len(values) - 1), np.arange(len(values)), values)
        knots[0], knots[-1] = 0.0, 1.0
        edges = np.interp(np.linspace(0, 1, size), (shares + knots) / 2, knots)
        edges = _graded(edges) if graded else edges
    grid = Grid(*support, edges, periodic)
    if not sketch.is_complete:
        return grid
    found = np.bincount(grid.locate(values).cell, minlength=len(edges) - 1)
    return replace(grid, values_per_cell=found.astype(float))


def _graded(edges: FloatArray) -> FloatArray:
    """Halve cells that dwarf a neighbour, so rows beside a gap keep their detail."""
    while True:
        widths = np.diff(edges)
        neighbour = np.minimum(np.append(widths[1:], 1), np.append(1, widths[:-1]))
        wide = widths > _MAX_WIDTH_RATIO * np.maximum(neighbour, 1e-13)
        if not wide.any():
            return np.unique(edges)
        edges = np.sort(np.append(edges, edges[:-1][wide] + widths[wide] / 2))
