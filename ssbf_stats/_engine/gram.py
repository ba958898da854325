"""Z'WZ, accumulated over chunks of rows. This is where a large fit spends its time."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ssbf_stats._engine.design_matrix import DesignMatrix
from ssbf_stats._terms.protocol import CellColumns
from ssbf_stats._typing import FloatArray

# Rows of a sparse matrix that are made dense at a time.
_DENSE_ROWS = 1024
_Entries = list[tuple[int, NDArray[np.complex128]]]


class GramSum:
    """A running sum of Z' diag(weights) Z, (width, width)."""

    def __init__(self, width: int) -> None:
        # The sum is this matrix plus the tables, plus the transpose of both.
        self._half = np.zeros((width, width))
        self._tables: dict[tuple[int, int], NDArray[np.complex128]] = {}

    def add(self, matrix: DesignMatrix, weights: FloatArray) -> None:
        """Add one chunk's rows."""
        count = len(matrix.dense)
        weighted_dense = matrix.dense * weights
        self._half[:count, :count] += weighted_dense @ matrix.dense.T / 2
        for row, column in enumerate(weighted_dense):
            self._half[row, count:] += matrix.transpose_dot(column)[count:]
        packed = [_packed(part) for part in matrix.parts]
        for position, part in enumerate(matrix.parts):
            weighted = [(first, values * weights) for first, values in part.entries]
            self._add_own(part, weighted)
            # numpy multiplies two complex vectors faster than a real and a complex one.
            left = [(first, values.astype(complex)) for first, values in weighted]
            for k in range(position + 1, len(packed)):
                self._add_pair(part, left, matrix.parts[k], packed[k])

    def _add_own(
        self, part: CellColumns, weighted: list[tuple[int, FloatArray]]
    ) -> None:
        cells = np.arange(part.cells)
        for position, (row, left) in enumerate(weighted):
            for column, right in part.entries[position:]:
                sums = np.bincount(part.cell, left * right, part.cells)
                self._half[row + cells, column + cells] += sums / (1 + (row == column))

    def _add_pair(
        self, part: CellColumns, left: _Entries, other: CellColumns, right: _Entries
    ) -> None:
        joint = part.cell * other.cells
        joint += other.cell
        for row, first in left:
            for column, second in right:
                if (row, column) not in self._tables:
                    shape = (part.cells, other.cells)
                    self._tables[row, column] = np.zeros(shape, complex)
                np.add.at(self._tables[row, column].ravel(), joint, first * second)

    def total(self) -> FloatArray:
        """The sum so far."""
        half = self._half
        while self._tables:
            (row, column), table = self._tables.popitem()
            height, width = table.shape
            half[row : row + height, column : column + width] += table.real
            if table.imag.any():
                half[row : row + height, column + 1 : column + width + 1] += table.imag
        return half + half.T


def _packed(part: CellColumns) -> _Entries:
    """Two neighbouring hats as one complex number, which halves the scattered adds."""
    if len(part.entries) != 2 or part.entries[1][0] != part.entries[0][0] + 1:
        return [(first, values.astype(complex)) for first, values in part.entries]
    (first, left), (_, right) = part.entries
    values = np.empty(len(left), complex)
    values.real, values.imag = left, right
    return [(first, values)]


def outer_products(matrix: sparse.csr_matrix) -> FloatArray:
    """S'S for a sparse S; a dense product is the faster one unless S is very sparse."""
    count, width = matrix.shape
    if matrix.nnz < count * width / 20:
        return np.asarray((matrix.T @ matrix).toarray())
    total = np.zeros((width, width))
    for start in range(0, count, _DENSE_ROWS):
        block = matrix[start : start + _DENSE_ROWS].toarray()
        total += block.T @ block
    return total
