"""One curve's place in the coefficient vector, and where its data lie."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssbf_stats._core.grid import Grid
from ssbf_stats._typing import Array

# A window reaches MARGIN times as far as its MIN_ROWS-th nearest row.
MIN_ROWS = 7
MARGIN = 1.6
MIN_CELLS = 2.0
# A binned count below this is rounding error.
_EMPTY = 1e-6
# The information in ten rows of a binary response with probability near 0.2.
MIN_INFORMATION = 1.5


@dataclass(frozen=True)
class Block:
    """The nodes of one curve.

    `rows` and `mass` are the binned row counts and prior weights. No window may be
    narrower than `data_floor`, nor the pilot's than `pilot_floor`. A curve is
    `centred` unless it carries its own level, as a varying coefficient may.
    `overlap` is the R² of the covariate's ranks on those of the other curves.
    """

    grid: Grid
    start: int
    rows: Array
    mass: Array
    distinct: int
    data_floor: Array
    pilot_floor: Array
    centred: bool = True
    overlap: float = 0.0

    @cached_property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.grid.size)

    @cached_property
    def share(self) -> Array:
        """Weights that give a curve's mean over the sample."""
        return self.mass / self.mass.sum()

    @cached_property
    def grid_floor(self) -> Array:
        """The narrowest windows that the grid resolves."""
        return self.grid.spacing * (0.0 if self.grid.exact else MIN_CELLS)

    @cached_property
    def floor(self) -> Array:
        return np.maximum(self.data_floor, self.grid_floor)

    @property
    def quadrature_floor(self) -> Array:
        """The floor for integrating a kernel, which needs cells even on an exact grid."""
        return np.maximum(self.data_floor, MIN_CELLS * self.grid.spacing)

    @property
    def parabola_floor(self) -> Array:
        """The floor for a local quadratic fit."""
        return np.maximum(self.floor, self.pilot_floor)

    @property
    def occupied(self) -> Array:
        """Which nodes have rows."""
        return self.rows > _EMPTY

    @cached_property
    def unpenalised(self) -> Array:
        """The constant and, if it is a valid curve, the line, as columns."""
        nodes = self.grid.nodes
        basis = np.column_stack([np.ones(len(nodes)), nodes - self.share @ nodes])
        return basis[:, :1] if self.grid.periodic else basis

    @cached_property
    def free(self) -> Array:
        """The columns of `unpenalised` that no other term carries."""
        return self.unpenalised[:, int(self.centred) :]

    def windows(self, bandwidth: float) -> Array:
        """The kernel's half-width at each node."""
        return np.maximum(self.floor, bandwidth)

    def widened_share(self, bandwidth: float) -> float:
        return float(self.rows @ (self.floor > bandwidth) / self.rows.sum())

    def unresolved_share(self, bandwidth: float) -> float:
        """Share of the rows whose window only the grid's coarseness widens."""
        coarse = self.grid_floor > np.maximum(self.data_floor, bandwidth)
        return float(self.rows @ coarse / self.rows.sum())

    def centre(self, values: Array) -> Array:
        """Subtract the sample mean from values (or maps) along the first axis."""
        return values - self.share @ values if self.centred else values

    def with_information(self, information: Array) -> "Block":
        """Widen windows that hold too little Fisher information to bound a fit."""
        # Information at a single node leaves the local slope free to run away.
        capped = np.minimum(information, MIN_INFORMATION / 3)
        needed = min(MIN_INFORMATION, capped.sum() / 2)
        (reach,) = _reach(np.abs(self.grid.offsets), [(capped, needed)])
        return replace(self, data_floor=np.maximum(self.data_floor, 1.2 * reach))


def cell_moments(
    cell: Array, fraction: Array, cells: int, weights: Array | None
) -> Array:
    """Per cell: the count, the sums of f and f², and the sums of w and w f."""
    count = np.bincount(cell, minlength=cells)
    first = np.bincount(cell, fraction, cells)
    second = np.bincount(cell, fraction * fraction, cells)
    if weights is None:
        return np.array([count, first, second, count, first])
    weighted = [np.bincount(cell, w, cells) for w in (weights, weights * fraction)]
    return np.array([count, first, second, *weighted])


def make_block(grid: Grid, start: int, moments: Array) -> Block:
    """Derive a curve's window floors from its `cell_moments`."""
    count, first, second, weight, weighted_first = moments
    rows = np.maximum(grid.to_nodes(count - first, first), 0.0)
    mass = np.maximum(grid.to_nodes(weight - weighted_first, weighted_first), 0.0)

    # Each cell stands for two points with its rows' mean and variance, which
    # coincide when it holds a single distinct value.
    mean = first / np.maximum(count, 1)
    variance = second / np.maximum(count, 1) - mean**2
    varied = variance > 1e-9
    spread = np.sqrt(np.where(varied, variance, 0.0))
    points = grid.edges[:-1] + grid.cell_widths * (mean + [[-1], [1]] * spread)
    distinct = np.column_stack([count > 0, varied]).ravel()
    to_rows, to_second, to_third = _reach(
        np.abs(grid.offsets_to(points.T.ravel())),
        [(np.repeat(count / 2, 2), MIN_ROWS), (distinct, 2), (distinct, 3)],
    )
    # Kernel weights are taken at the nodes, so those must be in reach as well.
    (to_nodes,) = _reach(np.abs(grid.offsets), [(rows > _EMPTY, 3)])
    roomy = np.maximum(MARGIN * np.maximum(to_rows, to_third), 1.05 * to_nodes)
    # On an exact grid a well-filled value may stand alone, as a factor level does.
    tight = np.maximum(MARGIN * to_rows, 1.01 * to_second)
    floor = tight if grid.exact else roomy
    return Block(grid, start, rows, mass, int(distinct.sum()), floor, roomy)


def _reach(distance: Array, demands: list[tuple[Array, float]]) -> list[Array]:
    """For each (amounts, needed): how far each row must go to collect that much."""
    # Each row falls and then rises, which a merging sort is quick to exploit.
    order = np.argsort(distance, axis=1, kind="stable")
    rows = np.arange(len(distance))
    reaches = []
    for amounts, needed in demands:
        enough = amounts[order].cumsum(1) >= min(needed, amounts.sum()) * (1 - 1e-9)
        reaches.append(distance[rows, order[rows, enough.argmax(1)]])
    return reaches
