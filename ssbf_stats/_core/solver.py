"""The backfitting equations (2.4), solved directly.

The unknowns are the partial sums: for each term j, its part of Z'Wy less what the
other terms explain, p_j = r_j - sum over k != j of Q_jk G_k p_k. Every estimate is
a small matrix times them. The parametric columns are one more term, with least
squares as their smoother.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ssbf_stats._core.blocks import Block
from ssbf_stats._core.smoothers import Smoothing, backfitting_operators
from ssbf_stats._core.sums import Sums
from ssbf_stats._typing import Array


@dataclass(frozen=True)
class Solution:
    """The exact linear map from Z'Wy to the coefficients, under norming (2.16).

    `partial_map` takes Z'Wy to the partial sums.
    """

    map: Array
    partial_map: Array


def block_product(diagonal: Sequence[Array], matrix: Array) -> Array:
    """The block-diagonal matrix with these square blocks, times `matrix`."""
    product = np.empty(matrix.shape)
    start = 0
    for block in diagonal:
        at = slice(start, start + len(block))
        product[at] = block @ matrix[at]
        start = at.stop
    return product


def symmetric_inverse(matrix: Array) -> Array:
    """Inverse of a positive definite matrix whose columns may differ in scale."""
    if not matrix.size:
        return matrix
    scale = 1 / np.sqrt(np.diag(matrix))
    scales = np.outer(scale, scale)
    return np.linalg.inv(matrix * scales + 1e-15 * np.eye(len(matrix))) * scales


class System:
    """The factored equations at given bandwidths.

    `constant` holds the coefficients that add one to every fitted value.
    """

    def __init__(
        self,
        sums: Sums,
        blocks: Sequence[Block],
        bandwidths: Sequence[float],
        smoothing: Smoothing,
        constant: Array,
    ) -> None:
        gram = self._gram = sums.gram
        self._constant = constant
        parametric = slice(0, blocks[0].start if blocks else len(gram))
        least_squares = symmetric_inverse(gram[parametric, parametric])
        self._levels, feedback = [least_squares], [least_squares.T]
        for block, bandwidth in zip(blocks, bandwidths, strict=True):
            own = gram[block.columns, block.columns]
            level, passed_on = backfitting_operators(block, own, bandwidth, smoothing)
            self._levels.append(block.centre(level))
            feedback.append(block.centre(passed_on).T)
        matrix = block_product(feedback, gram).T
        # Scaling makes the pivots independent of the columns' units.
        self._scale = np.sqrt(np.diag(gram))
        for block in blocks:
            self._scale[block.columns] = self._scale[block.columns].max()
        matrix *= self._scale
        matrix /= self._scale[:, None]
        for at in [parametric, *(block.columns for block in blocks)]:
            matrix[at, at] = np.eye(at.stop - at.start)
        self._factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)

    def coefficients(self, cross: Array) -> Array:
        scaled = linalg.lu_solve(self._factors, cross / self._scale, check_finite=False)
        coef = block_product(self._levels, scaled * self._scale)
        return coef + self._constant * self._level_gap(self._constant @ cross, coef)

    def solution(self) -> Solution:
        factors, pivots = self._factors
        inverse, _ = linalg.lapack.dgetri(factors, pivots, lwork=64 * len(pivots))
        inverse /= self._scale
        inverse *= self._scale[:, None]
        mapping = block_product(self._levels, inverse)
        carriers = np.flatnonzero(self._constant)
        gap = self._level_gap(self._constant, mapping)
        mapping[carriers] += np.outer(self._constant[carriers], gap)
        return Solution(mapping, inverse)

    def _level_gap(self, total: Array, coef: Array) -> Array:
        """The shift of the intercept that makes the weighted residuals sum to zero."""
        column_sums = self._gram @ self._constant
        return (total - column_sums @ coef) / (column_sums @ self._constant or 1.0)
