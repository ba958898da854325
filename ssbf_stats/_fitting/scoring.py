"""Local scoring: smooth backfitting of the working response, to convergence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod.families import Binomial

from ssbf_stats._core.bandwidths import select_bandwidths
from ssbf_stats._core.blocks import Block
from ssbf_stats._core.solver import System
from ssbf_stats._core.sums import Sums
from ssbf_stats._fitting import families
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._fitting.options import Options
from ssbf_stats._fitting.passes import scoring_pass
from ssbf_stats._input.sources import Source
from ssbf_stats._typing import Array

# After so many steps bandwidths stay put, so that scoring can settle.
_ADAPTIVE_STEPS = 8
_HALVINGS = 25
_DRIFT = 0.02
_PATIENCE = 15


@dataclass(frozen=True)
class Scored:
    """The last working problem. `drifting` lists columns that run off to infinity."""

    sums: Sums
    blocks: list[Block]
    bandwidths: list[float]
    iterations: int
    converged: bool
    drifting: list[int]


def local_scoring(
    layout: Layout,
    source: Source,
    family: Any,
    sums: Sums,
    plain_blocks: list[Block],
    options: Options,
    report: Callable[[str], None],
) -> Scored:
    scale = families.known_scale(family)
    # In squared standard errors. Without curves, go as far as GLM software does.
    tolerance = 1e-6 if plain_blocks else 1e-13
    blocks, adapting, settled = plain_blocks, True, 0
    sizes = _column_sizes(sums, plain_blocks)
    coef = (
        float(family.predict(np.array([layout.design.response_mean]))[0])
        * layout.constant
    )
    deviance, damping, previous = np.inf, 1.0, np.zeros(len(coef))
    for iteration in range(1, options.maxiter + 1):
        if adapting:
            dispersion = None
            if scale is not None:
                blocks = _informed(layout, plain_blocks, sums)
                dispersion = _dispersion(family, sums.rss(coef), deviance, sums.nobs)
            bandwidths = select_bandwidths(
                sums, blocks, options.requests, options.smoothing, dispersion
            )
        elif scale is not None:
            informed = _informed(layout, blocks, sums)
            blocks = informed if _starving(blocks, informed, bandwidths) else blocks
        system = System(
            sums.gram, blocks, bandwidths, options.smoothing.operators, layout.constant
        )
        step = system.coefficients(sums.cross) - coef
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
        coef, sums, deviance = _advance(
            layout, source, family, coef, damping * step, deviance
        )
        report(f"scoring step {iteration}: deviance {deviance:.8g}")
    drifting = np.flatnonzero(moving & (size < 1e-3)).tolist()
    return Scored(sums, blocks, bandwidths, iteration, converged, drifting)


def _dispersion(family: Any, pearson: float, deviance: float, nobs: int) -> float:
    """For choosing bandwidths, lest overdispersion be taken for a wiggly curve."""
    # One surprising binary response can make Pearson's statistic huge.
    binomial = isinstance(family, Binomial)
    return max(1.0, (min(pearson, deviance) if binomial else pearson) / nobs)


def _starving(
    blocks: list[Block], informed: list[Block], bandwidths: list[float]
) -> bool:
    """Whether some window has lost much of its information since it was fixed."""
    return any(
        (new.windows(h) > 1.25 * old.windows(h)).any()
        for old, new, h in zip(blocks, informed, bandwidths, strict=True)
    )


def _column_sizes(sums: Sums, blocks: list[Block]) -> Array:
    """Roughly how far a unit of each coefficient moves the linear predictor."""
    squares = np.diag(sums.gram).copy()
    sizes = np.sqrt(squares / squares[0])
    for block in blocks:
        own = sums.gram[block.columns, block.columns]
        sizes[block.columns] = np.sqrt(own.sum() / squares[0]) * (block.rows > 0.5)
    return sizes


def _informed(layout: Layout, blocks: list[Block], sums: Sums) -> list[Block]:
    """A window of zeros alone would send the curve to minus infinity: widen it."""
    return [
        block
        if layout.smooths[curve.term].by and curve.level is None
        else block.with_information(sums.gram[block.columns, block.columns].sum(1))
        for curve, block in zip(layout.curves, blocks, strict=True)
    ]


def _advance(
    layout: Layout,
    source: Source,
    family: Any,
    coef: Array,
    step: Array,
    deviance: float,
) -> tuple[Array, Sums, float]:
    """Take the step, halving it while it overshoots or leaves the family's range."""
    for halvings in range(_HALVINGS):
        trial = coef + step / 2**halvings
        sums, reached = scoring_pass(layout, source, family, trial)
        # A smoother does not minimise the deviance, so a small rise is no fault.
        if np.isfinite(reached) and (reached <= 1.2 * deviance + 1e-8 or halvings > 5):
            return trial, sums, reached
    raise ValueError(
        f"The {type(family.link).__name__} link gives means outside the range of the "
        f"{type(family).__name__} family. Use a link that cannot, such as Log or Logit."
    )
