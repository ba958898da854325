"""The plot of the smooth terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from ssbf_stats._report.panels import PanelLayout, finish, scatter
from ssbf_stats._results import observations
from ssbf_stats._results.additive import NumericResults
from ssbf_stats._results.curves import Curves
from ssbf_stats._typing import Array

_RUG_MARKS = 600


@dataclass(frozen=True)
class Band:
    """Which curve is drawn, and which band, if it is `shown`."""

    shown: bool
    alpha: float
    bias_correct: bool
    simultaneous: bool
    deriv: int
    which: str

    @property
    def label(self) -> str:
        kind = "simultaneous" if self.simultaneous else "pointwise"
        return f"{100 * (1 - self.alpha):g}% {kind} band{', bias-corrected' * self.bias_correct}"


def plot_components(
    results: NumericResults,
    terms: Any,
    band: Band,
    rug: bool,
    residuals: bool,
    sharey: bool | None,
    layout: PanelLayout,
) -> Figure:
    curves = results._curves
    if not (chosen := curves.find(terms)):
        raise ValueError("There is no smooth term to plot.")
    if residuals and (band.deriv or band.which != "linear"):
        raise ValueError(
            "Partial residuals belong to the curve itself: leave out deriv= and which=."
        )
    has_rows = results.model._source is not None
    sample = (
        observations.sample(curves, results._source(), False)
        if residuals or (rug and has_rows)
        else None
    )
    tables = [
        curves.component(
            k,
            _drawn_points(curves, k),
            band.alpha,
            band.bias_correct,
            band.simultaneous,
            band.deriv,
            band.which,
        )
        for k in chosen
    ]
    figure, panels = layout.axes(len(chosen))
    for axes, curve, table in zip(panels, chosen, tables, strict=True):
        handles = _draw_curve(axes, curves, curve, table, band)
        x, partial = _rows_of(curves, curve, sample)
        if residuals:
            scatter(axes, _plotted(curves, curve, x), partial)
        if rug:
            _draw_rug(axes, _plotted(curves, curve, x[:: 1 + len(x) // _RUG_MARKS]))
    if sharey is None:
        fitted = curves.fit.layout
        coefficient = any(
            fitted.smooths[fitted.curves[k].term].by and fitted.curves[k].level is None
            for k in chosen
        )
        sharey = not (band.deriv or coefficient)
    if sharey:
        limits = np.array([axes.get_ylim() for axes in panels])
        for axes in panels:
            axes.set_ylim(limits[:, 0].min(), limits[:, 1].max())
    if band.shown and layout.ax is None:
        figure.legend(
            handles=handles, loc="outside lower center", ncols=2, frameon=False
        )
    return figure


def _drawn_points(curves: Curves, curve: int) -> Any:
    """The curve is linear between nodes, so those draw it exactly."""
    grid, (lower, upper) = curves.fit.blocks[curve].grid, curves.extent(curve)
    unit = np.union1d(grid.edges, np.linspace(lower, upper, 101))
    return curves.axis(curve).restore(
        grid.lower + grid.span * unit[(unit >= lower) & (unit <= upper)]
    )


def _plotted(curves: Curves, curve: int, x: Array) -> Any:
    axis = curves.axis(curve)
    return axis.restore(x) if axis.kind == "date" else x


def _draw_curve(
    axes: Any, curves: Curves, curve: int, table: pd.DataFrame, band: Band
) -> list[Any]:
    axis, layout = curves.axis(curve), curves.fit.layout
    x = _plotted(curves, curve, axis.read(table["x"], "x"))
    handles = axes.plot(
        x, table["estimate"], color="C0", linewidth=1.8, label="estimate", zorder=3
    )
    if band.shown:
        handles.append(
            axes.fill_between(
                x,
                table["lower"],
                table["upper"],
                color="C0",
                alpha=0.22,
                linewidth=0,
                label=band.label,
            )
        )
    if band.which == "linear":
        axes.axhline(0, color="0.7", linewidth=0.7, zorder=0)
    if axis.kind == "date":
        locator = dates.AutoDateLocator(axis.zone, minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, axis.zone))
    else:
        axes.locator_params(axis="x", nbins=5)
    formula = layout.design.formula
    expression = formula.expressions[
        layout.smooths[layout.curves[curve].term].covariates[0]
    ]
    name = str(expression.columns[0]) if expression.is_column else expression.code
    label = (
        f"mean of {' + '.join(formula.response)}"
        if band.which == "mean"
        else curves.labels[curve]
    )
    finish(
        axes,
        name + " (days)" * (axis.kind == "duration"),
        "slope of " * band.deriv + label,
    )
    return list(handles)


def _rows_of(
    curves: Curves, curve: int, sample: pd.DataFrame | None
) -> tuple[Array, Array]:
    """Covariate values and partial residuals; without rows, quantiles of the counts."""
    if sample is not None:
        rows = sample[[("x", curve), ("residual", curve)]].dropna().to_numpy()
        return rows[:, 0], rows[:, 1]
    block = curves.fit.blocks[curve]
    count = min(round(block.rows.sum()), _RUG_MARKS)
    ranks = (np.arange(count) + 0.5) / count * block.rows.sum()
    unit = block.grid.nodes[np.searchsorted(block.rows.cumsum(), ranks)]
    return block.grid.lower + block.grid.span * unit, np.empty(0)


def _draw_rug(axes: Any, x: Any) -> None:
    axes.margins(y=0.08)
    limits = axes.get_ylim()
    axes.vlines(
        x,
        0,
        0.03,
        transform=axes.get_xaxis_transform(),
        color="0.2",
        alpha=0.35,
        linewidth=0.6,
    )
    axes.set_ylim(limits)
