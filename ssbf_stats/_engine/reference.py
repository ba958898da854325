"""A penalised-spline fit to the binned sums, which the choice of smoothing starts from.

Each component is its null space plus modes whose coefficients are independent
N(0, size · variance_k · σ²). Sizes come from the marginal likelihood, which varies far
less between samples than AICc or cross-validation do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ssbf_stats._engine.algebra import Reduction, symmetric_inverse
from ssbf_stats._engine.sums import Sums
from ssbf_stats._terms.component import Component, Modes
from ssbf_stats._typing import FloatArray

# Twice mgcv's default basis; more are added where they are used.
_FIRST_MODES = 20
_MAX_SWEEPS = 8
_LADDER = np.linspace(0, 1, 60)
# Prior variances range from a line to a curve that is not smoothed at all.
_SMALLEST, _LARGEST = 0.02, 1e3


@dataclass(frozen=True)
class Reference:
    """Coefficients, each component's degrees of freedom, their total, and the scale."""

    coef: FloatArray
    edf: FloatArray
    total_edf: float
    scale: float


@dataclass(frozen=True)
class _Shrunk:
    """The modes' posterior mean, and each component's edf in them."""

    mean: FloatArray
    edf: FloatArray


def reference_fit(
    sums: Sums, components: Sequence[Component], scale: float | None
) -> Reference:
    """Fit all terms jointly; `scale` is the error variance, where it is known."""
    modes = [c.modes(sums.gram[c.columns, c.columns]) for c in components]
    available = np.array([len(own.variances) for own in modes])
    # A share of the nodes, so that a grid refined for a wiggly curve is used.
    counts = np.array([max(_FIRST_MODES, c.size // 5) for c in components])
    while True:
        counts = np.minimum(counts, available)
        kept = [
            Modes(own.basis[:, :k], own.variances[:k])
            for own, k in zip(modes, counts, strict=True)
        ]
        fit = _fit(sums, components, kept, scale)
        # Signal may also hide in modes that were left out altogether: their scores
        # are then five standard deviations above a chi-square's mean.
        residual = sums.cross - sums.gram @ fit.coef
        left_out = [
            own.basis[:, k:].T @ residual[c.columns]
            for c, own, k in zip(components, modes, counts, strict=True)
        ]
        excess = np.array(
            [z @ z / fit.scale - len(z) - 5 * np.sqrt(2 * len(z)) for z in left_out]
        )
        too_few = ((fit.edf > 0.8 * counts) | (excess > 0)) & (counts < available)
        if not too_few.any():
            return fit
        counts[too_few] *= 2


def _fit(
    sums: Sums, components: Sequence[Component], modes: list[Modes], scale: float | None
) -> Reference:
    """Eliminate the unpenalised columns, shrink the modes, and substitute back."""
    parametric = components[0].start
    bases, penalised = [], [False] * parametric
    for component, own in zip(components, modes, strict=True):
        bases.append(np.hstack([component.free, own.basis]))
        penalised += [False] * component.free.shape[1] + [True] * len(own.variances)
    random, fixed = np.flatnonzero(penalised), np.flatnonzero(~np.array(penalised))
    reduction = Reduction(parametric, bases)
    gram, cross = reduction.gram(sums.gram), reduction.project(sums.cross)

    inverse = symmetric_inverse(gram[np.ix_(fixed, fixed)])
    coupling = gram[np.ix_(fixed, random)]
    absorbed, fixed_only = inverse @ coupling, inverse @ cross[fixed]
    shrunk = _shrink(
        Sums(
            gram[np.ix_(random, random)] - coupling.T @ absorbed,
            cross[random] - coupling.T @ fixed_only,
            sums.square - cross[fixed] @ fixed_only,
            max(sums.nobs - len(fixed), 1),
        ),
        [own.variances for own in modes],
        scale,
        1e3 * sums.rounding,
    )
    small = np.empty(len(gram))
    small[fixed], small[random] = fixed_only - absorbed @ shrunk.mean, shrunk.mean
    coef, total = reduction.expand(small), len(fixed) + shrunk.edf.sum()
    if scale is None:
        scale = sums.rss(coef) / max(sums.nobs - total, 1.0)
    edf = shrunk.edf + [component.free.shape[1] for component in components]
    return Reference(coef, edf, total, scale)


def _shrink(
    sums: Sums, variances: list[FloatArray], scale: float | None, rounding: float
) -> _Shrunk:
    """Update one component's size at a time, with the others integrated out.

    If the data give its modes the information λ_k and the scores z_k in the prior's
    eigenbasis, the residual is rss - Σ size z_k² / (1 + size λ_k), and -2 log marginal
    likelihood is that over σ² (or n times its logarithm) plus Σ log(1 + size λ_k).
    """
    ends = np.cumsum([0] + [len(v) for v in variances])
    terms = [slice(a, b) for a, b in pairwise(ends)]
    # Start with about four modes of each component half shrunk or less.
    precision = np.concatenate([v[min(3, len(v) - 1)] / v for v in variances])
    covariance = symmetric_inverse(sums.gram + np.diag(precision))
    edf = np.zeros(len(terms))
    # The strongest first, so that the result does not depend on the formula's order.
    order = np.argsort([-sums.cross[at] @ sums.cross[at] for at in terms])
    for _ in range(_MAX_SWEEPS):
        previous = edf.copy()
        for position in order:
            at, prior = terms[position], variances[position]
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
    return _Shrunk(np.linalg.solve(sums.gram + np.diag(precision), sums.cross), edf)
