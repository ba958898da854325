"""One estimated function: a smooth term, or one level's share of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from ssbf_stats._input.reading.design import Chunk
from ssbf_stats._terms.by import By
from ssbf_stats._terms.covariate import Covariate
from ssbf_stats._terms.extrapolation import Continuation
from ssbf_stats._terms.grids.grid import Grid
from ssbf_stats._terms.hats import corner_nodes, hats
from ssbf_stats._terms.labels import ComponentName
from ssbf_stats._terms.shapes import Shape
from ssbf_stats._typing import BoolArray, FloatArray, Points

# A binned count below this is rounding error.
EMPTY = 1e-6
# Beyond this share of the nodes as edf, the kinks between cells begin to show.
MAX_EDF_SHARE = 0.3
# Modes per degree of freedom that a penalised fit draws on, beyond the first ones.
_MODES_PER_EDF = 1.3
# So many modes cost under a second, and are drawn on whatever the grid.
_CHEAP_MODES = 400
# The squared error of interpolation that is notable, as a share of the fit's variance.
_NOTABLE = 0.1


class Modes(NamedTuple):
    """Smooth basis functions at the nodes (M, K), the smoothest first.

    They are orthonormal over the data and orthogonal to the null space. `variances`
    (K,) are those of their coefficients under a spline prior, the first being one.
    """

    basis: FloatArray
    variances: FloatArray


class Priors(NamedTuple):
    """Covariances (shapes, K, K) of K coefficients, and each shape's prior weight.

    If they were damped for the sake of the estimate, `undamped` gives them as they were.
    """

    covariances: FloatArray
    weights: FloatArray
    undamped: Callable[[], FloatArray] | None = None


class Coverage(TypedDict):
    """Where a component's rows lie: the fields of `Component` that come from the data."""

    counts: FloatArray
    mass: FloatArray
    distinct: int
    domain: FloatArray
    centred: bool


