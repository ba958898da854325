"""Local scoring: smooth backfitting of the working response, to convergence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssbf_stats._engine.bandwidths import select_smoothers
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._engine.options import Options
from ssbf_stats._engine.passes import ScoringPass, scoring_pass
from ssbf_stats._engine.solver import System
from ssbf_stats._engine.sums import Sums
from ssbf_stats._input.sources import Source
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.protocol import Smoother
from ssbf_stats._typing import FloatArray

# After so many steps bandwidths stay put, so that scoring can settle.
_ADAPTIVE_STEPS = 8
_HALVINGS = 25
_DRIFT = 0.02
_PATIENCE = 15


@dataclass(frozen=True)
class Solution:
    """The last working problem. `drifting` lists columns that run off to infinity."""

    sums: Sums
    components: list[Component]
    smoothers: Sequence[Smoother]
    iterations: int = 0
    converged: bool = True
    drifting: Sequence[int] = ()


def system_of(layout: Layout, sums: Sums, components, smoothers) -> System:
    operators = [
        s.operators(sums.own(c.columns))
        for s, c in zip(smoothers, components, strict=True)
    ]
    return System(sums.gram, components, operators, layout.constant)


def local_scoring(
    layout: Layout,
    source: Source,
    loss: Loss,
    sums: Sums,
    plain: list[Component],
    options: Options,
    report: Callable[[str], None],
) -> Solution:
    scale = loss.fixed_scale
    # In squared standard errors. Without curves, go as far as GLM software does.
    tolerance = 1e-6 if plain else 1e-13
    components, adapting, settled = plain, True, 0
    sizes = _column_sizes(sums, plain)
    coef = (
        float(loss.link(np.array([layout.design.response_mean]))[0]) * layout.constant
    )
    deviance, damping, previous = np.inf, 1.0, np.zeros(len(coef))
    for iteration in range(1, options.maxiter + 1):
        if adapting:
            dispersion = None
            if scale is not None:
                components = _informed(plain, sums)
                dispersion = loss.dispersion(sums.rss(coef), deviance, sums.nobs)
            smoothers = select_smoothers(
                sums, components, options.requests, options.estimator, dispersion
            )
        elif scale is not None:
            informed = _informed(components, sums)
            wider = [
                replace(s, curve=c) for s, c in zip(smoothers, informed, strict=True)
            ]
            if any(
                (a.windows > 1.25 * b.windows).any()
                for a, b in zip(wider, smoothers, strict=True)
            ):
                components, smoothers = informed, wider
        step = (
            system_of(layout, sums, components, smoothers).coefficients(sums.cross)
            - coef
        )
        size = float(step @ sums.gram @ step) / (
            scale or sums.rss(coef + step) / sums.nobs
        )
        # Rows with next to no information can still move when the rest has settled.
        # In a thin tail that dies away; under separation it never does.
        moving = (scale is not None) & (np.abs(step) * sizes > _DRIFT)
        settled += iteration > 1 and size < tolerance
        converged = bool(settled) and not moving.any()
        if converged or settled > _PATIENCE:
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
        coef, reached = _advance(layout, source, loss, coef, damping * step, deviance)
        sums, deviance = reached.sums, reached.deviance
        report(f"scoring step {iteration}: deviance {deviance:.8g}")
    drifting = np.flatnonzero(moving & (size < 1e-3)).tolist()
    return Solution(sums, components, smoothers, iteration, converged, drifting)


def _column_sizes(sums: Sums, components: list[Component]) -> FloatArray:
    """Roughly how far a unit of each coefficient moves the linear predictor."""
    squares = np.diag(sums.gram).copy()
    sizes = np.sqrt(squares / squares[0])
    for c in components:
        sizes[c.columns] = np.sqrt(sums.own(c.columns).sum() / squares[0]) * (
            c.counts > 0.5
        )
    return sizes


def _informed(components: list[Component], sums: Sums) -> list[Component]:
    """A window of zeros alone would send the curve to minus infinity: widen it."""
    return [
        c.with_information(sums.own(c.columns).sum(1)) if c.has_response_units else c
        for c in components
    ]


def _advance(
    layout: Layout,
    source: Source,
    loss: Loss,
    coef: FloatArray,
    step: FloatArray,
    deviance: float,
) -> tuple[FloatArray, ScoringPass]:
    """Take the step, halving it while it overshoots or leaves the family's range."""
    for halvings in range(_HALVINGS):
        trial = coef + step / 2**halvings
        at = scoring_pass(layout, source, loss, trial)
        # A smoother does not minimise the deviance, so a small rise is no fault.
        if np.isfinite(at.deviance) and (
            at.deviance <= 1.2 * deviance + 1e-8 or halvings > 5
        ):
            return trial, at
    named = dict(loss.description)
    raise ValueError(
        f"The {named['Link']} link gives means outside the range of the "
        f"{named['Family']} family. Use a link that cannot, such as Log or Logit."
    )
