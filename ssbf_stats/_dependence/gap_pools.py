"""A long series with AR(1) errors on uneven times, in a form that needs no pass.

Let s and d be the sum and the difference of a row and the one before it, φ the correlation
over their gap, and t = (1 - φ) / (1 + φ). With z for the last row,

    X'R⁻¹X = Σ (t s s' + d d' / t) / 4 + z z' / 2,    log |R| = Σ log(1 - φ²).

Rows with the same gap can therefore be summed once for every correlation. If the gaps all
differ, each is shared out among three gaps near it, with the weights of interpolation in
its logarithm. That moves the likelihood's peak by about a thousandth of a standard error.
The fit itself is whitened exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssbf_stats._dependence.groups.products import Products
from ssbf_stats._dependence.serial.autoregression import Correlation
from ssbf_stats._dependence.serial.whiteners import LEAST_VARIANCE
from ssbf_stats._rows.group_sums import membership
from ssbf_stats._typing import FloatArray, IndexArray

# The width of a range of log gaps, and Gauss's points in it, at which the errors cancel.
_WIDTH, _POINTS = 0.5, 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
# So many distinct gaps are as cheap to keep as they are.
_FEW_GAPS = 100
# Up to 32 MB of dense rows are made at once, and otherwise a pool at a time.
_HELD_ENTRIES = 2**22


class Pool(NamedTuple):
    """Some `rows` (m,), the one or three `gaps` that they count for, and their `shares` (·, m)."""

    rows: IndexArray
    gaps: FloatArray
    shares: FloatArray


@dataclass(frozen=True)
class GapPools:
    """The sums for K gaps.

    Attributes
    ----------
    gaps, counts : (K,), (K,)
        The gaps, and how many rows each stands for.
    products, last : (2, K, k, k), (k,)
        Σ s s' and Σ d d', and z.
    """

    gaps: FloatArray
    counts: FloatArray
    products: FloatArray
    last: FloatArray

    @classmethod
    def of(
        cls, columns: sparse.csr_matrix, basis: FloatArray, pools: list[Pool]
    ) -> "GapPools":
        """Sum the rows of `columns` (n, P) @ `basis` (P, k) in these `pools`."""
        width = basis.shape[1]
        whole = columns @ basis if columns.shape[0] * width <= _HELD_ENTRIES else None

        def rows_at(at: IndexArray) -> FloatArray:
            return np.asarray(
                columns[at] @ basis if whole is None else whole.take(at, 0)
            )

        products = []
        for pool in pools:
            own, before = rows_at(pool.rows), rows_at(pool.rows - 1)
            before[pool.rows == 0] = 0.0
            for shares in pool.shares:
                products.append(
                    [x.T * shares @ x for x in (own + before, own - before)]
                )
        return cls(
            np.concatenate([pool.gaps for pool in pools]),
            np.concatenate([pool.shares.sum(1) for pool in pools]),
            np.array(products).swapaxes(0, 1).copy(),
            rows_at(np.array([-1]))[0],
        )

    def whitened(self, correlation: Correlation) -> Products:
        """Return the products for errors without a nugget, or for independent ones."""
        phi = correlation.at(self.gaps)
        variances = np.maximum(1 - phi**2, LEAST_VARIANCE)
        weights = np.array([(1 - phi) ** 2, (1 + phi) ** 2]) / (4 * variances)
        gram = np.tensordot(weights, self.products) + np.outer(self.last, self.last) / 2
        return Products.ungrouped(gram, float(self.counts @ np.log(variances)))


def pools_of(gaps: FloatArray) -> list[Pool]:
    """Group the rows by their `gaps` (n,), or by ranges of those."""
    is_exact = len(np.unique(gaps)) <= _FEW_GAPS
    places = np.log(gaps) / _WIDTH
    keys, pool = np.unique(gaps if is_exact else np.floor(places), return_inverse=True)
    members, found = membership(pool, len(keys)), []
    for key, rows in zip(
        keys, np.split(members.indices, members.indptr[1:-1]), strict=True
    ):
        if is_exact or np.isinf(key):
            found.append(Pool(rows, np.array([key]), np.ones((1, len(rows)))))
            continue
        shares = []
        for point in _POINTS:
            others = _POINTS[point != _POINTS, None]
            shares.append(((places[rows] - key - others) / (point - others)).prod(0))
        found.append(Pool(rows, np.exp(_WIDTH * (key + _POINTS)), np.array(shares)))
    return found
