"""The figure of ``plot_components``: a panel per component."""

import numpy as np
from matplotlib.figure import Figure

from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.sources import Source
from ssbf_stats._report.curve_panel import draw_curve
from ssbf_stats._report.observations import component_sample
from ssbf_stats._report.panels import Contents, PanelLayout
from ssbf_stats._terms.labels import find_all
from ssbf_stats._typing import UserInput


def plot_components(
    inference: Inference,
    source: Source | None,
    terms: UserInput,
    contents: Contents,
    layout: PanelLayout,
    sharey: bool | None,
) -> Figure:
    """Draw the chosen `terms`; `source` is None if the rows are gone."""
    fit, band = inference.fit, contents.band
    if not (chosen := find_all(fit.design, terms)):
        raise ValueError("There is no smooth term to plot.")
    if contents.residuals and (band.deriv or band.which != "linear"):
        raise ValueError(
            "Partial residuals belong to the curve itself: leave out deriv= and which=."
        )
    sample = None
    if source is not None and (contents.residuals or contents.rug):
        sample = component_sample(inference, source, chosen)
    with layout.panels(len(chosen)) as (figure, panels):
        for axes, position in zip(panels, chosen, strict=True):
            own = (
                None
                if sample is None
                else sample[fit.components[position].label].dropna()
            )
            handles = draw_curve(axes, inference, position, contents, own)
    if sharey is None:
        sharey = not band.deriv and all(
            fit.components[k].has_response_units for k in chosen
        )
    if sharey:
        limits = np.array([axes.get_ylim() for axes in panels])
        for axes in panels:
            axes.set_ylim(limits[:, 0].min(), limits[:, 1].max())
    if contents.ci and layout.ax is None:
        figure.legend(
            handles=handles, loc="outside lower center", ncols=2, frameon=False
        )
    return figure
