"""Local scoring: smooth backfitting of the working response, to convergence."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from ssbf_stats._dependence.model import Parameters
from ssbf_stats._engine.fit import column_edf
from ssbf_stats._engine.loss import Report, Solution
from ssbf_stats._engine.problem import Choice, Problem
from ssbf_stats._engine.row_evaluation import RowEvaluator
from ssbf_stats._input.reading.design import Chunk
from ssbf_stats._input.reading.table import Table
from ssbf_stats._losses.iterated import IteratedLoss
from ssbf_stats._losses.new_responses import LikelihoodLoss
from ssbf_stats._losses.separation import separated_terms, separation_warning
from ssbf_stats._losses.tallies import ResidualTally, WeightTally
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._rows.layout import Layout
from ssbf_stats._rows.passes import Pass, WorkingFunction, WorkingRows
from ssbf_stats._smoothing.noise import Noise
from ssbf_stats._typing import FloatArray
from ssbf_stats.exceptions import ConvergenceWarning

# The smoothing is chosen anew for at most so many steps, and while they are this long
# in squared standard errors. Then it stays put, so that scoring can settle.
_ADAPTIVE_STEPS, _ADAPTIVE_LENGTH = 10, 0.1
_HALVINGS = 25
# So many steps in a row that left the loss's range show that the solution lies outside.
_BLOCKED_STEPS = 6
# A coefficient that still moves the linear predictor by this much, this many steps
# after the fit has settled, is running off to infinity.
_DRIFT, _PATIENCE = 0.02, 15

# Sums a function of a chunk and its fitted means over all rows.
RowSum = Callable[[Callable[[Chunk, FloatArray], FloatArray]], FloatArray]


class OutOfRangeError(ValueError):
    """No part of the first step gives means that the loss allows."""


class Refined(NamedTuple):
    """A loss with new values of its own parameters, and their move in squared errors.

    The linear predictor follows them by a `shift` and a relative `stretch`.
    """

    loss: "ScoredLoss"
    moved: float
    shift: float = 0.0
    stretch: float = 0.0


@dataclass(frozen=True)
class ScoredLoss(IteratedLoss, LikelihoodLoss):
    """A likelihood that is minimised by local scoring."""

    measures: ClassVar[tuple[str, ...]] = (
        *("Deviance", "Deviance explained", "Pearson chi2", "No. Iterations"),
        *("Log-Likelihood", "AIC", "BIC", "Scale"),
    )
    # Whether errors in the family's own parameters go with errors in the mean.
    is_coupled: ClassVar[bool] = False

    @property
    def parameter_count(self) -> int:
        """How many parameters of its own the family has, which `refined` estimates."""
        return 0

    def tolerated(self, deviance: float, nobs: float) -> float:
        """Return what a step may raise the deviance to: a smoother does not minimise it."""
        return 1.2 * deviance + 1e-8

    @abstractmethod
    def starting_mean(self, chunk: Chunk, response_mean: float) -> FloatArray:
        """Return the means at which the first pass is made."""

    @property
    def has_counts(self) -> bool:
        """Whether the responses are counts, so that a mean of zero can fit them exactly."""
        return False

    @property
    def can_separate(self) -> bool:
        """Whether responses can lie on the edge of the means' range."""
        return self.has_counts

    @property
    def edges(self) -> list[float]:
        if self.levels:
            return [0.0, len(self.levels) - 1.0]
        if not self.can_separate:
            return []
        lowest, highest = self.mean(np.array([-1e15, 1e15]))
        reached = 0 <= lowest < 1e-9, self.has_trials and 0 <= 1 - highest < 1e-9
        return [edge for edge, found in zip((0.0, 1.0), reached, strict=True) if found]

    def with_weights(self, meaning: str, mean_weight: float) -> "ScoredLoss":
        """Return the same loss, knowing what the prior weights of its counts mean."""
        return self

    def refined(self, total: RowSum, leverage: float, tolerance: float) -> Refined:
        """Estimate the family's own parameters at the means that `total` sums over."""
        return Refined(self, 0.0)

    def starting_rows(self, layout: Layout) -> WorkingFunction:
        return partial(self._starting_rows, layout.design.response_mean)

    def _starting_rows(
        self, response_mean: float, chunk: Chunk, matrix: DesignMatrix
    ) -> WorkingRows:
        mean = self.starting_mean(chunk, response_mean)
        working = self.working(chunk, mean)
        tally = ResidualTally.of(chunk, working)
        if self.has_counts:
            tally = replace(tally, weights=WeightTally.of(chunk))
        response = self.link(mean) - chunk.offset + working.residual
        return WorkingRows(working.weights, response, tally)

    @property
    def own_point(self) -> FloatArray:
        """The family's own parameters, on scales such as the logarithmic."""
        return np.empty(0)

    def at_point(self, point: FloatArray) -> "ScoredLoss":
        """Return the loss at this `own_point`, or at the nearest one that it allows."""
        return self

    def scoring(self, problem: Problem, first: Pass) -> "Scoring":
        """Return the iteration at its start."""
        # That iteration builds on this module's.
        from ssbf_stats._losses.mixed import scoring as mixed

        if mixed.has_marginal_likelihood(self, problem):
            return mixed.MarginalScoring(self, problem, first)
        scoring = Scoring(self, problem, first)
        if problem.coarser:
            scoring.resume(problem.coarser)
        return scoring

    def rows_of(
        self, fitted: RowEvaluator, chunk: Chunk, matrix: DesignMatrix
    ) -> WorkingRows:
        """Act as the working function at a fit that has other columns than the `matrix`."""
        own = fitted.layout.matrix(chunk)
        return self.rows_at(fitted.coef, fitted.dependence, fitted.effects, chunk, own)

    def minimise(self, problem: Problem, first: Pass, report: Report) -> Solution:
        try:
            return self.scoring(problem, first).run(report)
        except (np.linalg.LinAlgError, OutOfRangeError) as error:
            if not (offset := problem.layout.design.formula.extras.get("offset")):
                raise
            is_log = np.isclose(self.link(np.array([0.5]))[0], np.log(0.5))
            raise ValueError(
                f"The offset {offset!r} takes the means out of range. It is added to the "
                "linear predictor as it stands: "
                + (
                    "for person-years and the like, pass exposure=."
                    if is_log
                    else "give it on the scale of the link."
                )
            ) from error


