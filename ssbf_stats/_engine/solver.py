"""The backfitting equations (2.4), solved directly.

With Q = Z'WZ and r = Z'Wy, the unknowns are the partial sums: for each component j,
its part of r less what the other terms explain,

    p_j = r_j - Σ_{k≠j} Q_jk F_k p_k,    m_j = S_j p_j,

where S is a component's `estimate` operator and F its `feedback`. The parametric
columns are one more term, with least squares for both. One LU factorisation replaces
the iteration, which slows down as the covariates' correlation nears one.

Where group effects were eliminated from Q, they fed back through the block Q_jj as
well. Then p_j also has the term (G_j - Q_jj) F_j p_j, with G_j the smoother's own block.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ssbf_stats._engine.algebra import symmetric_inverse
from ssbf_stats._engine.sums import Sums
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.protocol import Operators
from ssbf_stats._typing import FloatArray


def _block_product(diagonal: Sequence[FloatArray], matrix: FloatArray) -> FloatArray:
    """The block-diagonal matrix with these square blocks, times `matrix`."""
    product = np.empty(matrix.shape)
    start = 0
    for block in diagonal:
        at = slice(start, start + len(block))
        np.matmul(block, matrix[at], out=product[at])
        start = at.stop
    return product


class System:
    """The factored equations, whose solution is T r with T = `map()`, (P, P).

    Components are centred on the sample, norming (2.16). `constant` holds the
    coefficients that add one to every fitted value.
    """

    def __init__(
        self,
        sums: Sums,
        components: Sequence[Component],
        operators: Sequence[Operators],
        constant: FloatArray,
    ) -> None:
        gram = sums.gram
        parametric = slice(0, components[0].start if components else len(gram))
        # Scaling makes the pivots independent of the columns' units.
        scale = np.sqrt(np.abs(gram.diagonal()))
        least_squares = (
            symmetric_inverse(gram[parametric, parametric]) * scale[parametric]
        )
        self._estimates, feedback = [least_squares], [least_squares.T]
        for component, own in zip(components, operators, strict=True):
            scale[component.columns] = size = scale[component.columns].max()
            self._estimates.append(component.centre(own.estimate) * size)
            feedback.append(component.centre(own.feedback).T * size)
        matrix = _block_product(feedback, gram).T
        matrix /= scale[:, None]
        self._feedback = [own.T for own in feedback]
        matrix[parametric, parametric] = np.eye(parametric.stop)
        for component, own in zip(components, self._feedback[1:], strict=True):
            at = component.columns
            if at.start in sums.local:
                matrix[at, at] += (
                    np.eye(component.size) - sums.own(at) @ own / scale[at.start]
                )
            else:
                matrix[at, at] = np.eye(component.size)
        self._factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        self._scale, self._constant, self._totals = scale, constant, gram @ constant

    def _partial_sums(self, cross: FloatArray) -> FloatArray:
        return np.asarray(
            linalg.lu_solve(self._factors, cross / self._scale, check_finite=False)
        )

    def coefficients(self, cross: FloatArray) -> FloatArray:
        """T r, without forming T."""
        coef = _block_product(self._estimates, self._partial_sums(cross))
        return coef + self._constant * self._intercept_gap(self._constant @ cross, coef)

    def fed_back(self, cross: FloatArray) -> FloatArray:
        """The coefficients F p that other terms subtract, group effects among them."""
        return _block_product(self._feedback, self._partial_sums(cross))

    def _through(self, operators: list[FloatArray]) -> FloatArray:
        factors, pivots = self._factors
        inverse, _ = linalg.lapack.dgetri(factors, pivots, lwork=64 * len(pivots))
        mapping = _block_product(operators, inverse)
        mapping /= self._scale
        return mapping

    def map(self) -> FloatArray:
        """T."""
        mapping, carriers = (
            self._through(self._estimates),
            np.flatnonzero(self._constant),
        )
        mapping[carriers] += np.outer(
            self._constant[carriers], self._intercept_gap(self._constant, mapping)
        )
        return mapping

    def feedback_map(self) -> FloatArray:
        """The matrix of `fed_back`."""
        return self._through(self._feedback)

    def left_product(self, functionals: FloatArray) -> FloatArray:
        """``functionals @ T`` without forming T, if they ignore the intercept."""
        columns = _block_product([own.T for own in self._estimates], functionals.T)
        solved = linalg.lu_solve(self._factors, columns, trans=1, check_finite=False)
        return np.asarray(solved.T / self._scale)

    def _intercept_gap(self, total: FloatArray | float, coef: FloatArray) -> FloatArray:
        """The shift of the intercept that makes the weighted residuals sum to zero."""
        weight = self._totals @ self._constant or 1.0
        return np.asarray((total - self._totals @ coef) / weight)
