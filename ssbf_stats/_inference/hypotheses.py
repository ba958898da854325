"""Tests that a component is zero, or no more than linear.

A Wald test at the selected bandwidth rejects too often, since that bandwidth was
chosen to fit the noise. Instead the component's smoothest 1, 2, 4, ... modes are
tested, a ladder that does not depend on the response, and the smallest weighted
p-value is referred to its own null distribution.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ssbf_stats._engine.algebra import independent_columns
from ssbf_stats._inference.bands import gaussian_draws
from ssbf_stats._inference.moments import Inference
from ssbf_stats._inference.regression import ModeRegression, nuisance_modes
from ssbf_stats._typing import FloatArray

# With fewer rows for each mode, the scores of skewed errors are far from normal.
_ROWS_PER_MODE = 12
_MIN_MODES, _MAX_MODES = 4, 64
# A mode of which other terms leave a smaller share is absorbed by them.
_ABSORBED = 1e-7
# Below this the draws are too few, and the multiplicity found there is carried on.
_SIMULATED_TAIL = 0.02


@dataclass(frozen=True)
class Outcome:
    """The F statistic and modes of the most significant rung, and the overall p-value."""

    statistic: float
    df: float
    pvalue: float


class SmoothTests(NamedTuple):
    """Of one component."""

    no_effect: Outcome
    linear: Outcome


class _FDistributions(NamedTuple):
    numerator: FloatArray
    denominator: FloatArray


def smooth_tests(inference: Inference) -> list[SmoothTests]:
    """Test the scores of each component's modes, adjusted and made orthonormal."""
    fit, covariance = inference.fit, inference.covariance
    if not fit.components:
        return []
    offered = [
        int(np.clip(c.counts.sum() / _ROWS_PER_MODE, _MIN_MODES, _MAX_MODES))
        for c in fit.components
    ]
    regression = ModeRegression(fit, offered, nuisance_modes(fit))
    meat = (
        fit.scale * regression.gram
        if covariance.meat is None
        else regression.reduction.gram(covariance.meat)
    )
    outcomes = []
    for position, component in enumerate(fit.components):
        adjusted = regression.adjusted(position)
        rank = independent_columns(adjusted @ regression.gram @ adjusted.T, _ABSORBED)
        modes = adjusted[rank.kept]
        if len(modes):
            modes = linalg.solve_triangular(rank.factor, modes, lower=True)
        scores, variance = modes @ regression.cross, modes @ meat @ modes.T
        curved = np.flatnonzero(rank.kept >= component.free.shape[1])
        outcomes.append(
            SmoothTests(
                _ladder_test(inference, scores, variance),
                _ladder_test(
                    inference, scores[curved], variance[np.ix_(curved, curved)]
                ),
            )
        )
    return outcomes


def _ladder_test(
    inference: Inference, scores: FloatArray, variance: FloatArray
) -> Outcome:
    """Rung k has the statistic Σ z² / Σ var(z) over the first k `scores` z."""
    if not len(scores):
        return Outcome(np.nan, 0.0, np.nan)
    rungs = np.unique(np.minimum(2 ** np.arange(7), len(scores))) - 1
    trace = np.maximum(np.diag(variance).cumsum()[rungs], 1e-300)
    spread = np.diag(((variance / trace[-1]) ** 2).cumsum(0).cumsum(1))[rungs]
    # Satterthwaite: a sum of squares with unequal variances as a scaled chi-square.
    df = np.maximum((trace / trace[-1]) ** 2 / np.maximum(spread, 1e-300), 1.0)
    statistic = (scores**2).cumsum()[rungs] / trace
    null = _null_distributions(inference, df, rungs + 1.0)
    # Most effects are smooth, so the low rungs get the larger shares of alpha.
    shares = (rungs + 1.0) ** -0.5
    weighted = special.fdtrc(null.numerator, null.denominator, statistic) / shares
    best = int(np.lexsort((-statistic, weighted))[0])

    tail = max(weighted[best], _SIMULATED_TAIL)
    included = (np.arange(len(scores)) <= rungs[:, None]).astype(np.float32)
    draws = included @ gaussian_draws(variance / trace[-1]) ** 2
    rejected = np.zeros(draws.shape[1], bool)
    for rung, share in zip(draws, shares, strict=True):
        rank = int((1 - tail * share) * len(rung))
        rejected |= rung >= np.partition(rung, rank)[rank]
    pvalue = min(weighted[best] * rejected.mean() / tail, 1.0)
    return Outcome(float(statistic[best]), float(rungs[best] + 1), float(pvalue))


def _null_distributions(
    inference: Inference, df: FloatArray, modes: FloatArray
) -> _FDistributions:
    """Degrees of freedom of each rung's F distribution."""
    covariance = inference.covariance
    if covariance.meat is None:
        return _FDistributions(df, inference.df(np.zeros(len(df))))
    # Noise in a covariance estimated from few clusters makes its spread look larger.
    units = max(covariance.df, 2.0)
    unbiased = (units * df - 2) / np.maximum(units - df + 1, 1e-9) * (units + 1) / units
    df = np.clip(unbiased, 1.0, modes)
    return _FDistributions(df, units * df)
