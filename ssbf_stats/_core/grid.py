"""The nodes of one smooth term. Everything is on the support rescaled to [0, 1]."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssbf_stats._typing import Array

_LOOKUP_SIZE = 4096
_MAX_WIDTH_RATIO = 2.6
# Sends a value that sits on a node to the same cell whatever the rounding.
_NUDGE = 1e-9


@dataclass(frozen=True)
class Grid:
    """Cell edges on [0, 1]; a periodic grid's last edge is its first node again.

    An `exact` grid has a node at every distinct value, so binning loses nothing.
    """

    lower: float
    upper: float
    edges: Array
    periodic: bool = False
    exact: bool = False

    @property
    def span(self) -> float:
        return self.upper - self.lower

    @cached_property
    def nodes(self) -> Array:
        return self.edges[:-1] if self.periodic else self.edges

    @cached_property
    def size(self) -> int:
        return len(self.nodes)

    @cached_property
    def cell_widths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def quadrature(self) -> Array:
        """Trapezoid weights."""
        return self.to_nodes(self.cell_widths / 2, self.cell_widths / 2)

    @cached_property
    def spacing(self) -> Array:
        """Mean width of the cells beside each node."""
        half = np.full(len(self.cell_widths), 0.5)
        return self.quadrature / self.to_nodes(half, half)

    def to_nodes(self, left: Array, right: Array) -> Array:
        """Add what each cell gives to its left and to its right node."""
        if self.periodic:
            return left + np.roll(right, 1)
        return np.concatenate([left[:1], left[1:] + right[:-1], right[-1:]])

    @cached_property
    def offsets(self) -> Array:
        return self.offsets_to(self.nodes)

    def offsets_to(self, points: Array) -> Array:
        """Signed distance from each node (row) to each point."""
        offsets = points - self.nodes[:, None]
        return offsets - np.round(offsets) if self.periodic else offsets

    def to_unit(self, x: Array) -> Array:
        unit = (x - self.lower) / self.span
        return unit % 1.0 if self.periodic else unit

    @cached_property
    def _lookup(self) -> tuple[Array, Array]:
        ends = np.append(self.edges[1:-1] - _NUDGE * self.cell_widths[:-1], np.inf)
        starts = np.arange(_LOOKUP_SIZE + 1) / _LOOKUP_SIZE
        return ends, np.searchsorted(ends, starts, side="right")

    def locate(self, unit: Array) -> tuple[Array, Array]:
        """The cell of each point of [0, 1], and how far across the cell it lies."""
        ends, first_cell = self._lookup
        cell = first_cell.take((unit * _LOOKUP_SIZE).astype(np.intp), mode="clip")
        beyond = np.flatnonzero(unit >= ends.take(cell))
        cell[beyond] = np.searchsorted(ends, unit[beyond], side="right")
        return cell, (unit - self.edges.take(cell)) / self.cell_widths.take(cell)

    def differentiation(self) -> Array:
        """The matrix that takes values at the nodes to slopes there, in x's units."""
        identity = np.eye(self.size)
        if not self.periodic:
            slopes = np.gradient(identity, self.nodes, axis=0, edge_order=2)
            return np.asarray(slopes) / self.span
        wrapped = np.vstack([identity[-1], identity, identity[0]])
        positions = np.append(self.nodes[-1] - 1, self.edges)
        return np.gradient(wrapped, positions, axis=0)[1:-1] / self.span


def blended_edges(distinct: Array, size: int) -> Array:
    """About `size` edges, half by length and half by quantiles of the values."""
    # Few knots keep the spacing smooth, which the trapezoid rule needs.
    levels = np.linspace(0, 1, min(max(len(distinct) // 16, 4), 32) + 1)
    knots = np.interp(levels * (len(distinct) - 1), np.arange(len(distinct)), distinct)
    knots[0], knots[-1] = 0.0, 1.0
    return _graded(np.interp(np.linspace(0, 1, size), (levels + knots) / 2, knots))


def _graded(edges: Array) -> Array:
    """Halve cells that dwarf a neighbour, so rows beside a gap keep their detail."""
    while True:
        widths = np.diff(edges)
        neighbour = np.minimum(np.append(widths[1:], 1), np.append(1, widths[:-1]))
        wide = widths > _MAX_WIDTH_RATIO * np.maximum(neighbour, 1e-13)
        if not wide.any():
            return np.unique(edges)
        edges = np.sort(np.append(edges, edges[:-1][wide] + widths[wide] / 2))
