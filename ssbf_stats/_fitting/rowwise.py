"""The model and its fit, evaluated on the rows that they came from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._core.rows import Rows
from ssbf_stats._fitting import families
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._input.design import Chunk, Design
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array


@dataclass(frozen=True)
class Part:
    """A chunk with its fitted means, working weights and working residuals."""

    chunk: Chunk
    rows: Rows
    mean: Array
    weights: Array
    residual: Array


@dataclass(frozen=True)
class FittedRows:
    """The little of a fit that a pass needs, in raw columns, to send to workers."""

    layout: Layout
    family: Any
    coef: Array
    hat: Array | None

    @classmethod
    def of(cls, fit: Fit, leverage: bool = False) -> "FittedRows":
        layout, mapping = fit.layout, fit.map
        hat = layout.to_raw((mapping + mapping.T) / 2) if leverage else None
        return cls(layout, fit.family, layout.to_raw(fit.coef), hat)

    def parts(self, table: Table, order: Array | None = None) -> Iterator[Part]:
        for chunk in self.layout.design.chunks(table, order):
            rows = self.layout.rows(chunk)
            mean = families.mean_of(self.family, rows.dot(self.coef) + chunk.offset)
            yield Part(chunk, rows, mean, *families.working(self.family, chunk, mean))

    def leverage(self, part: Part) -> Array:
        assert self.hat is not None
        return part.weights * part.rows.quadratic(self.hat)


def response_frame(design: Design, table: Table) -> pd.DataFrame:
    values = np.empty(len(table))
    for chunk in design.chunks(table):
        values[chunk.at] = chunk.response
    return pd.DataFrame(values, table.index)


def parametric_frame(design: Design, table: Table) -> pd.DataFrame:
    coding = design.coding
    layout = Layout(replace(design, formula=replace(design.formula, smooths=[])), [])
    columns = [layout.to_raw(unit) for unit in np.eye(len(coding.names))]
    values = np.empty((len(table), len(columns)))
    for chunk in design.chunks(table):
        rows = layout.rows(chunk)
        values[chunk.at] = np.column_stack([rows.dot(column) for column in columns])
    return pd.DataFrame(values + coding.shift, table.index, coding.names)
