"""What the engine asks of a term, and of the smoother of one of its components."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from ssbf_stats._input.reading.design import Chunk
from ssbf_stats._typing import BoolArray, FloatArray, IndexArray


@dataclass(frozen=True)
class CellColumns:
    """Entries whose column depends on the row's cell: hats, or a factor's dummies.

    For each ``(first, values)`` of `entries`, row i holds ``values[i]`` in column
    ``first + cell[i]``, with ``0 <= cell[i] < cells``.
    """

    cell: IndexArray
    cells: int
    entries: list[tuple[int, FloatArray]]

    def moved(self, columns: int) -> "CellColumns":
        """The same entries, so many columns to the right."""
        entries = [(first + columns, values) for first, values in self.entries]
        return CellColumns(self.cell, self.cells, entries)


class Term(Protocol):
    """A part of the design matrix.

    Rows are summed in raw columns, which have no contrasts, a curve for every level
    and both ends of a circle. `coding` takes the sums to the model's columns.
    """

    @property
    def coding(self) -> sparse.csr_matrix:
        """The model's columns in terms of the raw ones, (raw size, size)."""

    @property
    def is_raw(self) -> bool:
        """Whether `coding` is the identity, which saves applying it."""

    def columns(self, chunk: Chunk, start: int) -> list[CellColumns]:
        """The sparse entries of these rows, if the raw columns begin at `start`."""


@dataclass(frozen=True)
class Operators:
    """Two maps, each (M, M), from a component's partial sums to values at its nodes.

    `estimate` gives the component, and `feedback` what the other terms subtract: S
    and ΛS of equation (2.4).
    """

    estimate: FloatArray
    feedback: FloatArray


@dataclass(frozen=True)
class Windows:
    """Kernel half-widths at the nodes, (M,), as shares of the support.

    They are those of the `fit`, of the `density` in normings and the asymptotic
    variance, and of the `pilot`.
    """

    fit: FloatArray
    density: FloatArray
    pilot: FloatArray


@dataclass(frozen=True)
class PenalisedPart:
    """The penalised smoother's part in a component.

    Attributes
    ----------
    share : (M,)
        Its weight t at each node; the kernel has the rest.
    error : (M, K)
        t times a factor of the covariance that its bias has under the prior, and from any
        notable error of interpolation.
    bias : (M, M) or None
        t (S G - I), its share of the bias for a given truth. None if t is all ones.
    basis, precision : (M, K), (K,)
        The prior: U and the diagonal of Π.
    doubt : (M, J) or None
        Under selection, a factor of the covariance that statements about this component
        alone add, so that they hold if it matters.
    """

    share: FloatArray
    error: FloatArray
    bias: FloatArray | None
    basis: FloatArray
    precision: FloatArray
    doubt: FloatArray | None = None


@dataclass(frozen=True)
class FittedSmoother:
    """All that bands and predictions need to know of how a component was smoothed.

    It is saved with the results, so that no later rule moves an earlier band.

    Attributes
    ----------
    bandwidth : float
        As a share of the support.
    windows : Windows or None
        None if no kernel was asked for.
    pilot : (M, M)
        The operator of the fit that stands in for the truth in estimating the bias.
    anchors : (covariates, 2)
        Beyond each end, the component follows the secant from this point to the end.
    penalised : PenalisedPart or None
    """

    bandwidth: float
    windows: Windows | None
    pilot: FloatArray
    anchors: FloatArray
    penalised: PenalisedPart | None = None

    @property
    def widened(self) -> BoolArray:
        """The nodes at which a kernel needs a wider window than the bandwidth."""
        if self.windows is None:
            return np.zeros(len(self.pilot), bool)
        return self.windows.fit > self.bandwidth

    @property
    def share(self) -> FloatArray:
        """The penalised smoother's weight at each node."""
        return self.penalised.share if self.penalised else np.zeros(len(self.pilot))

    @property
    def has_kernel(self) -> bool:
        """Whether a kernel smooths any part, whose bias the pilot then estimates."""
        return self.penalised is None or self.penalised.bias is not None


class Smoother(Protocol):
    """A component's smoother, once the amount of smoothing is chosen."""

    @property
    def unresolved_share(self) -> float:
        """The share of the rows for which the grid is too coarse."""

    def operators(self, gram: FloatArray) -> Operators:
        """The operators for the component's block of Z'WZ, (M, M)."""

    def noisier(self, factor: float, noise: float) -> "Smoother":
        """The same smoothing for sums whose variance is `factor` times `noise`."""

    def fitted(self, gram: FloatArray, noise: float) -> FittedSmoother:
        """What the results keep, if a row of weight one has the variance `noise`."""
