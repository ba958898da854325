"""Eliminating group effects from the normal equations.

With D the groupings' columns, the effects' own matrix is M = D'WD + Λ, where Λ is
σ²/τ² for random effects and zero for fixed ones. The leading groupings share one
factor, so their block M11 is block-diagonal and is factored level by level. Only the
Schur complement of the others is dense:

    M⁻¹ = U'U,   U = [[R1, 0], [-R2 E' R1, R2]],   R1 M11 R1' = I,   E = R1 M12,
                 R2 (M22 - E'E) R2' = I.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ssbf_stats._engine.algebra import independent_columns
from ssbf_stats._engine.gram import outer_products
from ssbf_stats._typing import FloatArray

# Of a fixed effect's weight, the share below which other effects have absorbed it.
_TOLERANCE = 1e-9
Matrix = FloatArray | sparse.csr_matrix


class OwnBlocks(NamedTuple):
    """D'WD: `first` (levels, k, k), `between` (k levels, L2) and `second` (L2, L2)."""

    first: FloatArray
    between: sparse.csr_matrix
    second: FloatArray

    @classmethod
    def of(cls, own: sparse.csr_matrix, levels: int, count: int) -> "OwnBlocks":
        """Split it, if the first `count` groupings share a factor of so many `levels`."""
        size, first = levels * count, np.empty((levels, count, count))
        for a in range(count):
            for b in range(a, count):
                band = own.diagonal((b - a) * levels)[a * levels : (a + 1) * levels]
                first[:, a, b] = first[:, b, a] = band
        return cls(first, own[:size, size:], own[size:, size:].toarray())

    def diagonal(self) -> FloatArray:
        """Of the whole matrix, (L,)."""
        return np.append(np.einsum("lkk->kl", self.first), self.second.diagonal())

    def quadratic(self, effects: FloatArray) -> float:
        """u'D'WDu."""
        size = self.between.shape[0]
        first, second = effects[:size].reshape(self.first.shape[1::-1]), effects[size:]
        own = np.einsum("al,lab,bl->", first, self.first, first)
        return float(
            own
            + 2 * effects[:size] @ (self.between @ second)
            + second @ self.second @ second
        )


@dataclass(frozen=True)
class Elimination:
    """R1 (L1, L1) and E (L1, L2), both sparse; R2 (rank, L2); log |M|; M's rank."""

    first: sparse.csr_matrix
    between: sparse.csr_matrix
    second: FloatArray
    log_determinant: float
    rank: int

    @classmethod
    def of(
        cls, own: OwnBlocks, ridge: FloatArray, centred: list[slice]
    ) -> "Elimination":
        """Factor M. The fixed effects at each of `centred` are made to average zero."""
        levels, count, _ = own.first.shape
        size = levels * count
        blocks = own.first + ridge[:size].reshape(count, levels).T[:, :, None] * np.eye(
            count
        )
        roots = np.linalg.inv(np.linalg.cholesky(blocks)) if count > 1 else blocks**-0.5
        columns = np.arange(levels)[:, None] + levels * np.arange(count)
        first = sparse.csr_matrix(
            (
                roots.transpose(1, 0, 2).ravel(),
                np.tile(columns.ravel(), count),
                count * np.arange(size + 1),
            ),
            (size, size),
        )
        log_determinant = -2 * float(np.log(np.einsum("lkk->lk", roots)).sum())
        if not len(own.second):
            return cls(first, own.between, np.empty((0, 0)), log_determinant, size)
        between = first @ own.between
        schur = own.second + np.diag(ridge[size:]) - outer_products(between)
        for at in centred:
            # A constant can move freely between two fixed groupings; this pins it.
            within = slice(at.start - size, at.stop - size)
            weights = own.second.diagonal()[within]
            schur[within, within] += np.outer(weights, weights) / weights.sum()
        lengths = np.sqrt(own.second.diagonal() + ridge[size:])
        rank = independent_columns(schur / lengths / lengths[:, None], _TOLERANCE)
        second = np.zeros((len(rank.kept), len(schur)))
        if len(rank.kept):
            second[:, rank.kept] = (
                linalg.lapack.dtrtri(rank.factor, lower=True)[0] / lengths[rank.kept]
            )
        log_determinant += 2 * float(
            np.log(rank.factor.diagonal() * lengths[rank.kept]).sum()
        )
        return cls(
            first,
            between,
            second,
            log_determinant,
            size + len(rank.kept) - len(centred),
        )

    def _halves(self, values: Matrix) -> tuple[Matrix, FloatArray]:
        """The two blocks of U @ values; the first is sparse if `values` is."""
        size = self.first.shape[0]
        first = self.first @ (values if values.shape[0] == size else values[:size])
        if not len(self.second):
            return first, np.zeros((0, *values.shape[1:]))
        return first, self.second @ dense(values[size:] - self.between.T @ first)

    def quadratic(self, coupling: Matrix) -> FloatArray:
        """B' M⁻¹ B, for a `coupling` B (L, k)."""
        first, second = self._halves(coupling)
        leading = outer_products(first) if sparse.issparse(first) else first.T @ first
        return np.asarray(leading + second.T @ second)

    def solve(self, vector: FloatArray) -> FloatArray:
        """M⁻¹ @ vector."""
        first, second = self._halves(vector)
        rest = (
            self.second.T @ second
            if len(self.second)
            else np.zeros(self.between.shape[1])
        )
        return np.concatenate([self.first.T @ (first - self.between @ rest), rest])

    def variances(self, columns: sparse.csr_matrix) -> FloatArray:
        """d' M⁻¹ d for each row d of `columns` (n, L)."""
        first, second = self._halves(columns.T.tocsr())
        return np.asarray(sparse.csr_matrix(first).power(2).sum(0)).ravel() + (
            second**2
        ).sum(0)

    def regression(self, coupling: sparse.csr_matrix) -> "Regression":
        """K = M⁻¹ B, in a form without a dense row for each level."""
        first, second = self._halves(coupling)
        leading = sparse.hstack([first, self.between], format="csr")
        rest = (
            self.second.T @ second
            if len(self.second)
            else np.zeros((self.between.shape[1], coupling.shape[1]))
        )
        return Regression(sparse.csr_matrix(self.first.T @ leading), rest)


@dataclass(frozen=True)
class Regression:
    """Of the columns of Z on the groupings: K = [[K1 F], [K2]] with F = [I; -K2].

    `first` is K1 (L1, P + L2), that of Z and the later groupings on the leading ones
    alone, and `second` is K2 (L2, P).
    """

    first: sparse.csr_matrix
    second: FloatArray

    def explained(self, columns: sparse.csr_matrix) -> FloatArray:
        """d'K for each row d of `columns` (n, L), as (n, P)."""
        size, width = self.first.shape[0], self.second.shape[1]
        leading = columns[:, :size] @ self.first
        rest = columns[:, size:] - leading[:, width:]
        return np.asarray(leading[:, :width].toarray() + rest @ self.second)


def dense(values: Matrix) -> FloatArray:
    """As an array, whether it was sparse or not."""
    return np.asarray(
        values.toarray() if isinstance(values, sparse.spmatrix) else values
    )
