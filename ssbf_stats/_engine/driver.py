"""The steps from a design and its rows to a fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssbf_stats._dependence.model import Dependence
from ssbf_stats._engine.assembly import assemble
from ssbf_stats._engine.conditioning import check_conditioning
from ssbf_stats._engine.df_limits import check_attainable
from ssbf_stats._engine.fit import Fit
from ssbf_stats._engine.fixed_effects import without_absorbed
from ssbf_stats._engine.identification import Absorption, identify
from ssbf_stats._engine.loss import Loss, Solution
from ssbf_stats._engine.options import Options
from ssbf_stats._engine.problem import Problem
from ssbf_stats._engine.resolution import GridPlan
from ssbf_stats._engine.row_evaluation import RowEvaluator, evaluator_at
from ssbf_stats._input.reading.design import Design
from ssbf_stats._input.reading.sources import Source
from ssbf_stats._rows.layout import Layout
from ssbf_stats._rows.passes import Occupancy, Pass
from ssbf_stats._terms.component import Component
from ssbf_stats.exceptions import SmoothingWarning, _warn


def fit_model(
    design: Design,
    source: Source,
    loss: Loss,
    dependences: Sequence[Dependence],
    options: Options,
) -> Fit:
    """Place nodes, bin the rows, and minimise the loss, on finer grids if it needs them.

    `dependences` has the model's own, and any working one that only guides the smoothing.
    """
    report = options.report
    report(f"placing nodes on {design.nobs:,} rows")
    plan = GridPlan(design, source, options.grid_size)
    coarser = None
    while True:
        layout = plan.layout()
        report(f"binning the rows into {layout.starts[-1]:,} columns")
        first = loss.first_pass(layout, source, dependences)
        _require_rows(layout)
        if smaller := without_absorbed(layout, first):
            plan = GridPlan(smaller, source, options.grid_size)
            continue
        assert first.occupancy is not None
        components = _identified(
            layout, first, _components(plan, layout, first.occupancy)
        )
        components = _as_asked(layout, first, components, options)
        problem = Problem(
            layout,
            source,
            dependences,
            components,
            first.occupancy,
            options,
            loss.fixed_scale,
            plan.would_refine,
            coarser,
        )
        report("choosing bandwidths")
        solution = loss.minimise(problem, first, report)
        if not plan.would_refine(smoothers := solution.choice.smoothers):
            break
        plan.refine(smoothers)
        coarser = _on_rows(problem, solution)
    if coarse := plan.too_coarse(smoothers):
        labels = ", ".join(name.label for name in coarse)
        serial = "cov_type='HAC'" if loss.quantile else "ar="
        _warn(
            f"The grid is too coarse for the detail of {labels}. Raise grid_size to follow "
            "it, unless that is at its limit. If that detail is correlated noise, as in a "
            f"time series, allow for it with {serial}, or give a larger bw.",
            SmoothingWarning,
        )
    report("solving")
    fit = assemble(problem, solution)
    if solution.failure is None:
        check_conditioning(fit)
    else:
        _warn(str(solution.failure), type(solution.failure))
    return fit


def _on_rows(problem: Problem, solution: Solution) -> RowEvaluator | None:
    """Return where an iteration converged, for the one on finer grids to start from."""
    if solution.reached is None or solution.failure:
        return None
    return evaluator_at(problem, solution.loss, solution.reached)


def _require_rows(layout: Layout) -> None:
    design, count = layout.design, len(layout.names)
    needed = len(design.coding.names) + 2 * count + 1 + bool(count)
    if design.frequency_total < needed:
        raise ValueError(
            f"Too few rows: {design.nobs} are usable ({design.missing} have missing "
            f"values), and this model needs at least {needed}. Remove terms or add data."
        )


def _components(
    plan: GridPlan, layout: Layout, occupancy: Occupancy
) -> list[Component]:
    """Tell each component where its data lie."""
    components = []
    for name, start in zip(layout.names, layout.starts, strict=False):
        smooth = layout.smooths[name.term]
        tally = occupancy.tallies[name.term][..., smooth.raw_columns(name)]
        domain = smooth.domain(plan.extremes(name))
        components.append(smooth.component(name, start, tally, domain))
    return components


def _as_asked(
    layout: Layout, first: Pass, components: list[Component], options: Options
) -> list[Component]:
    """Tell each component the limits of its edf, and whether it may vanish."""
    found = []
    for component, selectable in zip(components, options.selectable, strict=True):
        limits = layout.smooths[component.name.term].spec.df_limits
        # A line that other terms hold is still one of the curve's degrees of freedom.
        if not component.has_line:
            limits = max(limits[0] - 1, 0.0), limits[1] - 1
        found.append(replace(component, df_limits=limits, selectable=selectable))
        check_attainable(found[-1], first.sums.block(component.columns))
    return found


def _identified(
    layout: Layout, first: Pass, components: list[Component]
) -> list[Component]:
    """Refuse terms that are collinear, with each other or with the fixed effects."""
    rows = first.gathered[0]
    if within := first.within:
        shares = [
            np.trace(within.gram[c.columns, c.columns])
            / np.trace(within.block(c.columns))
            for c in components
        ]
        absorption = Absorption(within, np.array(shares), ["the baseline hazard"])
        return identify(layout, first.sums, components, absorption)
    if not rows.dependence.has_fixed:
        return identify(layout, first.sums, components)
    whitened = rows.at(rows.dependence.independence, components)
    sums = whitened.sums
    if sums.nobs - sums.absorbed <= layout.starts[0] + 2 * len(layout.names):
        raise ValueError(
            f"Too few rows: the fixed effects use {sums.absorbed + 1:,} of the "
            f"{layout.design.nobs:,}. Remove a grouping, or use re() for it."
        )
    fixed = [g.label for g in rows.dependence.groupings if not g.random]
    return identify(
        layout, first.sums, components, Absorption(sums, whitened.information, fixed)
    )
