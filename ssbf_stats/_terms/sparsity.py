"""How narrow a kernel's window may be at each node, given where the data lie."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssbf_stats._terms.component import EMPTY
from ssbf_stats._terms.grid import Grid
from ssbf_stats._typing import FloatArray, IndexArray

# A window reaches _MARGIN times as far as its _MIN_ROWS-th nearest row.
_MIN_ROWS = 7
_MARGIN = 1.6
# A kernel sampled at fewer nodes is no longer a kernel.
_MIN_CELLS = 2.0
# The information in ten rows of a binary response with probability near 0.2.
_MIN_INFORMATION = 1.5


class CellMoments(NamedTuple):
    """Per cell, with f a row's fraction of the way across: Σ1, Σf, Σf², Σw and Σwf."""

    number: FloatArray
    first: FloatArray
    second: FloatArray
    weight: FloatArray
    weighted_first: FloatArray

    @classmethod
    def of(
        cls,
        cell: IndexArray,
        fraction: FloatArray,
        cells: int,
        weights: FloatArray | None,
    ) -> "CellMoments":
        """Sum over rows; None stands for weights of one."""

        def total(values: FloatArray | None) -> FloatArray:
            return np.bincount(cell, values, cells).astype(float)

        number, first, second = total(None), total(fraction), total(fraction**2)
        if weights is None:
            return cls(number, first, second, number, first)
        return cls(number, first, second, total(weights), total(weights * fraction))

    def counts(self, grid: Grid) -> FloatArray:
        """The binned number of rows at each node."""
        return np.maximum(grid.to_nodes(self.number - self.first, self.first), 0.0)

    def mass(self, grid: Grid) -> FloatArray:
        """The binned weight at each node."""
        right = self.weighted_first
        return np.maximum(grid.to_nodes(self.weight - right, right), 0.0)

    @property
    def mean(self) -> FloatArray:
        return self.first / np.maximum(self.number, 1)

    @property
    def spread(self) -> FloatArray:
        """The standard deviation of f; zero in a cell with a single value."""
        variance = self.second / np.maximum(self.number, 1) - self.mean**2
        return np.sqrt(np.where(variance > 1e-9, variance, 0.0))

    @property
    def distinct(self) -> int:
        """Distinct values, counting at most two in a cell."""
        return int(np.count_nonzero(self.number) + np.count_nonzero(self.spread))


@dataclass(frozen=True)
class Floors:
    """The narrowest half-widths (M,) that the data allow a local line and a parabola."""

    grid: Grid
    data: FloatArray
    pilot: FloatArray

    @cached_property
    def cells(self) -> FloatArray:
        """The narrowest windows that the grid resolves."""
        return self.grid.spacing * (0.0 if self.grid.exact else _MIN_CELLS)

    @cached_property
    def line(self) -> FloatArray:
        """The floor for a local linear fit."""
        return np.maximum(self.data, self.cells)

    @property
    def parabola(self) -> FloatArray:
        """The floor for a local quadratic fit."""
        return np.maximum(self.line, self.pilot)

    @property
    def quadrature(self) -> FloatArray:
        """The floor for integrating a kernel, which needs cells even on an exact grid."""
        return np.maximum(self.data, _MIN_CELLS * self.grid.spacing)

    def with_information(self, information: FloatArray) -> "Floors":
        """Widen windows that hold too little Fisher information to bound a fit."""
        # Information at a single node leaves the local slope free to run away.
        capped = np.minimum(information, _MIN_INFORMATION / 3)
        needed = min(_MIN_INFORMATION, capped.sum() / 2)
        reach = _Neighbours(self.grid.offsets).reach(capped, needed)
        return replace(self, data=np.maximum(self.data, 1.2 * reach))


def data_floors(grid: Grid, moments: CellMoments) -> Floors:
    """Floors from the distances to the nearest rows and distinct values."""
    # Each cell stands for two points with its rows' mean and variance, which
    # coincide when it holds a single distinct value.
    sides = moments.mean + [[-1], [1]] * moments.spread
    points = _Neighbours(
        grid.offsets_to((grid.edges[:-1] + grid.cell_widths * sides).T.ravel())
    )
    distinct = np.column_stack([moments.number > 0, moments.spread > 0]).ravel() * 1.0
    to_rows = points.reach(np.repeat(moments.number / 2, 2), _MIN_ROWS)
    # Kernel weights are taken at the nodes, so those must be in reach as well.
    to_nodes = _Neighbours(grid.offsets).reach(1.0 * (moments.counts(grid) > EMPTY), 3)
    usual = np.maximum(
        _MARGIN * np.maximum(to_rows, points.reach(distinct, 3)), 1.05 * to_nodes
    )
    # On an exact grid a well-filled value may stand alone, as a factor level does.
    alone = np.maximum(_MARGIN * to_rows, 1.01 * points.reach(distinct, 2))
    return Floors(grid, alone if grid.exact else usual, usual)


class _Neighbours:
    """Points in the order of their distance from each node; `offsets` is (M, points)."""

    def __init__(self, offsets: FloatArray) -> None:
        self._distance = np.abs(offsets)
        # Distances fall and then rise, which a merging sort is quick to exploit.
        self._order = np.argsort(self._distance, axis=1, kind="stable")

    def reach(self, amounts: FloatArray, needed: float) -> FloatArray:
        """How far each node must go to collect that much of the points' `amounts`."""
        collected = amounts[self._order].cumsum(1)
        enough = collected >= min(needed, amounts.sum()) * (1 - 1e-9)
        nodes = np.arange(len(enough))
        return np.asarray(self._distance[nodes, self._order[nodes, enough.argmax(1)]])
