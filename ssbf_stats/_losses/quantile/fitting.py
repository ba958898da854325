"""The order of work in a quantile fit: a start, then calibration and Newton's steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ssbf_stats._engine.loss import Report, Solution
from ssbf_stats._engine.problem import Choice, Problem
from ssbf_stats._input.reading.design import Chunk
from ssbf_stats._linalg.rank import symmetric_inverse
from ssbf_stats._losses.iterated import IteratedLoss
from ssbf_stats._losses.quantile.calibration import calibrate, calibrate_sandwich
from ssbf_stats._losses.quantile.location_scale import (
    LocationScale,
    Standardised,
    preliminary_fit,
)
from ssbf_stats._losses.quantile.newton import Equations, Root, level_of
from ssbf_stats._losses.quantile.response import summarise_response
from ssbf_stats._losses.quantile.score import Calibration
from ssbf_stats._losses.tallies import ResidualTally
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._rows.passes import Pass, WorkingRows
from ssbf_stats._smoothing.noise import Noise
from ssbf_stats._smoothing.reference import reference_fit
from ssbf_stats._typing import FloatArray
from ssbf_stats.exceptions import ConvergenceWarning

# Without curves the width falls by these factors, to leave the plain check loss
# (test_parametric_fit_solves_the_linear_programme).
_ANNEALING = 0.5 * 0.2 ** np.arange(6)
# Lengths of F in squared standard errors: while the score still changes, which saves
# two passes, and at the end.
_ROUGH, _FINE = 0.3, 1e-4

# Gives the loss that has this calibration.
LossAt = Callable[[Calibration], IteratedLoss]


def fit_quantile(
    problem: Problem, quantile: float, loss_at: LossAt, report: Report
) -> Solution:
    """Fit the noise's location and scale, and from those the quantile."""
    median, spread, null_loss, tied = summarise_response(problem, quantile)
    report("fitting the noise's location and scale")
    preliminary, edf = preliminary_fit(problem, median, spread)
    calibration = replace(
        preliminary.calibration,
        null_loss=null_loss,
        tied=tied,
        smoothed=bool(problem.components),
    )
    nobs = problem.layout.design.frequency_total
    residuals = preliminary.histogram(problem)
    calibration = calibrate(calibration, residuals, quantile, edf, nobs)
    preliminary = replace(preliminary, calibration=calibration)
    start = _from_preliminary(problem, preliminary, residuals.quantile(quantile))
    solve = _with_curves if problem.components else _without_curves
    return solve(problem, quantile, loss_at, start, edf, report)


def _with_curves(
    problem: Problem,
    quantile: float,
    loss_at: LossAt,
    fit: LocationScale,
    edf: float,
    report: Report,
) -> Solution:
    """Choose the smoothing near the preliminary quantile; then solve and recalibrate."""
    nobs = problem.layout.design.frequency_total
    calibration = calibrate(
        fit.calibration, fit.histogram(problem), quantile, edf, nobs
    )
    summed = _summed(problem, loss_at(calibration), fit.coef)
    # The first allows for sampling weights, and the second for the noisiest rows,
    # without which the RMSE is four times as large where σ varies a hundredfold.
    noise = max(summed.tally.dispersion, summed.tally.pearson / nobs, 1e-200)
    choice = problem.choose(summed, Noise(noise * calibration.inflation))
    if problem.would_refine(choice.smoothers):
        return Solution(
            loss_at(calibration), summed, choice, level_of(problem, fit.coef)
        )
    sums = choice.whitened.sums
    system = problem.system(choice)
    shaped = any(component.shape for component in problem.components)
    equations = Equations(problem, system.map(), sums, system if shaped else None)
    edf, steps = float(np.einsum("ij,ij->", equations.mapping, sums.gram)), 0
    for stage in (1, 2):
        reached = equations.solve(replace(fit, calibration=calibration), noise * _ROUGH)
        fit, steps = reached.point.fit, steps + reached.steps
        report(f"calibration {stage}: {reached.steps} Newton steps")
        calibration = calibrate(
            calibration, reached.point.residuals, quantile, edf, nobs, True
        )
    weight = summed.tally.information / nobs
    noise = (
        calibration.score_variance
        * (calibration.unit / calibration.density) ** 2
        * weight
    )
    reached = equations.solve(replace(fit, calibration=calibration), noise * _FINE)
    fit, steps = reached.point.fit, steps + reached.steps
    summed = _summed(problem, loss_at(fit.calibration), fit.coef)
    choice = problem.keep(choice, summed)
    return _solution(
        problem, loss_at(fit.calibration), summed, choice, reached._replace(steps=steps)
    )


