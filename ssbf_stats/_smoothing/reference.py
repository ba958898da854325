"""The reference fit: a joint penalised spline that the choice of smoothing starts from.

Each component is its null space plus its leading modes, whose coefficients are
independent N(0, size · variance_k · σ²). Sizes come from the marginal likelihood, which
varies far less between samples than AICc or cross-validation do. Under selection
the line has a size too, and both sizes allow for the chance that the term is nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssbf_stats._linalg.bordered import Solver, solver
from ssbf_stats._linalg.rank import independent_columns, symmetric_inverse
from ssbf_stats._linalg.reduction import Reduction
from ssbf_stats._rows.sums import Sums
from ssbf_stats._smoothing.evidence import (
    SIZES,
    Evidence,
    Likelihood,
    SizePosterior,
    weigh_sizes,
)
from ssbf_stats._smoothing.inclusion import (
    CURVES,
    probabilities,
    split_lines,
    weak_and_strong,
    weigh_kinds,
)
from ssbf_stats._smoothing.noise import Noise, exceeds
from ssbf_stats._terms.component import Component, Modes
from ssbf_stats._typing import FloatArray, IndexArray

# The sizes are updated until no edf moves by this much, or for so many sweeps.
_SETTLED, _MOST_SWEEPS = 0.1, 12
# The same under selection, where many small terms add up and rivals settle slowly.
_SETTLED_SELECTION, _MOST_SELECTION_SWEEPS = 0.03, 40
# The least share that a line or a first mode keeps, so that its prior can be divided out.
_LEAST_KEPT = 1e-4
# Modes have unit information. If they are collinear, less precision leaves no digits.
_LEAST_PRECISION, _ROWS_LEFT = 1e-6, 3.0


@dataclass(frozen=True)
class Reference:
    """The posterior in a basis of R columns: parametric ones, null spaces and modes.

    Attributes
    ----------
    modes : list of Modes
        All modes of each component, also those left out of the basis.
    penalised : list of slice
        Where each component's modes lie in the basis.
    reduced : Sums
        The sums in that basis.
    precision : (R,)
        The diagonal of Π, which is zero for the unpenalised columns.
    variance : float or None
        σ², unless it is estimated.
    blocks : list of arrays
        The columns of each level of a ``by=`` factor, if those are eliminated one by one.
    """

    modes: list[Modes]
    reduction: Reduction
    penalised: list[slice]
    reduced: Sums
    precision: FloatArray
    variance: float | None
    blocks: Sequence[IndexArray]

    @cached_property
    def posterior(self) -> Solver:
        """For Z'WZ + Π, whose inverse is the posterior covariance over σ²."""
        matrix = self.reduced.gram.copy()
        matrix.flat[:: len(matrix) + 1] += self.precision
        return solver(matrix, self.blocks)

    @cached_property
    def mean(self) -> FloatArray:
        """The posterior mean, (R,)."""
        mean = self.posterior.solve(self.reduced.cross)
        # One step of refinement restores the digits that an explicit inverse loses.
        lack = self.reduced.cross - self.reduced.gram @ mean - self.precision * mean
        return mean + self.posterior.solve(lack)

    @cached_property
    def _penalised_rss(self) -> float:
        return float(self.reduced.square - self.mean @ self.reduced.cross)

    @cached_property
    def coef(self) -> FloatArray:
        """The posterior mean in the model's columns, (P,)."""
        return self.reduction.expand(self.mean)

    @cached_property
    def _shrinkage(self) -> FloatArray:
        """The degrees of freedom that each component's prior takes from it."""
        block, columns = self.posterior.inverse_block, self.reduction.columns
        return np.array([self.precision[at] @ block(at).diagonal() for at in columns])

    @cached_property
    def edf(self) -> FloatArray:
        """Each component's effective degrees of freedom."""
        return (
            np.array([basis.shape[1] for basis in self.reduction.bases])
            - self._shrinkage
        )

    @property
    def total_edf(self) -> float:
        """The effective degrees of freedom of all terms, fixed effects included."""
        return float(
            self.reduction.size - self._shrinkage.sum() + self.reduced.absorbed
        )

    @cached_property
    def scale(self) -> float:
        """σ², or its estimate from the residuals."""
        df = max(self.reduced.nobs - self.total_edf, 1.0)
        return self.variance or self.reduced.rss(self.mean) / df

    @cached_property
    def likelihood(self) -> Likelihood:
        """The marginal likelihood of these sums."""
        sums, unpenalised = self.reduced, np.count_nonzero(self.precision == 0)
        df = max(sums.nobs - sums.absorbed - unpenalised, 1.0)
        return Likelihood(self.variance, df, sums.resolution)

    def evidence(self, at: slice) -> Evidence:
        """Return what the data tell of the coefficients `at`, by dividing out their prior."""
        precision = symmetric_inverse(self.posterior.inverse_block(at))
        score = precision @ self.mean[at]
        rss = self._penalised_rss + self.mean[at] @ score
        return Evidence(precision - np.diag(self.precision[at]), score, float(rss))


