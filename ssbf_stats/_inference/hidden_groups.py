"""Curves that follow groups which their covariate's values stand for.

If a covariate belongs to the state, all rows of a state share its value and the state's
own effect. A curve then bends to reach each state. To tell, the partial residuals are
averaged at each distinct value v, and two models of those means are compared:

    mean_v = f(x_v) + u_v + noise_v,    var(noise_v) = σ² / w_v,    var(u_v) = 0 or τ².

In both, f is averaged over the priors of the penalised smoother. σ² comes from the rows
that share a value, so no curve can absorb it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ssbf_stats._engine.fit import Fit
from ssbf_stats._engine.row_evaluation import RowEvaluator
from ssbf_stats._inference.autocorrelation import is_suspect
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.reading.sources import Source
from ssbf_stats._input.reading.table import Table
from ssbf_stats._rows.passes import counted
from ssbf_stats._smoothing.evidence import Evidence, Likelihood, weigh_sizes
from ssbf_stats._smoothing.inclusion import split_lines
from ssbf_stats._terms.component import Component
from ssbf_stats._typing import FloatArray

# The chance of a false alarm, for all curves together.
_ALPHA = 0.01
# A curve follows the groups if it spends this many times what it would beside them.
_INFLATED = 1.3
# No curve can reach more groups than this one by one.
_MOST_VALUES = 5000
# With fewer rows beyond the first at each value, σ² is too uncertain.
_FEWEST_TIES = 20
# The values of τ² that are tried, over the noise of a typical mean. The search ends once
# the deviance has risen by the second.
_RATIOS, _PAST_THE_PEAK = 0.3 * 2.5 ** np.arange(16), 6.0


class _Means(NamedTuple):
    """The distinct `values`, the `weights` and `residuals` there, each (D,), and σ²."""

    values: FloatArray
    weights: FloatArray
    residuals: FloatArray
    variance: float


def hidden_groups(inference: Inference, source: Source) -> dict[str, list[float]]:
    """Return by label the number of groups that a curve follows, and its edf beside them.

    A fit that already allows for dependence, or limits the curve, is left alone.
    """
    fit = inference.fit
    if fit.serial or inference.covariance.kind in ("cluster", "HAC", "hac-groupsum"):
        return {}
    suspects = [
        (curve, edf)
        for curve, edf in zip(fit.components, fit.edf, strict=True)
        if len(curve.covariates) == 1
        and curve.has_response_units
        and edf > _INFLATED * max(curve.lines.shape[1], 1)
        and np.isinf(fit.layout.smooths[curve.name.term].spec.df_limits[1])
        and is_suspect(inference, curve, edf)
    ]
    if not suspects:
        return {}
    tallies = source.reduce(partial(_tallies, fit.on_rows(), [c for c, _ in suspects]))
    tied = [
        (curve, edf, means)
        for (curve, edf), parts in zip(suspects, tallies, strict=True)
        if (means := _means(parts)) is not None
    ]
    found = {}
    for curve, edf, means in tied:
        gain, beside = _compare(fit, curve, edf, means)
        # τ² is on its bound under the null, which halves the chi-square's tail.
        if (
            gain > special.chdtri(1, 2 * _ALPHA / len(tied))
            and edf > _INFLATED * beside
        ):
            found[curve.label] = [len(means.values), beside]
    return found


def _tallies(
    fitted: RowEvaluator, curves: list[Component], table: Table
) -> tuple[list[FloatArray | None], ...]:
    """For each curve, its `_by_value` sums of 1, w, w e and w e²; None if values abound."""
    found: list[list[FloatArray | None]] = [[] for _ in curves]
    codes, design = [curve.covariates[0].code for curve in curves], fitted.layout.design
    for parts, code in zip(found, codes, strict=True):
        head = design.column(code, table)[: 2 * _MOST_VALUES]
        parts.extend([None] * (len(np.unique(head)) > _MOST_VALUES))
    wanted = [k for k, parts in enumerate(found) if not parts]
    for part in fitted.chunks(table) if wanted else ():
        powers = part.weights * part.residual ** np.arange(3)[:, None]
        terms = counted(part.chunk, np.vstack([np.ones(len(part.chunk)), powers]))
        for k in wanted:
            rows = curves[k].multiplier(part.chunk) != 0
            x = part.chunk.values[codes[k]]
            found[k].append(_by_value(np.vstack([x, terms])[:, rows]))
    return tuple(found)


def _by_value(table: FloatArray) -> FloatArray:
    """Merge the columns of a `table` that have one value in its first line, by adding."""
    values, position = np.unique(table[0], return_inverse=True)
    return np.array([values, *(np.bincount(position, line) for line in table[1:])])


def _means(parts: list[FloatArray | None]) -> _Means | None:
    """Return None unless enough rows share their values."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    table = _by_value(np.hstack(known))
    values, counts, weights, totals, squares = table[:, table[2] > 0]
    ties, within = (counts - 1).sum(), (squares - totals**2 / weights).sum()
    if ties < max(_FEWEST_TIES, len(values)) or len(values) > _MOST_VALUES:
        return None
    if not within > 1e-9 * squares.sum():
        return None
    return _Means(values, weights, totals / weights, float(within / ties))


def _compare(
    fit: Fit, curve: Component, edf: float, means: _Means
) -> tuple[float, float]:
    """Return twice the log likelihood ratio of the best τ² against none, and f's edf there."""
    gram, flat = fit.sums.block(curve.columns), curve.null_space.shape[1]
    modes = curve.fine_basis(curve.modes(gram), edf)
    priors = curve.priors(modes.T @ gram)
    shapes = priors.covariances if priors.undamped is None else priors.undamped()
    hats = curve.interpolation(curve.to_unit([means.values]))
    basis = hats @ np.hstack([curve.null_space, modes])
    y = means.residuals + hats @ fit.coef[curve.columns]
    likelihood = Likelihood(means.variance, len(y), 0.0)

    def at(ratio: float) -> tuple[float, float]:
        inflation = 1 + ratio * means.weights / np.median(means.weights)
        weights = means.weights / inflation
        whole = Evidence(
            basis.T * weights @ basis, basis.T @ (weights * y), weights @ y**2
        )
        information, score, rss = split_lines(whole, flat).curved
        values, vectors = np.linalg.eigh(information)
        root = np.sqrt(np.maximum(values, 1e-12 * values[-1]))
        strength, axes = np.linalg.eigh((vectors * root).T @ shapes @ (vectors * root))
        sizes = weigh_sizes(
            likelihood,
            np.maximum(strength, 0.0),
            ((score @ vectors / root) @ axes) ** 2,
            rss,
            lambda _: priors.weights[:, None],
        )
        complexity = np.log(inflation).sum()
        complexity += np.linalg.slogdet(whole.information[:flat, :flat])[1]
        spent = (sizes.weights * sizes.kept.sum(2)).sum() + curve.lines.shape[1]
        return sizes.deviance + complexity, float(spent)

    best = independent = at(0.0)
    for ratio in _RATIOS:
        trial = at(ratio)
        if trial[0] > best[0] + _PAST_THE_PEAK:
            break
        best = min(best, trial)
    return independent[0] - best[0], best[1]
