"""A chunk of the design matrix Z, stored as its few nonzero entries per row."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssbf_stats._typing import Array


@dataclass(frozen=True)
class Stripe:
    """Entries whose column depends on the row's cell: hats, or a factor's dummies.

    For each ``(first, values)`` of `entries`, row i holds ``values[i]`` in column
    ``first + cell[i]``.
    """

    cell: Array
    cells: int
    entries: list[tuple[int, Array]]


@dataclass(frozen=True)
class Rows:
    """The leading `dense` columns (stored transposed), then the stripes."""

    dense: Array
    stripes: list[Stripe]
    width: int

    def _entries(self) -> Iterator[tuple[Array, Array]]:
        for stripe in self.stripes:
            for first, values in stripe.entries:
                yield stripe.cell + first, values

    def dot(self, coef: Array) -> Array:
        """Z @ coef."""
        total = coef[: len(self.dense)] @ self.dense
        for column, values in self._entries():
            total += coef.take(column) * values
        return total

    def transpose_dot(self, vector: Array) -> Array:
        """Z.T @ vector."""
        total = np.zeros(self.width)
        total[: len(self.dense)] = self.dense @ vector
        for stripe in self.stripes:
            for first, values in stripe.entries:
                total[first : first + stripe.cells] += np.bincount(
                    stripe.cell, values * vector, stripe.cells
                )
        return total

    def quadratic(self, matrix: Array) -> Array:
        """The diagonal of Z @ matrix @ Z.T, for a symmetric matrix."""
        count = len(self.dense)
        total = ((matrix[:count, :count] @ self.dense) * self.dense).sum(0)
        entries = list(self._entries())
        flat = matrix.ravel()
        for position, (column, values) in enumerate(entries):
            inner = (matrix[:count].take(column, axis=1) * self.dense).sum(0)
            row_start = column * self.width
            for other, other_values in entries[:position]:
                inner += flat.take(row_start + other) * other_values
            total += values * (2 * inner + flat.take(row_start + column) * values)
        return total

    def group_sums(self, vector: Array, group: Array, groups: int) -> sparse.csr_matrix:
        """Z.T @ vector within each group, a row per group."""
        entries = [(np.full(len(vector), k), x) for k, x in enumerate(self.dense)]
        columns, values = zip(*entries, *self._entries(), strict=True)
        scores = sparse.csr_matrix(
            (
                (np.column_stack(values) * vector[:, None]).ravel(),
                np.column_stack(columns).ravel(),
                np.arange(len(vector) + 1) * len(columns),
            ),
            shape=(len(vector), self.width),
        )
        return membership(group, groups) @ scores


def membership(group: Array, groups: int) -> sparse.csr_matrix:
    """The matrix that adds up the rows of each group."""
    size = len(group)
    return sparse.csr_matrix((np.ones(size), (group, np.arange(size))), (groups, size))
