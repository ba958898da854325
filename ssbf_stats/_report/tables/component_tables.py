"""Tables that describe one component along its covariates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from ssbf_stats._engine.loss import Estimate, Interval
from ssbf_stats._inference import theorem
from ssbf_stats._inference.bands import Pointwise, simultaneous_alpha
from ssbf_stats._inference.contrast import Means
from ssbf_stats._inference.moments import Inference, Moments
from ssbf_stats._input.checks import check_alpha, check_choice
from ssbf_stats._input.reading.design import Design
from ssbf_stats._input.reading.entry import read_new
from ssbf_stats._input.reading.table import read_table
from ssbf_stats._report.tables.functions import (
    TermFunction,
    component_function,
    continuation,
    domain_text,
    gap_function,
    level_function,
)
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.labels import component_names, find_components
from ssbf_stats._terms.shapes import Constraint, project
from ssbf_stats._typing import FloatArray, Frame, Points, Term
from ssbf_stats.exceptions import ExtrapolationWarning, SSBFWarning, _muted, _warn


@dataclass(frozen=True)
class Band:
    """Which function is tabulated, and which band; the arguments of ``component``."""

    alpha: float
    bias_correct: bool
    simultaneous: bool
    deriv: int
    which: str = "linear"

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice("which", self.which, ("linear", "mean"))
        if self.deriv not in (0, 1):
            raise ValueError(
                f"deriv must be 0 or 1, got {self.deriv!r}; bias_terms() has the second "
                "derivative."
            )

    def label(self, estimates_bias: bool) -> str:
        """For a legend; a model of penalised terms alone has no bias to estimate."""
        kind = "simultaneous" if self.simultaneous else "pointwise"
        correction = ", bias-corrected" * (self.bias_correct and estimates_bias)
        return f"{100 * (1 - self.alpha):g}% {kind} band{correction}"


def stack(inference: Inference, tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
    """Long format: components' tables end to end, behind a column of labels."""
    if not tables:
        return pd.DataFrame(columns=["term", "x"])
    for position, table in tables.items():
        table.insert(0, "term", inference.fit.components[position].label)
    return pd.concat(tables.values(), ignore_index=True)


def component_table(
    inference: Inference,
    position: int,
    at: Points | None,
    band: Band,
    means: Callable[[], Means],
) -> pd.DataFrame:
    """One component with its bias, standard errors and band."""
    component, on_mean = inference.fit.components[position], band.which == "mean"
    if on_mean and inference.fit.design.is_survival:
        raise ValueError(
            "Cox's model has no mean response. Use hazard_ratios() or survival()."
        )
    if on_mean and (band.deriv or not component.has_response_units):
        raise ValueError(
            "which='mean' is for the value of a term without a numeric by=. Use "
            "get_prediction() or marginal_effects() for the rest."
        )
    if on_mean and (level := component.name.level) is not None:
        function = level_function(
            inference, inference.fit.layout.smooths[component.name.term], level, means()
        )
    else:
        function = component_function(inference, position, on_mean)
    return function_table(inference, function, at, band)


def difference_table(
    inference: Inference,
    term: Term,
    levels: tuple[object, object],
    at: Points | None,
    band: Band,
    means: Means,
) -> pd.DataFrame:
    """The first of two `levels` of a term minus the second, other covariates at `means`."""
    layout = inference.fit.layout
    smooth = layout.smooths[layout.names[find_components(layout.design, term)[0]].term]
    return function_table(
        inference, gap_function(inference, smooth, levels, means), at, band
    )


def read_points(
    inference: Inference, component: Component, at: Points | None, ends: FloatArray
) -> list[FloatArray]:
    """The user's points or the default ones, in the covariates' units."""
    if at is None:
        return component.default_points(ends)
    if isinstance(at, Mapping | pd.DataFrame):
        return _evaluated(inference.fit.design, component, at)
    return component.read_points(at)


def _evaluated(design: Design, component: Component, frame: Frame) -> list[FloatArray]:
    """The component's covariates, computed from the columns of new rows."""
    label = design.formula.smooths[component.name.term].label
    smooths = [
        replace(term, by=None) for term in design.formula.smooths if term.label == label
    ]
    alone = replace(design.formula, smooths=smooths, parametric=[], groupings=[])
    formula, frame = read_new(alone, frame, None, {})
    table = read_table(formula, frame, "raise", predicting=True)
    return [
        np.asarray(design.column(covariate.code, table))
        for covariate in component.covariates
    ]


def warn_of_units(design: Design, term: Term, at: Points | None) -> None:
    """Points for a term that was named by its variable are easily meant for that variable."""
    if (
        at is None
        or isinstance(at, Mapping | pd.DataFrame)
        or not isinstance(term, str)
    ):
        return
    smooth = design.formula.smooths[
        component_names(design)[find_components(design, term)[0]].term
    ]
    expression = design.formula.expressions[smooth.covariates[0]]
    if [term] == list(expression.columns) and not expression.is_column:
        code = smooth.covariates[0]
        _warn(
            f"at= and the column x of the result hold values of {code}, not of {term}. Pass "
            f"at={{{term!r}: values}} to give {term} itself, or name the term as {smooth.label!r}.",
            SSBFWarning,
        )


