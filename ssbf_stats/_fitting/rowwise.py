"""The fit evaluated on the rows that it came from."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ssbf_stats._core.rows import Rows
from ssbf_stats._fitting import families
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._input.design import Chunk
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
        layout, mapping = fit.layout, fit.solution.map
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
