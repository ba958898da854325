"""The functions that can be tabulated: a component, a level's mean, a gap between levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ssbf_stats._inference import functionals
from ssbf_stats._inference.contrast import Contrast, Means
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.checks import listing
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.extrapolation import Continuation, Domain
from ssbf_stats._terms.shapes import Shape
from ssbf_stats._terms.smooth import Smooth
from ssbf_stats._typing import BoolArray, FloatArray
from ssbf_stats.exceptions import ExtrapolationWarning, _warn


@dataclass(frozen=True)
class TermFunction:
    """A function of the covariates of the component at `position`, shown within `ends`.

    It is linear in K values: `estimated` (K, P) gives their estimates, and `target` what
    those aim at, which differs by the constant of a norming. `evaluate` takes points and
    the order of a derivative to the matrix (points, K) on those values. It has the `shape` of
    that component, if nothing else in it varies.
    """

    position: int
    estimated: FloatArray
    target: FloatArray
    ends: FloatArray
    evaluate: Callable[[list[FloatArray], int], sparse.csr_matrix]
    shape: Shape | None = None


def continuation(
    inference: Inference, position: int, x: list[FloatArray]
) -> Continuation:
    """Points in the covariates' units, split at the edge of a component's domain."""
    component, smoother = (
        inference.fit.components[position],
        inference.fit.smoothers[position],
    )
    return Domain(component.domain[None], smoother.anchors[None]).continuation(
        component.to_unit(x)
    )


def domain_text(inference: Inference, component: Component) -> str:
    """Return the component's label and domain, in the words of a message."""
    smooth = inference.fit.layout.smooths[component.name.term]
    return smooth.domain_text(component.name.level, component.domain)


def _evaluation(
    inference: Inference, position: int, x: list[FloatArray], deriv: int
) -> sparse.csr_matrix:
    component, points = (
        inference.fit.components[position],
        continuation(inference, position, x),
    )
    if points.secants:
        _warn(
            f"Points outside the support of {domain_text(inference, component)} "
            "are extrapolated linearly.",
            ExtrapolationWarning,
        )
    return component.evaluation(points, deriv)


def component_function(
    inference: Inference, position: int, on_mean: bool
) -> TermFunction:
    """The centred component, or `on_mean` the linear predictor with the rest at its mean."""
    fit, component = inference.fit, inference.fit.components[position]
    target = (functionals.with_others_at_means if on_mean else functionals.node_values)(
        fit, position
    )
    estimated = target if on_mean else target - inference.shifts[position]
    evaluate = partial(_evaluation, inference, position)
    return TermFunction(
        position, estimated, target, component.observed_range, evaluate, component.shape
    )


def level_function(
    inference: Inference, smooth: Smooth, level: int, means: Means
) -> TermFunction:
    """The linear predictor at one `level` of a term's factor, with the rest at its mean."""
    fit = inference.fit
    assert smooth.levels is not None
    contrast = Contrast(fit, smooth, {smooth.levels[level]: 1.0}, means)
    signs = contrast.signs() | dict.fromkeys(contrast.common(), 1.0)
    rest = np.where(
        contrast.depends() | _columns(inference, list(signs)), 0.0, fit.column_means
    )
    function = _combination(inference, contrast, signs, rest + contrast.parametric())
    varying = [k for k in signs if contrast.varies(k)]
    if len(varying) == 1 and (shape := fit.components[varying[0]].shape):
        return replace(function, position=varying[0], shape=shape)
    return function


def gap_function(
    inference: Inference, smooth: Smooth, levels: tuple[object, object], means: Means
) -> TermFunction:
    """The first of two `levels` minus the second."""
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
    contrast = Contrast(inference.fit, smooth, {first: 1.0, second: -1.0}, means)
    return _combination(inference, contrast, contrast.signs(), contrast.parametric())


def _columns(inference: Inference, positions: list[int]) -> BoolArray:
    chosen = np.zeros(len(inference.fit.coef), bool)
    for position in positions:
        chosen[inference.fit.components[position].columns] = True
    return chosen


def _combination(
    inference: Inference,
    contrast: Contrast,
    signs: dict[int, float],
    constant: FloatArray,
) -> TermFunction:
    """Components with their `signs`, plus the functional `constant`."""
    fit = inference.fit
    varying = [k for k in signs if contrast.varies(k)]

    def evaluate(x: list[FloatArray], deriv: int) -> sparse.csr_matrix:
        parts = [
            sign * _evaluation(inference, k, contrast.points(k, x), deriv)
            if k in varying or not deriv
            else sparse.csr_matrix((len(x[0]), fit.components[k].size))
            for k, sign in signs.items()
        ]
        return sparse.hstack(
            [*parts, sparse.csr_matrix(np.full((len(x[0]), 1), 1.0 - deriv))],
            format="csr",
        )

    values = np.vstack([*(functionals.node_values(fit, k) for k in signs), constant])
    positions = [
        k
        for k, name in enumerate(fit.layout.names)
        if name.term == contrast.smooth.position
    ]
    # A reference level has no component, and is shown over the whole support.
    ranges = np.array(
        [
            contrast.smooth.whole_domain().ends[0],
            *(fit.components[k].observed_range for k in positions if k in signs),
        ]
    )
    shared = np.column_stack([ranges[..., 0].max(0), ranges[..., 1].min(0)])
    shared[shared[:, 0] >= shared[:, 1]] = 0.0, 1.0
    return TermFunction(positions[0], values, values, shared, evaluate)