def _without_curves(
    problem: Problem,
    quantile: float,
    loss_at: LossAt,
    fit: LocationScale,
    edf: float,
    report: Report,
) -> Solution:
    """Narrow the kernel until the solution is that of the linear programme."""
    nobs = problem.layout.design.frequency_total
    calibration = replace(
        fit.calibration,
        balance=quantile,
        score_variance=quantile * (1 - quantile),
        inflation=1.0,
    )
    summed = _summed(problem, loss_at(calibration), fit.coef)
    noise, steps = max(summed.tally.dispersion, 1e-200), 0
    equations = Equations(problem, symmetric_inverse(summed.sums.gram), summed.sums)
    for factor in _ANNEALING:
        fit = replace(
            fit, calibration=replace(calibration, width=calibration.width * factor)
        )
        last = factor == _ANNEALING[-1]
        reached = equations.solve(fit, noise * (_FINE if last else 0.1 * factor))
        fit, steps = reached.point.fit, steps + reached.steps
        report(f"narrowing the kernel: {reached.steps} Newton steps")
    calibration = calibrate_sandwich(
        fit.calibration, reached.point.residuals, quantile, edf, nobs
    )
    summed = _summed(problem, loss_at(calibration), fit.coef)
    # The solution is where Newton's steps ended: a scoring step would leave the vertex.
    sums = replace(
        summed.sums, cross=summed.sums.gram @ (fit.coef - level_of(problem, fit.coef))
    )
    summed = problem.with_sums(summed, sums)
    choice = problem.choose(summed, Noise())
    return _solution(
        problem, loss_at(calibration), summed, choice, reached._replace(steps=steps)
    )


def _solution(
    problem: Problem,
    loss: IteratedLoss,
    summed: Pass,
    choice: Choice,
    reached: Root,
) -> Solution:
    coef, failure = reached.point.fit.coef, None
    if not reached.converged:
        failure = ConvergenceWarning(
            f"The quantile fit did not converge in {reached.steps} steps. Raise "
            "maxiter, give larger bandwidths, or simplify the model."
        )
    return Solution(
        loss, summed, choice, level_of(problem, coef), coef, reached.steps, failure
    )


def _summed(problem: Problem, loss: IteratedLoss, coef: FloatArray) -> Pass:
    """Make a pass at `coef`, with the level taken out of the working response."""
    whole, rest = map(problem.layout.to_raw, (coef, coef - level_of(problem, coef)))
    return problem.sum_rows(partial(_less_level, loss, whole, rest))


def _less_level(
    loss: IteratedLoss,
    coef: FloatArray,
    rest: FloatArray,
    chunk: Chunk,
    matrix: DesignMatrix,
) -> WorkingRows:
    working = loss.working(chunk, matrix.dot(coef) + chunk.offset)
    response = matrix.dot(rest) + working.residual
    return WorkingRows(working.weights, response, ResidualTally.of(chunk, working))


def _from_preliminary(
    problem: Problem, preliminary: LocationScale, shift: float
) -> LocationScale:
    """Take a scoring step from m + `shift` σ, which is not additive, into the model."""
    sums = preliminary.sums(problem, partial(_shifted, preliminary.calibration, shift))
    step = reference_fit(sums, problem.components).coef
    return replace(preliminary, coef=preliminary.coef + step)


def _shifted(calibration: Calibration, shift: float, rows: Standardised) -> WorkingRows:
    step = shift + calibration.score(rows.standardised - shift) / calibration.density
    return WorkingRows(calibration.weights(rows.weights, rows.scale), rows.scale * step)
