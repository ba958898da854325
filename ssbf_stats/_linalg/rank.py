"""Gram matrices that may be badly scaled or singular: their inverse and their rank."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ssbf_stats._typing import FloatArray, IndexArray

# For smaller matrices, the calls cost more than the arithmetic.
_LARGE = 48
# From this size on, eliminating a factor's dummies saves more than it costs to find them.
_MANY_LEVELS = 400


def symmetric_inverse(matrix: FloatArray) -> FloatArray:
    """Invert a positive definite matrix, first scaling its diagonal to one."""
    scale = matrix.diagonal() ** -0.5
    scales = scale * scale[:, None]
    scaled = matrix * scales
    scaled.flat[:: len(matrix) + 1] += 1e-15
    return np.asarray(_inverse(scaled) * scales)


def diagonal_run(matrix: FloatArray) -> slice | None:
    """Find successive columns whose block is diagonal, as a factor's dummies are.

    They must be at least half of a large matrix, and so include its middle column.
    """
    if (size := len(matrix)) < _MANY_LEVELS:
        return None

    middle = size // 2
    # The run lies between the nearest columns that the middle one meets.
    met = np.flatnonzero((matrix[middle] != 0) | (matrix[:, middle] != 0))
    start, stop = (
        met[met < middle].max(initial=-1) + 1,
        met[met > middle].min(initial=size),
    )
    if 2 * (stop - start) <= size:
        return None
    faults = matrix[start:stop, start:stop] != 0
    faults[np.diag_indices(len(faults))] ^= True
    # Of each pair of columns that meet, and of each zero on the diagonal, one must go.
    earlier, later = start + np.sort(
        np.divmod(np.flatnonzero(faults), len(faults)), axis=0
    )
    stop = later[earlier >= middle].min(initial=stop)
    start = earlier[later < stop].max(initial=start - 1) + 1
    return slice(int(start), int(stop)) if 2 * (stop - start) > size else None


def _inverse(matrix: FloatArray) -> FloatArray:
    """Use Cholesky's factor, at a third of the cost, unless rounding has left none."""
    if len(matrix) >= _LARGE:
        factor, failed = linalg.lapack.dpotrf(
            (matrix + matrix.T).T, lower=True, overwrite_a=True
        )
        if not failed:
            half = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
            np.fill_diagonal(half, half.diagonal() / 2)
            return np.asarray(2 * (half + half.T))
    return np.linalg.inv(matrix)


@dataclass(frozen=True)
class Rank:
    """The columns that are `kept`, and the lower Cholesky `factor` of their block."""

    kept: IndexArray
    factor: FloatArray


def independent_columns(gram: FloatArray, tolerance: float) -> Rank:
    """Go through the columns in order, and skip those that the earlier ones span.

    A column is skipped if its squared length, once the kept ones are projected out,
    is at most `tolerance`. Scale `gram` so that this number means something.
    """
    size = len(gram)
    kept: list[int] = []
    lower, done, rest = np.zeros((size, size)), 0, gram
    while done < size:
        factor, failed_at = linalg.lapack.dpotrf(rest, lower=True)
        pivots = factor.diagonal()[: failed_at - 1 if failed_at else None] ** 2
        good = int(np.append(pivots <= tolerance, True).argmax())
        head = factor[:good, :good]
        if good == size:
            return Rank(np.arange(size), head)
        if good and failed_at:
            head = np.linalg.cholesky(rest[:good, :good])
        tail = np.zeros((len(rest) - good, 0))
        if good:
            tail = linalg.solve_triangular(head, rest[:good, good:], lower=True).T
        lower[done:, done : done + good] = np.vstack([head, tail])
        kept += range(done, done + good)
        done += good + 1
        rest = rest[good + 1 :, good + 1 :] - tail[1:] @ tail[1:].T
    return Rank(np.array(kept, np.intp), lower[np.ix_(kept, kept)])


def is_surely_regular(gram: FloatArray, tolerance: float) -> bool:
    """Tell cheaply that no column is spanned by others, if most are a factor's dummies.

    False says nothing. The `gram` and the `tolerance` are as for `independent_columns`.
    """
    if not (run := diagonal_run(gram)) or gram.diagonal()[run].min() <= tolerance:
        return False
    border = np.r_[: run.start, run.stop : len(gram)]
    coupling = gram[run, border]
    schur = gram[np.ix_(border, border)] - coupling.T / gram.diagonal()[run] @ coupling
    # The columns come in another order here, for which the number of them is the margin.
    return len(independent_columns(schur, tolerance * len(gram)).kept) == len(border)
