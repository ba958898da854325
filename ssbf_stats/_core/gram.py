"""Z'WZ, accumulated over chunks of rows. This is where a large fit spends its time."""

import numpy as np

from ssbf_stats._core.rows import Rows, Stripe
from ssbf_stats._typing import Array


class GramSum:
    """A running sum of Z.T @ diag(weights) @ Z."""

    def __init__(self, width: int) -> None:
        # The sum is this matrix plus the tables, plus the transpose of both.
        self._half = np.zeros((width, width))
        self._tables: dict[tuple[int, int], Array] = {}

    def add(self, rows: Rows, weights: Array) -> None:
        count = len(rows.dense)
        weighted_dense = rows.dense * weights
        self._half[:count, :count] += weighted_dense @ rows.dense.T / 2
        for row, column in enumerate(weighted_dense):
            self._half[row, count:] += rows.transpose_dot(column)[count:]
        packed = [_packed(stripe) for stripe in rows.stripes]
        for position, stripe in enumerate(rows.stripes):
            weighted = [(first, values * weights) for first, values in stripe.entries]
            self._add_own(stripe, weighted)
            # numpy multiplies two complex vectors faster than a real and a complex one.
            weighted = [(first, values.astype(complex)) for first, values in weighted]
            for other in packed[position + 1 :]:
                self._add_pair(stripe, weighted, other)

    def _add_own(self, stripe: Stripe, weighted: list[tuple[int, Array]]) -> None:
        cells = np.arange(stripe.cells)
        for position, (row, left) in enumerate(weighted):
            for column, right in stripe.entries[position:]:
                sums = np.bincount(stripe.cell, left * right, stripe.cells)
                self._half[row + cells, column + cells] += sums / (1 + (row == column))

    def _add_pair(
        self, stripe: Stripe, weighted: list[tuple[int, Array]], other: Stripe
    ) -> None:
        joint = stripe.cell * other.cells
        joint += other.cell
        for row, left in weighted:
            for column, right in other.entries:
                if (row, column) not in self._tables:
                    self._tables[row, column] = np.zeros(
                        (stripe.cells, other.cells), complex
                    )
                np.add.at(self._tables[row, column].ravel(), joint, left * right)

    def total(self) -> Array:
        half = self._half
        while self._tables:
            (row, column), table = self._tables.popitem()
            height, width = table.shape
            half[row : row + height, column : column + width] += table.real
            if table.imag.any():
                half[row : row + height, column + 1 : column + width + 1] += table.imag
        return half + half.T


def _packed(stripe: Stripe) -> Stripe:
    """Two neighbouring hats as one complex number, which halves the scattered adds."""
    if len(stripe.entries) != 2 or stripe.entries[1][0] != stripe.entries[0][0] + 1:
        return stripe
    (first, left), (_, right) = stripe.entries
    values = np.empty(len(left), complex)
    values.real, values.imag = left, right
    return Stripe(stripe.cell, stripe.cells, [(first, values)])
