"""Quantile fits: Newton's steps on the backfitting equations of a smoothed check loss.

With the working weights fixed, the fit solves F(b) = T (Q b + s(b)) - b = 0, where
Q = Z'WZ and s = Z'W e sums the working residuals. If H is the derivative of -s, a step
is (I - T (Q - H))⁻¹ F.
"""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ssbf_stats._engine.algebra import symmetric_inverse
from ssbf_stats._engine.constraints import solve_with_shapes
from ssbf_stats._engine.dispersion import Noise
from ssbf_stats._engine.fitted import linear_predictor
from ssbf_stats._engine.gram import GramSum
from ssbf_stats._engine.histogram import Histogram, tally
from ssbf_stats._engine.location_scale import (
    LocationScale,
    Rows,
    marginal,
    pilot_fit,
    typical_spread,
)
from ssbf_stats._engine.losses.base import Working
from ssbf_stats._engine.losses.quantile import Smoothing, logistic_density
from ssbf_stats._engine.passes import Pass
from ssbf_stats._engine.problem import Problem, Solution
from ssbf_stats._engine.reference import reference_fit
from ssbf_stats._engine.solver import System
from ssbf_stats._engine.sums import Sums
from ssbf_stats._input.table import Table
from ssbf_stats._typing import FloatArray


def E(k, v):
    return float(os.environ.get(k, v))


# The kernel's width is this times (edf / n)^(1/3) spreads, the rate of least squared error.
_WIDTH = 1.0
# A spread at the quantile below this share of the typical one shows ties.
_TIED = 0.02
# Without curves the width falls by these factors, to leave the plain check loss.
_ANNEALING = 0.5 * 0.2 ** np.arange(6)
# This share of the weights that majorise the loss keeps H regular.
_MAJORISING = 0.01
# Rows near the quantile for each degree of freedom, at which the sandwich trusts their
# own density as much as the common one.
_POOLED_ROWS = 20.0
# Lengths of F in squared standard errors: while the smoothing changes, and at the end.
_ROUGH, _FINE = 0.3, 1e-4
_SELECTIONS, _CUTS = 2, 12


class _Point(NamedTuple):
    """A fit with its s (P,), its H (P, P) and its standardised residuals."""

    fit: LocationScale
    score: FloatArray
    curvature: FloatArray
    residuals: Histogram


class _Reached(NamedTuple):
    point: _Point
    steps: int
    converged: bool


def quantile_scoring(
    problem: Problem, first: Pass, report: Callable[[str], None]
) -> Solution:
    """Fit a pilot, and from it the quantile; the `first` pass only placed the terms."""
    quantile = problem.loss.quantile
    assert quantile is not None
    centre, null_loss, spread = marginal(problem, quantile)
    report("fitting the noise's location and scale")
    pilot, edf = pilot_fit(problem, centre, spread)
    smoothing = replace(
        pilot.smoothing,
        null_loss=null_loss,
        efficient=bool(problem.components) and bool(E("EFF", 1)),
    )
    solve = _with_curves if problem.components else _without_curves
    return solve(problem, quantile, replace(pilot, smoothing=smoothing), edf, report)


def _with_curves(
    problem: Problem,
    quantile: float,
    fit: LocationScale,
    edf: float,
    report: Callable[[str], None],
) -> Solution:
    """Recalibrate the loss and solve, first choosing the smoothing and then keeping it."""
    nobs, residuals = problem.layout.design.frequency_total, fit.histogram(problem)
    fit = replace(
        fit, smoothing=_calibrated(fit.smoothing, residuals, quantile, edf, nobs)
    )
    fit = _from_pilot(problem, fit, residuals.quantile(quantile))
    steps, residuals = 0, fit.histogram(problem)
    _SELECTIONS = int(E("SEL", 2))
    for stage in range(_SELECTIONS + 2):
        own = _calibrated(fit.smoothing, residuals, quantile, edf, nobs, stage > 0)
        fit = replace(fit, smoothing=own)
        if stage < _SELECTIONS:
            problem = _with_smoothing(problem, own)
            binned = problem.at(fit.coef)
            noise = max(binned.residuals.dispersion, 1e-200) / max(1 - edf / nobs, 0.5)
            choice = problem.choose(binned, partial(Noise.given, noise * E("NOISE", 1)))
            sums = choice.whitened.sums
            system = problem.system(sums, choice.smoothers)
            mapping = system.map()
            shaped = any(component.shape for component in problem.components)
            equations = _Equations(problem, mapping, sums, system if shaped else None)
            edf = float(np.einsum("ij,ij->", mapping, sums.gram))
        tolerance = noise * (_FINE if stage > _SELECTIONS else _ROUGH)
        reached = _newton(equations, fit, tolerance)
        fit, residuals = reached.point.fit, reached.point.residuals
        steps += reached.steps
        report(f"stage {stage + 1}: {reached.steps} Newton steps")
    problem = _with_smoothing(problem, fit.smoothing)
    binned = problem.at(fit.coef)
    return Solution(
        binned,
        problem.keep(choice, binned),
        np.zeros(len(fit.coef)),
        fit.coef,
        steps,
        reached.converged,
        loss=problem.loss,
    )


