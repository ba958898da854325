"""Results with one value per row of the data, computed when asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._fitting.rowwise import FittedRows, Part
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._results.curves import Curves
from ssbf_stats._typing import Array

_SAMPLE_ROWS = 4000


def _pearson_residual(fitted: FittedRows, part: Part) -> Array:
    # A decreasing link flips the working residual's sign.
    return np.copysign(
        part.residual * np.sqrt(part.weights), part.chunk.response - part.mean
    )


def _deviance_residual(fitted: FittedRows, part: Part) -> Array:
    if fitted.family is None:
        return part.residual * np.sqrt(part.weights)
    return np.asarray(
        fitted.family.resid_dev(part.chunk.response, part.mean, part.chunk.weights)
    )


_COLUMNS: dict[str, Callable[[FittedRows, Part], Array]] = {
    "fittedvalues": lambda _, part: part.mean,
    "resid": lambda _, part: part.chunk.response - part.mean,
    "resid_pearson": _pearson_residual,
    "resid_deviance": _deviance_residual,
    "leverage": FittedRows.leverage,
}


def series(curves: Curves, source: Source, name: str) -> Any:
    fitted = FittedRows.of(curves.fit, leverage=name == "leverage")
    return source.rowwise(partial(_columns, fitted, [name]))[name]


def partial_residuals(curves: Curves, source: Source, chosen: list[int]) -> Any:
    return source.rowwise(_partial_task(curves, chosen))


def sample(curves: Curves, source: Source, diagnostics: bool) -> pd.DataFrame:
    """For plots, from at most a few thousand rows: diagnostics, or each curve's rows."""
    if diagnostics:
        task = partial(
            _columns, FittedRows.of(curves.fit, leverage=True), list(_COLUMNS)
        )
    else:
        task = partial(
            _covariates, curves.fit.layout, _partial_task(curves, curves.find(None))
        )
    share = _SAMPLE_ROWS / curves.fit.sums.nobs
    parts = source.reduce(partial(_sampled, task, share))
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def _sampled(
    task: Callable[[Table], pd.DataFrame], share: float, table: Table
) -> list[pd.DataFrame]:
    if share < 1:
        size = int(np.ceil(share * len(table)))
        table = table.take(
            np.sort(np.random.default_rng(0).choice(len(table), size, replace=False))
        )
    return [task(table)]


def _columns(fitted: FittedRows, names: list[str], table: Table) -> pd.DataFrame:
    columns = {name: np.empty(len(table)) for name in names}
    for part in fitted.parts(table):
        for name, values in columns.items():
            values[part.chunk.at] = _COLUMNS[name](fitted, part)
    return pd.DataFrame(columns, table.index, copy=False)


def _partial_task(curves: Curves, chosen: list[int]) -> Callable[[Table], pd.DataFrame]:
    fit = curves.fit
    nodes = {
        k: fit.coef[fit.blocks[k].columns] - curves.shifts[k] @ fit.coef for k in chosen
    }
    return partial(_partial_residuals, FittedRows.of(fit), nodes)


def _partial_residuals(
    fitted: FittedRows, nodes: dict[int, Array], table: Table
) -> pd.DataFrame:
    """Each curve's value plus the working residual, on the curve's own scale."""
    layout = fitted.layout
    columns = {layout.curves[k].label: np.empty(len(table)) for k in nodes}
    for part in fitted.parts(table):
        units = layout.units(part.chunk)
        for position, values in nodes.items():
            curve = layout.curves[position]
            edges, by = layout.grids[curve.term].edges, layout.smooths[curve.term].by
            multiplier = part.chunk.values[by] if by else np.ones(1)
            if curve.level is not None:
                multiplier = multiplier == curve.level
            level = np.interp(units[curve.term], edges, np.resize(values, len(edges)))
            columns[curve.label][part.chunk.at] = level + part.residual / np.where(
                multiplier == 0, np.nan, multiplier
            )
    return pd.DataFrame(columns, table.index, copy=False)


def _covariates(
    layout: Any, residuals: Callable[[Table], pd.DataFrame], table: Table
) -> pd.DataFrame:
    """Columns ("x", curve) and ("residual", curve)."""
    columns = {}
    for position, (_, values) in enumerate(residuals(table).items()):
        term = layout.curves[position].term
        grid = layout.grids[term]
        unit = grid.to_unit(table.variables[layout.smooths[term].covariates[0]])
        columns["x", position] = grid.lower + grid.span * unit
        columns["residual", position] = values.to_numpy()
    return pd.DataFrame(columns)
