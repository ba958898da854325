"""Tables that describe one component along its covariates."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from ssbf_stats._engine.losses.base import Estimate
from ssbf_stats._inference import functionals, theorem
from ssbf_stats._inference.bands import Pointwise, simultaneous_alpha
from ssbf_stats._inference.contrast import Contrast, Means
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.checks import check_alpha, check_choice, listing
from ssbf_stats._input.design import Design
from ssbf_stats._input.reading import read_new
from ssbf_stats._input.table import read_table
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.extrapolation import Continuation, Domain
from ssbf_stats._terms.labels import component_names, find_components
from ssbf_stats._typing import FloatArray, UserInput
from ssbf_stats.exceptions import ExtrapolationWarning, SSBFWarning, _warn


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

    @property
    def label(self) -> str:
        kind = "simultaneous" if self.simultaneous else "pointwise"
        correction = ", bias-corrected" * self.bias_correct
        return f"{100 * (1 - self.alpha):g}% {kind} band{correction}"


@dataclass(frozen=True)
class _Function:
    """A function of the covariates of the component at `position`, shown within `ends`.

    It is linear in K values: `estimated` (K, P) gives their estimates, and `target` what
    those aim at, which differs by the constant of a norming. `evaluate` takes points and
    the order of a derivative to the matrix (points, K) on those values.
    """

    position: int
    estimated: FloatArray
    target: FloatArray
    ends: FloatArray
    evaluate: Callable[[list[FloatArray], int], sparse.csr_matrix]


def stack(inference: Inference, tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
    """Long format: components' tables end to end, behind a column of labels."""
    if not tables:
        return pd.DataFrame(columns=["term", "x"])
    for position, table in tables.items():
        table.insert(0, "term", inference.fit.components[position].label)
    return pd.concat(tables.values(), ignore_index=True)


def component_table(
    inference: Inference, position: int, at: UserInput, band: Band
) -> pd.DataFrame:
    """One component with its bias, standard errors and band."""
    fit, component = inference.fit, inference.fit.components[position]
    if band.which == "linear":
        target = functionals.node_values(fit, position)
        estimated = target - inference.shifts[position]
    elif band.deriv or not component.shares_intercept:
        raise ValueError(
            "which='mean' is for the value of a term without by=. Use "
            "get_prediction() or marginal_effects() for the rest."
        )
    else:
        target = estimated = functionals.with_others_at_means(fit, position)
    function = _Function(
        position,
        estimated,
        target,
        component.observed_range,
        partial(_evaluation, inference, position),
    )
    return _table(inference, function, at, band)


def difference_table(
    inference: Inference,
    term: UserInput,
    levels: tuple[object, object],
    at: UserInput,
    band: Band,
    means: Means,
) -> pd.DataFrame:
    """The first of two `levels` of a term minus the second, other covariates at `means`."""
    fit = inference.fit
    smooth = fit.layout.smooths[
        fit.layout.names[find_components(fit.design, term)[0]].term
    ]
    if (known := smooth.levels) is None:
        raise ValueError(
            f"{smooth.label} has no levels to compare: that needs s(x, by=a factor)."
        )
    first, second = levels
    if first not in known or second not in known or first == second:
        raise ValueError(
            f"Cannot compare {first!r} with {second!r}: choose two levels of "
            f"{smooth.by.code} from {listing(known)}."
        )
    contrast = Contrast(fit, smooth, levels, means)
    signs = contrast.signs()
    compared = [k for k in signs if fit.layout.names[k].term == smooth.position]

    def evaluate(x: list[FloatArray], deriv: int) -> sparse.csr_matrix:
        parts = [
            sign
            * _evaluation(
                inference, k, contrast.points(k, x), deriv if k in compared else 0
            )
            * (k in compared or not deriv)
            for k, sign in signs.items()
        ]
        return sparse.hstack(
            [*parts, np.full((len(x[0]), 1), 1.0 - deriv)], format="csr"
        )

    gap = np.vstack(
        [*(functionals.node_values(fit, k) for k in signs), contrast.parametric()]
    )
    ranges = np.array([fit.components[k].observed_range for k in compared])
    shared = np.column_stack([ranges[..., 0].max(0), ranges[..., 1].min(0)])
    shared[shared[:, 0] >= shared[:, 1]] = 0.0, 1.0
    return _table(
        inference, _Function(compared[0], gap, gap, shared, evaluate), at, band
    )


