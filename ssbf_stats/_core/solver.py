"""The backfitting equations (2.4), solved directly.

The unknowns are the partial sums: for each term j, its part of Z'Wy less what the
other terms explain, p_j = r_j - sum over k != j of Q_jk G_k p_k. Every estimate is
a small matrix times them. The parametric columns are one more term, with least
squares as their smoother.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from ssbf_stats._core.blocks import Block
from ssbf_stats._typing import Array

# From a block, its part of Z'WZ and its bandwidth, to its smoother and its G.
Operators = Callable[[Block, Array, float], tuple[Array, Array]]


def _block_product(diagonal: Sequence[Array], matrix: Array) -> Array:
    """The block-diagonal matrix with these square blocks, times `matrix`."""
    product = np.empty(matrix.shape)
    start = 0
    for block in diagonal:
        at = slice(start, start + len(block))
        np.matmul(block, matrix[at], out=product[at])
        start = at.stop
    return product


def symmetric_inverse(matrix: Array) -> Array:
    """Inverse of a positive definite matrix whose columns may differ in scale."""
    scale = matrix.diagonal() ** -0.5
    scales = scale * scale[:, None]
    scaled = matrix * scales
    scaled.flat[:: len(matrix) + 1] += 1e-15
    return np.linalg.inv(scaled) * scales


class System:
    """The factored equations, whose solution is `map()` times Z'Wy.

    Curves are centred on the sample, norming (2.16). `constant` holds the
    coefficients that add one to every fitted value.
    """

    def __init__(
        self,
        gram: Array,
        blocks: Sequence[Block],
        bandwidths: Sequence[float],
        operators: Operators,
        constant: Array,
    ) -> None:
        parametric = slice(0, blocks[0].start if blocks else len(gram))
        # Scaling makes the pivots independent of the columns' units.
        scale = np.sqrt(gram.diagonal())
        least_squares = (
            symmetric_inverse(gram[parametric, parametric]) * scale[parametric]
        )
        self._levels, feedback = [least_squares], [least_squares.T]
        for block, bandwidth in zip(blocks, bandwidths, strict=True):
            level, passed_on = operators(
                block, gram[block.columns, block.columns], bandwidth
            )
            scale[block.columns] = size = scale[block.columns].max()
            self._levels.append(block.centre(level) * size)
            feedback.append(block.centre(passed_on).T * size)
        matrix = _block_product(feedback, gram).T
        matrix /= scale[:, None]
        for at in [parametric, *(block.columns for block in blocks)]:
            matrix[at, at] = np.eye(at.stop - at.start)
        self._factors: Any = linalg.lu_factor(
            matrix, overwrite_a=True, check_finite=False
        )
        self._scale, self._constant, self._totals = scale, constant, gram @ constant

    def coefficients(self, cross: Array) -> Array:
        partial = linalg.lu_solve(
            self._factors, cross / self._scale, check_finite=False
        )
        coef = _block_product(self._levels, partial)
        return coef + self._constant * self._level_gap(self._constant @ cross, coef)

    def map(self) -> Array:
        factors, pivots = self._factors
        inverse, _ = linalg.lapack.dgetri(factors, pivots, lwork=64 * len(pivots))
        mapping = _block_product(self._levels, inverse)
        mapping /= self._scale
        carriers = np.flatnonzero(self._constant)
        mapping[carriers] += np.outer(
            self._constant[carriers], self._level_gap(self._constant, mapping)
        )
        return mapping

    def left_product(self, rows: Array) -> Array:
        """``rows @ map()`` without the inverse, for rows that ignore the intercept."""
        columns = _block_product([level.T for level in self._levels], rows.T)
        return (
            linalg.lu_solve(self._factors, columns, trans=1, check_finite=False).T
            / self._scale
        )

    def _level_gap(self, total: Array, coef: Array) -> Array:
        """The shift of the intercept that makes the weighted residuals sum to zero."""
        return (total - self._totals @ coef) / (self._totals @ self._constant or 1.0)