class Scoring:
    """The state of the iteration: a `point` of coefficients and effects, and its pass."""

    def __init__(self, loss: ScoredLoss, problem: Problem, first: Pass) -> None:
        layout, weights = problem.layout, first.tally.weights
        self.loss = (
            loss.with_weights(*weights.meaning(layout.design)) if weights else loss
        )
        self.problem, self.summed, self.width = problem, first, layout.starts[-1]
        intercept = float(loss.link(np.array([layout.design.response_mean]))[0])
        self.point = np.append(
            intercept * layout.constant, np.zeros(problem.dependence.size)
        )
        self.deviance, self.blocked = np.inf, 0
        # The dispersion of data that follow the family, if that is known.
        self.unit = weights.unit if weights and loss.scale_rule is None else None
        # In squared standard errors. Without curves, go as far as GLM software does.
        self.tolerance = (
            1e-6 if problem.components else 1e-9 if problem.dependence else 1e-13
        )

    def resume(self, fitted: RowEvaluator) -> None:
        """Take the first step from the means and the family's parameters on other grids."""
        assert isinstance(fitted.loss, ScoredLoss)
        loss = fitted.loss if self.loss.parameter_count else self.loss
        summed = self.problem.sum_rows(partial(loss.rows_of, fitted))
        if np.isfinite(summed.tally.deviance):
            self.loss, self.summed = loss, summed

    def run(self, report: Report) -> Solution:
        problem, width, maxiter = self.problem, self.width, self.problem.options.maxiter
        # Variance ratios are published, so they follow the fit for longer.
        patience = 3 if problem.dependence.unknowns else 1
        reaches = self._column_reaches()
        previous: FloatArray = np.zeros(width)
        adapting, damping, settled, moved, leverage, start = (
            True,
            1.0,
            0,
            0.0,
            0.0,
            None,
        )
        for iteration in range(1, maxiter + 1):
            if adapting:
                choice = self._choose(start)
                leverage = (
                    self._mean_leverage(choice) if self.loss.parameter_count else 0.0
                )
                start = choice.whitened.parameters if iteration > 1 else None
            else:
                choice = self._keep(choice)
            step = self._step(choice)
            length = max(self._length(choice, step), moved)
            # Rows with next to no information can still move when the rest has settled.
            # In a thin tail that dies away; under separation it never does.
            moving = self.loss.has_counts & (np.abs(step[:width]) * reaches > _DRIFT)
            settled += iteration > 1 and length < self.tolerance
            converged = bool(settled) and not moving.any()
            last = iteration == maxiter and iteration > 1
            if (
                converged
                or last
                or settled > _PATIENCE
                or self.blocked >= _BLOCKED_STEPS
            ):
                break
            pull = choice.whitened.sums.gram @ previous
            if not adapting and step[:width] @ pull < -0.5 * previous @ pull:
                damping /= 2  # The steps swing back and forth.
            adapting &= iteration < patience * _ADAPTIVE_STEPS and (
                length > _ADAPTIVE_LENGTH**patience or iteration == 1
            )
            previous = step[:width]
            if not self._advance(damping * step):
                if iteration == 1:
                    raise OutOfRangeError(self.loss.range_advice)
                self.blocked = _BLOCKED_STEPS
                break
            moved = self._refine(choice, leverage)
            report(f"scoring step {iteration}: deviance {self.deviance:.8g}")
        drifting = np.flatnonzero(moving & (length < 1e-3)).tolist()
        failure = None if converged else self._failure(iteration, drifting)
        # However few rows are separated, the last step still moves each of them.
        farthest = np.abs(step[:width]) * reaches * np.sqrt(self.summed.sums.nobs)
        if failure or farthest.max() > _DRIFT:
            failure = self._separation() or failure
        return Solution(
            self.loss,
            self.summed,
            choice,
            np.zeros(width),
            self.point,
            iteration,
            failure,
        )

    def _choose(self, start: Parameters | None) -> Choice:
        return self.problem.choose(self.summed, self._noise(), start)

    def _keep(self, choice: Choice) -> Choice:
        return self.problem.keep(choice, self.summed)

    def _step(self, choice: Choice) -> FloatArray:
        return self.problem.solve(choice) - self.point

    def _noise(self) -> Noise:
        """Say what is known of σ²: a given scale, nothing, or that of counts."""
        loss, tally, sums = self.loss, self.summed.tally, self.summed.sums
        if not loss.has_counts or isinstance(loss.scale_rule, float):
            has_zeros = loss.can_separate and bool(loss.fixed_scale)
            return Noise(loss.fixed_scale, of_counts=has_zeros)
        if not self.problem.options.is_automatic:
            return Noise(self.unit or tally.dispersion, of_counts=True)
        ratio = sums.nobs * tally.dispersion / max(tally.pearson, 1e-300)
        return Noise(self.unit, ratio, of_counts=True)

    def _length(self, choice: Choice, step: FloatArray) -> float:
        """Return the step's squared length in standard errors; effects count per level."""
        sums, products = choice.whitened.sums, choice.whitened.products
        coef, effects = np.split(step, [self.width])
        length = float(coef @ sums.gram @ coef)
        if products and len(effects):
            length += products.quadratic(np.append(coef, 0.0), effects) / len(effects)
        return length / (
            self.unit or sums.rss(self.point[: self.width] + coef) / sums.nobs
        )

    def _pass_at(self, point: FloatArray) -> Pass:
        at = self.loss.evaluator(self.problem, point)
        return self.problem.sum_rows(
            partial(self.loss.rows_at, at.coef, at.dependence, at.effects)
        )

    def _advance(self, step: FloatArray) -> bool:
        """Take the step, halving it while it overshoots or leaves the loss's range."""
        left_range = False
        most = self.loss.tolerated(self.deviance, self.summed.sums.nobs)
        for halvings in range(_HALVINGS):
            point = self.point + step / 2**halvings
            summed = self._pass_at(point)
            if not np.isfinite(deviance := summed.tally.deviance):
                left_range = True
            elif deviance <= most or halvings > 5:
                self.point, self.summed, self.deviance = point, summed, deviance
                self.blocked = self.blocked + 1 if left_range else 0
                return True
        return False

    def _refine(self, choice: Choice, leverage: float) -> float:
        """Update the family's own parameters, and return their move in squared errors."""
        problem, point = self.problem, self.point
        if self.loss.is_coupled:
            # What the last step left undone would pass for an error in those parameters.
            point = problem.solve(problem.keep(choice, self.summed))
        total = row_total(self.loss.evaluator(problem, point), problem)
        self.loss, moved, shift, stretch = self.loss.refined(
            total, leverage, self.tolerance
        )
        if moved >= self.tolerance:
            self.point = self.point * (1 + stretch)
            self.point[: self.width] += shift * problem.layout.constant
            self.summed = self._pass_at(self.point)
            self.deviance = self.summed.tally.deviance
        return moved

    def _mean_leverage(self, choice: Choice) -> float:
        """Return what the family's parameters allow for: nothing, in a plain likelihood."""
        problem, sums = self.problem, choice.whitened.sums
        if not (problem.components or problem.dependence.has_random):
            return 0.0
        system = problem.system(choice)
        edf = column_edf(system.map(), sums.gram, bool(problem.components)).sum()
        if effects := problem.group_effects(
            choice, system, system.fed_back(sums.cross)
        ):
            edf += sums.absorbed + effects.random_edf
        return float(np.clip(edf / sums.nobs, 0.0, 0.9))

    def _column_reaches(self) -> FloatArray:
        """Return roughly how far a unit of each coefficient moves the linear predictor."""
        sums = self.summed.sums
        squares = sums.gram.diagonal().copy()
        for component in self.problem.components:
            total = sums.block(component.columns).sum()
            squares[component.columns] = total * (component.counts > 0.5)
        return np.sqrt(squares / sums.gram[0, 0])

    def _separation(self) -> Warning | None:
        if not self.loss.can_separate:
            return None
        fitted = self.loss.evaluator(self.problem, self.point)
        names = separated_terms(self.problem, fitted)
        return separation_warning(names) if names else None

    def _failure(self, iterations: int, drifting: list[int]) -> Warning:
        if self.blocked >= _BLOCKED_STEPS:
            return ConvergenceWarning(
                "Local scoring did not converge, and returns its last valid step. "
                + self.loss.range_advice
            )
        # The data decide for the parameters, unless they run off with fixed effects. A
        # kernel can also run off in one window, which only its drift shows.
        layout = self.problem.layout
        first = 0 if self.problem.dependence.has_fixed else layout.starts[0]
        if culprits := [layout.owner(k) for k in drifting if k >= first]:
            return separation_warning(list(dict.fromkeys(culprits)))
        return ConvergenceWarning(
            f"Local scoring did not converge in {iterations} steps. Raise "
            "maxiter, give larger bandwidths, or simplify the model."
        )


def row_total(evaluator: RowEvaluator, problem: Problem) -> RowSum:
    """Return what sums a task over all rows, at the means of the `evaluator`."""
    reduce = problem.source.reduce
    return lambda task: np.asarray(reduce(partial(row_sum, evaluator, task)))


def row_sum(
    evaluator: RowEvaluator,
    task: Callable[[Chunk, FloatArray], FloatArray],
    table: Table,
) -> FloatArray | float:
    """Sum a `task` of each chunk and its fitted means over a table."""
    return sum((task(part.chunk, part.mean) for part in evaluator.chunks(table)), 0.0)