def _without_curves(
    problem: Problem,
    quantile: float,
    fit: LocationScale,
    edf: float,
    report: Callable[[str], None],
) -> Solution:
    """Narrow the kernel until the solution is that of the linear programme."""
    nobs, residuals = problem.layout.design.frequency_total, fit.histogram(problem)
    own = _calibrated(fit.smoothing, residuals, quantile, edf, nobs)
    fit = _from_pilot(
        problem, replace(fit, smoothing=own), residuals.quantile(quantile)
    )
    own = replace(own, balance=quantile, score_variance=quantile * (1 - quantile))
    binned = _with_smoothing(problem, own).at(fit.coef)
    noise, steps = max(binned.residuals.dispersion, 1e-200), 0
    equations = _Equations(problem, symmetric_inverse(binned.sums.gram), binned.sums)
    for factor in _ANNEALING:
        fit = replace(fit, smoothing=replace(own, width=own.width * factor))
        last = factor == _ANNEALING[-1]
        tolerance = noise * (_FINE if last else 0.1 * factor)
        reached = _newton(equations, fit, tolerance)
        fit, steps = reached.point.fit, steps + reached.steps
        report(f"narrowing the kernel: {reached.steps} Newton steps")
    own = _for_sandwich(fit.smoothing, reached.point.residuals, quantile, edf, nobs)
    problem = _with_smoothing(problem, own)
    binned = problem.at(fit.coef)
    # The solution is where Newton's steps ended: a scoring step would leave the vertex.
    sums = replace(binned.sums, cross=binned.sums.gram @ fit.coef)
    binned = replace(binned, sums=sums)
    return Solution(
        binned,
        problem.choose(binned),
        np.zeros(len(fit.coef)),
        fit.coef,
        steps,
        reached.converged,
        loss=problem.loss,
    )


def _with_smoothing(problem: Problem, smoothing: Smoothing) -> Problem:
    predictor = partial(linear_predictor, problem.layout)
    return problem.with_loss(problem.loss.restored(asdict(smoothing), predictor))


def _from_pilot(problem: Problem, pilot: LocationScale, shift: float) -> LocationScale:
    """One scoring step from m + `shift` σ, which is not additive, into the model."""
    sums = pilot.sums(problem, partial(_shifted, pilot.smoothing, shift))
    step = reference_fit(sums, problem.components, None).coef
    return replace(pilot, coef=pilot.coef + step)


def _shifted(own: Smoothing, shift: float, rows: Rows) -> Working:
    step = shift + own.score(rows.standardised - shift) / own.density
    return Working(own.weights(rows.weights, rows.scale), rows.scale * step)


def _spread(residuals: Histogram, quantile: float) -> tuple[float, bool]:
    """The residuals' spread at the quantile, and whether ties leave next to none."""
    least = _TIED * typical_spread(residuals)
    spread = residuals.spread(quantile, 0.6)
    return max(spread, least), spread < least


def _calibrated(
    own: Smoothing,
    residuals: Histogram,
    quantile: float,
    edf: float,
    nobs: float,
    fitted: bool = False,
) -> Smoothing:
    """The smoothed score that has mean zero at the errors' quantile, and so no bias.

    If the residuals were `fitted` with the score of `own`, each was drawn in by the
    leverage times its working residual. Undoing half of that restores their variance.
    """
    leverage, errors = min(edf / nobs, 0.5), residuals
    if fitted:
        drawn = E("LOO", 0.5) * leverage * own.score(residuals.values) / own.density
        errors = replace(residuals, values=residuals.values + drawn)
    spread, tied = _spread(errors, quantile)
    width = E("W", 1) * _WIDTH * spread * leverage ** (1 / 3)
    zero = errors.quantile(quantile)
    balance = residuals.mean(special.expit((zero - residuals.values) / width))
    own = replace(own, width=width, balance=balance, tied=tied, density_width=width)
    density = errors.mean(logistic_density(errors.values - zero, width))
    return replace(
        own,
        density=max(density, 4e-3 * quantile * (1 - quantile) / spread),
        score_variance=max(errors.mean(own.score(errors.values - zero) ** 2), 1e-12),
        pooling=_pooling(density * width, leverage),
    )


