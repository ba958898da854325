"""Average marginal effects of the curves."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ssbf_stats._engine.additive import Additive
from ssbf_stats._engine.fit import Fit
from ssbf_stats._engine.fitted import FittedRows
from ssbf_stats._engine.losses.base import Estimate, counted
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._terms.component import Component
from ssbf_stats._typing import FloatArray


@dataclass(frozen=True)
class _LinkSums(Additive):
    """In raw columns: Z'(w μ'), and Z'(w μ'' m_j') for each curve; and Σw."""

    scaled: FloatArray
    bending: FloatArray
    weight: float


def average_slopes(
    inference: Inference, curves: list[Component], source: Source | None
) -> Estimate:
    """Each curve's mean effect on the linear predictor, or with `source` on the mean.

    The latter is the mean of μ'(η) m_j'(x_j) over the rows that the curve applies to.
    Effects are corrected for smoothing bias.
    """
    fit = inference.fit
    if source is None:
        slopes = gradient = _slope_functionals(fit, curves, fit.column_means)
    else:
        coefs = np.zeros((len(curves), len(fit.coef)))
        for coef, curve in zip(coefs, curves, strict=True):
            coef[curve.columns] = curve.differentiation() @ fit.coef[curve.columns]
        layout = fit.layout
        raw_slopes = [layout.to_raw(coef) for coef in coefs]
        sums = source.reduce(partial(_link_sums, fit.on_rows(), raw_slopes))
        slopes = _slope_functionals(
            fit, curves, layout.to_model(sums.scaled) / sums.weight
        )
        # The delta method: the link's slope depends on the coefficients as well.
        bending = np.array([layout.to_model(total) for total in sums.bending])
        gradient = slopes + bending / sums.weight / _row_shares(fit, curves)
    moments = inference.moments(gradient, corrected=True)
    effect = (slopes - gradient) @ fit.coef + moments.value
    return Estimate(effect, np.sqrt(np.diag(moments.covariance)))


def _row_shares(fit: Fit, curves: list[Component]) -> FloatArray:
    """A level's curve is averaged over that level's rows alone; (curves, 1)."""
    return np.array([curve.row_share(fit.column_means) for curve in curves])[:, None]


def _slope_functionals(
    fit: Fit, curves: list[Component], column_weights: FloatArray
) -> FloatArray:
    functionals = np.zeros((len(curves), len(fit.coef)))
    for functional, curve in zip(functionals, curves, strict=True):
        functional[curve.columns] = (
            column_weights[curve.columns] @ curve.differentiation()
        )
    return functionals / _row_shares(fit, curves)


def _link_sums(
    fitted: FittedRows, raw_slopes: list[FloatArray], table: Table
) -> _LinkSums:
    width = len(fitted.coef)
    totals = _LinkSums(np.zeros(width), np.zeros((len(raw_slopes), width)), 0.0)
    for part in fitted.chunks(table):
        link, matrix = fitted.loss.link_derivatives(part.mean), part.matrix
        weights = counted(part.chunk, part.chunk.weights)
        bending = [
            matrix.transpose_dot(weights * link.second * matrix.dot(coef))
            for coef in raw_slopes
        ]
        totals += _LinkSums(
            matrix.transpose_dot(weights * link.first), np.array(bending), weights.sum()
        )
    return totals
