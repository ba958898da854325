"""Local scoring: smooth backfitting of the working response, to convergence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ssbf_stats._engine.dispersion import Noise, allowed_noise
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._engine.options import Options
from ssbf_stats._engine.passes import Pass, later_pass
from ssbf_stats._engine.selection import Selection
from ssbf_stats._engine.solver import System
from ssbf_stats._engine.sums import Sums
from ssbf_stats._input.sources import Source
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.protocol import Smoother
from ssbf_stats._typing import FloatArray

# After so many steps the smoothing stays put, so that scoring can settle.
_ADAPTIVE_STEPS = 10
_HALVINGS = 25
# So many steps in a row that left the loss's range show that the solution lies outside.
_BLOCKED_STEPS = 6
# A coefficient that still moves the linear predictor by this much, this many steps
# after the fit has settled, is running off to infinity.
_DRIFT, _PATIENCE = 0.02, 15


@dataclass(frozen=True)
class Solution:
    """The last working problem and its smoothers.

    Attributes
    ----------
    origin : (P,)
        What was taken out of the response before summing.
    noise : float or None
        The scale that the smoothing allowed for, if not the residuals' own.
    last_valid : (P,) or None
        The coefficients at which `sums` were taken, if scoring was needed.
    drifting : list of int
        Columns that run off to infinity.
    blocked : bool
        Whether scoring stopped at the edge of the loss's range.
    """

    sums: Sums
    smoothers: Sequence[Smoother]
    origin: FloatArray
    noise: float | None = None
    last_valid: FloatArray | None = None
    iterations: int = 0
    converged: bool = True
    drifting: list[int] = field(default_factory=list)
    blocked: bool = False


@dataclass(frozen=True)
class Problem:
    """A model on its grids, with its rows."""

    layout: Layout
    source: Source
    loss: Loss
    components: list[Component]
    options: Options

    def system(self, sums: Sums, smoothers: Sequence[Smoother]) -> System:
        """The backfitting equations for these sums."""
        pairs = zip(smoothers, self.components, strict=True)
        operators = [own.operators(sums.own(c.columns)) for own, c in pairs]
        return System(sums.gram, self.components, operators, self.layout.constant)

    def at(self, coef: FloatArray) -> Pass:
        """A pass over the rows at these coefficients."""
        return later_pass(self.layout, self.source, self.loss, coef)


def local_scoring(
    problem: Problem, first: Pass, report: Callable[[str], None]
) -> Solution:
    """Iterate from the `first` pass, choosing the smoothing anew in the early steps."""
    layout, loss, components = problem.layout, problem.loss, problem.components
    assert first.occupancy is not None
    meaning = first.occupancy.meaning
    unit = meaning.unit if meaning else None
    # In squared standard errors. Without curves, go as far as GLM software does.
    tolerance = 1e-6 if components else 1e-13
    sizes = _column_sizes(first.sums, components)
    coef = (
        float(loss.link(np.array([layout.design.response_mean]))[0]) * layout.constant
    )
    current, deviance, previous = first, np.inf, np.zeros(len(coef))
    adapting, damping, settled, blocked = True, 1.0, 0, 0
    for iteration in range(1, problem.options.maxiter + 1):
        sums = current.sums
        if adapting:
            noise = _noise(problem, current, coef, unit) if meaning else None
            selection = Selection(
                sums, components, problem.options, *(noise or (None,))
            )
            smoothers = selection.smoothers()
        step = problem.system(sums, smoothers).coefficients(sums.cross) - coef
        scale = unit or sums.rss(coef + step) / sums.nobs
        size = float(step @ sums.gram @ step) / scale
        # Rows with next to no information can still move when the rest has settled.
        # In a thin tail that dies away; under separation it never does.
        moving = loss.has_counts & (np.abs(step) * sizes > _DRIFT)
        settled += iteration > 1 and size < tolerance
        converged = bool(settled) and not moving.any()
        last = iteration == problem.options.maxiter and iteration > 1
        if converged or last or settled > _PATIENCE or blocked >= _BLOCKED_STEPS:
            break
        if (
            not adapting
            and step @ sums.gram @ previous < -0.5 * previous @ sums.gram @ previous
        ):
            damping /= 2  # The steps swing back and forth.
        adapting = (
            adapting and iteration < _ADAPTIVE_STEPS and (size > 0.1 or iteration == 1)
        )
        previous = step
        if not (advanced := _advance(problem, coef, damping * step, deviance)):
            if iteration == 1:
                raise ValueError(loss.range_advice)
            blocked = _BLOCKED_STEPS
            break
        coef, current, deviance = (
            advanced.coef,
            advanced.reached,
            advanced.reached.deviance,
        )
        blocked = blocked + 1 if advanced.left_range else 0
        report(f"scoring step {iteration}: deviance {deviance:.8g}")
    return Solution(
        sums,
        smoothers,
        np.zeros(len(coef)),
        noise.scale if noise else None,
        coef,
        iteration,
        converged,
        np.flatnonzero(moving & (size < 1e-3)).tolist(),
        blocked >= _BLOCKED_STEPS and not converged,
    )


def _noise(
    problem: Problem, current: Pass, coef: FloatArray, unit: float | None
) -> Noise:
    sums = current.sums
    if not any(isinstance(request, str) for request in problem.options.requests):
        return Noise(unit or current.residuals.dispersion)
    if current.occupancy is not None:
        # The starting means follow the responses, so begin on the smooth side.
        return Noise(max(unit or 0.0, sums.rss(coef) / sums.nobs))
    return allowed_noise(sums, problem.components, unit, current.residuals)


def _column_sizes(sums: Sums, components: list[Component]) -> FloatArray:
    """Roughly how far a unit of each coefficient moves the linear predictor."""
    squares = np.diag(sums.gram)
    sizes = np.sqrt(squares / squares[0])
    for component in components:
        total = sums.own(component.columns).sum()
        sizes[component.columns] = np.sqrt(total / squares[0]) * (
            component.counts > 0.5
        )
    return sizes


@dataclass(frozen=True)
class _Step:
    coef: FloatArray
    reached: Pass
    left_range: bool


def _advance(
    problem: Problem, coef: FloatArray, step: FloatArray, deviance: float
) -> _Step | None:
    """Take the step, halving it while it overshoots or leaves the loss's range."""
    left_range = False
    for halvings in range(_HALVINGS):
        trial = coef + step / 2**halvings
        reached = problem.at(trial)
        if not np.isfinite(reached.deviance):
            left_range = True
        # A smoother does not minimise the deviance, so a small rise is no fault.
        elif reached.deviance <= 1.2 * deviance + 1e-8 or halvings > 5:
            return _Step(trial, reached, left_range)
    return None