def function_table(
    inference: Inference, function: TermFunction, at: Points | None, band: Band
) -> pd.DataFrame:
    """The columns of ``component`` for any function."""
    fit, position = inference.fit, function.position
    component = fit.components[position]
    x = read_points(inference, component, at, function.ends)
    evaluation = function.evaluate(x, band.deriv)
    plain_nodes = inference.moments(function.estimated, corrected=False)
    corrected_nodes = inference.moments(function.target, corrected=True)
    plain = Pointwise.at(inference, plain_nodes, evaluation)
    corrected = Pointwise.at(inference, corrected_nodes, evaluation)
    if inference.covariance.kind == "asymptotic" and not band.deriv:
        points = continuation(inference, position, x)
        ratio = theorem.asymptotic_se(fit, position, points.nearest[0]) / plain.se
        ratio[points.outside] = 1.0
        plain, corrected = (replace(p, se=p.se * ratio) for p in (plain, corrected))
    alpha = band.alpha
    if band.simultaneous:
        pairs = zip(
            component.covariates, component.band_points(function.ends), strict=True
        )
        with _muted(ExtrapolationWarning):
            everywhere = function.evaluate(
                [covariate.values(unit) for covariate, unit in pairs], band.deriv
            )
        nodes = corrected_nodes if band.bias_correct else plain_nodes
        alpha = simultaneous_alpha(nodes, everywhere, alpha)
    limits = (corrected if band.bias_correct else plain).limits(alpha)
    if function.shape and function.shape.order == 1:
        nodes = corrected_nodes if band.bias_correct else plain_nodes
        limits = _monotone(
            inference, function, x, nodes, limits, replace(band, alpha=alpha)
        )
    # The band is around the corrected curve, but must not contradict the one reported.
    limits = limits.holding(plain.value) if inference.extends_bands else limits
    estimate, centre = (Estimate(p.value, p.se) for p in (plain, corrected))
    if band.which == "mean":
        estimate, centre = map(fit.loss.estimate_on_mean, (estimate, centre))
        limits = fit.loss.interval_on_mean(limits, plain.value)
    return pd.DataFrame(
        {
            **component.point_columns(x),
            "estimate": estimate.value,
            "bias": estimate.value - centre.value,
            "se": estimate.se,
            "corrected": centre.value,
            "corrected_se": centre.se,
            "lower": limits.lower,
            "upper": limits.upper,
        }
    )


def _monotone(
    inference: Inference,
    function: TermFunction,
    x: list[FloatArray],
    nodes: Moments,
    limits: Interval,
    band: Band,
) -> Interval:
    """Make both ends monotone, which keeps their order with a monotone truth.

    Chernozhukov, Fernández-Val and Galichon (2009).
    """
    assert function.shape is not None
    if band.deriv:
        sign = function.shape.sign
        return Interval(*(sign * np.maximum(sign * end, 0.0) for end in limits))
    curve = inference.fit.components[function.position]
    (grid,), points = curve.grids, continuation(inference, function.position, x)
    monotone = partial(
        project, [Constraint(function.shape, grid)], np.diag(curve.share), [1.0]
    )
    evaluation = sparse.identity(curve.size, format="csr")
    if len(nodes.value) > curve.size:
        with _muted(ExtrapolationWarning):
            evaluation = function.evaluate([curve.covariates[0].values(grid.nodes)], 0)
    at_nodes = Pointwise.at(inference, nodes, evaluation).limits(band.alpha)
    inside = (
        np.interp(points.nearest[0], grid.nodes, monotone(end)) for end in at_nodes
    )
    return Interval(
        *(
            np.where(points.outside, raw, end)
            for raw, end in zip(limits, inside, strict=True)
        )
    )


def bias_table(inference: Inference, position: int, at: Points | None) -> pd.DataFrame:
    """Tabulate the pieces of the paper's asymptotic bias (2.13), for ``bias_terms``."""
    fit, curve = inference.fit, inference.fit.components[position]
    theorem.refuse(theorem.obstacle_of(fit))
    x = read_points(inference, curve, at, curve.observed_range)
    points = continuation(inference, position, x)
    if points.secants:
        raise ValueError(
            "The bias terms exist only inside the support of "
            f"{domain_text(inference, curve)}."
        )
    (grid,), (unit,) = curve.grids, points.nearest
    constant = theorem.boundary_constant(fit, position, unit)
    curvature = np.interp(unit, grid.nodes, theorem.curvature(inference, position))
    delta = theorem.deltas(inference, position)[inference.norm]
    bandwidth = fit.smoothers[position].bandwidth * grid.span
    return pd.DataFrame(
        {
            **curve.point_columns(x),
            "C_K2": constant,
            "second_derivative": curvature,
            "delta": delta,
            "bias": bandwidth**2 * (constant * curvature / 2 + delta),
        }
    )


def window_table(inference: Inference, position: int) -> pd.DataFrame:
    """The kernel's half-width at each node."""
    curve, smoother = (
        inference.fit.components[position],
        inference.fit.smoothers[position],
    )
    if smoother.windows is None:
        raise ValueError(
            f"{curve.label} is a penalised spline, which has no windows: see edf instead."
        )
    (covariate,) = curve.covariates
    return pd.DataFrame(
        {
            **curve.point_columns([covariate.values(covariate.grid.nodes)]),
            "half_width": covariate.grid.span * smoother.windows.fit,
            "widened": smoother.widened,
            "rows": curve.counts,
            "penalised": smoother.share,
        }
    ).sort_values("x", ignore_index=True)
