"""Local scoring on the marginal likelihood.

The working model is the linear mixed one at the integral's weights, with the response that
gives it the marginal likelihood's scores. Its smoothing, equations and covariance are those
of any other fit. After each of its steps, a `Search` moves the variances.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssbf_stats._dependence.model import Parameters
from ssbf_stats._dependence.optimiser import FLAT, covariance_root
from ssbf_stats._dependence.reml import Criterion, Reml
from ssbf_stats._dependence.uncertainty import (
    Curvature,
    Uncertainty,
    expected_uncertainty,
)
from ssbf_stats._engine.loss import Integrated, Report, Solution, Working
from ssbf_stats._engine.problem import Choice, Problem
from ssbf_stats._linalg.reduction import Reduction
from ssbf_stats._losses.mixed.integration import OutsideRangeError
from ssbf_stats._losses.mixed.likelihood import MarginalLikelihood, State
from ssbf_stats._losses.mixed.search import Search
from ssbf_stats._losses.scoring import ScoredLoss, Scoring
from ssbf_stats._losses.tallies import ResidualTally
from ssbf_stats._rows.held import HeldRows, looked_up
from ssbf_stats._rows.passes import Pass
from ssbf_stats._typing import FloatArray

# The numbers of nodes that are tried in turn. Large levels need few.
_RULES = (5, 11, 25, 51)


def has_marginal_likelihood(loss: ScoredLoss, problem: Problem) -> bool:
    """Tell whether there are random effects, and a likelihood to integrate them out of."""
    is_quasi = loss.has_counts and loss.fixed_scale != 1
    dependence = problem.dependence
    return dependence.has_random and not (dependence.order or is_quasi)


class MarginalScoring(Scoring):
    """Its first step is that of the working model's own restricted likelihood."""

    def __init__(self, loss: ScoredLoss, problem: Problem, first: Pass) -> None:
        held = HeldRows.of(problem.layout, problem.source)
        super().__init__(loss, replace(problem, source=held.source), first)
        self.likelihood = MarginalLikelihood(held, problem.dependence.without_time)
        self.tolerance = max(self.tolerance, 1e-7)
        self.state: State | None = None
        self._criterion: Criterion | None = None
        self._check_binary(held)

    def _check_binary(self, held: HeldRows) -> None:
        """One trial says nothing of its own variance, though the working model thinks so."""
        rows = held.rows
        trials = 1 if rows.trials is None else rows.trials
        if not (self.loss.has_trials and np.isin(rows.response * trials, (0, 1)).all()):
            return
        for grouping in self.problem.dependence.groupings:
            is_single = grouping.size >= held.layout.design.frequency_total
            if grouping.random and is_single and np.all(trials == 1):
                raise ValueError(
                    f"The variance of {grouping.term} cannot be estimated: each of its "
                    "levels has a single zero or one. Remove it."
                )

    def _parameters(self) -> Parameters:
        assert self.state is not None
        return self.problem.dependence.independence._replace(root=self.state.root)

    def _choose(self, start: Parameters | None) -> Choice:
        self._criterion = None
        if self.state is not None:
            return self.problem.choose(
                self.summed, self._noise(), self._parameters(), held=True
            )
        choice = self.problem.choose(self.summed, self._noise())
        reml, parameters = self.problem.reml(self.summed), choice.whitened.parameters
        lines = reml.lines()
        expected_uncertainty(
            reml, lines, parameters, 1.0
        )  # It refuses what is not identified.
        root = reml.coordinates.parameters(reml.coordinates.point(parameters)).root
        scale = self.loss.fixed_scale or lines.evaluate(parameters).scale
        nodes = _RULES[0] if self.likelihood.integrator.is_scalar else 1
        self.state = State(self.loss, self.point, root, scale, nodes)
        return choice

    def _keep(self, choice: Choice) -> Choice:
        return self.problem.keep(choice, self.summed, self._parameters())

    def _pass_at(self, point: FloatArray) -> Pass:
        assert self.state is not None
        state, likelihood = self.state._replace(point=point), self.likelihood
        try:
            integral = likelihood.at(state)
        except OutsideRangeError:
            if state.nodes == 1:
                return replace(self.summed, tally=ResidualTally(np.inf))
            # The link has a pole, beyond which there is nothing to integrate.
            self.state = self.state._replace(nodes=1)
            return self._pass_at(point)
        response = likelihood.linear(point) + likelihood.working_residual(
            state, integral
        )
        working = Working(integral.weights, integral.scores / integral.weights)
        tally = ResidualTally.of(likelihood.held.rows, working, abs(integral.deviance))
        summed = self.problem.sum_rows(looked_up(integral.weights, response))
        return replace(summed, tally=tally)

    def _search(self, choice: Choice) -> tuple[Search, Reml]:
        """Set it up at the present point."""
        assert self.state is not None
        problem, whitened = self.problem, choice.whitened
        sums, scale = whitened.sums, self.state.scale
        bases = [
            np.column_stack([c.free, self.point[c.columns]]) for c in problem.components
        ]
        reduction = Reduction(problem.layout.starts[0], bases)
        gram = reduction.gram(sums.gram)
        size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(gram / size / size[:, None])
        kept = values > 1e-10 * values[-1]
        axes = vectors[:, kept] * np.sqrt(scale / values[kept]) / size[:, None]
        basis = reduction.expand(axes)
        reml = problem.reml(self.summed)
        search = Search(
            self.likelihood,
            self.state._replace(point=self.point),
            reml.coordinates,
            np.vstack([basis, self._fixed_effects_along(choice, basis)]),
            np.zeros(basis.shape[1]),
            self._complexity(reml, choice),
        )
        return search, reml

    def _fixed_effects_along(self, choice: Choice, basis: FloatArray) -> FloatArray:
        """Return how they follow each direction (L, m), still averaging zero."""
        whitened, dependence = choice.whitened, self.problem.dependence
        if not dependence.has_fixed:
            return np.zeros((dependence.size, basis.shape[1]))
        assert whitened.products is not None
        constant = self.problem.layout.constant
        totals = whitened.sums.gram @ constant
        centred = basis - np.outer(constant, totals @ basis / (totals @ constant))
        follow = whitened.solver.solve(whitened.products.coupling[:, :-1] @ centred)
        return -follow * self.likelihood.is_fixed[:, None]

    def _complexity(self, reml: Reml, choice: Choice) -> Callable[[FloatArray], float]:
        """Return what the curves' penalised parts add to the working model's complexity."""
        if not self.problem.components:
            return lambda theta: 0.0
        if self._criterion is None:
            self._criterion = reml.criterion(choice.whitened)
        whole = self._criterion
        return lambda theta: whole.of_curves(reml.coordinates.parameters(theta))

    def _refine(self, choice: Choice, leverage: float) -> float:
        search, _ = self._search(choice)
        start = search.start(search.coordinates.point(self._parameters(), exact=True))
        found, moved = search.minimum(
            start, self.tolerance / 10, bool(self.problem.components)
        )
        state = found.state
        if state.nodes > 1 and moved > 0.01:
            # More nodes reach further, perhaps out of the link's range.
            with suppress(OutsideRangeError):
                state = self.likelihood.with_enough_nodes(state, _RULES)
        self.state, self.loss, self.point = state, state.loss, state.point
        self.summed = self._pass_at(self.point)
        self.deviance = self.summed.tally.deviance
        return moved + (state.nodes != found.state.nodes)

    def _step(self, choice: Choice) -> FloatArray:
        """The random effects are no unknowns of the marginal likelihood, after the start."""
        step = super()._step(choice)
        if np.isfinite(self.deviance):
            step[self.width :] *= self.likelihood.is_fixed
        return step

    def run(self, report: Report) -> Solution:
        solution = super().run(report)
        choice = solution.choice
        if self.problem.would_refine(choice.smoothers):
            return solution
        search, reml = self._search(choice)
        theta = search.coordinates.point(choice.whitened.parameters, exact=True)
        found = search.evaluate(search.start(theta), search.state)
        state, hessian = found.state, search.hessian(found, exact=True)
        criterion = reml.criterion(choice.whitened)
        uncertainty = _uncertainty(search, reml, criterion, theta, hessian, choice)
        covariance = 2 * search.inverse(hessian)
        root = np.linalg.cholesky(covariance[search.variances, search.variances])
        llf = self.likelihood.log_likelihood(state, self.likelihood.at(state))
        own = slice(
            search.variances.stop, search.variances.stop + self.loss.parameter_count
        )
        return replace(
            solution,
            choice=replace(
                choice, inverse_df=criterion.inverse_df(np.append(theta, 0.0), root)
            ),
            reached=state.point,
            integrated=Integrated(
                llf, state.scale, state.nodes, uncertainty, covariance[own, own]
            ),
        )


