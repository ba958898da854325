"""The figure of ``plot_components``: a panel per component."""

import numpy as np
from matplotlib.figure import Figure

from ssbf_stats._engine.fit import Fit
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.sources import Source
from ssbf_stats._report.curve_panel import draw_curve
from ssbf_stats._report.group_panel import draw_grouping
from ssbf_stats._report.group_tables import find_grouping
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
    chosen, groupings = _chosen(fit, terms)
    if not (chosen or groupings):
        raise ValueError("There is no smooth term to plot.")
    if contents.residuals and (band.deriv or band.which != "linear"):
        raise ValueError(
            "Partial residuals belong to the curve itself: leave out deriv= and which=."
        )
    sample = None
    if chosen and source is not None and (contents.residuals or contents.rug):
        sample = component_sample(inference, source, chosen)
    with layout.panels(len(chosen) + len(groupings)) as (figure, panels):
        for axes, position in zip(panels[len(chosen) :], groupings, strict=True):
            draw_grouping(axes, inference, position, contents)
        panels = panels[: len(chosen)]
        for axes, position in zip(panels, chosen, strict=True):
            own = (
                None
                if sample is None
                else sample[fit.components[position].label].dropna()
            )
            handles = draw_curve(axes, inference, position, contents, own)
    if not chosen:
        return figure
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


def _chosen(fit: Fit, terms: UserInput) -> tuple[list[int], list[int]]:
    """Positions of the components and of the groupings; by default all but fixed ones."""
    if terms is None:
        return find_all(fit.design, None), fit.groupings.random
    several = (
        list(terms) if isinstance(terms, list | tuple) or np.ndim(terms) else [terms]
    )
    groupings = [
        find_grouping(fit, term) if str(term).startswith(("re(", "fe(")) else None
        for term in several
    ]
    smooth = [
        term for term, found in zip(several, groupings, strict=True) if found is None
    ]
    return find_all(fit.design, smooth), [k for k in groupings if k is not None]
