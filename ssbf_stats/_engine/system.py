"""The backfitting equations (2.4), solved directly.

With Q = Z'WZ and r = Z'Wy, the unknowns are the partial sums: for each component j,
its part of r less what the other terms explain,

    p_j = r_j - Σ_{k≠j} Q_jk F_k p_k,    m_j = S_j p_j,

where S is a component's `estimate` operator and F its `feedback`. The parametric
columns are one more term, with least squares for both. One LU factorisation replaces
the iteration, which slows down as the covariates' correlation nears one.

Where group effects were eliminated from Q, they fed back through the block Q_jj as
well. Then p_j also has the term (G_j - Q_jj) F_j p_j, with G_j the smoother's own block.

The levels of a ``by=`` factor have no Q_jk between them, and are solved one by one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssbf_stats._linalg.bordered import Factored, Solver, solver
from ssbf_stats._rows.sums import Sums
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.protocol import Operators
from ssbf_stats._typing import FloatArray


@dataclass(frozen=True)
class _LeastSquares:
    """The parametric block Q⁻¹ diag(`scale`). For a large factor, Q⁻¹ is never formed."""

    solver: Solver
    scale: FloatArray
    is_transposed: bool = False

    @property
    def T(self) -> "_LeastSquares":
        return replace(self, is_transposed=not self.is_transposed)

    def __len__(self) -> int:
        return len(self.scale)

    def __matmul__(self, values: FloatArray) -> FloatArray:
        scale = self.scale if values.ndim == 1 else self.scale[:, None]
        if self.is_transposed:
            return scale * self.solver.solve(values, transposed=True)
        return self.solver.solve(scale * values)


_Block = FloatArray | _LeastSquares


def _block_product(diagonal: Sequence[_Block], matrix: FloatArray) -> FloatArray:
    """Multiply `matrix` from the left by the block-diagonal matrix of these blocks."""
    product = np.empty(matrix.shape)
    start = 0
    for block in diagonal:
        at = slice(start, start + len(block))
        product[at] = block @ matrix[at]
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
        least_squares = _LeastSquares(
            solver(gram[parametric, parametric], []), scale[parametric]
        )
        self._estimates: list[_Block] = [least_squares]
        feedbacks = []
        for component, maps in zip(components, operators, strict=True):
            scale[component.columns] = size = scale[component.columns].max()
            self._estimates.append(component.centre(maps.estimate) * size)
            feedbacks.append(component.centre(maps.feedback) * size)
        self._feedback: list[_Block] = [least_squares, *feedbacks]
        # The parametric block is the identity, and a factor can make it most of the matrix.
        matrix, smooth = np.eye(len(gram)).T, slice(parametric.stop, None)
        matrix[smooth, parametric] = (least_squares.T @ gram[parametric, smooth]).T
        matrix[smooth, parametric] /= scale[smooth, None]
        for component, feedback in zip(components, feedbacks, strict=True):
            at = component.columns
            np.divide((feedback.T @ gram[at]).T, scale[:, None], out=matrix[:, at])
        for component, feedback in zip(components, feedbacks, strict=True):
            at = component.columns
            excess = gram[at, at] - sums.block(at)
            matrix[at, at] = (
                np.eye(component.size) + excess @ feedback / scale[at.start]
            )
        blocks = sums.level_blocks(components, [c.columns for c in components])
        self._solver = solver(matrix, blocks, Factored)
        self._scale, self._constant, self._totals = scale, constant, gram @ constant

    def _partial_sums(self, cross: FloatArray) -> FloatArray:
        return self._solver.solve(cross / self._scale)

    def coefficients(self, cross: FloatArray) -> FloatArray:
        """Return T r for the sums r = `cross`, without forming T."""
        coef = _block_product(self._estimates, self._partial_sums(cross))
        return coef + self._constant * self._intercept_gap(self._constant @ cross, coef)

    def fed_back(self, cross: FloatArray) -> FloatArray:
        """Return the coefficients F p that other terms subtract, group effects among them."""
        return _block_product(self._feedback, self._partial_sums(cross))

    def _through(self, operators: list[_Block]) -> FloatArray:
        mapping = _block_product(operators, self._solver.inverse)
        mapping /= self._scale
        return mapping

    def map(self) -> FloatArray:
        """Return the matrix T (P, P) that takes the sums r to the coefficients."""
        mapping, carriers = (
            self._through(self._estimates),
            np.flatnonzero(self._constant),
        )
        mapping[carriers] += np.outer(
            self._constant[carriers], self._intercept_gap(self._constant, mapping)
        )
        return mapping

    def feedback_map(self) -> FloatArray:
        """Return the matrix (P, P) that takes the sums r to `fed_back`."""
        return self._through(self._feedback)

    def left_product(self, functionals: FloatArray) -> FloatArray:
        """Return ``functionals @ T`` without forming T, if they ignore the intercept."""
        columns = _block_product([block.T for block in self._estimates], functionals.T)
        solved = self._solver.solve(columns, transposed=True)
        return np.asarray(solved.T / self._scale)

    def _intercept_gap(self, total: FloatArray | float, coef: FloatArray) -> FloatArray:
        """Return the shift of the intercept that makes the weighted residuals sum to zero."""
        weight = self._totals @ self._constant or 1.0
        return np.asarray((total - self._totals @ coef) / weight)
