"""The steps from a design and its rows to a fit."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssbf_stats._engine import passes
from ssbf_stats._engine.algebra import Reduction, symmetric_inverse
from ssbf_stats._engine.conditioning import check_conditioning
from ssbf_stats._engine.fit import Fit, column_edf
from ssbf_stats._engine.fitted import FittedRows
from ssbf_stats._engine.goodness import goodness_of_rows, goodness_of_sums
from ssbf_stats._engine.identification import identify
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._engine.options import Options
from ssbf_stats._engine.resolution import GridPlan
from ssbf_stats._engine.scoring import Problem, Solution, local_scoring
from ssbf_stats._engine.selection import Selection
from ssbf_stats._input.design import Design
from ssbf_stats._input.sources import Source
from ssbf_stats._terms.component import Component
from ssbf_stats.exceptions import (
    ConvergenceWarning,
    SeparationWarning,
    SmoothingWarning,
    _warn,
)

# A grid is refined when it is too coarse for this share of the rows.
_UNRESOLVED = 0.35
# If a linear model leaves less of y'Wy, the rest has too few digits in the sums.
_FEW_DIGITS = 1e-4
# Of a value as it was stored, relatively: some fifty units in the last place.
_STORED_ERROR = 1e-14


def fit_model(design: Design, source: Source, loss: Loss, options: Options) -> Fit:
    """Place nodes, bin the rows, choose the smoothing, and solve."""
    report = _reporter(options.verbose)
    report(f"placing nodes on {design.nobs:,} rows")
    plan = GridPlan(design, source, options.grid_size)
    while True:
        layout = plan.layout()
        report(f"binning the rows into {layout.starts[-1]:,} columns")
        first = passes.first_pass(layout, source, loss)
        problem = Problem(
            layout, source, loss, _components(plan, layout, first), options
        )
        report("choosing bandwidths")
        solve = _least_squares if loss.is_quadratic else local_scoring
        solution = solve(problem, first, report)
        coarse = [
            name
            for name, smoother in zip(layout.names, solution.smoothers, strict=True)
            if smoother.unresolved_share > _UNRESOLVED
        ]
        if not plan.refine({name.term for name in coarse}):
            break
    if coarse:
        labels = ", ".join(name.label for name in coarse)
        _warn(
            f"The grid is too coarse for the detail of {labels}. Raise grid_size to "
            "follow it. If that detail is correlated noise, as in a time series, model "
            "it with ar=, or give a larger bw.",
            SmoothingWarning,
        )
    report("solving")
    fit = _finish(problem, first, solution)
    if solution.converged:
        check_conditioning(fit)
    else:
        _warn_of_scoring(problem, solution)
    report("fitted")
    return fit


def _components(plan: GridPlan, layout: Layout, first: passes.Pass) -> list[Component]:
    """The components, once the data are known to identify the model."""
    design, count = layout.design, len(layout.names)
    needed = len(design.coding.names) + 2 * count + 1 + bool(count)
    if design.frequency_total < needed:
        raise ValueError(
            f"Too few rows: {design.nobs} are usable ({design.missing} have missing "
            f"values), and this model needs at least {needed}. Remove terms or add data."
        )
    assert first.occupancy is not None
    components = []
    for name, start in zip(layout.names, layout.starts, strict=False):
        smooth = layout.smooths[name.term]
        tally = first.occupancy.tallies[name.term][..., smooth.raw_columns(name)]
        components.append(
            smooth.component(name, start, tally, smooth.domain(plan.extremes(name)))
        )
    return identify(layout, first.sums.gram, components)


def _least_squares(
    problem: Problem, first: passes.Pass, report: Callable[[str], None]
) -> Solution:
    """Choose the smoothing; if a trend dwarfs the rest of y, first sum again without it."""
    layout, sums = problem.layout, first.sums
    origin = passes.response_origin(layout, problem.loss) * layout.constant
    stored = _STORED_ERROR**2 * (sums.square + origin @ sums.gram @ origin)
    # What the smoothers reproduce can be taken out without changing the fit.
    reproduces_lines = problem.options.estimator.method != "nadaraya_watson"
    lines = [c.free if reproduces_lines else c.free[:, :0] for c in problem.components]
    linear = Reduction(layout.starts[0], lines)
    trend = linear.expand(
        symmetric_inverse(linear.gram(sums.gram)) @ linear.project(sums.cross)
    )
    if sums.rss(trend) < _FEW_DIGITS * sums.square:
        report("binning the rows again, less their linear trend")
        origin = origin + trend
        sums = problem.at(origin).sums
    sums = replace(sums, floor=float(stored))
    smoothers = Selection(sums, problem.components, problem.options, None).smoothers()
    return Solution(sums, smoothers, origin)


def _finish(problem: Problem, first: passes.Pass, solution: Solution) -> Fit:
    layout, loss, components = problem.layout, problem.loss, problem.components
    sums, origin, occupancy = solution.sums, solution.origin, first.occupancy
    assert occupancy is not None
    mapping = problem.system(sums, solution.smoothers).map()
    edf = column_edf(mapping, sums.gram, bool(components)).sum()
    df_resid = sums.nobs - edf
    if not df_resid > (0.0 if loss.fixed_scale else 0.5):
        raise ValueError(
            f"Too few rows: the fit uses {edf:.1f} degrees of freedom for "
            f"{layout.design.nobs} rows. Remove terms, raise the bandwidths or add data."
        )
    solved = mapping @ sums.cross
    if solution.last_valid is None:
        goodness = goodness_of_sums(
            sums, solved, first.sums, layout.constant, occupancy.log_weight
        )
    else:
        # The step that solving takes is only trusted once scoring has converged.
        for coef in [solved] * solution.converged + [solution.last_valid]:
            fitted = FittedRows(layout, loss, layout.to_raw(coef))
            goodness = goodness_of_rows(fitted, problem.source, df_resid)
            if np.isfinite(goodness.deviance):
                break
        origin = coef - solved
    noise = solution.noise or max(goodness.pearson_chi2, sums.rounding) / df_resid
    return Fit(
        layout,
        loss,
        problem.options.estimator,
        [
            rule if isinstance(rule, str) else "given"
            for rule in problem.options.requests
        ],
        components,
        [
            smoother.fitted(sums.own(component.columns), noise)
            for smoother, component in zip(solution.smoothers, components, strict=True)
        ],
        sums,
        mapping,
        origin,
        occupancy.column_totals / occupancy.weight,
        goodness,
        solution.iterations,
        solution.converged,
    )


def _warn_of_scoring(problem: Problem, solution: Solution) -> None:
    if solution.blocked:
        _warn(
            f"Local scoring did not converge, and returns its last valid step. {problem.loss.range_advice}",
            ConvergenceWarning,
        )
    elif solution.drifting:
        culprits = list(dict.fromkeys(map(problem.layout.owner, solution.drifting)))
        _warn(
            f"Separation: some responses are predicted perfectly, so the estimates of "
            f"{', '.join(culprits[:6])} run off to infinity and their standard errors "
            "mean nothing. Remove the term or merge the levels that separate the response.",
            SeparationWarning,
        )
    else:
        _warn(
            f"Local scoring did not converge in {solution.iterations} steps. Raise "
            "maxiter, give larger bandwidths, or simplify the model.",
            ConvergenceWarning,
        )


def _reporter(verbose: bool) -> Callable[[str], None]:
    start = time.perf_counter()

    def report(message: str) -> None:
        if verbose:
            print(f"[{time.perf_counter() - start:6.1f} s] {message}", flush=True)

    return report
