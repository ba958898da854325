"""A chunk of the design matrix Z, stored as its few nonzero entries per row."""

from collections.abc import Iterator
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
    def of_sparse(cls, matrix: sparse.csr_matrix) -> "DesignMatrix":
        """Store any sparse matrix, with as many entries in each row as the fullest has."""
        (size, width), counts = matrix.shape, np.diff(matrix.indptr)
        rows = np.repeat(np.arange(size), counts)
        place = np.arange(len(rows)) - matrix.indptr[rows], rows
        shape = max(counts.max(initial=0), int(width > 0)), size
        cells, values = np.zeros(shape, np.intp), np.zeros(shape)
        cells[place], values[place] = matrix.indices, matrix.data
        parts = [
            CellColumns(c, width, [(0, v)]) for c, v in zip(cells, values, strict=True)
        ]
        return cls(np.empty((0, size)), parts, width)

    @property
    def entries_per_row(self) -> int:
        """How many are stored."""
        return len(self.dense) + sum(len(part.entries) for part in self.parts)

    def take(self, rows: IndexArray) -> "DesignMatrix":
        """The rows at these positions."""
        parts = [
            CellColumns(
                part.cell[rows], part.cells, [(k, v[rows]) for k, v in part.entries]
            )
            for part in self.parts
        ]
        return DesignMatrix(self.dense.take(rows, 1), parts, self.width)

    def beside(self, other: "DesignMatrix") -> "DesignMatrix":
        """[Z | other], where `other` has no dense columns."""
        moved = [part.moved(self.width) for part in other.parts]
        return DesignMatrix(self.dense, self.parts + moved, self.width + other.width)

    def with_column(self, values: FloatArray) -> "DesignMatrix":
        """[Z | values]."""
        column = CellColumns(np.zeros(len(values), np.intp), 1, [(self.width, values)])
        return DesignMatrix(self.dense, [*self.parts, column], self.width + 1)

    def entries(self) -> Iterator[tuple[IndexArray, FloatArray]]:
        """Columns and values (n,) of each entry of the `parts`."""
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

    def to_sparse(self, factors: FloatArray | float = 1.0) -> sparse.csr_matrix:
        """Z, with its rows times these `factors`. Entries in the same place are not merged."""
        size, count = self.dense.shape[1], self.entries_per_row
        if not count:
            return sparse.csr_matrix((size, self.width))
        data, indices = _loops.active.row_entries(self, factors)
        index = np.int32 if size * count < 2**31 else np.int64
        ends = np.arange(size + 1, dtype=index) * index(count)
        return sparse.csr_matrix(
            (data.ravel(), indices.ravel(), ends), (size, self.width)
        )


def stacked(parts: list[sparse.csr_matrix], order: IndexArray) -> sparse.csr_matrix:
    """The rows of all `parts` in this `order`, which is a permutation."""
    whole = sparse.vstack(parts, format="csr")
    return whole if (order[1:] > order[:-1]).all() else whole[order]
