"""Plots of the residuals."""

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from ssbf_stats._engine.fit import Fit
from ssbf_stats._input.sources import Source
from ssbf_stats._report.observations import diagnostic_sample
from ssbf_stats._report.panels import PanelLayout, finish, scatter


def plot_diagnostics(fit: Fit, source: Source, layout: PanelLayout) -> Figure:
    """Four panels of standardised deviance residuals."""
    rows = diagnostic_sample(fit, source)
    fitted, leverage = rows["fittedvalues"], rows["leverage"]
    residual = rows["resid_deviance"] / np.sqrt(
        fit.scale * np.maximum(1 - leverage, 1e-6)
    )
    quantiles = special.ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    name = "standardised residual"
    figure, panels = layout.axes(4)
    contents = [
        (fitted, residual, "fitted value", name, "Residuals against fit"),
        (quantiles, np.sort(residual), "normal quantile", name, "Normal Q-Q"),
        (
            fitted,
            np.sqrt(np.abs(residual)),
            "fitted value",
            f"√|{name}|",
            "Spread against fit",
        ),
        (leverage, residual, "leverage", name, "Residuals against leverage"),
    ]
    for axes, (x, y, xlabel, ylabel, title) in zip(panels, contents, strict=True):
        scatter(axes, x, y)
        finish(axes, xlabel, ylabel)
        axes.set_title(title, fontsize="medium")
        axes.locator_params(axis="x", nbins=5)
    for axes in (panels[0], panels[3]):
        axes.axhline(0, color="C0", linewidth=1)
    panels[1].axline((0, 0), slope=1, color="C0", linewidth=1)
    if len(rows) < fit.design.nobs and layout.ax is None:
        figure.suptitle(
            f"A sample of {len(rows):,} of the {fit.design.nobs:,} rows",
            fontsize="medium",
        )
    return figure
