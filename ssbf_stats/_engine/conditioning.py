"""Models that are singular but for their smoothing, or nearly singular even so."""

import numpy as np

from ssbf_stats._engine.fit import Fit
from ssbf_stats._linalg.bordered import solver
from ssbf_stats._linalg.reduction import Reduction
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.curve.term import SampledCurve
from ssbf_stats._typing import FloatArray
from ssbf_stats.exceptions import SmoothingWarning, _warn

# Variance inflation, beyond that of the linear model, from which a warning is due.
_HIGH_FOR_COLUMN, _HIGH_FOR_COMPONENT = 50.0, 1000.0
# The same for a column that a flexible enough curve would hold exactly.
_NOTICEABLE = 1.15
# From here on, half of the digits are lost.
_HOPELESS = 1e8
# An R² of ranks above this makes one covariate a monotone function of the others.
_SAME_RANKS = 0.9995
# A df= or max_df= that is missed by more would show in the summary.
_EDF_SLACK = 0.15
# A curve with this share of its modes as edf would use more of them.
_MOST_MODES_USED = 0.8


def check_conditioning(fit: Fit) -> None:
    """Warn of terms that only the smoothing tells apart; refuse them if it cannot."""
    if not fit.components:
        return
    if message := lines_left_out(fit):
        _warn(message, SmoothingWarning)
    for component, edf in zip(fit.components, fit.edf, strict=True):
        least, most = component.df_limits
        if not least - _EDF_SLACK < edf < most + _EDF_SLACK:
            _warn(
                f"{component.label} has {edf:.2f} degrees of freedom, the nearest to those asked "
                "for that its rows allow. Transform a skewed covariate, or use method='spline'.",
                SmoothingWarning,
            )
        if _lacks_digits(fit, component, edf):
            code = component.covariates[0].code
            _warn(
                f"The rows of {component.label} crowd into so small a part of its range that the "
                "curve cannot follow their detail, and its band may miss. Shorten the tails, as "
                f"s(np.arcsinh({code})) or a logarithm does.",
                SmoothingWarning,
            )
    gram, count = fit.sums.gram, fit.layout.starts[0]
    lines = Reduction(count, [c.lines for c in fit.components])
    linear_gram = lines.gram(gram)
    linear = solver(linear_gram, []).inverse
    inflation = fit.map.diagonal()[:count] / linear.diagonal()[:count]
    terms = [
        name
        for name, (start, end) in fit.design.coding.terms.items()
        for _ in range(start, end)
    ]
    # The intercept's error is only that of the components' centring.
    others = np.flatnonzero((fit.layout.constant[:count] == 0) & (count > 1)).tolist()
    suspects: dict[str, float] = {}
    for column in others:
        if not 0 < inflation[column] < _HIGH_FOR_COLUMN:
            partner = max(fit.components, key=lambda c: _reliance(fit, c, column))
            suspects[terms[column]] = suspects[partner.label] = inflation[column]
    for component, edf in zip(fit.components, fit.edf, strict=True):
        at = component.columns
        inflated = (fit.map[at, at] * fit.sums.block(at)).sum() / max(edf, 1.0)
        if not -1 < inflated < _HIGH_FOR_COMPONENT or _repeats_ranks(component):
            suspects[component.label] = inflated
        for column in _determined_columns(fit, component) if len(others) else []:
            if inflation[column] > _NOTICEABLE:
                suspects.setdefault(terms[column], 1.0)
                suspects.setdefault(component.label, 1.0)
    if fit.inclusion is not None:
        # Selection shrinks the errors that would show it, so the lines themselves must.
        inflated_lines = linear.diagonal() * linear_gram.diagonal()
        for component, at in zip(fit.components, lines.columns, strict=True):
            if inflated_lines[at].max(initial=0.0) > _HIGH_FOR_COLUMN:
                suspects.setdefault(component.label, 1.0)
    if not suspects:
        return
    names = ", ".join(list(suspects)[:8])
    if not all(abs(value) < _HOPELESS for value in suspects.values()):
        raise ValueError(
            f"The terms {names} can imitate one another, so their effects cannot be told "
            "apart. Remove one of them, or give a larger bandwidth."
        )
    _warn(
        f"The terms {names} can imitate one another, and only the smoothing tells them "
        "apart. Their sum is sound; their separate effects rest on the curves being "
        "smooth. Remove one of them unless you mean to assume that.",
        SmoothingWarning,
    )


def _lacks_digits(fit: Fit, component: Component, edf: float) -> bool:
    """Tell whether a curve uses up its modes, most of which were lost in rounding."""
    if len(component.grids) > 1 or edf < _MOST_MODES_USED * component.first_modes():
        return False
    modes = len(component.modes(fit.sums.block(component.columns)).variances)
    possible = min(component.occupied.sum(), component.distinct)
    return bool(edf > _MOST_MODES_USED * modes and 2 * modes < possible)


def lines_left_out(fit: Fit) -> str | None:
    """Say which curves have no line, and what that does to the others, if any has none."""
    if not (labels := [c.label for c in fit.components if not c.has_line]):
        return None
    return (
        f"The line of {', '.join(labels)} is left out, since it is collinear with the "
        "linear effects of other terms, which now include it. The fit and each curve's "
        "curvature are identified; the slopes of these terms are not, nor their tests of no "
        "effect or their inclusion. To leave out another curve's line instead, put that curve last."
    )


def _reliance(fit: Fit, component: Component, column: int) -> float:
    """How much of a parameter's variance comes through one component's sums."""
    weights: FloatArray = fit.map[column, component.columns]
    return float(weights @ fit.sums.block(component.columns) @ weights)


def _repeats_ranks(component: Component) -> bool:
    return isinstance(component, SampledCurve) and component.overlap > _SAME_RANKS


def _determined_columns(fit: Fit, component: Component) -> list[int]:
    """Parametric columns that are exactly a nonlinear function of a tied covariate.

    Without ties every column is one, which says nothing.
    """
    tied = component.counts.sum() >= 2 * component.distinct
    if fit.sums.local or not (tied and all(grid.exact for grid in component.grids)):
        return []
    at, count, gram = component.columns, fit.layout.starts[0], fit.sums.gram
    used = np.flatnonzero(component.occupied) + at.start
    coupling, null = gram[used, :count], component.null_space
    explained = (coupling**2 / gram.diagonal()[used, None]).sum(0)
    scores = null.T @ gram[at, :count]
    linear = (scores * np.linalg.solve(null.T @ gram[at, at] @ null, scores)).sum(0)
    total = gram.diagonal()[:count]
    return list(
        np.flatnonzero(
            (total - explained < 1e-9 * total) & (total - linear > 1e-6 * total)
        )
    )
