"""The rows of a model with serial errors, which can be whitened at any correlation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssbf_stats import _loops
from ssbf_stats._dependence.gap_pools import GapPools, Pool, pools_of
from ssbf_stats._dependence.groups.products import GroupGram, Products
from ssbf_stats._dependence.model import Dependence
from ssbf_stats._dependence.serial.autoregression import Correlation, coefficients
from ssbf_stats._dependence.serial.whiteners import Filter, first_order_gram, whitener
from ssbf_stats._linalg.bordered import Matrix, dense
from ssbf_stats._memory import shortfall
from ssbf_stats._rows.group_sums import outer_products
from ssbf_stats._typing import BoolArray, FloatArray, IndexArray

# Of a series' dense rows, the copies that are held at once while they are whitened.
_DENSE_COPIES = 3
# So many entries of the rows are made dense at a time.
_BATCH = 2**22
# Passes over fewer rows take a few milliseconds.
_MANY_ROWS = 20_000


class _Split(NamedTuple):
    """The rows of a series that is mostly regular, in a form that needs no pass.

    A row is regular if the p steps before it all have a row. Its filter is then the AR
    coefficients, so that those rows' Gram matrix is a quadratic form in them.

    Attributes
    ----------
    lagged, regular : ((p + 1) (p + 2) / 2, k, k), int
        Over the regular rows, the products of the rows a and b steps before them, for
        a ≤ b and halved for a = b; and the number of those rows.
    rows, gaps, counted : (m, k), (m,), (m,)
        The other rows, each run of them after the p rows that tell its state, which are
        not `counted`.
    """

    lagged: FloatArray
    regular: int
    rows: Matrix
    gaps: FloatArray
    counted: BoolArray


@dataclass(frozen=True)
class Series:
    """The rows of √W X and of √W D in the order of time, with X = [Z | y]."""

    dependence: Dependence
    columns: Matrix
    groups: sparse.csr_matrix

    @property
    def _gaps(self) -> FloatArray:
        assert self.dependence.timeline is not None
        return self.dependence.timeline.gaps

    @cached_property
    def _regular(self) -> BoolArray:
        """Which rows are regular; none if that is of no use."""
        rows, dependence = np.arange(len(self._gaps)), self.dependence
        regular = (
            rows - np.maximum.accumulate(rows * (self._gaps != 1)) >= dependence.order
        )
        usable = not (dependence.groupings or dependence.serial.nugget)
        return regular & (usable and 2 * np.count_nonzero(regular) > len(rows))

    @cached_property
    def _split(self) -> _Split:
        order, others = self.dependence.order, np.flatnonzero(~self._regular)
        lagged = _lagged_products(self.columns, self._regular, order)
        regular = len(self._regular) - len(others)
        needed = np.unique(np.maximum(others[:, None] - np.arange(order + 1), 0))
        gaps = np.where(np.diff(needed, prepend=-2) == 1, self._gaps[needed], np.inf)
        return _Split(
            lagged, regular, self.columns[needed], gaps, ~self._regular[needed]
        )

    @property
    def _stays_sparse(self) -> bool:
        """Whether the lagged products of all columns are smaller than dense rows would be."""
        rows, width = self.columns.shape
        return (
            bool(self._regular.any())
            and (self.dependence.order + 1) ** 2 * width < rows
        )

    @property
    def is_long(self) -> bool:
        """Whether each basis, or each correlation, costs a pass over many rows."""
        return len(self._gaps) >= _MANY_ROWS and not self._stays_sparse

    @cached_property
    def _pools(self) -> list[Pool]:
        """The rows by their gaps; empty where the gaps alone do not tell the filter."""
        serial = self.dependence.serial
        is_plain = not (serial.order > 1 or serial.nugget or self.dependence.groupings)
        return pools_of(self._gaps) if is_plain and self.is_long else []

    def head(self, rows: int) -> "Series":
        """Return the first `rows`."""
        timeline = self.dependence.timeline
        assert timeline is not None
        shorter = replace(
            self.dependence, timeline=replace(timeline, gaps=self._gaps[:rows])
        )
        return Series(shorter, self.columns[:rows], self.groups[:rows])

    def reduced(self, basis: FloatArray) -> "Series | SplitSeries | GapPools":
        """Return the series of the columns X @ `basis`, to be whitened many times."""
        if self._stays_sparse:
            split = self._split
            lagged, rows = basis.T @ split.lagged @ basis, split.rows @ basis
            return SplitSeries(split._replace(lagged=lagged, rows=rows))
        # The pools must be smaller than the dense rows that they stand in for.
        gaps = sum(len(pool.gaps) for pool in self._pools)
        if gaps and 2 * gaps * basis.shape[1] < len(self._gaps):
            return GapPools.of(sparse.csr_matrix(self.columns), basis, self._pools)
        self._require_memory(basis.shape[1])
        series = replace(self, columns=self.columns @ basis)
        return SplitSeries(series._split) if self._regular.any() else series

    def _require_memory(self, width: int) -> None:
        if lacking := shortfall(8.0 * _DENSE_COPIES * len(self._gaps) * width):
            raise ValueError(
                f"Serial errors on {len(self._gaps):,} rows, with groupings, a nugget or "
                f"uneven times, need {lacking}. "
                "Aggregate over time, or leave out ar= and cluster by series with "
                "cov_type='cluster'."
            )

    def whitened(self, correlation: Correlation) -> Products:
        """Return the products of A X and A D, where A whitens errors of this `correlation`."""
        if self._stays_sparse:
            return SplitSeries(self._split).whitened(correlation)
        columns, groupings = self.columns, self.dependence.groupings
        if isinstance(columns, np.ndarray) and correlation.order == 1 and not groupings:
            return Products.ungrouped(
                *first_order_gram(columns, self._gaps, correlation)
            )
        found = whitener(self._gaps, correlation)
        log_determinant = float(np.log(found.variances).sum())
        if isinstance(found, Filter):
            columns = found.matrix @ self.columns
            groups = found.matrix @ self.groups if self.groups.shape[1] else self.groups
        else:
            columns, groups = self.mapped(found.whiten)
        gram = _gram(columns)
        if not groupings:
            return Products.ungrouped(gram, log_determinant)
        by_level = groups.T.tocsr()
        return Products(
            gram,
            by_level @ columns,
            GroupGram.of(by_level @ groups, self.dependence),
            log_determinant,
        )

    def mapped(
        self, function: Callable[[FloatArray], FloatArray]
    ) -> tuple[FloatArray, sparse.csr_matrix]:
        """Apply to √W X and √W D a linear `function` that keeps the series apart."""
        dependence, size = self.dependence, len(self._gaps)
        self._require_memory(self.columns.shape[1] + dependence.further_levels)
        columns = _in_batches(function, self.columns, dependence.order)
        if not dependence.groupings:
            return columns, self.groups
        level, packed = self._packed
        packed, count = (
            _in_batches(function, packed, dependence.order),
            dependence.leading,
        )
        parts = [
            sparse.csr_matrix(
                (packed[:, k], level, np.arange(size + 1)), (size, dependence.sizes[k])
            )
            for k in range(count)
        ]
        return columns, sparse.hstack(
            [*parts, sparse.csr_matrix(packed[:, count:])], "csr"
        )

    @cached_property
    def _packed(self) -> tuple[IndexArray, sparse.csr_matrix]:
        """Each series stays in one leading level, so one column holds a leading grouping."""
        dependence, begins = self.dependence, np.isinf(self._gaps)
        leading = [
            self.groups[:, at] for at in dependence.columns[: dependence.leading]
        ]
        level = np.zeros(len(begins), np.intp)
        for part in leading:
            rows, columns = part.nonzero()
            level[rows] = columns
        level = np.maximum.reduceat(level, np.flatnonzero(begins))[begins.cumsum() - 1]
        further = self.groups[:, dependence.size - dependence.further_levels :]
        sums = [sparse.csr_matrix(part.sum(1)) for part in leading]
        return level, sparse.hstack([*sums, further], "csr")


@dataclass(frozen=True)
class SplitSeries:
    """A mostly regular series without groupings, whose whitening costs few rows."""

    split: _Split

    def whitened(self, correlation: Correlation) -> Products:
        lagged, regular, rows, gaps, counted = self.split
        variance = np.prod(1 - correlation.partials**2)
        weights = np.append(1, -coefficients(correlation.partials))
        pairs = np.outer(weights, weights / variance)[
            ~np.tri(len(weights), k=-1, dtype=bool)
        ]
        half = (pairs @ lagged.reshape(len(pairs), -1)).reshape(lagged.shape[1:])
        found = whitener(gaps, correlation)
        others = found.whiten(rows if isinstance(found, Filter) else dense(rows))[
            counted
        ]
        log_determinant = (
            regular * np.log(variance) + np.log(found.variances[counted]).sum()
        )
        return Products.ungrouped(half + half.T + _gram(others), float(log_determinant))


def _gram(rows: Matrix) -> FloatArray:
    return rows.T @ rows if isinstance(rows, np.ndarray) else outer_products(rows)


def _lagged_products(columns: Matrix, is_regular: BoolArray, order: int) -> FloatArray:
    """Return what `_Split.lagged` holds.

    Over all rows, with p rows of zeros after them, the products at the lags a and b depend on
    b - a alone. Sparse rows are summed so, and the few that are not regular are taken out.
    """
    (size, width), (first, second) = columns.shape, np.triu_indices(order + 1)
    if isinstance(columns, np.ndarray):
        regular = np.flatnonzero(is_regular)
        lags = [columns[regular - back] for back in range(order + 1)]
        lagged = np.array(
            [lags[a].T @ lags[b] for a, b in zip(first, second, strict=True)]
        )
    else:
        lags = [_delayed(columns, back, size + order) for back in range(order + 1)]
        by_lag = _loops.active.leading_products(lags).reshape(width, order + 1, width)
        others = np.append(np.flatnonzero(~is_regular), size + np.arange(order))
        excess = _loops.active.sparse_products(lags, others, np.ones(len(others)))
        lagged = by_lag.swapaxes(0, 1)[second - first]
        lagged -= excess.reshape(order + 1, width, order + 1, width)[first, :, second]
    lagged[first == second] /= 2
    return lagged


def _delayed(rows: sparse.csr_matrix, steps: int, size: int) -> sparse.csr_matrix:
    """Return `size` rows that have each of these so many `steps` later, and share its entries."""
    ends = np.pad(rows.indptr, (steps, size - steps - rows.shape[0]), "edge")
    return sparse.csr_matrix((rows.data, rows.indices, ends), (size, rows.shape[1]))


def _in_batches(
    function: Callable[[FloatArray], FloatArray], values: Matrix, order: int
) -> FloatArray:
    """Apply a function of whole columns to a few at a time, each of which takes p copies."""
    size, width = values.shape
    if (batch := max(_BATCH // (size * order), 8)) >= width:
        return function(dense(values))
    found = np.empty((size, width), order="F")
    values = values if isinstance(values, np.ndarray) else values.tocsc()
    for start in range(0, width, batch):
        found[:, start : start + batch] = function(
            dense(values[:, start : start + batch])
        )
    return found