def reference_fit(
    sums: Sums, components: Sequence[Component], noise: Noise | None = None
) -> Reference:
    """Fit all terms jointly, at the σ² that the `noise` and the residuals call for."""
    noise = noise or Noise()
    modes = [component.modes(sums.block(component.columns)) for component in components]

    def fit_at(variance: float | None) -> Reference:
        return _with_enough_modes(sums, components, modes, variance)

    fit = fit_at(noise.variance)
    if noise.score_ratio is None:
        return fit
    if noise.variance is not None:
        # Large weights on zeros and ones may be numbers of rows, and then σ² is one.
        if noise.variance > 2:
            counted = fit_at(1.0)
            if _pooled_deviance(counted) < _pooled_deviance(fit):
                return counted
        df = sums.nobs - fit.total_edf
        dispersion = noise.score_ratio * sums.rss(fit.coef) / max(df, 1.0)
        if not exceeds(dispersion / noise.variance, df):
            return fit
        fit = fit_at(None)
    return fit_at(max(noise.score_ratio * fit.scale, noise.variance or 0.0))


def _pooled_deviance(fit: Reference) -> float:
    """Return -2 log marginal likelihood of the modes' scores alone, σ² included.

    It ignores how rows differ at one point, as a 0 and a 1 with their counts do.
    """
    sums, penalised = fit.reduced, fit.precision > 0
    saturated = np.linalg.solve(sums.gram + np.diag(1e-9 * penalised), sums.cross)
    complexity = np.linalg.slogdet(sums.gram + np.diag(fit.precision))[1]
    complexity += np.log(fit.scale / fit.precision[penalised]).sum()
    return float(
        fit.likelihood.deviance((saturated - fit.mean) @ sums.cross, complexity)
    )


