"""A penalised-spline fit to the binned sums, which bandwidth rules start from.

Its smoothing parameters come from the marginal likelihood, which varies far less
between samples than AICc or cross-validation do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ssbf_stats._core.blocks import Block
from ssbf_stats._core.identification import project, project_gram
from ssbf_stats._core.modes import smooth_modes
from ssbf_stats._core.solver import symmetric_inverse
from ssbf_stats._core.sums import Sums
from ssbf_stats._typing import Array

_FIRST_MODES = 20
_MAX_SWEEPS = 8
_LADDER = np.linspace(0, 1, 60)
# Prior variances range from a line to a curve that is not smoothed at all.
_SMALLEST, _LARGEST = 0.02, 1e3


@dataclass(frozen=True)
class Reference:
    """Coefficients, each curve's degrees of freedom, their total, and the scale."""

    coef: Array
    edf: Array
    total_edf: float
    scale: float


def reference_fit(
    sums: Sums, blocks: Sequence[Block], scale: float | None
) -> Reference:
    """Fit all terms jointly; `scale` is the error variance, where it is known."""
    modes = [smooth_modes(b, sums.gram[b.columns, b.columns]) for b in blocks]
    available = np.array([len(variances) for _, variances in modes])
    # A share of the nodes, so that a grid refined for a wiggly curve is used.
    counts = np.array([max(_FIRST_MODES, b.grid.size // 5) for b in blocks])
    while True:
        counts = np.minimum(counts, available)
        kept = [(m[:, :k], v[:k]) for (m, v), k in zip(modes, counts, strict=True)]
        fit = _fit(sums, blocks, kept, scale)
        # Signal may also hide in modes that were left out altogether.
        residual = sums.cross - sums.gram @ fit.coef
        left_out = [
            m[:, k:].T @ residual[b.columns]
            for b, (m, _), k in zip(blocks, modes, counts, strict=True)
        ]
        excess = np.array(
            [z @ z / fit.scale - len(z) - 5 * np.sqrt(2 * len(z)) for z in left_out]
        )
        cramped = ((fit.edf > 0.8 * counts) | (excess > 0)) & (counts < available)
        if not cramped.any():
            return fit
        counts[cramped] *= 2


def _fit(
    sums: Sums,
    blocks: Sequence[Block],
    modes: list[tuple[Array, Array]],
    scale: float | None,
) -> Reference:
    parametric = blocks[0].start
    bases, penalised = [], [False] * parametric
    for block, (shapes, variances) in zip(blocks, modes, strict=True):
        bases.append(np.hstack([block.free, shapes]))
        penalised += [False] * block.free.shape[1] + [True] * len(variances)
    random, fixed = np.flatnonzero(penalised), np.flatnonzero(~np.array(penalised))
    gram = project_gram(sums.gram, blocks, bases)
    cross = project(sums.cross, blocks, bases)

    inverse = symmetric_inverse(gram[np.ix_(fixed, fixed)])
    coupling = gram[np.ix_(fixed, random)]
    absorbed, fixed_only = inverse @ coupling, inverse @ cross[fixed]
    mean, edf = _shrink(
        Sums(
            gram[np.ix_(random, random)] - coupling.T @ absorbed,
            cross[random] - coupling.T @ fixed_only,
            sums.square - cross[fixed] @ fixed_only,
            max(sums.nobs - len(fixed), 1),
        ),
        [variances for _, variances in modes],
        scale,
        1e3 * sums.rounding,
    )
    small = np.empty(len(gram))
    small[fixed], small[random] = fixed_only - absorbed @ mean, mean
    ends = parametric + np.cumsum([0] + [basis.shape[1] for basis in bases])
    first, *parts, _ = np.split(small, ends)
    coef = np.concatenate([first, *(b @ p for b, p in zip(bases, parts, strict=True))])
    total = len(fixed) + edf.sum()
    if scale is None:
        scale = sums.rss(coef) / max(sums.nobs - total, 1.0)
    return Reference(coef, edf + [b.free.shape[1] for b in blocks], total, scale)


def _shrink(
    sums: Sums, variances: list[Array], scale: float | None, rounding: float
) -> tuple[Array, Array]:
    """Posterior mean and edf of the modes, updating one prior variance at a time."""
    ends = np.cumsum([0] + [len(v) for v in variances])
    terms = [slice(a, b) for a, b in pairwise(ends)]
    precision = np.concatenate([v[min(3, len(v) - 1)] / v for v in variances])
    covariance = symmetric_inverse(sums.gram + np.diag(precision))
    edf = np.zeros(len(terms))
    # The strongest first, so that the result does not depend on the formula's order.
    order = np.argsort([-sums.cross[at] @ sums.cross[at] for at in terms])
    for _ in range(_MAX_SWEEPS):
        previous = edf.copy()
        for position in order:
            at, prior = terms[position], variances[position]
            # What the data say about this term once the others are integrated out.
            root, mean = np.sqrt(prior), covariance @ sums.cross
            own = symmetric_inverse(covariance[at, at])
            information, score = own - np.diag(precision[at]), own @ mean[at]
            strength, vectors = np.linalg.eigh(information * root * root[:, None])
            strength, vectors = np.maximum(strength, 1e-16), vectors * root[:, None]
            rss = sums.square - mean @ sums.cross + mean[at] @ score

            log_sizes = np.log(_SMALLEST) + _LADDER * np.log(
                _LARGEST / _SMALLEST / prior[-1]
            )
            sizes = np.exp(log_sizes)
            shrunk = 1 / (1 + sizes[:, None] * strength)
            left = np.maximum(rss - sizes * (shrunk @ (score @ vectors) ** 2), rounding)
            misfit = sums.nobs * np.log(left) if scale is None else left / scale
            criterion = misfit - np.log(shrunk).sum(1)
            # The posterior mean of the edf is steadier than the likelihood's peak.
            weights = np.exp((criterion.min() - criterion) / 2)
            ladder = len(prior) - shrunk.sum(1)
            edf[position] = weights @ ladder / weights.sum()

            size = np.exp(np.interp(edf[position], ladder, log_sizes))
            precision[at] = 1 / (size * prior)
            updated = (vectors * (size / (1 + size * strength))) @ vectors.T
            link = covariance[:, at] @ own
            covariance += link @ (updated - covariance[at, at]) @ link.T
        if np.abs(edf - previous).max() < 0.1:
            break
    return np.linalg.solve(sums.gram + np.diag(precision), sums.cross), edf
