"""Deviances and the log-likelihood, with statsmodels' definitions."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ssbf_stats._engine.additive import Additive
from ssbf_stats._engine.fitted import FittedRows
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._engine.sums import Sums
from ssbf_stats._input.design import Design
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._typing import FloatArray

_NULL_STEPS = 50


@dataclass(frozen=True)
class Goodness:
    """The null model has an intercept and any offset alone."""

    deviance: float
    null_deviance: float
    pearson_chi2: float
    llf: float


def goodness_of_sums(
    sums: Sums, coef: FloatArray, constant: FloatArray, log_weight: float
) -> Goodness:
    """For least squares, where the sums hold all that is needed."""
    rss, weight = sums.rss(coef), constant @ sums.gram @ constant
    null = sums.rss(constant * (constant @ sums.cross) / (weight or 1.0))
    llf = (log_weight - sums.nobs * (1 + np.log(2 * np.pi * rss / sums.nobs))) / 2
    return Goodness(rss, null, rss, float(llf))


def goodness_of_rows(fitted: FittedRows, source: Source, df_resid: float) -> Goodness:
    """For any loss, by further passes over the rows."""
    totals = source.reduce(partial(_statistics, fitted, 1.0))
    llf = totals.llf
    if fitted.loss.fixed_scale is None:
        llf = source.reduce(partial(_statistics, fitted, totals.pearson / df_resid)).llf
    null = _null_deviance(fitted.layout.design, source, fitted.loss)
    return Goodness(totals.deviance, null, totals.pearson, llf)


@dataclass(frozen=True)
class _Statistics(Additive):
    deviance: float = 0.0
    pearson: float = 0.0
    llf: float = 0.0


def _statistics(fitted: FittedRows, scale: float, table: Table) -> _Statistics:
    totals, loss = _Statistics(), fitted.loss
    for part in fitted.chunks(table):
        totals += _Statistics(
            loss.deviance(part.chunk, part.mean),
            float(part.weights @ part.residual**2),
            loss.log_likelihood(part.chunk, part.mean, scale),
        )
    return totals


@dataclass(frozen=True)
class _NullStep(Additive):
    deviance: float = 0.0
    score: float = 0.0
    information: float = 0.0


def _null_deviance(design: Design, source: Source, loss: Loss) -> float:
    """Fisher scoring for the intercept alone."""
    intercept = None
    for _ in range(_NULL_STEPS):
        at = source.reduce(partial(_null_step, design, loss, intercept))
        if intercept is not None and at.score**2 / at.information < 1e-12 * at.deviance:
            break
        intercept = (intercept or 0.0) + at.score / at.information
    return at.deviance


def _null_step(
    design: Design, loss: Loss, intercept: float | None, table: Table
) -> _NullStep:
    totals = _NullStep()
    for chunk in design.chunks(table):
        start: FloatArray | float = 0.0
        if intercept is None:
            mean = np.full(len(chunk), design.response_mean)
            start = loss.link(mean) - chunk.offset
        else:
            mean = loss.mean(np.full(len(chunk), intercept) + chunk.offset)
        weights, residual = loss.working(chunk, mean)
        totals += _NullStep(
            loss.deviance(chunk, mean),
            float(weights @ (start + residual)),
            float(weights.sum()),
        )
    return totals
