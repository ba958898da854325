"""A fitted model, and the steps that lead to it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssbf_stats._core.bandwidths import select_bandwidths
from ssbf_stats._core.blocks import Block
from ssbf_stats._core.smoothers import Smoothing
from ssbf_stats._core.solver import System
from ssbf_stats._core.sums import Sums
from ssbf_stats._fitting import families, passes
from ssbf_stats._fitting.blocks import make_blocks
from ssbf_stats._fitting.grids import GridPlan
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._fitting.likelihood import Likelihood, likelihood
from ssbf_stats._fitting.options import Options
from ssbf_stats._fitting.scoring import Scored, local_scoring
from ssbf_stats._input.design import Design
from ssbf_stats._input.sources import Source
from ssbf_stats._typing import Array
from ssbf_stats.exceptions import (
    ConvergenceWarning,
    SeparationWarning,
    SmoothingWarning,
    _warn,
)

# A grid is refined when it alone widens the windows of this share of the rows.
_UNRESOLVED = 0.35


@dataclass(frozen=True)
class Fit:
    """Everything that estimates need, and no rows. Bandwidths are shares of the support."""

    layout: Layout
    family: Any
    options: Options
    blocks: list[Block]
    bandwidths: list[float]
    sums: Sums
    map: Array
    column_means: Array
    log_weight: float
    iterations: int = 0
    converged: bool = True
    likelihood: Likelihood | None = None

    @property
    def design(self) -> Design:
        return self.layout.design

    @property
    def smoothing(self) -> Smoothing:
        return self.options.smoothing

    @cached_property
    def origin(self) -> Array:
        """The coefficients that were taken out of the response before summing."""
        return passes.response_origin(self.layout, self.family) * self.layout.constant

    @cached_property
    def coef(self) -> Array:
        return self.map @ self.sums.cross + self.origin

    @cached_property
    def _hat_diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.map, self.sums.gram)

    @property
    def edf(self) -> Array:
        """Each curve's share of the hat matrix's trace."""
        return np.array(
            [self._hat_diagonal[block.columns].sum() for block in self.blocks]
        )

    @property
    def total_edf(self) -> float:
        return float(self._hat_diagonal.sum()) if self.blocks else float(len(self.coef))

    @property
    def df_resid(self) -> float:
        return self.sums.nobs - self.total_edf

    @cached_property
    def rss(self) -> float:
        return self.sums.rss(self.map @ self.sums.cross)

    @property
    def pearson_chi2(self) -> float:
        return self.likelihood.pearson_chi2 if self.likelihood else self.rss

    @property
    def scale(self) -> float:
        return families.known_scale(self.family) or self.pearson_chi2 / self.df_resid


def fit_model(design: Design, source: Source, family: Any, options: Options) -> Fit:
    report = _reporter(options.verbose)
    report(f"placing nodes on {design.nobs:,} rows")
    plan = GridPlan(design, source, options.grid_size)
    while True:
        layout = Layout(design, plan.grids())
        report(f"binning the rows into {layout.starts[-1]:,} columns")
        sums, occupancy = passes.first_pass(layout, source, family)
        blocks = make_blocks(layout, sums, occupancy)
        if family is None:
            report("choosing bandwidths")
            bandwidths = select_bandwidths(
                sums, blocks, options.requests, options.smoothing, None
            )
            scored = Scored(sums, blocks, bandwidths, 0, True, [])
        else:
            scored = local_scoring(
                layout, source, family, sums, blocks, options, report
            )
        coarse = [
            curve
            for curve, block, bandwidth in zip(
                layout.curves, scored.blocks, scored.bandwidths, strict=True
            )
            if block.unresolved_share(bandwidth) > _UNRESOLVED
        ]
        if not plan.refine({curve.term for curve in coarse}):
            break
    if coarse:
        labels = ", ".join(curve.label for curve in coarse)
        _warn(
            f"The grid is too coarse for the bandwidth of {labels}, so windows were "
            "widened. Raise grid_size to follow finer detail. If that detail is "
            "correlated noise, as in a time series, give a larger bw instead.",
            SmoothingWarning,
        )
    report("solving")
    operators = options.smoothing.operators
    system = System(
        scored.sums.gram, scored.blocks, scored.bandwidths, operators, layout.constant
    )
    fit = Fit(
        layout,
        family,
        options,
        scored.blocks,
        scored.bandwidths,
        scored.sums,
        system.map(),
        occupancy.column_totals / occupancy.weight,
        float(occupancy.log_weight),
        scored.iterations,
        scored.converged,
    )
    if not fit.df_resid > 0.5:
        raise ValueError(
            f"Too few rows: the fit uses {fit.total_edf:.1f} degrees of freedom for "
            f"{design.nobs} rows. Remove terms, raise the bandwidths or add data."
        )
    if family is not None:
        _warn_of_scoring(layout, scored)
        fit = replace(
            fit, likelihood=likelihood(layout, source, family, fit.coef, fit.df_resid)
        )
    report("fitted")
    return fit


def _warn_of_scoring(layout: Layout, scored: Scored) -> None:
    if scored.drifting:
        culprits = list(dict.fromkeys(map(layout.owner, scored.drifting)))
        _warn(
            f"Separation: some responses are predicted perfectly, so the estimates of "
            f"{', '.join(culprits[:6])} run off to infinity and their standard errors "
            "mean nothing. Remove the term or merge the levels that separate the response.",
            SeparationWarning,
        )
    elif not scored.converged:
        _warn(
            f"Local scoring did not converge in {scored.iterations} steps. Raise maxiter, "
            "give larger bandwidths, or simplify the model.",
            ConvergenceWarning,
        )


def _reporter(verbose: bool) -> Callable[[str], None]:
    start = time.perf_counter()

    def report(message: str) -> None:
        if verbose:
            print(
                f"[{time.perf_counter() - start:6.1f} s] {message}",
                flush=True,
            )

    return report
