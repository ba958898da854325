"""Tests that a curve is zero, or no more than linear.

A Wald test at the selected bandwidth rejects too often, since that bandwidth was
chosen to fit the noise. Instead the curve's smoothest 1, 2, 4, ... modes are
tested, a ladder that does not depend on the response, and the smallest weighted
p-value is referred to its own null distribution.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssbf_stats._inference.bands import gaussian_draws
from ssbf_stats._inference.linear import Inference
from ssbf_stats._inference.regression import ModeRegression, nuisance_modes
from ssbf_stats._typing import Array

_ROWS_PER_MODE = 12
_MIN_MODES, _MAX_MODES = 4, 64
# Below this the draws are too few, and the multiplicity found there is carried on.
_SIMULATED_TAIL = 0.02


@dataclass(frozen=True)
class Outcome:
    """The F statistic and modes of the most significant rung, and the overall p-value."""

    statistic: float
    df: float
    pvalue: float


def smooth_tests(inference: Inference) -> list[tuple[Outcome, Outcome]]:
    fit, covariance = inference.fit, inference.covariance
    if not fit.blocks:
        return []
    offered = [
        int(np.clip(b.rows.sum() / _ROWS_PER_MODE, _MIN_MODES, _MAX_MODES))
        for b in fit.blocks
    ]
    regression = ModeRegression(fit, offered, nuisance_modes(fit))
    meat = (
        fit.scale * regression.gram
        if covariance.meat is None
        else regression.reduce(covariance.meat)
    )
    outcomes = []
    for curve, block in enumerate(fit.blocks):
        rows, kept = _orthonormal(regression.adjusted(curve), regression.gram)
        scores, variance = rows @ regression.cross, rows @ meat @ rows.T
        curved = np.flatnonzero(kept >= block.free.shape[1])
        outcomes.append(
            (
                _ladder_test(inference, scores, variance),
                _ladder_test(
                    inference, scores[curved], variance[np.ix_(curved, curved)]
                ),
            )
        )
    return outcomes


def _orthonormal(rows: Array, gram: Array) -> tuple[Array, Array]:
    """Gram-Schmidt in order, leaving out what earlier rows or other terms absorb."""
    remaining, basis, kept = rows @ gram @ rows.T, np.eye(len(rows)), []
    for k in range(len(rows)):
        pivot = remaining[k, k]
        if pivot > 1e-7:
            kept.append(k)
            ratio = remaining[k + 1 :, k] / pivot
            basis[k + 1 :] -= np.outer(ratio, basis[k])
            remaining[k + 1 :] -= np.outer(ratio, remaining[k])
            basis[k] /= np.sqrt(pivot)
    return basis[kept] @ rows, np.array(kept, int)


def _ladder_test(inference: Inference, scores: Array, variance: Array) -> Outcome:
    if not len(scores):
        return Outcome(np.nan, 0.0, np.nan)
    rungs = np.unique(np.minimum(2 ** np.arange(7), len(scores))) - 1
    trace = np.maximum(np.diag(variance).cumsum()[rungs], 1e-300)
    spread = np.diag(((variance / trace[-1]) ** 2).cumsum(0).cumsum(1))[rungs]
    # Satterthwaite: a sum of squares with unequal variances as a scaled chi-square.
    df = np.maximum((trace / trace[-1]) ** 2 / np.maximum(spread, 1e-300), 1.0)
    statistic = (scores**2).cumsum()[rungs] / trace
    df, denominator = _reference(inference, df, rungs + 1)
    # Most effects are smooth, so the low rungs get the larger shares of the level.
    shares = (rungs + 1.0) ** -0.5
    weighted = special.fdtrc(df, denominator, statistic) / shares
    best = int(np.lexsort((-statistic, weighted))[0])

    level = max(weighted[best], _SIMULATED_TAIL)
    included = (np.arange(len(scores)) <= rungs[:, None]).astype(np.float32)
    draws = included @ gaussian_draws(variance / trace[-1]) ** 2
    rejected = np.zeros(draws.shape[1], bool)
    for row, share in zip(draws, shares, strict=True):
        rank = int((1 - level * share) * len(row))
        rejected |= row >= np.partition(row, rank)[rank]
    pvalue = min(weighted[best] * rejected.mean() / level, 1.0)
    return Outcome(float(statistic[best]), float(rungs[best] + 1), float(pvalue))


def _reference(inference: Inference, df: Array, modes: Array) -> tuple[Array, Array]:
    """Degrees of freedom of each rung's F distribution."""
    covariance = inference.covariance
    if covariance.meat is None:
        return df, inference.df(np.zeros(len(df)))
    # Noise in a covariance estimated from few clusters makes its spread look larger.
    units = max(covariance.df, 2.0)
    unbiased = (units * df - 2) / np.maximum(units - df + 1, 1e-9) * (units + 1) / units
    df = np.clip(unbiased, 1.0, modes)
    return df, units * df
