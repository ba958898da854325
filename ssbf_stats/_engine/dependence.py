"""How rows depend on one another, and the sums that such a model needs.

X = [Z | y] has the response as a last column, and D holds the groupings' columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from ssbf_stats._engine.additive import Additive
from ssbf_stats._engine.autoregression import Patterns
from ssbf_stats._engine.design_matrix import DesignMatrix
from ssbf_stats._engine.elimination import Matrix, OwnBlocks, dense
from ssbf_stats._engine.timeline import Timeline
from ssbf_stats._input.design import Chunk
from ssbf_stats._input.table import Table
from ssbf_stats._terms.grouping import Grouping
from ssbf_stats._typing import FloatArray

if TYPE_CHECKING:
    from ssbf_stats._engine.whitening import Eliminated

# The levels of all groupings but the largest form a dense matrix.
MAX_FURTHER_LEVELS = 5000
CLUSTERS = "(clusters)"


@dataclass(frozen=True)
class Dependence:
    """Groupings, of which the first `leading` share a factor, and AR(`order`) errors.

    `clusters` has the keys of a working grouping by the clusters of a covariance.
    """

    groupings: Sequence[Grouping] = ()
    leading: int = 0
    order: int = 0
    timeline: Timeline | None = None
    clusters: pd.Index | None = None

    def __bool__(self) -> bool:
        return bool(self.groupings or self.order)

    @cached_property
    def columns(self) -> list[slice]:
        """Where each grouping lies among the effects."""
        ends = np.cumsum([0] + [grouping.size for grouping in self.groupings]).tolist()
        return [slice(a, b) for a, b in pairwise(ends)]

    @property
    def size(self) -> int:
        """The number of effects, L."""
        return sum(grouping.size for grouping in self.groupings)

    @property
    def further_levels(self) -> int:
        """The number of effects that do not belong to the leading groupings."""
        return sum(grouping.size for grouping in self.groupings[self.leading :])

    @property
    def fits_in_memory(self) -> bool:
        """Whether the dense part of the elimination is within its limit."""
        return self.further_levels <= MAX_FURTHER_LEVELS

    @property
    def random(self) -> list[int]:
        """Positions of the random groupings."""
        return [k for k, grouping in enumerate(self.groupings) if grouping.random]

    @property
    def has_fixed(self) -> bool:
        return len(self.random) < len(self.groupings)

    @property
    def parameters(self) -> int:
        """How many variance ratios and AR coefficients there are to estimate."""
        return len(self.random) + self.order

    @cached_property
    def patterns(self) -> Patterns:
        assert self.timeline is not None
        return Patterns.of(self.timeline, self.order)

    def matrix(self, chunk: Chunk, table: Table | None = None) -> DesignMatrix:
        """These rows of D; a working grouping finds its clusters in the `table`."""
        if self.clusters is not None and table is not None:
            level = self.clusters.get_indexer(table.extras["clusters"][chunk.at, 0])
            chunk = replace(chunk, values={**chunk.values, CLUSTERS: level})
        pairs = zip(self.groupings, self.columns, strict=True)
        parts = [grouping.columns(chunk, at.start) for grouping, at in pairs]
        return DesignMatrix(np.empty((0, len(chunk))), parts, self.size)

    def split(self, own: sparse.csr_matrix) -> OwnBlocks:
        """D'WD in the blocks that elimination works with."""
        return OwnBlocks.of(
            own, self.groupings[0].size if self.leading else 0, self.leading
        )


class _Cached:
    @cached_property
    def eliminated(self) -> dict[bytes, "Eliminated"]:
        """The latest elimination from these rows, by its θ."""
        return {}


@dataclass(frozen=True)
class Products(_Cached):
    """X'WX (P + 1, P + 1), D'WX (L, P + 1) and D'WD, after any whitening in time.

    `log_determinant` is that of the errors' correlation matrix.
    """

    gram: FloatArray
    coupling: Matrix
    own: OwnBlocks
    log_determinant: float = 0.0

    def whitened(self, partial_correlations: FloatArray) -> "Products":
        """Without serial errors there is nothing to whiten."""
        return self

    def reduced(self, basis: FloatArray) -> "Products":
        """For the columns X @ basis."""
        return replace(
            self, gram=basis.T @ self.gram @ basis, coupling=self.coupling @ basis
        )

    def quadratic(self, coef: FloatArray, effects: FloatArray) -> float:
        """The weighted sum of squares of X @ coef + D @ effects."""
        mixed = effects @ (self.coupling @ coef)
        return float(coef @ self.gram @ coef + 2 * mixed + self.own.quadratic(effects))


