"""The steps from a design and its rows to a fit."""

import time
from collections.abc import Callable

from ssbf_stats._engine import passes
from ssbf_stats._engine.bandwidths import select_smoothers
from ssbf_stats._engine.fit import Fit, column_edf
from ssbf_stats._engine.fitted import FittedRows
from ssbf_stats._engine.goodness import goodness_of_rows, goodness_of_sums
from ssbf_stats._engine.identification import identify
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._engine.options import Options
from ssbf_stats._engine.resolution import GridPlan
from ssbf_stats._engine.scoring import Solution, local_scoring, system_of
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


def fit_model(design: Design, source: Source, loss: Loss, options: Options) -> Fit:
    """Place nodes, bin the rows, choose the smoothing, and solve."""
    report = _reporter(options.verbose)
    report(f"placing nodes on {design.nobs:,} rows")
    plan = GridPlan(design, source, options.grid_size)
    while True:
        layout = plan.layout()
        report(f"binning the rows into {layout.starts[-1]:,} columns")
        first = passes.first_pass(layout, source, loss)
        components = _components(layout, first)
        if loss.is_quadratic:
            report("choosing bandwidths")
            smoothers = select_smoothers(
                first.sums, components, options.requests, options.estimator, None
            )
            solution = Solution(first.sums, components, smoothers)
        else:
            solution = local_scoring(
                layout, source, loss, first.sums, components, options, report
            )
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
            f"The grid is too coarse for the bandwidth of {labels}, so windows were "
            "widened. Raise grid_size to follow finer detail. If that detail is "
            "correlated noise, as in a time series, give a larger bw instead.",
            SmoothingWarning,
        )
    report("solving")
    fit = _finish(layout, source, loss, options, solution, first.occupancy)
    report("fitted")
    return fit


def _components(layout: Layout, first: passes.FirstPass) -> list[Component]:
    """The components, once the data are known to identify the model."""
    design, count = layout.design, len(layout.names)
    needed = len(design.coding.names) + 2 * count + 1 + bool(count)
    if design.nobs < needed:
        raise ValueError(
            f"Too few rows: {design.nobs} are usable ({design.missing} have missing "
            f"values), and this model needs at least {needed}. Remove terms or add data."
        )
    components = []
    for name, start in zip(layout.names, layout.starts, strict=False):
        smooth = layout.smooths[name.term]
        tally = first.occupancy.tallies[name.term][..., smooth.raw_columns(name)]
        components.append(smooth.component(name, start, tally))
    return identify(layout, first.sums.gram, components)


def _finish(
    layout: Layout,
    source: Source,
    loss: Loss,
    options: Options,
    solution: Solution,
    occupancy: passes.Occupancy,
) -> Fit:
    sums, components = solution.sums, solution.components
    mapping = system_of(layout, sums, components, solution.smoothers).map()
    edf = column_edf(mapping, sums.gram, bool(components)).sum()
    if not sums.nobs - edf > 0.5:
        raise ValueError(
            f"Too few rows: the fit uses {edf:.1f} degrees of freedom for "
            f"{layout.design.nobs} rows. Remove terms, raise the bandwidths or add data."
        )
    _warn_of_scoring(layout, solution)
    coef = mapping @ sums.cross
    if loss.is_quadratic:
        goodness = goodness_of_sums(sums, coef, layout.constant, occupancy.log_weight)
    else:
        fitted = FittedRows(layout, loss, layout.to_raw(coef))
        goodness = goodness_of_rows(fitted, source, sums.nobs - edf)
    return Fit(
        layout,
        loss,
        options.estimator,
        [rule if isinstance(rule, str) else "given" for rule in options.requests],
        components,
        [
            smoother.fitted(sums.own(component.columns))
            for smoother, component in zip(solution.smoothers, components, strict=True)
        ],
        sums,
        mapping,
        passes.response_origin(layout, loss) * layout.constant,
        occupancy.column_totals / occupancy.weight,
        goodness,
        solution.iterations,
        solution.converged,
    )


def _warn_of_scoring(layout: Layout, solution: Solution) -> None:
    if solution.drifting:
        culprits = list(dict.fromkeys(map(layout.owner, solution.drifting)))
        _warn(
            f"Separation: some responses are predicted perfectly, so the estimates of "
            f"{', '.join(culprits[:6])} run off to infinity and their standard errors "
            "mean nothing. Remove the term or merge the levels that separate the response.",
            SeparationWarning,
        )
    elif not solution.converged:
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
