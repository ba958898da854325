"""The covariance of Z'Wy under heteroskedasticity and autocorrelation.

It is Σ_ij k(|t_i - t_j|) s_i s_j' over the scores s of each series, with Bartlett's weights
k(d) = 1 - d / (L + 1) up to L lags (Newey and West 1987), or with uniform ones. Rows at one
time have the same weights, so their scores are summed first. If all rows count as one
series, that is the estimate of Driscoll and Kraay (1998).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssbf_stats import _loops
from ssbf_stats._dependence.serial.timeline import Timeline
from ssbf_stats._inference.covariance.scores import Scores
from ssbf_stats._input.reading.sources import Source
from ssbf_stats._input.reading.table import Table
from ssbf_stats._rows.design_matrix import stacked
from ssbf_stats._rows.group_sums import membership
from ssbf_stats._typing import FloatArray

KERNELS = ("bartlett", "uniform")
# Rows at a time. The running sums start anew with each batch, and so keep their digits.
_BATCH = 8192
# A curve's residuals lack the lowest frequencies, and its tests rest on just those. So
# it gets twice the lags that minimise the variance estimate's own error (Andrews 1991).
_ANDREWS = 2 * 1.1447


class HacMeat(NamedTuple):
    """The sum (P, P), the lags L that it spans, and the number of distinct `times`.

    `frequencies` is how many of them the weights average over, like degrees of freedom.
    """

    meat: FloatArray
    lags: int
    times: int
    frequencies: float


def hac_meat(
    scores: Scores, source: Source, timeline: Timeline, lags: int | None, kernel: str
) -> HacMeat:
    """Estimate it with the `lags` given, or else chosen from the residuals."""
    parts = source.reduce(partial(_score_rows, scores))
    matrix = stacked([rows for rows, _ in parts], timeline.order)
    residual = np.concatenate([pearson for _, pearson in parts])[timeline.order]
    if timeline.repeats:
        new = timeline.gaps > 0
        by_time = membership(new.cumsum() - 1, int(new.sum()))
        matrix, residual = by_time @ matrix, by_time @ residual
        timeline = replace(timeline, gaps=timeline.gaps[new])
    if lags is None:
        lags = _automatic_lags(timeline, residual, bool(scores.fitted.layout.smooths))
    # On one axis, with the series and any long gaps just out of each other's reach.
    times = np.minimum(timeline.gaps, lags + 2).cumsum()
    # An uneven gap belongs to its nearest lag. The margin keeps rounding from deciding.
    window = (lags + 1, 1 / (lags + 1)) if kernel == "bartlett" else (lags + 0.499, 0.0)
    meat = np.zeros(())
    for start in range(0, len(times), _BATCH):
        stop = min(start + _BATCH, len(times))
        first, last = np.searchsorted(
            times, [times[start] - lags - 1, times[stop - 1] + lags + 2]
        )
        block = scores.cleared(_rows_between(matrix, first, last))
        meat = meat + _loops.active.window_products(
            block, times[first:last], start - first, stop - first, *window
        )
    frequencies = 1.5 * len(times) / max((lags + 1) / timeline.usual_gap, 1)
    return HacMeat(
        scores.to_model(meat + np.triu(meat, 1).T), lags, len(times), frequencies
    )


def _rows_between(
    matrix: sparse.csr_matrix, first: int, last: int
) -> sparse.csr_matrix:
    """Return ``matrix[first:last]``, without the pass over its columns that scipy makes."""
    ends = matrix.indptr[first : last + 1]
    at = slice(ends[0], ends[-1])
    entries = matrix.data[at], matrix.indices[at], ends - ends[0]
    return sparse.csr_matrix(entries, (last - first, matrix.shape[1]))


def _score_rows(
    scores: Scores, table: Table
) -> list[tuple[sparse.csr_matrix, FloatArray]]:
    """Return, for each chunk, its scores and its Pearson residuals."""
    return [
        (matrix.to_sparse(weighted), weighted / np.sqrt(part.weights))
        for part, matrix, weighted in scores.chunks(table)
    ]


def _automatic_lags(timeline: Timeline, residual: FloatArray, smoothed: bool) -> int:
    """Span statsmodels' 4 (n / 100)^(2/9) rows, or with curves more if the residuals ask.

    Here n is the mean length of a series. The rows are then converted to steps.
    """
    length = len(residual) / np.isinf(timeline.gaps).sum()
    rows = 4 * (length / 100) ** (2 / 9)
    adjacent = np.abs(timeline.gaps[1:] / timeline.usual_gap - 1) < 0.501
    if smoothed and adjacent.any():
        product = np.mean((residual[1:] * residual[:-1])[adjacent])
        rho = float(
            np.clip(product / max(float(np.mean(residual**2)), 1e-300), 0.0, 0.97)
        )
        wanted = _ANDREWS * (4 * rho**2 / (1 - rho**2) ** 2 * len(residual)) ** (1 / 3)
        rows = max(rows, min(wanted, len(residual) / 4, length))
    return int((int(rows) + 1) * timeline.usual_gap) - 1