def _pooling(near: float, leverage: float) -> float:
    """The logistic kernel in effect counts 6 · width · density of the rows."""
    return 1 / (1 + 6 * near / (_POOLED_ROWS * leverage))


def _for_sandwich(
    own: Smoothing, residuals: Histogram, quantile: float, edf: float, nobs: float
) -> Smoothing:
    """The density at the quantile, over Hall and Sheather's (1988) window."""
    z = special.ndtri(quantile)
    height = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    reach = (1.96**2 * 1.5 / (2 * z**2 + 1) / height / nobs) ** (1 / 3)
    # The edf residuals that are zero by construction say nothing of the density.
    reach = min(reach + edf / nobs / height / 2, 1.0)
    spread = residuals.spread(quantile, reach) / max(
        1 - edf / nobs / height / reach / 2, 0.5
    )
    least = _TIED * typical_spread(residuals)
    tied, spread = spread < least, max(spread, least)
    # A logistic kernel of this width has the variance of that window.
    width = reach * spread / np.pi
    return replace(
        own,
        density=height / spread,
        density_width=width,
        pooling=_pooling(height / spread * width, edf / nobs),
        tied=tied,
    )


def _newton(equations: "_Equations", fit: LocationScale, tolerance: float) -> _Reached:
    """Solve F = 0 to `tolerance` in F'QF, cutting back steps that overshoot."""
    problem, mapping, gram = equations.problem, equations.mapping, equations.sums.gram
    point = equations.at(fit)
    gap = equations.gap(point)
    for steps in range(problem.options.maxiter):
        if (size := gap @ gram @ gap) < tolerance:
            return _Reached(point, steps, True)
        jacobian = np.eye(len(gram)) - mapping @ (gram - point.curvature)
        step = np.linalg.solve(jacobian, gap)
        if (pull := gram @ step) @ gap <= 0:
            step, pull = gap, gram @ gap
        start, slope, length = point.fit.coef, pull @ gap, 1.0
        for _ in range(_CUTS):
            point = equations.at(replace(fit, coef=start + length * step))
            gap = equations.gap(point)
            if pull @ gap > -0.1 * slope or gap @ gram @ gap < 0.5 * size:
                break
            length *= float(np.clip(slope / (slope - pull @ gap), 0.1, 0.7))
    return _Reached(point, problem.options.maxiter, bool(gap @ gram @ gap < tolerance))


@dataclass(frozen=True)
class _Equations:
    """T, and Q in `sums`. Given a `shaped` system, its projection stands in for T in F."""

    problem: Problem
    mapping: FloatArray
    sums: Sums
    shaped: System | None = None

    def at(self, fit: LocationScale) -> _Point:
        score, curvature, totals = self.problem.source.reduce(
            partial(_derivatives, fit)
        )
        to_model = fit.layout.to_model
        return _Point(fit, to_model(score), to_model(curvature), Histogram.of(totals))

    def gap(self, point: _Point) -> FloatArray:
        """F. Smoothers reproduce a constant, so the level is kept out of its digits."""
        coef = point.fit.coef * (point.fit.layout.constant == 0)
        cross = self.sums.gram @ coef + point.score
        if self.shaped is None:
            return self.mapping @ cross - coef
        sums = replace(self.sums, cross=cross)
        return solve_with_shapes(self.shaped, sums, self.problem.components).coef - coef


def _derivatives(
    fit: LocationScale, table: Table
) -> tuple[FloatArray, FloatArray, FloatArray]:
    own, width = fit.smoothing, fit.layout.raw_starts[-1]
    score, curvature = np.zeros(width), GramSum(width)
    totals = tally(np.empty(0), np.empty(0))
    for rows in fit.rows(table):
        v, weights = (
            rows.standardised,
            own.weights(rows.weights, rows.scale) / own.density,
        )
        score += rows.matrix.transpose_dot(weights * rows.scale * own.score(v))
        bend = logistic_density(v, own.width) + _MAJORISING / (
            2 * np.abs(v) + 4 * own.width
        )
        curvature.add(rows.matrix, weights * bend)
        totals += tally(v, rows.weights)
    return score, curvature.total(), totals