@dataclass(frozen=True)
class Component(ABC):
    """A function that is linear between M nodes, and where its data lie.

    Attributes
    ----------
    start : int
        Its first position in the coefficient vector.
    counts, mass : (M,)
        The binned numbers of rows and the binned prior weights.
    distinct : int
        The number of distinct points among its rows, as far as the grid tells.
    domain : (covariates, 2)
        The part of [0, 1] outside which it is extrapolated.
    centred : bool
        False if it carries a constant, as a varying coefficient may.
    has_line : bool
        False if its line was left out, because other terms together have it.
    df_limits : (least, most)
        What the formula allows of its edf.
    selectable : bool
        Whether the fit in progress may shrink it to nothing.
    """

    name: ComponentName
    covariates: tuple[Covariate, ...]
    by: By
    start: int
    counts: FloatArray
    mass: FloatArray
    distinct: int
    domain: FloatArray
    centred: bool
    has_line: bool = field(default=True, kw_only=True)
    df_limits: tuple[float, float] = field(default=(0.0, math.inf), kw_only=True)
    selectable: bool = field(default=False, kw_only=True)
    # The two latest Gram blocks with their modes, which the steps of a fit ask for in turn.
    _latest: list[tuple[FloatArray, Modes]] = field(
        default_factory=list, kw_only=True, repr=False, compare=False
    )

    # The fields that come from the data. They are keys of the saved format, so a new one
    # needs a default.
    saved_fields: ClassVar[tuple[str, ...]] = (*Coverage.__annotations__, "has_line")

    @property
    def label(self) -> str:
        return self.name.label

    @property
    def grids(self) -> list[Grid]:
        return [covariate.grid for covariate in self.covariates]

    @cached_property
    def size(self) -> int:
        return math.prod(grid.size for grid in self.grids)

    @cached_property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size)

    @cached_property
    def share(self) -> FloatArray:
        """Weights of the nodes in the component's mean over the sample, (M,)."""
        return self.mass / self.mass.sum()

    @property
    def occupied(self) -> BoolArray:
        """The mask (M,) is true at the nodes that have rows."""
        return self.counts > EMPTY

    @property
    def may_carry_constant(self) -> bool:
        """Whether its constant is an effect of its own, unless another term has it."""
        return self.by.is_coefficient

    @property
    def shares_intercept(self) -> bool:
        """Whether a constant can move between it and the intercept."""
        return self.by.shares_intercept

    @property
    def has_response_units(self) -> bool:
        """Whether its values are in the units of the linear predictor."""
        return not self.by.is_coefficient

    @property
    def shape(self) -> Shape | None:
        """The constraint that it is fitted under."""
        return None

    def row_share(self, column_means: FloatArray) -> float:
        """The weighted share of the sample that it applies to."""
        whole = self.name.level is None
        return 1.0 if whole else float(column_means[self.columns].sum())

    def centre(self, values: FloatArray) -> FloatArray:
        """Subtract the sample mean from values or operators, along the first axis.

        A line that was left out is subtracted too.
        """
        if not self.has_line:
            line = self.null_space[:, -1]
            weights = self.share * line / (self.share @ line**2)
            values = values - np.multiply.outer(line, weights @ values)
        return values - self.share @ values if self.centred else values

    @property
    @abstractmethod
    def null_space(self) -> FloatArray:
        """What every smoother leaves unchanged, (M, N); the constant comes first."""

    @cached_property
    def lines(self) -> FloatArray:
        """The columns of `null_space` that no other term carries."""
        return self.null_space[:, int(self.centred) : None if self.has_line else -1]

    @property
    def free(self) -> FloatArray:
        """The `lines` that no prior shrinks: all of them, or under selection none."""
        return self.lines[:, :0] if self.selectable else self.lines

    @abstractmethod
    def modes(self, gram: FloatArray) -> Modes:
        """Return the Demmler-Reinsch basis for `gram`, the component's block (M, M) of Z'WZ."""

    def modes_of(self, factor: FloatArray, gram: FloatArray, least: float) -> Modes:
        """Return the modes F V D^(-1/2), where F'GF = V D V'.

        G (M, M) is the `gram` block, and F (M, k) is the `factor` of a prior's covariance
        FF', less its projection on the null space.

        Those with under the share `least` of the first one's variance are left out.
        """
        for position, (known, modes) in enumerate(self._latest):
            if np.array_equal(known, gram):
                self._latest.append(self._latest.pop(position))
                return modes
        fixed = self.null_space
        weighted = fixed.T @ gram
        factor = factor - fixed @ np.linalg.solve(weighted @ fixed, weighted @ factor)
        variances, vectors = np.linalg.eigh(factor.T @ gram @ factor)
        count = min(
            np.count_nonzero(variances > least * variances[-1]),
            self.distinct - fixed.shape[1],
        )
        variances, vectors = variances[::-1][:count], vectors[:, ::-1][:, :count]
        modes = Modes(factor @ vectors / np.sqrt(variances), variances / variances[0])
        self._latest[:] = [*self._latest[-1:], (gram.copy(), modes)]
        return modes

    @abstractmethod
    def first_modes(self) -> int:
        """How many modes the choice of smoothing starts with; more are added if used."""

    @property
    def most_modes(self) -> int:
        """How many modes the choice of smoothing may draw on.

        Half of a fine grid's modes hold any fit that the grid resolves. The other half would
        cost seven times as much, for a fit of which the user is warned in any case.
        """
        if self.df_limits[0] or not self.unresolved_share(self.size / 2):
            return self.size
        return max(self.size // 2, _CHEAP_MODES)

    def fine_basis(self, modes: Modes, edf: float) -> FloatArray:
        """Return the leading `modes` (M, K) that hold any penalised fit of about this edf."""
        count = int(_MODES_PER_EDF * edf) + self.first_modes()
        return modes.basis[:, : min(count, self.most_modes)]

    @abstractmethod
    def priors(self, projection: FloatArray) -> Priors:
        """Return P C P' for each prior covariance C (M, M), with the `projection` P (K, M)."""

    @abstractmethod
    def unresolved_share(self, edf: float) -> float:
        """One if the grid is too coarse for a penalised fit of this edf, or zero."""

    def cell_errors(
        self, values: FloatArray, gram: FloatArray, noise: float
    ) -> FloatArray | None:
        """Return the typical error (M,) of straight pieces between these `values`, if notable.

        `noise` is the sum of the fit's variances over the rows, with the weights of `gram`.
        Over a cell of width h, the best line misses by the mean square (h² f'')² / 720.
        """
        table = values.reshape([grid.size for grid in self.grids])
        squares = np.zeros(table.shape)
        for axis, grid in enumerate(self.grids):
            if not grid.exact:
                slopes = (
                    np.diff(np.moveaxis(table, axis, -1))
                    / grid.cell_widths[: grid.size - 1]
                )
                bends = np.diff(slopes) * grid.spacing[1:-1]
                # The two end nodes take the bends of their neighbours.
                bends = bends.take(np.arange(grid.size) - 1, axis=-1, mode="clip")
                squares += np.moveaxis(bends**2 / 720, -1, axis)
        is_notable = gram.sum(1) @ squares.ravel() > _NOTABLE * noise
        return np.sqrt(squares.ravel()) if is_notable else None

    @property
    def is_on_trial(self) -> bool:
        """Whether its grid is a cheap one, to be refined if it has any `cell_errors`."""
        return False

    @abstractmethod
    def anchors(self, bandwidth: float) -> FloatArray:
        """Return the points (covariates, 2) from which extrapolation draws its secants."""

    @property
    def observed_range(self) -> FloatArray:
        """The part of [0, 1] over which it is shown by default, (covariates, 2)."""
        ends = self.domain.copy()
        if self.name.level is not None:
            occupied = self.occupied.reshape([grid.size for grid in self.grids])
            for axis, grid in enumerate(self.grids):
                if not grid.periodic:
                    used = np.moveaxis(occupied, axis, 0).reshape(grid.size, -1).any(1)
                    ends[axis] = np.clip(grid.nodes[used][[0, -1]], *ends[axis])
        return ends

    @abstractmethod
    def default_points(self, ends: FloatArray) -> list[FloatArray]:
        """An even grid within `ends` of [0, 1], in each covariate's own units."""

    @abstractmethod
    def band_points(self, ends: FloatArray) -> list[FloatArray]:
        """Points of [0, 1] within `ends` at which a simultaneous band must hold."""

    @abstractmethod
    def read_points(self, at: Points) -> list[FloatArray]:
        """The user's points, as an array per covariate in its own units."""

    @abstractmethod
    def point_columns(self, x: list[FloatArray]) -> dict[str, FloatArray | pd.Index]:
        """The leading columns of a table at these points."""

    def to_unit(self, x: list[FloatArray]) -> list[FloatArray]:
        """Rescale points, an array per covariate, so that each support is [0, 1]."""
        return list(map(Grid.to_unit, self.grids, x))

    def multiplier(self, chunk: Chunk) -> FloatArray:
        """What multiplies the function in each row; zero where it does not apply."""
        return self.by.multiplier(chunk, self.name.level)

    def interpolation(self, units: list[FloatArray]) -> sparse.csr_matrix:
        """Return the matrix (points, M) that interpolates node values at points of [0, 1]."""
        grids = self.grids
        found = hats(grids, list(map(Grid.locate, grids, units)))
        firsts, weights = zip(*found.entries, strict=True)
        nodes = corner_nodes(grids)[found.cell[:, None] + np.array(firsts)]
        starts = len(firsts) * np.arange(len(nodes) + 1)
        return sparse.csr_matrix(
            (np.column_stack(weights).ravel(), nodes.ravel(), starts),
            (len(nodes), self.size),
        )

    @abstractmethod
    def slopes(self) -> dict[str, FloatArray]:
        """By a label for each covariate, the map from values to slopes along it, (M, M)."""

    def evaluation(self, points: Continuation, deriv: int) -> sparse.csr_matrix:
        """Return the matrix (points, M) from node values to values or slopes anywhere."""
        if deriv and len(self.covariates) > 1:
            raise ValueError(
                f"{self.label} has a slope along each covariate, so it has no single derivative. "
                "Leave out deriv=; marginal_effects() has its average slopes."
            )
        if not deriv and not points.secants:
            return self.interpolation(points.nearest)
        matrix = sparse.csr_matrix((len(points.nearest[0]), self.size))
        for units, weight in points.slope(0) if deriv else points.value():
            matrix += sparse.diags(weight) @ self.interpolation(units)
        if not deriv:
            return matrix
        slopes = sparse.csr_matrix(self.slopes()[self.label])
        inside = sparse.diags(1.0 * ~points.outside) @ self.interpolation(
            points.nearest
        )
        return sparse.csr_matrix(inside @ slopes + matrix / self.grids[0].span)