def _uncertainty(
    search: Search,
    reml: Reml,
    criterion: Criterion,
    theta: FloatArray,
    hessian: FloatArray,
    choice: Choice,
) -> Uncertainty:
    """Replace the working model's information by the marginal likelihood's `hessian`."""
    state, count = search.state, search.variances.start
    width = len(choice.whitened.sums.gram)
    found = expected_uncertainty(
        reml, criterion, choice.whitened.parameters, state.scale
    )
    covariance, basis = 2 * search.inverse(hessian), search.basis[:width]
    curvature = Curvature(
        basis / np.sqrt(state.scale),
        covariance[:count, :count],
        hessian[:count, :count] / 2,
    )
    profile = 2 * np.linalg.inv(covariance[count:, count:])
    if (
        search.coordinates.singular(theta)
        or np.linalg.eigvalsh(profile)[0] < 1.01 * FLAT
    ):
        return replace(found, curvature=curvature)
    moves = (covariance[:, count:] @ profile / 2 @ covariance_root(profile)).T
    position, slopes = search.start(theta), []
    for move in moves:
        length = 1e-4 / np.linalg.norm(move[count:])
        up, down = (
            search.state_at(position + h * move, state) for h in (length, -length)
        )
        change = up.scale * up.root @ up.root.T - down.scale * down.root @ down.root.T
        slopes.append(
            (change / (2 * length), np.log(up.scale / down.scale) / (2 * length))
        )
    covariances, scales = map(np.array, zip(*slopes, strict=True))
    is_random = reml.rows.dependence.is_random
    shifts = moves[:, :count] @ basis.T
    return Uncertainty(
        covariances * is_random, scales, shifts, found.parametric, curvature
    )
