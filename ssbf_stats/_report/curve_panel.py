"""The panel of one curve."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ssbf_stats._inference.moments import Inference
from ssbf_stats._report.component_tables import component_table
from ssbf_stats._report.panels import Contents, finish, plotted, scatter, set_ticks
from ssbf_stats._terms.component import Component
from ssbf_stats._typing import FloatArray

# More marks merge into a bar.
_RUG_MARKS = 600


def draw_curve(
    axes: Axes,
    inference: Inference,
    position: int,
    contents: Contents,
    sample: pd.DataFrame | None,
) -> list[Artist]:
    """Draw the curve and its band; `sample` has its rows. Returns the legend's items."""
    curve, band = inference.fit.components[position], contents.band
    (covariate,) = curve.covariates
    # Between nodes the curve is a straight line, and its band would only scallop.
    points = covariate.node_values(curve.observed_range[0])
    table = component_table(inference, position, covariate.axis.restore(points), band)
    x = plotted(covariate.axis, points)
    handles: list[Artist] = [
        *axes.plot(
            x, table["estimate"], "C0", linewidth=1.8, label="estimate", zorder=3
        )
    ]
    if contents.ci:
        limits = table["lower"], table["upper"]
        handles.append(
            axes.fill_between(
                x, *limits, color="C0", alpha=0.22, linewidth=0, label=band.label
            )
        )
    if band.which == "linear":
        axes.axhline(0, color="0.7", linewidth=0.7, zorder=0)
    set_ticks(axes, covariate.axis)
    response = " + ".join(inference.fit.design.formula.response)
    label = f"mean of {response}" if band.which == "mean" else curve.label
    finish(axes, covariate.caption, "slope of " * band.deriv + label)
    observed = _quantiles(curve) if sample is None else sample[0].to_numpy()
    if contents.residuals and sample is not None:
        _draw_residuals(axes, plotted(covariate.axis, observed), sample)
    if contents.rug:
        step = 1 + len(observed) // _RUG_MARKS
        _draw_rug(axes, plotted(covariate.axis, observed[::step]))
    return handles


def _draw_residuals(axes: Axes, x: ArrayLike, sample: pd.DataFrame) -> None:
    """Residuals over a multiplier near zero are huge and say little, so they set no limits."""
    size, residual = np.abs(sample["multiplier"]), sample["residual"]
    ends = [*axes.get_ylim(), *residual[size >= 0.5 * np.sqrt(np.mean(size**2))]]
    scatter(axes, x, residual)
    if np.ptp(size):
        margin = 0.08 * np.ptp(ends)
        axes.set_ylim(min(ends) - margin, max(ends) + margin)


def _quantiles(curve: Component) -> FloatArray:
    """Where the rows lay, for results that no longer have them."""
    total, (covariate,) = curve.counts.sum(), curve.covariates
    count = min(round(total), _RUG_MARKS)
    ranks = (np.arange(count) + 0.5) / count * total
    nodes = covariate.grid.nodes[np.searchsorted(curve.counts.cumsum(), ranks)]
    return covariate.values(nodes)


def _draw_rug(axes: Axes, x: ArrayLike) -> None:
    axes.margins(y=0.08)
    limits = axes.get_ylim()
    transform = axes.get_xaxis_transform()
    axes.vlines(x, 0, 0.03, transform=transform, color="0.2", alpha=0.35, linewidth=0.6)
    axes.set_ylim(limits)