def _with_enough_modes(
    sums: Sums,
    components: Sequence[Component],
    modes: list[Modes],
    variance: float | None,
) -> Reference:
    """Double a component's modes while the fit uses most of them, or the rest hold signal."""
    pairs = zip(modes, components, strict=True)
    available = np.array([min(len(m.variances), c.most_modes) for m, c in pairs], int)
    # Selection is for many terms, most of which need few modes.
    counts = np.array([c.first_modes() // (1 + c.selectable) for c in components], int)
    # The modes are orthonormal over the rows, unless those are dependent.
    information = [
        np.einsum("ik,ik->k", m.basis, sums.gram[c.columns, c.columns] @ m.basis)
        if c.start in sums.local
        else np.ones(len(m.variances))
        for m, c in zip(modes, components, strict=True)
    ]
    while True:
        counts = np.minimum(counts, available)
        fit = _unsized(sums, components, modes, counts, variance)
        selects = any(component.selectable for component in components)
        fit = (_with_selection if selects else _with_sizes)(fit, components)
        residual = sums.cross - sums.gram @ fit.coef
        wanted = np.where(fit.edf > 0.8 * counts, 2 * counts, counts)
        for k in np.flatnonzero(counts < available).tolist():
            at, basis = components[k].columns, modes[k].basis
            squares = (residual[at] @ basis) ** 2
            needed = _with_all_signal(squares, fit.scale * information[k], counts[k])
            wanted[k] = max(wanted[k], needed)
        if (np.minimum(wanted, available) == counts).all():
            return fit
        counts = wanted


def _with_all_signal(squares: FloatArray, expected: FloatArray, count: int) -> int:
    """Double `count` until the later modes' squared scores (K,) are about as `expected`."""
    while (left := len(squares) - count) > 0:
        # That is five standard deviations above the mean of a chi-square.
        if squares[count:].sum() <= expected[count:].sum() * (
            1 + 5 * np.sqrt(2 / left)
        ):
            break
        count *= 2
    return count


def _unsized(
    sums: Sums,
    components: Sequence[Component],
    modes: list[Modes],
    counts: IndexArray,
    variance: float | None,
) -> Reference:
    """Set up the basis, with about four modes of each component half shrunk or less.

    One that may vanish starts with its line and its first mode half shrunk.
    """
    bases = [
        np.hstack([component.lines, each.basis[:, :count]])
        for component, each, count in zip(components, modes, counts, strict=True)
    ]
    reduction = Reduction(components[0].start if components else len(sums.cross), bases)
    gram, cross = reduction.gram(sums.gram), reduction.project(sums.cross)
    reduced = Sums(gram, cross, sums.square, sums.nobs, sums.floor, sums.absorbed)
    precision, penalised = np.zeros(reduction.size), []
    for component, at, each, count in zip(
        components, reduction.columns, modes, counts, strict=True
    ):
        penalised.append(slice(at.stop - count, at.stop))
        half = 0 if component.selectable else min(3, count - 1)
        if component.selectable:
            precision[at] = gram.diagonal()[at]
        precision[penalised[-1]] = each.variances[half] / each.variances[:count]
    blocks = sums.level_blocks(components, reduction.columns)
    return Reference(modes, reduction, penalised, reduced, precision, variance, blocks)


def _with_sizes(fit: Reference, components: Sequence[Component]) -> Reference:
    """Update all sizes at once, each given the others, until they settle.

    No term comes first, so the formula's order does not matter.
    """
    for _ in range(_MOST_SWEEPS if fit.modes else 0):
        precision, edf = fit.precision.copy(), fit.edf
        for position, at in enumerate(fit.penalised):
            precision[at] *= np.exp(
                -_log_size_step(fit, position, components[position])
            )
        fit = _with_precision(fit, precision)
        if np.abs(fit.edf - edf).max() < _SETTLED:
            break
    return fit


def _with_precision(fit: Reference, precision: FloatArray) -> Reference:
    """Change the prior, but keep the posterior regular.

    Several curves in covariates of the same few groups can each interpolate a response
    that is constant in those groups, and their sizes would then grow without bound.
    """
    fit = replace(fit, precision=precision)
    if all(precision[at].min(initial=1.0) >= _LEAST_PRECISION for at in fit.penalised):
        return fit
    gram = fit.reduced.gram + np.diag(precision)
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    rank = independent_columns(
        gram / lengths / lengths[:, None], 100 * _LEAST_PRECISION
    )
    if len(rank.kept) == len(gram):
        return fit
    # With more modes than rows, the floor rises until some rows are left to tell σ².
    for floor in _LEAST_PRECISION * 10.0 ** np.arange(6):
        precision = precision.copy()
        for at in fit.penalised:
            precision[at] *= max(floor / precision[at].min(initial=1.0), 1.0)
        fit = replace(fit, precision=precision)
        if fit.variance or fit.reduced.nobs - fit.total_edf > _ROWS_LEFT:
            break
    return fit


class _Sizes(NamedTuple):
    """The posterior of the size of one component's modes, whose `strongest` is now so."""

    posterior: SizePosterior
    strongest: float

    def log_step(self, component: Component, weights: FloatArray) -> float:
        """Return the change in the log size that gives the posterior mean edf.

        That mean is steadier than the likelihood's peak. The sizes' `weights` sum to
        the probability that the modes are there at all.
        """
        edf = self.posterior.kept[0].sum(1)
        limits = np.array(component.df_limits) - component.lines.shape[1]
        wanted = np.clip(weights @ edf, *limits)
        step = np.interp(wanted, edf, np.log(SIZES / self.strongest))
        # Below the least of the sizes, the edf is proportional to the size.
        return float(step + np.log(np.clip(wanted, _LEAST_KEPT, edf[0]) / edf[0]))


def _weigh_modes(fit: Reference, position: int, evidence: Evidence) -> _Sizes:
    information, score, rss = evidence
    root = fit.precision[fit.penalised[position]] ** -0.5
    strength, axes = np.linalg.eigh(information * root * root[:, None])
    strength = np.maximum(strength, 1e-16 * max(strength[-1], 1.0))
    gains = ((score * root) @ axes) ** 2 / strength
    posterior = weigh_sizes(fit.likelihood, strength[None], gains[None], rss)
    return _Sizes(posterior, strength[-1])


def _log_size_step(fit: Reference, position: int, component: Component) -> float:
    evidence = fit.evidence(fit.penalised[position])
    sizes = _weigh_modes(fit, position, evidence)
    return sizes.log_step(component, sizes.posterior.weights[0])


def _with_selection(fit: Reference, components: Sequence[Component]) -> Reference:
    """As `_with_sizes`, where components may vanish.

    Two terms that can stand in for each other would both leave and both return. So a
    step that undoes the one before it is shortened.
    """
    rate = np.ones(fit.reduction.size)
    previous: FloatArray = np.zeros(len(rate))
    for _ in range(_MOST_SELECTION_SWEEPS):
        step, edf = _selection_step(fit, components), fit.edf
        rate = np.where(step * previous < 0, rate / 2, np.minimum(1.2 * rate, 1.0))
        fit, previous = (
            _with_precision(fit, fit.precision * np.exp(-rate * step)),
            step,
        )
        if np.abs(fit.edf - edf).max() < _SETTLED_SELECTION:
            break
    return fit


def _selection_step(fit: Reference, components: Sequence[Component]) -> FloatArray:
    """Return the change (R,) in each coefficient's log prior variance."""
    step, candidates, kinds = np.zeros(fit.reduction.size), [], []
    for position, component in enumerate(components):
        if not component.selectable:
            step[fit.penalised[position]] = _log_size_step(fit, position, component)
            continue
        evidence = fit.evidence(fit.reduction.columns[position])
        split = split_lines(evidence, component.lines.shape[1])
        sizes = _weigh_modes(fit, position, split.curved)
        curved = weak_and_strong(sizes.posterior, np.ones(len(SIZES)))
        kinds.append(weigh_kinds(fit.likelihood, split, curved))
        weights = np.vstack([each.weights for each in curved])
        candidates.append((position, sizes, weights, (split.whitening**2).sum(1)))
    for (position, sizes, weights, variance), each, chances in zip(
        candidates, kinds, probabilities(kinds), strict=True
    ):
        modes = fit.penalised[position]
        lines = slice(fit.reduction.columns[position].start, modes.start)
        step[modes] = sizes.log_step(components[position], chances[CURVES] @ weights)
        kept = np.clip(chances @ each.kept, _LEAST_KEPT, 1 - 1e-13)
        step[lines] = np.log(fit.precision[lines] * variance * kept / (1 - kept))
    return step
