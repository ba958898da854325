"""Sums of outer products. This is where a large fit spends its time."""

import numpy as np
from scipy import sparse

from ssbf_stats import _loops
from ssbf_stats._engine.design_matrix import DesignMatrix
from ssbf_stats._typing import FloatArray, IndexArray

# Where more of a sparse matrix is filled, BLAS on dense blocks beats the compiled loop.
_FILLED = 0.4


class GramSum:
    """A running sum of Z' diag(weights) Z, (width, width)."""

    def __init__(self, width: int) -> None:
        self._sum = _loops.active.GramSum(width)

    def add(self, matrix: DesignMatrix, weights: FloatArray) -> None:
        """Add one chunk's rows."""
        self._sum.add(matrix, weights)

    def total(self) -> FloatArray:
        """The sum, after which nothing more is added."""
        return self._sum.total()


def outer_products(matrix: sparse.csr_matrix) -> FloatArray:
    """S'S for a sparse S."""
    matrix, count = matrix.tocsr(), matrix.shape[0]
    return row_products(matrix, matrix, np.arange(count), np.ones(count))


def row_products(
    left: sparse.csr_matrix,
    right: sparse.csr_matrix,
    rows: IndexArray,
    weights: FloatArray,
) -> FloatArray:
    """left[rows]' diag(weights) right[rows]."""
    filled = all(m.nnz > _FILLED * m.shape[0] * m.shape[1] for m in (left, right))
    loops = _loops.plain if filled else _loops.active
    return loops.sparse_products(left, right, rows, weights)
