"""A family that is given by its log density, with parameters θ of its own.

Between the steps of local scoring, θ maximises the likelihood at the current means. Beside
curves or random effects it maximises Cox and Reid's Σ (log p - h log w / 2) instead, with the
mean leverage for each row's h. The working weights w hold all of θ, so the scale is one.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
from scipy import special

from ssbf_stats._dependence.groups.effects import GroupEffects
from ssbf_stats._dependence.model import Dependence
from ssbf_stats._engine.loss import Goodness, Loss, Report, Solution
from ssbf_stats._engine.problem import Problem
from ssbf_stats._engine.row_evaluation import RowEvaluator
from ssbf_stats._input.reading.design import Chunk, Design
from ssbf_stats._input.reading.table import Table
from ssbf_stats._losses.estimated.errors import OwnErrors
from ssbf_stats._losses.estimated.search import (
    NUDGE,
    Derivatives,
    climb,
    differences,
    free_root,
    profile_covariance,
)
from ssbf_stats._losses.family import FamilyLoss
from ssbf_stats._losses.mixed.scoring import has_marginal_likelihood
from ssbf_stats._losses.scoring import Refined, RowSum, row_total
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._rows.layout import Layout
from ssbf_stats._rows.passes import Pass, WorkingFunction, WorkingRows, counted
from ssbf_stats._smoothing.noise import Noise
from ssbf_stats._typing import BoolArray, FloatArray, Record

_Self = TypeVar("_Self", bound="EstimatedLoss")

# A smaller move of θ, in squared standard errors, is the noise of its central differences.
_NOISE = 1e-9
# A dispersion whose logarithm falls this far below Pearson's first estimate is going to zero.
_COLLAPSE = 46.0
# The most that a step of θ is lengthened by, in anticipation of the mean's next one.
_ANTICIPATION = 0.5


@dataclass(frozen=True)
class EstimatedLoss(FamilyLoss):
    """The loss at the parameters `own`. Its `family` gives the link and the first step.

    Attributes
    ----------
    own : (k,)
        θ, as logarithms and logits. The first is that of the dispersion, if there is one.
    errors : OwnErrors or None
        Known once the fit is done.
    adjusted : bool
        Whether the likelihood of θ allowed for the fitted terms.
    floor : float
        The least log dispersion.
    start : RowEvaluator or None
        An earlier fit to start from, whose parameters `own` holds.
    """

    own: FloatArray = field(default_factory=lambda: np.zeros(1))
    errors: OwnErrors | None = None
    adjusted: bool = False
    floor: float = -np.inf
    has_intercept: bool = True
    start: RowEvaluator | None = None

    measures = (
        *("Deviance", "Deviance explained", "No. Iterations"),
        *("Log-Likelihood", "AIC", "BIC"),
    )
    # Whether the dispersion is reported as the scale, and not among `named`.
    has_scale: ClassVar[bool] = False

    # What each family gives, with `working`, `observed_weights` and `distribution`

    @abstractmethod
    def log_density(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Return that of one observation in each row."""

    @abstractmethod
    def unit_deviance(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Return twice what each row's `log_density` lacks of its maximum over the mean."""

    @property
    @abstractmethod
    def named(self) -> dict[str, float]:
        """The parameters as they are reported."""

    @property
    def bounds(self) -> tuple[FloatArray, FloatArray]:
        """The least and the greatest `own`."""
        return np.array([self.floor]), np.array([np.inf])

    def cross_information(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Return the covariances (k, n) of θ's scores with the linear predictor's."""
        return np.zeros((len(self.own), len(chunk)))

    def expected_weights(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Return the `working` weights, which some families have for less without residuals."""
        return self.working(chunk, mean).weights

    # The parameters

    @property
    def parameter_count(self) -> int:
        return len(self.own)

    @property
    def own_point(self) -> FloatArray:
        """The parameters as an unbounded vector."""
        return self.own

    def at_point(self: _Self, point: FloatArray) -> _Self:
        """Return the loss at this `own_point`, or at the nearest one within the bounds."""
        return replace(self, own=np.clip(point, *self.bounds))

    @property
    def on_bound(self) -> BoolArray:
        """Which parameters lie at an end of their range."""
        lower, upper = self.bounds
        return (self.own <= lower) | (self.own >= upper)

    def dispersion_level(self, scale: float) -> float:
        return float(np.exp(self.own[0]))

    def dispersions(self, chunk: Chunk) -> FloatArray:
        """Return each row's dispersion, which its weight divides."""
        return self.dispersion_level(1.0) / self.precisions(chunk)

    def own_scores(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Return the derivatives (k, n) of each row's `log_density` in θ."""
        pinned = replace(self, pinned=self.relative(chunk))

        def at(step: FloatArray) -> FloatArray:
            return replace(pinned, own=self.own + step).log_density(chunk, mean)

        steps = NUDGE * np.eye(len(self.own))
        return np.array([at(step) - at(-step) for step in steps]) / (2 * NUDGE)

    def own_sums(self, leverage: float, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Return the packed `Derivatives` of these rows' criterion for θ."""
        pinned = replace(self, pinned=self.relative(chunk))

        def criterion(point: FloatArray) -> float:
            loss = replace(pinned, own=point)
            each = loss.log_density(chunk, mean)
            if leverage:
                each = each - leverage * np.log(loss.expected_weights(chunk, mean)) / 2
            return float(counted(chunk, each).sum())

        with np.errstate(all="ignore"):
            return differences(criterion, self.own).packed()

    def derivatives(
        self, total: RowSum, leverage: float, point: FloatArray
    ) -> Derivatives:
        """Differentiate the criterion at a `point`, in one pass."""
        sums = total(partial(replace(self, own=point).own_sums, leverage))
        return Derivatives.unpacked(sums, len(point))

    def maximised(
        self: _Self, total: RowSum, leverage: float = 0.0, enough: float = 1.0
    ) -> tuple[_Self, Derivatives]:
        """Return the loss at the best θ for the means that `total` sums over."""
        derivatives = partial(self.derivatives, total, leverage)
        point, last = climb(derivatives, self.own, *self.bounds, enough)
        if point[0] <= self.floor:
            raise ValueError(
                f"The dispersion of the {self.name} family goes to zero: most responses "
                "are tied, or are fitted exactly. Remove terms or choose another family."
            )
        return replace(self, own=point, adjusted=leverage > 0), last

    def refined(self, total: RowSum, leverage: float, tolerance: float) -> Refined:
        if not len(self.own):
            return Refined(self, 0.0)
        best, last = self.maximised(total, leverage)
        move: FloatArray = best.own - self.own
        following: FloatArray = np.zeros(2)
        if self.is_coupled:
            move, following = best._joint_move(total, last.information, move)
        moved = abs(float(move @ last.information @ move))
        if moved < max(tolerance, _NOISE):
            return Refined(replace(best, own=self.own), 0.0)
        return Refined(best.at_point(self.own + move), moved, *following)

    def _joint_move(
        self, total: RowSum, information: FloatArray, move: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Lengthen θ's `move` at given means to what it is if the linear predictor follows.

        Alternation would take many steps for that. The predictor follows mostly by a shift
        and a stretch, so Newton's step is taken jointly with those two, which are returned.
        """
        sums = total(self._following_sums)
        gram, cross = sums[:2, :2], sums[3:]
        # At the solution the score of a stretch equals the penalty's curvature along it.
        gram[1, 1] += max(sums[2, 1], 0.0)
        response = np.linalg.pinv(gram, 1e-10, hermitian=True) @ cross.T
        root = free_root(information, ~self.on_bound)
        joint = profile_covariance(root, cross @ response)
        further = (joint - root @ root) @ information @ move
        move = move + further / max(np.abs(further).max() / _ANTICIPATION, 1.0)
        following = -response @ move
        # θ holds logarithms, so the stretch is one too. It is not trusted far.
        following /= max(abs(following[1]), 1.0)
        return move, following * special.exprel(following[1])

    def _following_sums(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Return X'WX, X'We and cX, (3 + k, 2), for the columns X of a shift and a stretch."""
        shift = np.full(len(chunk), float(self.has_intercept))
        columns = np.stack([shift, self.link(mean) - chunk.offset])
        weights, residual = self.working(chunk, mean)
        cross = self.cross_information(chunk, mean)
        rows = np.vstack([weights * columns, weights * residual, cross])
        return np.asarray(counted(chunk, rows) @ columns.T)

    # Fitting

    @property
    def fixed_scale(self) -> float:
        return 1.0

    def with_scale(self, rule: str | float | None) -> Loss:
        if rule is not None:
            raise ValueError(
                f"family={self.argument!r} estimates its own parameters. Leave out "
                "scale=; if the family may be wrong, use cov_type='HC2'."
            )
        return self

    def starting_rows(self, layout: Layout) -> WorkingFunction:
        if self.start is None:
            return FamilyLoss(self.family).starting_rows(layout)
        return super().starting_rows(layout)

    def starting_mean(self, chunk: Chunk, response_mean: float) -> FloatArray:
        assert self.start is not None
        return self.start.evaluate(chunk, self.start.layout.matrix(chunk)).mean

    def minimise(self, problem: Problem, first: Pass, report: Report) -> Solution:
        loss = replace(self, start=None, errors=None)
        loss = replace(loss, has_intercept=bool(problem.layout.constant.any()))
        resumes = problem.coarser and not has_marginal_likelihood(loss, problem)
        if self.start is None and not resumes:
            loss, first = loss.started(problem, first)
        solution = FamilyLoss.minimise(loss, problem, first, report)
        if problem.would_refine(solution.choice.smoothers):
            return solution
        found = solution.loss
        assert isinstance(found, EstimatedLoss)
        errors = found._errors(problem, solution)
        if solution.integrated:
            inside = np.outer(~found.on_bound, ~found.on_bound)
            errors = replace(errors, covariance=solution.integrated.own * inside)
        return replace(solution, loss=replace(found, errors=errors))

    def started(self: _Self, problem: Problem, first: Pass) -> tuple[_Self, Pass]:
        """Estimate θ at the quasi-likelihood's `first` step, and make a pass there."""
        point = rough_step(problem, first)
        loss = self.guessed(problem, point)
        return loss, loss.pass_at(problem, point) if loss is not self else first

    def guessed(self: _Self, problem: Problem, point: FloatArray) -> _Self:
        """Return the loss with θ for the means at `point`, or itself if they overflow."""
        total = row_total(FamilyLoss(self.family).evaluator(problem, point), problem)
        with np.errstate(all="ignore"):
            pearson = total(self._pearson)[0] / problem.layout.design.frequency_total
        if not 0 < pearson < np.inf:
            return self
        own = np.append(np.log(pearson), self.own[1:])
        return replace(self, own=own, floor=own[0] - _COLLAPSE).maximised(total)[0]

    def _pearson(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Return Pearson's statistic, in units of the dispersion at a first `own` of zero."""
        if not self.allows(mean):
            return np.array([np.inf])
        weights, residual = FamilyLoss(self.family).working(chunk, mean)
        unit = self.dispersion_level(1.0) / np.exp(self.own[0])
        return np.array([counted(chunk, weights) @ residual**2 / unit])

    def pass_at(self, problem: Problem, point: FloatArray) -> Pass:
        """Sum the working problem at these coefficients and effects."""
        at = self.evaluator(problem, point)
        return problem.sum_rows(
            partial(self.rows_at, at.coef, at.dependence, at.effects)
        )

    def _errors(self, problem: Problem, solution: Solution) -> OwnErrors:
        assert solution.reached is not None
        fitted, size = self.evaluator(problem, solution.reached), len(self.own)
        last = self.derivatives(row_total(fitted, problem), 0.0, self.own)
        root = free_root(last.information, ~self.on_bound)
        errors = OwnErrors(
            root @ root,
            np.zeros((problem.layout.starts[-1], size)),
            np.zeros((size, len(fitted.coef))),
            np.zeros((size, len(fitted.effects))),
        )
        if not (self.is_coupled and size):
            return errors
        system = problem.system(solution.choice)
        for k in range(size):
            summed = problem.sum_rows(partial(self._change_rows, fitted, k))
            whitened = problem.keep(solution.choice, summed).whitened
            errors.cross[:, k] = cross = whitened.sums.cross
            errors.coef[k] = problem.layout.to_raw(system.coefficients(cross))
            errors.effects[k] = whitened.effects(system.fed_back(cross))
        shared = problem.source.reduce(partial(self._shared, fitted, errors))
        return replace(errors, covariance=profile_covariance(root, shared))

    def _change_rows(
        self, fitted: RowEvaluator, k: int, chunk: Chunk, matrix: DesignMatrix
    ) -> WorkingRows:
        part = fitted.evaluate(chunk, matrix)
        cross = self.cross_information(chunk, part.mean)[k]
        return WorkingRows(part.weights, cross / part.weights)

    def _shared(
        self, fitted: RowEvaluator, errors: OwnErrors, table: Table
    ) -> FloatArray:
        total = np.zeros(errors.covariance.shape)
        for part in fitted.chunks(table):
            cross = self.cross_information(part.chunk, part.mean)
            total += counted(part.chunk, cross) @ errors.imitation(part).T
        return total

    # Measures

    def log_likelihood(self, chunk: Chunk, mean: FloatArray, scale: float) -> float:
        return float(counted(chunk, self.log_density(chunk, mean)).sum())

    def deviance(self, chunk: Chunk, mean: FloatArray) -> float:
        return float(counted(chunk, self.unit_deviance(chunk, mean)).sum())

    def deviance_residual(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        size = np.sqrt(np.maximum(self.unit_deviance(chunk, mean), 0.0))
        sign = self.working(chunk, mean).residual * self.link_derivatives(mean).first
        return np.copysign(size, sign)

    # Inference

    def has_observed_bread(self, smoothed: bool) -> bool:
        """The errors of a coupled θ are those of the expected information."""
        return not (smoothed or self.is_coupled)

    @property
    def added_covariance(self) -> FloatArray | None:
        if self.spread is not None and self.spread.added is not None:
            return self.spread.added
        return self.errors.added if self.errors and self.is_coupled else None

    def with_cross(self, carry: Callable[[FloatArray, FloatArray], FloatArray]) -> Loss:
        assert self.errors is not None
        cross = carry(self.errors.cross, self.errors.effects)
        return replace(self, errors=replace(self.errors, cross=cross))

    @property
    def has_estimated_noise(self) -> bool:
        return not self.has_counts

    def extra_df(self, dependence: Dependence, effects: GroupEffects | None) -> float:
        """A scale is not counted, as it is not in least squares."""
        return super().extra_df(dependence, effects) - self.has_scale + self.spread_df

    def freed_from(self, restricted: Loss) -> tuple[int, int] | None:
        return (0, 0) if type(restricted) is type(self) else None

    def excess_dispersion(
        self, design: Design, goodness: Goodness, robust: bool
    ) -> float | None:
        return None

    # Reporting

    @property
    def argument(self) -> str:
        return self.name.lower()

    def reported_scale(self, scale: float) -> float:
        return self.dispersion_level(scale) if self.has_scale else scale

    def parameter_table(
        self, covariance: FloatArray | None
    ) -> dict[str, tuple[float, float]]:
        """The errors are by the delta method, and NaN for a parameter on a bound."""
        assert self.errors is not None
        covariance = self.errors.covariance if covariance is None else covariance
        slopes = np.zeros((len(self.named), len(self.own)))
        for k, step in enumerate(1e-6 * np.eye(len(self.own))):
            up, down = (replace(self, own=self.own + s).named for s in (step, -step))
            slopes[:, k] = [(up[name] - down[name]) / 2e-6 for name in up]
        errors = np.sqrt(np.maximum((slopes @ covariance * slopes).sum(1), 0.0))
        errors[slopes[:, self.on_bound].any(1)] = np.nan
        pairs = zip(self.named.values(), errors.tolist(), strict=True)
        return dict(zip(self.named, pairs, strict=True))

    def notes(self, dependence: Dependence) -> Iterator[str]:
        yield from super().notes(dependence)
        if len(self.own):
            how = "adjusted profile" if self.adjusted else "maximum"
            yield f"{self.definition} The family's parameters are by {how} likelihood."

    @property
    @abstractmethod
    def definition(self) -> str:
        """Sentences for the summary that say what the parameters mean."""

    # Saving

    def state(self) -> Record:
        assert self.errors is not None
        return super().state() | {
            "own": self.own,
            "adjusted": self.adjusted,
            "has_intercept": self.has_intercept,
            "errors": {f.name: getattr(self.errors, f.name) for f in fields(OwnErrors)},
        }

    def restored(self, state: Record, layout: Layout) -> Loss:
        return super().restored(
            state | {"errors": OwnErrors(**state["errors"])}, layout
        )


def rough_step(problem: Problem, summed: Pass) -> FloatArray:
    """Solve a working problem whose noise is not known; return coefficients and effects."""
    problem = replace(problem, scale=None)
    return problem.solve(problem.choose(summed, Noise()))
