"""A chunk of the design matrix Z, stored as its few nonzero entries per row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssbf_stats import _loops
from ssbf_stats._terms.protocol import CellColumns
from ssbf_stats._typing import FloatArray, IndexArray


@dataclass(frozen=True)
class DesignMatrix:
    """Z, (n, width): the leading `dense` columns, stored as (k, n), plus the `parts`.

    Parts may overlap, and then add up.
    """

    dense: FloatArray
    parts: list[CellColumns]
    width: int

    @classmethod
    def stacked(cls, chunks: Sequence["DesignMatrix"]) -> "DesignMatrix":
        """Chunks with the same columns, one below the other."""
        parts = [
            CellColumns(
                np.concatenate([own.cell for own in same]),
                same[0].cells,
                [
                    (first, np.concatenate([own.entries[k][1] for own in same]))
                    for k, (first, _) in enumerate(same[0].entries)
                ],
            )
            for same in zip(*(chunk.parts for chunk in chunks), strict=True)
        ]
        return cls(np.hstack([chunk.dense for chunk in chunks]), parts, chunks[0].width)

    def beside(self, other: "DesignMatrix") -> "DesignMatrix":
        """[Z | other], where `other` has no dense columns."""
        moved = [
            CellColumns(
                part.cell, part.cells, [(self.width + k, v) for k, v in part.entries]
            )
            for part in other.parts
        ]
        return DesignMatrix(self.dense, self.parts + moved, self.width + other.width)

    def with_column(self, values: FloatArray) -> "DesignMatrix":
        """[Z | values]."""
        column = CellColumns(np.zeros(len(values), np.intp), 1, [(self.width, values)])
        return DesignMatrix(self.dense, [*self.parts, column], self.width + 1)

    def _entries(self) -> Iterator[tuple[IndexArray, FloatArray]]:
        for part in self.parts:
            for first, values in part.entries:
                yield part.cell + first, values

    def dot(self, coef: FloatArray) -> FloatArray:
        """Z @ coef, (n,)."""
        return _loops.active.dot(self, coef)

    def transpose_dot(self, vector: FloatArray) -> FloatArray:
        """Z' @ vector, (width,)."""
        return _loops.active.transpose_dot(self, vector)

    def quadratic(self, matrix: FloatArray) -> FloatArray:
        """The diagonal of Z @ matrix @ Z' for a symmetric matrix, (n,)."""
        return _loops.active.quadratic(self, matrix)

    def to_sparse(self) -> sparse.csr_matrix:
        """Z itself. Entries in the same place are not merged."""
        size = self.dense.shape[1]
        leading = [(np.full(size, k), x) for k, x in enumerate(self.dense)]
        if not (leading or self.parts):
            return sparse.csr_matrix((size, self.width))
        columns, values = zip(*leading, *self._entries(), strict=True)
        return sparse.csr_matrix(
            (
                np.column_stack(values).ravel(),
                np.column_stack(columns).ravel(),
                np.arange(size + 1) * len(columns),
            ),
            shape=(size, self.width),
        )

    def group_sums(
        self, vector: FloatArray, group: IndexArray, groups: int
    ) -> sparse.csr_matrix:
        """Z' @ vector within each group, (groups, width)."""
        return membership(group, groups, vector) @ self.to_sparse()


def membership(
    group: IndexArray, groups: int, weights: FloatArray | None = None
) -> sparse.csr_matrix:
    """The matrix that adds up the rows of each group, (groups, n)."""
    size = len(group)
    values = np.ones(size) if weights is None else weights
    return sparse.csc_matrix(
        (values, group, np.arange(size + 1)), (groups, size)
    ).tocsr()
