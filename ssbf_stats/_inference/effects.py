"""Average marginal effects of the smooth terms."""

from functools import partial

import numpy as np

from ssbf_stats._fitting import families
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._fitting.rowwise import FittedRows
from ssbf_stats._inference.linear import Inference
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array


def average_slopes(inference: Inference, source: Source | None) -> tuple[Array, Array]:
    """Each curve's mean effect on the linear predictor, or with `source` on the mean.

    Returns the bias-corrected effects and their standard errors.
    """
    fit = inference.fit
    slopes = _slope_functionals(fit, fit.column_means)
    if source is None:
        moments = inference.moments(slopes, corrected=True)
        return moments.value, np.sqrt(np.diag(moments.covariance))
    coefs = np.zeros((len(fit.blocks), len(fit.coef)))
    for curve, block in enumerate(fit.blocks):
        coefs[curve, block.columns] = (
            block.grid.differentiation() @ fit.coef[block.columns]
        )
    raw_slopes = [fit.layout.to_raw(coef) for coef in coefs]
    totals, weight = source.reduce(partial(_link_sums, FittedRows.of(fit), raw_slopes))
    scaled, *bending = (fit.layout.to_model(total) / weight for total in totals)
    slopes = _slope_functionals(fit, scaled)
    # The delta method: the link's slope depends on the coefficients as well.
    gradient = slopes + np.array(bending) / _row_shares(fit)[:, None]
    moments = inference.moments(gradient, corrected=True)
    return (slopes - gradient) @ fit.coef + moments.value, np.sqrt(
        np.diag(moments.covariance)
    )


def _row_shares(fit: Fit) -> Array:
    """A level's curve is averaged over that level's rows alone."""
    pairs = zip(fit.layout.curves, fit.blocks, strict=True)
    return np.array(
        [
            1.0 if c.level is None else fit.column_means[b.columns].sum()
            for c, b in pairs
        ]
    )


def _slope_functionals(fit: Fit, column_weights: Array) -> Array:
    rows = np.zeros((len(fit.blocks), len(fit.coef)))
    for curve, block in enumerate(fit.blocks):
        rows[curve, block.columns] = (
            column_weights[block.columns] @ block.grid.differentiation()
        )
    return rows / _row_shares(fit)[:, None]


def _link_sums(
    fitted: FittedRows, raw_slopes: list[Array], table: Table
) -> tuple[Array, float]:
    link = fitted.family.link
    totals, weight = np.zeros((1 + len(raw_slopes), len(fitted.coef))), 0.0
    for part in fitted.parts(table):
        mean = families.off_boundary(fitted.family, part.mean)
        slope = 1 / link.deriv(mean)
        bend = -link.deriv2(mean) * slope**3
        weights = part.chunk.weights
        totals[0] += part.rows.transpose_dot(weights * slope)
        for total, coef in zip(totals[1:], raw_slopes, strict=True):
            total += part.rows.transpose_dot(weights * bend * part.rows.dot(coef))
        weight += weights.sum()
    return totals, weight
