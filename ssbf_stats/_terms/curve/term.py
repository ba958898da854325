"""A function of one covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ssbf_stats import _loops
from ssbf_stats._input.formula.terms import SmoothTerm
from ssbf_stats._input.reading.design import Design
from ssbf_stats._terms.component import (
    EMPTY,
    MAX_EDF_SHARE,
    Component,
    Coverage,
    Modes,
    Priors,
)
from ssbf_stats._terms.curve import priors as curve_priors
from ssbf_stats._terms.curve.sparsity import CellMoments, Floors, data_floors
from ssbf_stats._terms.grids.grid import Grid
from ssbf_stats._terms.grids.placement import blended_grid, exact_grid
from ssbf_stats._terms.grids.sketch import Sketch
from ssbf_stats._terms.labels import ComponentName
from ssbf_stats._terms.shapes import SHAPES, Shape
from ssbf_stats._terms.smooth import Binned, Resolution, Smooth
from ssbf_stats._typing import FloatArray, Points

_DEFAULT_POINTS = 101
# Twice mgcv's default basis. The choice of smoothing adds more where they are used.
_FIRST_MODES = 20
# Nodes grow as bandwidths shrink: this many times n^(1/5), and no fewer than the second.
_NODE_RATE, _USUAL_NODES = 6.5, 51
# A fit costs the cube of the nodes of all curves together, so they share a budget.
_NODE_BUDGET, _MIN_NODES, _MAX_REFINED_NODES = 1600, 21, 1001


@dataclass(frozen=True)
class Curve(Component):
    """A component with one covariate, which a kernel can smooth."""

    constraint: str | None

    @property
    def shape(self) -> Shape | None:
        return SHAPES.get(self.constraint or "")

    @property
    def grid(self) -> Grid:
        return self.covariates[0].grid

    @cached_property
    def null_space(self) -> FloatArray:
        """The columns are the constant and, unless the curve is periodic, the line."""
        nodes = self.grid.nodes
        basis = np.column_stack([np.ones(len(nodes)), nodes - self.share @ nodes])
        return basis[:, :1] if self.grid.periodic else basis

    def modes(self, gram: FloatArray) -> Modes:
        grid = self.grid
        nodes = grid.nodes
        if grid.periodic:
            waves, frequency = grid.waves()
            factor = waves / frequency**2
        else:
            # Hinges open away from the bulk of the data, so little cancels below.
            side = np.where(np.cumsum(self.share) > 0.5, 1.0, -1.0)
            hinges = np.maximum(side * (nodes[:, None] - nodes), 0.0)
            # Equal second differences at every node: stiffer where the data thin out.
            factor = (hinges / grid.spacing)[:, 1:-1]
        return self.modes_of(factor, gram, 1e-13)

    def first_modes(self) -> int:
        return _FIRST_MODES

    def slopes(self) -> dict[str, FloatArray]:
        slopes = self.grid.differentiation()
        if self.shape:
            # The end cells' own slopes keep the shape, which a parabola's need not.
            slopes[[0, -1]] = 0.0
            slopes[0, :2], slopes[-1, -2:] = (
                np.outer(1 / self.grid.cell_widths[[0, -1]], [-1, 1]) / self.grid.span
            )
        return {self.label: slopes}

    def priors(self, projection: FloatArray) -> Priors:
        return curve_priors.priors(self.grid, self.counts, projection)

    def unresolved_share(self, edf: float) -> float:
        # With a node for each value there is no finer detail in the data.
        finer = self.distinct > self.size and not self.grid.exact
        return float(finer and edf > MAX_EDF_SHARE * self.size)

    def cell_errors(
        self, values: FloatArray, gram: FloatArray, noise: float
    ) -> FloatArray | None:
        # With no more values than nodes, the curve can pass through each of them.
        has_more = self.distinct > self.size
        return super().cell_errors(values, gram, noise) if has_more else None

    def anchors(self, bandwidth: float) -> FloatArray:
        """The nodes half a window inside each end of the domain."""
        nodes, (lower, upper) = self.grid.nodes, self.domain[0]
        first, last = np.interp([lower, upper], nodes, self.windows(bandwidth)) / 2
        if self.shape and self.shape.order == 2:
            # Any longer secant would bend the wrong way at the end.
            first = last = 0.0
        above, below = nodes[nodes > lower + 1e-9], nodes[nodes < upper - 1e-9]
        inner = [
            min(above[np.abs(above - lower - first).argmin()], upper),
            max(below[np.abs(upper - below - last).argmin()], lower),
        ]
        return np.array([inner])

    def windows(self, bandwidth: float) -> FloatArray:
        """The half-width that a kernel needs at each node."""
        return np.full(self.size, bandwidth)

    def default_points(self, ends: FloatArray) -> list[FloatArray]:
        size = self.grid.size
        count = _DEFAULT_POINTS if size < 1.5 * _DEFAULT_POINTS else size
        return [self.covariates[0].evenly(ends[0], count)]

    def read_points(self, at: Points) -> list[FloatArray]:
        return [self.covariates[0].read(at, f"The argument at of {self.label}")]

    def point_columns(self, x: list[FloatArray]) -> dict[str, FloatArray | pd.Index]:
        return {"x": self.covariates[0].axis.restore(x[0])}

    def band_points(self, ends: FloatArray) -> list[FloatArray]:
        edges = self.grid.edges
        return [edges[(edges >= ends[0, 0]) & (edges <= ends[0, 1])]]


@dataclass(frozen=True)
class SampledCurve(Curve):
    """A curve while it is being fitted: it knows how narrow its windows may be.

    `overlap` is the R² of the covariate's ranks on those of the other curves.
    """

    floors: Floors
    overlap: float = 0.0

    def windows(self, bandwidth: float) -> FloatArray:
        return np.maximum(self.floors.line, bandwidth)


@dataclass(frozen=True)
class CurveTerm(Smooth):
    """``s(x)``, with or without ``by=``."""

    @classmethod
    def theorem_obstacle(cls, spec: SmoothTerm) -> str | None:
        if spec.by or any(spec.periodic):
            return f"the {'by' if spec.by else 'periodic'} term {spec.label}"
        return spec.shape and f"the shape constraint of {spec.label}"

    @classmethod
    def first_size(cls, nobs: float, components: int, given: int | None) -> int:
        wanted = max(int(_NODE_RATE * nobs**0.2), _USUAL_NODES)
        return given or min(wanted, max(_NODE_BUDGET // components, _MIN_NODES))

    @classmethod
    def finer_size(cls, size: int) -> int:
        finer = min(5 * size // 2, _MAX_REFINED_NODES)
        # A last short step would cost more than all the grids before it, and gain little.
        return finer if 2 * finer >= 3 * size else size

    @classmethod
    def place_nodes(
        cls,
        design: Design,
        position: int,
        sketches: Sequence[Sketch],
        resolution: Resolution,
    ) -> tuple[Grid, ...]:
        term, size = design.formula.smooths[position], resolution.size
        if term.df and not resolution.fixed:
            size = max(size, min(int(term.df / MAX_EDF_SHARE), _MAX_REFINED_NODES))
        arguments = design.supports[position][0], term.periodic[0], sketches[0], size
        exact = None if resolution.fixed else exact_grid(*arguments)
        return (exact or blended_grid(*arguments),)

    def tally(
        self, binned: Binned, weights: FloatArray | None, frequency: FloatArray | None
    ) -> FloatArray:
        """Return the five `CellMoments` of each cell, stacked as (5, raw size)."""
        (cell, fraction), (level, multiplier) = binned.locations[0], binned.assignment
        if level is not None:
            cell = cell + level * self.corners
        used = slice(None) if multiplier is None else multiplier != 0
        weights, frequency = (w if w is None else w[used] for w in (weights, frequency))
        cell, fraction = cell[used], fraction[used]
        moments = partial(_loops.active.cell_moments, cell, fraction, self.raw_size)
        counted = moments(frequency)
        weighted = counted if weights is None else moments(weights)
        return np.array([*counted, *weighted[:2]])

    def component(
        self, name: ComponentName, start: int, tally: FloatArray, domain: FloatArray
    ) -> Component:
        (grid,), moments = self.grids, CellMoments(*tally[:, :-1])
        counts, distinct = moments.counts(grid), moments.distinct
        if distinct < 3:
            (covariate,) = self.spec.covariates
            ends = grid.from_unit(grid.nodes[counts > EMPTY][[0, -1]])
            shown = " and ".join(f"{value:g}" for value in np.unique(ends))
            advice = f"the linear term {covariate} or the factor C({covariate}) instead"
            if by := self.spec.by:
                advice = f"the interaction {by}:C({covariate}) instead"
            if name.level is not None:
                advice = (
                    f"re({by}, curve={covariate}) beside s({covariate}), which takes any "
                    "number of rows a level, or merge or drop that level"
                )
            raise ValueError(
                f"{name.label} needs at least 3 distinct values of {covariate}, but has "
                f"{distinct} (near {shown}). Use {advice}."
            )
        place = name, self.covariates, self.by, start
        mass, floors = moments.mass(grid), data_floors(grid, moments)
        return SampledCurve(
            *place, counts, mass, distinct, domain, True, self.spec.shape, floors
        )

    def restore(self, name: ComponentName, start: int, record: Coverage) -> Component:
        return Curve(
            name, self.covariates, self.by, start, constraint=self.spec.shape, **record
        )
