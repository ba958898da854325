"""A function of one covariate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ssbf_stats._input.design import Design
from ssbf_stats._input.formula import SmoothTerm
from ssbf_stats._terms.component import Component, Modes
from ssbf_stats._terms.grid import Grid
from ssbf_stats._terms.labels import ComponentName
from ssbf_stats._terms.placement import blended_grid, exact_grid
from ssbf_stats._terms.sketch import Sketch
from ssbf_stats._terms.smooth import Binned, Resolution, Smooth
from ssbf_stats._terms.sparsity import CellMoments, Floors, data_floors
from ssbf_stats._typing import FloatArray, Record, UserInput

_DEFAULT_POINTS = 101
# A fit costs the cube of the nodes of all curves together.
_NODE_BUDGET = 1600
_MIN_NODES, _MAX_REFINED_NODES = 21, 1001
# Rows per distinct value from which a covariate counts as discrete.
_TIES = 4


@dataclass(frozen=True)
class Curve(Component):
    """A component with one covariate, which a kernel can smooth."""

    @property
    def grid(self) -> Grid:
        return self.covariates[0].grid

    @cached_property
    def null_space(self) -> FloatArray:
        """The constant and, unless the curve is periodic, the line."""
        nodes = self.grid.nodes
        basis = np.column_stack([np.ones(len(nodes)), nodes - self.share @ nodes])
        return basis[:, :1] if self.grid.periodic else basis

    def modes(self, gram: FloatArray) -> Modes:
        """Eigenvectors of F'GF, where the columns of F factor the prior's covariance."""
        grid = self.grid
        nodes = grid.nodes
        if grid.periodic:
            frequency = np.arange(1, grid.size // 2 + 1)
            angle = 2 * np.pi * np.outer(nodes, frequency)
            waves = np.hstack([np.cos(angle), np.sin(angle)])
            factor = waves / np.tile(frequency, 2) ** 2
        else:
            # Hinges open away from the bulk of the data, so little cancels below.
            side = np.where(np.cumsum(self.share) > 0.5, 1.0, -1.0)
            hinges = np.maximum(side * (nodes[:, None] - nodes), 0.0)
            # Equal second differences at every node: stiffer where the data thin out.
            factor = (hinges / grid.spacing)[:, 1:-1]
        fixed = self.null_space
        weighted = fixed.T @ gram
        factor = factor - fixed @ np.linalg.solve(weighted @ fixed, weighted @ factor)
        variances, vectors = np.linalg.eigh(factor.T @ gram @ factor)
        count = np.count_nonzero(variances > 1e-13 * variances[-1])
        count = min(count, self.distinct - fixed.shape[1])
        variances, vectors = variances[::-1][:count], vectors[:, ::-1][:, :count]
        return Modes(factor @ vectors / np.sqrt(variances), variances / variances[0])

    def default_points(self, ends: FloatArray) -> list[FloatArray]:
        size = self.grid.size
        count = _DEFAULT_POINTS if size < 1.5 * _DEFAULT_POINTS else size
        return [self.covariates[0].values(np.linspace(ends[0, 0], ends[0, 1], count))]

    def read_points(self, at: UserInput) -> list[FloatArray]:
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

    def with_information(self, information: FloatArray) -> "SampledCurve":
        """The same curve, with floors that allow for the Fisher information (M,)."""
        return replace(self, floors=self.floors.with_information(information))


@dataclass(frozen=True)
class CurveTerm(Smooth):
    """``s(x)``, with or without ``by=``."""

    @classmethod
    def theorem_obstacle(cls, spec: SmoothTerm) -> str | None:
        if spec.by or any(spec.periodic):
            return f"the {'by' if spec.by else 'periodic'} term {spec.label}"
        return None

    @classmethod
    def first_size(cls, nobs: int, components: int) -> int:
        """Nodes grow as bandwidths shrink, like n^(1/5), within the budget."""
        wanted = int(np.clip(6.5 * nobs**0.2, 51, 301))
        return min(wanted, max(_NODE_BUDGET // components, _MIN_NODES))

    @classmethod
    def finer_size(cls, size: int) -> int:
        return min(5 * size // 2, _MAX_REFINED_NODES)

    @classmethod
    def place_nodes(
        cls,
        design: Design,
        position: int,
        sketches: Sequence[Sketch],
        resolution: Resolution,
    ) -> tuple[Grid, ...]:
        (periodic,) = design.formula.smooths[position].periodic
        (support,), values = design.supports[position], sketches[0].values
        few = 3 <= len(values) <= min(resolution.size, design.nobs / _TIES)
        exact = few and not resolution.fixed and exact_grid(support, periodic, values)
        return (exact or blended_grid(support, periodic, values, resolution.size),)

    def tally(self, binned: Binned, weights: FloatArray | None) -> FloatArray:
        """The `CellMoments` of each cell, (5, raw size)."""
        (cell, fraction), (level, multiplier) = binned.locations[0], binned.assignment
        if level is not None:
            cell = cell + level * self.corners
        used = slice(None) if multiplier is None else multiplier != 0
        weights = None if weights is None else weights[used]
        return np.array(
            CellMoments.of(cell[used], fraction[used], self.raw_size, weights)
        )

    def component(
        self, name: ComponentName, start: int, tally: FloatArray
    ) -> Component:
        (grid,), moments = self.grids, CellMoments(*tally[:, :-1])
        counts, distinct = moments.counts(grid), moments.distinct
        if distinct < 3:
            (covariate,) = self.spec.covariates
            ends = grid.from_unit(grid.nodes[counts > 1e-6][[0, -1]])
            shown = " and ".join(f"{value:g}" for value in np.unique(ends))
            raise ValueError(
                f"{name.label} needs at least 3 distinct values of {covariate}, but has "
                f"{distinct} (near {shown}). Use the linear term {covariate} or the "
                f"factor C({covariate}) instead."
            )
        return SampledCurve(
            name,
            self.covariates,
            self.by,
            start,
            counts,
            moments.mass(grid),
            distinct,
            domain=np.array([[0.0, 1.0]]),
            centred=True,
            floors=data_floors(grid, moments),
        )

    def restore(self, name: ComponentName, start: int, record: Record) -> Component:
        return Curve(name, self.covariates, self.by, start, **record)
