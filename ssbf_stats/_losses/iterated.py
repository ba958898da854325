"""Losses that are measured row by row, with statsmodels' definitions."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssbf_stats._dependence.groups.effects import GroupEffects
from ssbf_stats._dependence.model import Dependence
from ssbf_stats._engine.loss import Goodness, Loss, Measured, Solution, Working
from ssbf_stats._engine.problem import Problem
from ssbf_stats._engine.row_evaluation import RowEvaluator, evaluator_at
from ssbf_stats._input.reading.design import Chunk, Design
from ssbf_stats._input.reading.table import Table
from ssbf_stats._losses.tallies import ResidualTally
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._rows.passes import WorkingRows, counted
from ssbf_stats._typing import FloatArray

_NULL_STEPS = 100


@dataclass(frozen=True)
class IteratedLoss(Loss):
    """A loss that is no function of the sums, so that every step and measure needs a pass."""

    @abstractmethod
    def log_likelihood(self, chunk: Chunk, mean: FloatArray, scale: float) -> float:
        """Return that of these rows."""

    def likelihood_scale(self, scale: float, mean_deviance: float) -> float:
        """Return the scale at which the likelihood of a fit with this `scale` is reported."""
        return scale

    def rows_at(
        self,
        coef: FloatArray,
        groupings: Dependence,
        effects: FloatArray,
        chunk: Chunk,
        matrix: DesignMatrix,
    ) -> WorkingRows:
        """Act as the working function at raw coefficients and effects, with a `ResidualTally`."""
        predictor = matrix.dot(coef)
        if len(effects):
            predictor += groupings.matrix(chunk).dot(effects)
        if not self.allows(mean := self.mean(predictor + chunk.offset)):
            return WorkingRows(
                chunk.weights, np.zeros(len(chunk)), ResidualTally(np.inf)
            )
        working = self.working(chunk, mean)
        tally = ResidualTally.of(chunk, working, self.deviance(chunk, mean))
        return WorkingRows(working.weights, predictor + working.residual, tally)

    def evaluator(self, problem: Problem, point: FloatArray) -> RowEvaluator:
        """Return the evaluator at `point`, the coefficients followed by any effects."""
        return evaluator_at(problem, self, point)

    def measure(
        self,
        problem: Problem,
        solution: Solution,
        coef: FloatArray,
        effects: GroupEffects | None,
        df_resid: float,
    ) -> Measured:
        assert solution.reached is not None
        df_resid -= effects.random_edf if effects else 0.0
        solved = np.append(coef + solution.origin, effects.values if effects else [])
        # The step that solving takes is only trusted once the iteration has converged.
        for point in [solved] * (solution.failure is None) + [solution.reached]:
            statistics = partial(self._statistics, self.evaluator(problem, point))
            tally, llf = problem.source.reduce(partial(statistics, 1.0))
            if np.isfinite(tally.deviance):
                break
        nobs = problem.layout.design.frequency_total
        misfit = tally.deviance if self.scale_rule == "dev" else tally.pearson
        # A perfect fit has the scale of its rounding error, and so no spurious effects.
        variance = max(misfit, solution.choice.whitened.sums.rounding) / df_resid
        scale = self.likelihood_scale(
            self.fixed_scale or misfit / df_resid, tally.deviance / nobs
        )
        if scale != 1:
            _, llf = problem.source.reduce(partial(statistics, max(scale, 1e-200)))
        null, dispersion = (
            self.null_deviance(problem),
            tally.dispersion * nobs / df_resid,
        )
        goodness = Goodness(tally.deviance, null, tally.pearson, llf, dispersion)
        return Measured(
            point[: len(coef)] - coef, point[len(coef) :], goodness, variance
        )

    def _statistics(
        self, evaluator: RowEvaluator, scale: float, table: Table
    ) -> tuple[ResidualTally, float]:
        tally, llf = ResidualTally(), 0.0
        for part in evaluator.chunks(table):
            if not self.allows(part.mean):
                return ResidualTally(np.inf), np.nan
            working = Working(part.weights, part.residual)
            tally += ResidualTally.of(
                part.chunk, working, self.deviance(part.chunk, part.mean)
            )
            llf += self.log_likelihood(part.chunk, part.mean, scale)
        return tally, llf

    def null_deviance(self, problem: Problem) -> float:
        """Fit the intercept alone by Fisher scoring, halving steps until the deviance falls."""

        def at(intercept: float | None) -> FloatArray:
            return problem.source.reduce(
                partial(self._null_sums, problem.layout.design, intercept)
            )

        _, score, information = at(None)
        intercept, step, best = score / information, 0.0, np.inf
        for _ in range(_NULL_STEPS):
            trial = at(intercept + step)
            if trial[0] <= best and np.isfinite(trial[0]):
                intercept, (best, score, information) = intercept + step, trial
                # Scoring overshoots far from the optimum.
                reach = 1 + abs(intercept)
                step = np.clip(score / information, -reach, reach)
            elif np.isfinite(best):
                step /= 2
            else:
                return np.nan
            if abs(step * score) < 1e-12 * best:
                break
        return float(best)

    def _null_sums(
        self, design: Design, intercept: float | None, table: Table
    ) -> FloatArray:
        """Return the deviance, the score and the information at an `intercept`.

        For None the means are the response's, and the score is of the whole working response.
        """
        totals = np.zeros(3)
        for chunk in design.chunks(table):
            start: FloatArray | float = 0.0
            if np.ndim(chunk.offset) == 0:
                chunk = self.collapsed(chunk)
            if intercept is None:
                mean = np.full(len(chunk), design.response_mean)
                start = self.link(mean) - chunk.offset
            else:
                mean = self.mean(np.full(len(chunk), intercept) + chunk.offset)
            if not self.allows(mean):
                return np.array([np.inf, 0.0, 1.0])
            weights, residual = self.working(chunk, mean)
            weights = counted(chunk, weights)
            score = weights @ (start + residual)
            totals += np.array([self.deviance(chunk, mean), score, weights.sum()])
        return totals

    def collapsed(self, chunk: Chunk) -> Chunk:
        """Return as few rows as have the same loss as these, if all have one mean."""
        return chunk

    def extra_df(self, dependence: Dependence, effects: GroupEffects | None) -> float:
        """A marginal likelihood counts the variances, and a conditional one the effects."""
        if effects and effects.nodes:
            return dependence.unknowns
        return effects.random_edf if effects else 0.0