@dataclass(frozen=True)
class Series(_Cached):
    """The rows of √W X and √W D in the order of time, to be whitened at any φ."""

    dependence: Dependence
    columns: Matrix
    groups: sparse.csr_matrix

    def reduced(self, basis: FloatArray) -> "Series":
        """For the columns X @ basis."""
        return replace(self, columns=self.columns @ basis)

    @cached_property
    def _lagged(self) -> FloatArray:
        """Products of the regular rows and their predecessors, (p + 1, p + 1, k, k)."""
        rows = np.flatnonzero(self.dependence.patterns.pattern == 0)
        lags = [self.columns[rows - back] for back in range(self.dependence.order + 1)]
        return np.array([[dense(a.T @ b) for b in lags] for a in lags])

    def whitened(self, partial_correlations: FloatArray) -> Products:
        """The products of A X and A D, where A whitens errors with these correlations."""
        dependence, patterns = self.dependence, self.dependence.patterns
        filters = patterns.filters(partial_correlations)
        if dependence.groupings or sparse.issparse(self.columns):
            whitening = patterns.matrix(filters)
            columns, groups = whitening @ self.columns, whitening @ self.groups
            own = dependence.split(sparse.csr_matrix(groups.T @ groups))
            coupling = groups.T.tocsr() @ columns
            return Products(
                dense(columns.T @ columns), coupling, own, filters.log_determinant
            )
        # The regular rows' part is a quadratic form in the filter, so it needs no pass.
        irregular = (
            patterns.matrix(filters, np.flatnonzero(patterns.pattern)) @ self.columns
        )
        gram = np.einsum(
            "a,b,abij->ij", filters.weights[0], filters.weights[0], self._lagged
        )
        return Products(
            gram + irregular.T @ irregular,
            np.empty((0, len(gram))),
            _NO_GROUPS,
            filters.log_determinant,
        )


_NO_GROUPS = OwnBlocks(np.empty((0, 0, 0)), sparse.csr_matrix((0, 0)), np.empty((0, 0)))


@dataclass(frozen=True)
class Gathered(Additive):
    """One table's share, in raw columns: the sums D'WX and D'WD, or else the rows."""

    coupling: sparse.csr_matrix | None
    own: sparse.csr_matrix | None
    columns: list[sparse.csr_matrix]
    groups: list[sparse.csr_matrix]

    def finish(
        self, dependence: Dependence, coding: sparse.csr_matrix | None, gram: FloatArray
    ) -> Products | Series:
        """In the model's columns; `coding` is None if those are the raw ones."""
        recode = (
            None
            if coding is None
            else sparse.block_diag([coding, [[1.0]]], format="csr")
        )

        def in_model(raw: sparse.csr_matrix) -> sparse.csr_matrix:
            return raw if recode is None else raw @ recode

        if dependence.timeline is None:
            assert self.coupling is not None and self.own is not None
            return Products(gram, in_model(self.coupling), dependence.split(self.own))
        order = dependence.timeline.order
        columns, groups = (
            sparse.vstack(parts, format="csr")[order]
            for parts in (self.columns, self.groups)
        )
        return Series(dependence, in_model(columns), groups)


def gather(
    dependence: Dependence,
    matrix: DesignMatrix,
    groups: DesignMatrix,
    weights: FloatArray,
) -> Gathered:
    """For some rows of [Z | y] and of D."""
    if dependence.order:
        root = sparse.diags(np.sqrt(weights))
        return Gathered(
            None, None, [root @ matrix.to_sparse()], [root @ groups.to_sparse()]
        )
    coupling, own = [], []
    for part in groups.parts:
        weighted = weights * part.entries[0][1]
        coupling.append(matrix.group_sums(weighted, part.cell, part.cells))
        own.append(groups.group_sums(weighted, part.cell, part.cells))
    return Gathered(
        sparse.vstack(coupling, format="csr"), sparse.vstack(own, format="csr"), [], []
    )
