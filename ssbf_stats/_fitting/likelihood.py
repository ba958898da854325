"""Deviances and the log-likelihood of a generalized model."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssbf_stats._fitting import families
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array

_NULL_STEPS = 50


@dataclass(frozen=True)
class Likelihood:
    """Goodness of fit of a generalized model."""

    deviance: float
    null_deviance: float
    pearson_chi2: float
    llf: float


def likelihood(
    layout: Layout, source: Source, family: Any, coef: Array, df_resid: float
) -> Likelihood:
    task = partial(_statistics, layout, family, layout.to_raw(coef))
    deviance, pearson, llf = source.reduce(partial(task, 1.0))
    if families.known_scale(family) is None:
        llf = source.reduce(partial(task, pearson / df_resid))[2]
    level = None
    for _ in range(_NULL_STEPS):
        null, score, information = source.reduce(
            partial(_null_step, layout, family, level)
        )
        if level is not None and score**2 / information < 1e-12 * null:
            break
        level = (level or 0.0) + score / information
    return Likelihood(float(deviance), float(null), float(pearson), llf)


def _statistics(
    layout: Layout, family: Any, raw_coef: Array, scale: float, table: Table
) -> Array:
    totals = np.zeros(3)
    for chunk in layout.design.chunks(table):
        mean = families.mean_of(family, layout.rows(chunk).dot(raw_coef) + chunk.offset)
        weights, residual = families.working(family, chunk, mean)
        totals += (
            family.deviance(chunk.response, mean, chunk.weights),
            weights @ residual**2,
            families.log_likelihood(family, chunk, mean, scale),
        )
    return totals


def _null_step(layout: Layout, family: Any, level: float | None, table: Table) -> Array:
    """Deviance, score and information of the model with an intercept alone."""
    totals = np.zeros(3)
    for chunk in layout.design.chunks(table):
        if level is None:
            mean = np.full(len(chunk), layout.design.response_mean)
            start = family.predict(mean) - chunk.offset
        else:
            mean, start = (
                families.mean_of(family, np.full(len(chunk), level) + chunk.offset),
                0.0,
            )
        weights, residual = families.working(family, chunk, mean)
        totals += (
            family.deviance(chunk.response, mean, chunk.weights),
            weights @ (start + residual),
            weights.sum(),
        )
    return totals
