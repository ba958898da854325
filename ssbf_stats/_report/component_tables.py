"""Tables that describe one component along its covariates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssbf_stats._engine.losses.base import Estimate
from ssbf_stats._inference import functionals, theorem
from ssbf_stats._inference.bands import Pointwise, simultaneous_alpha
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.checks import check_alpha, check_choice, listing
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.extrapolation import Continuation, Domain
from ssbf_stats._terms.labels import find_components
from ssbf_stats._typing import FloatArray, UserInput
from ssbf_stats.exceptions import ExtrapolationWarning, _warn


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
    """A function on the nodes of the component at `position`, shown within `ends`.

    `estimated` (M, P) gives its estimate, and `target` what that aims at; they differ
    by the constant of a norming.
    """

    position: int
    estimated: FloatArray
    target: FloatArray
    ends: FloatArray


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
    function = _Function(position, estimated, target, component.observed_range)
    return _table(inference, function, at, band)


def difference_table(
    inference: Inference,
    term: UserInput,
    levels: tuple[object, object],
    at: UserInput,
    band: Band,
) -> pd.DataFrame:
    """The first of two `levels` of a term minus the second."""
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
    pair = [known.index(first), known.index(second)]
    gap = np.subtract(*(functionals.at_level(fit, smooth.position, k) for k in pair))
    compared = [
        k
        for k, name in enumerate(fit.layout.names)
        if name.term == smooth.position and name.level in pair
    ]
    ranges = np.array([fit.components[k].observed_range for k in compared])
    shared = np.column_stack([ranges[..., 0].max(0), ranges[..., 1].min(0)])
    shared[shared[:, 0] >= shared[:, 1]] = 0.0, 1.0
    return _table(inference, _Function(compared[0], gap, gap, shared), at, band)


def _points(component: Component, at: UserInput, ends: FloatArray) -> list[FloatArray]:
    """The user's points or the default ones, in the covariates' units."""
    return component.default_points(ends) if at is None else component.read_points(at)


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


def _table(
    inference: Inference, function: _Function, at: UserInput, band: Band
) -> pd.DataFrame:
    fit, position = inference.fit, function.position
    component = fit.components[position]
    x = _points(component, at, function.ends)
    points = _continuation(inference, position, component.to_unit(x))
    if points.secants:
        _warn(
            f"Points outside the support of {_domain_text(inference, component)} are "
            "extrapolated linearly.",
            ExtrapolationWarning,
        )
    evaluation = component.evaluation(points, band.deriv)
    plain_nodes = inference.moments(function.estimated, corrected=False)
    corrected_nodes = inference.moments(function.target, corrected=True)
    plain = Pointwise.at(inference, plain_nodes, evaluation)
    corrected = Pointwise.at(inference, corrected_nodes, evaluation)
    if inference.covariance.kind == "asymptotic" and not band.deriv:
        ratio = theorem.asymptotic_se(fit, position, points.nearest[0]) / plain.se
        ratio[points.outside] = 1.0
        plain, corrected = (replace(p, se=p.se * ratio) for p in (plain, corrected))
    alpha = band.alpha
    if band.simultaneous:
        inside = _continuation(
            inference, position, component.band_points(function.ends)
        )
        nodes = corrected_nodes if band.bias_correct else plain_nodes
        alpha = simultaneous_alpha(
            nodes, component.evaluation(inside, band.deriv), alpha
        )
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
    x = _points(curve, at, curve.observed_range)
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