def _points(
    inference: Inference, component: Component, at: UserInput, ends: FloatArray
) -> list[FloatArray]:
    """The user's points or the default ones, in the covariates' units."""
    if at is None:
        return component.default_points(ends)
    if isinstance(at, Mapping | pd.DataFrame):
        return _evaluated(inference.fit.design, component, at)
    return component.read_points(at)


def _evaluated(
    design: Design, component: Component, frame: UserInput
) -> list[FloatArray]:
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


def warn_of_units(design: Design, term: UserInput, at: UserInput) -> None:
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


def _continuation(
    inference: Inference, position: int, units: list[FloatArray]
) -> Continuation:
    fit = inference.fit
    domain = Domain(
        fit.components[position].domain[None], fit.smoothers[position].anchors[None]
    )
    return domain.continuation(units)


def _domain_text(inference: Inference, component: Component) -> str:
    smooth = inference.fit.layout.smooths[component.name.term]
    return smooth.domain_text(component.name.level, component.domain)


def _evaluation(
    inference: Inference, position: int, x: list[FloatArray], deriv: int
) -> sparse.csr_matrix:
    component = inference.fit.components[position]
    points = _continuation(inference, position, component.to_unit(x))
    if points.secants:
        _warn(
            f"Points outside the support of {_domain_text(inference, component)} are "
            "extrapolated linearly.",
            ExtrapolationWarning,
        )
    return component.evaluation(points, deriv)


def _table(
    inference: Inference, function: _Function, at: UserInput, band: Band
) -> pd.DataFrame:
    fit, position = inference.fit, function.position
    component = fit.components[position]
    x = _points(inference, component, at, function.ends)
    evaluation = function.evaluate(x, band.deriv)
    plain_nodes = inference.moments(function.estimated, corrected=False)
    corrected_nodes = inference.moments(function.target, corrected=True)
    plain = Pointwise.at(inference, plain_nodes, evaluation)
    corrected = Pointwise.at(inference, corrected_nodes, evaluation)
    if inference.covariance.kind == "asymptotic" and not band.deriv:
        points = _continuation(inference, position, component.to_unit(x))
        ratio = theorem.asymptotic_se(fit, position, points.nearest[0]) / plain.se
        ratio[points.outside] = 1.0
        plain, corrected = (replace(p, se=p.se * ratio) for p in (plain, corrected))
    alpha = band.alpha
    if band.simultaneous:
        pairs = zip(
            component.covariates, component.band_points(function.ends), strict=True
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)
            everywhere = function.evaluate(
                [own.values(unit) for own, unit in pairs], band.deriv
            )
        nodes = corrected_nodes if band.bias_correct else plain_nodes
        alpha = simultaneous_alpha(nodes, everywhere, alpha)
    limits = (corrected if band.bias_correct else plain).limits(alpha)
    # The band is around the corrected curve, but must not contradict the one reported.
    limits = limits.holding(plain.value)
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


def bias_table(inference: Inference, position: int, at: UserInput) -> pd.DataFrame:
    """The terms of the asymptotic bias (2.13)."""
    fit, curve = inference.fit, inference.fit.components[position]
    theorem.refuse(theorem.obstacle_of(fit))
    x = _points(inference, curve, at, curve.observed_range)
    points = _continuation(inference, position, curve.to_unit(x))
    if points.secants:
        raise ValueError(
            "The bias terms exist only inside the support of "
            f"{_domain_text(inference, curve)}."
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
            f"{curve.label} is a penalised spline, which has no windows: see edf for its smoothness."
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
