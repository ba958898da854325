"""Where the rows live. Every pass over the data goes through a `Source`."""

from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol, TypeVar, cast

import pandas as pd

from ssbf_stats._input.data import frames
from ssbf_stats._input.data.roles import Roles, read_clusters, read_complete_roles
from ssbf_stats._input.reading.survey import KeyedLabels
from ssbf_stats._input.reading.table import Table
from ssbf_stats._loops import threads
from ssbf_stats._typing import BoolArray, Column, FloatArray, Frame, RowFrame, RowSeries

T = TypeVar("T")


class Source(Protocol):
    """The model's rows, as one table or as one per partition."""

    @property
    def is_shuffled(self) -> bool:
        """Whether the rows are known to have lost the order in which they were stored."""

    @property
    def samples(self) -> Mapping[str, FloatArray]:
        """By a covariate's code, any sample of its values that spares a pass."""

    def reduce(self, function: Callable[[Table], T]) -> T:
        """`function` of each table, combined by `merge` in the order of the rows."""

    def rowwise(self, function: Callable[[Table], pd.DataFrame]) -> RowFrame:
        """The frames that `function` gives, end to end; lazy if the source is."""

    def with_clusters(self, groups: list[Column]) -> "Source":
        """The same rows, with an extra "clusters": a column of keys per grouping."""

    def with_columns(self, columns: Mapping[str, Column | None]) -> "Source":
        """The same rows, with a "time" or "groups" from a column's name or a vector."""

    def only(self, keep: Callable[[Table], BoolArray]) -> "Source":
        """The rows of each table that `keep` marks."""

    def collected(self, prepare: Callable[[Table], Table]) -> "Source":
        """The same rows in this process, where every pass sees them in one order.

        Each table goes through `prepare` once.
        """

    def like_rows(self, values: pd.Series) -> RowSeries:
        """The `values` in the form that `rowwise` gives, which may be lazy."""

    def with_progress(self) -> "Source":
        """The same rows, showing the progress of each pass if that takes long."""


def merge(first: Any, second: Any) -> Any:
    """Add two partial results; tuples add entry by entry."""
    if isinstance(first, tuple):
        return tuple(merge(a, b) for a, b in zip(first, second, strict=True))
    return first + second


def in_blocks(function: Callable[[Table], T], least_rows: int, table: Table) -> T:
    """`function` of a table, from blocks of at least so many rows that threads share.

    The blocks depend on the rows alone and are merged in order, so that no digit
    depends on the number of threads.
    """
    count = len(table) // max(least_rows, threads.BLOCK_ROWS)
    if count < 2:
        return function(table)
    size = -(-len(table) // (count - count % 2))
    blocks = [table.take(slice(k, k + size)) for k in range(0, len(table), size)]
    return reduce(merge, threads.in_order(function, blocks, len(table)))


@dataclass(frozen=True)
class MemorySource:
    """A `Source` of one table. `chosen` marks the subset among the rows of `data`."""

    table: Table
    full_index: pd.Index
    chosen: BoolArray | None = None
    data: Frame | None = None

    is_shuffled = False

    @property
    def samples(self) -> Mapping[str, FloatArray]:
        return {}

    def reduce(self, function: Callable[[Table], T]) -> T:
        return function(self.table)

    def rowwise(self, function: Callable[[Table], pd.DataFrame]) -> pd.DataFrame:
        return function(self.table)

    def with_clusters(self, groups: list[Column]) -> "MemorySource":
        columns = [self._on_used_rows(labels, "groups") for labels in groups]
        return self._with_roles(read_clusters(columns))

    def with_columns(self, columns: Mapping[str, Column | None]) -> "MemorySource":
        given = {
            role: self._on_used_rows(values, role)
            for role, values in columns.items()
            if values is not None
        }
        return self._with_roles(read_complete_roles(given))

    def _with_roles(self, roles: Roles) -> "MemorySource":
        table = self.table.with_roles(roles)
        KeyedLabels.of(table).check()
        return replace(self, table=table)

    def only(self, keep: Callable[[Table], BoolArray]) -> "MemorySource":
        return replace(self, table=self.table.only(keep))

    def collected(self, prepare: Callable[[Table], Table]) -> "MemorySource":
        return replace(self, table=prepare(self.table))

    def like_rows(self, values: pd.Series) -> pd.Series:
        return values

    def with_progress(self) -> "MemorySource":
        return self

    def _on_used_rows(self, values: Column, role: str) -> pd.Series:
        if isinstance(values, str):
            if self.data is None:
                raise ValueError(
                    f"This model has no frame in which to find {values!r}: pass the "
                    f"{role} as a vector."
                )
            column = frames.select(self.data, [values], f"the {role}")[values]
            values = column.set_axis(self.full_index)
        masks = [mask for mask in (self.chosen, self.table.kept) if mask is not None]
        index = self.full_index
        # A vector may be given for all rows, for the subset, or for the rows used.
        while masks and len(cast(Sized, values)) < len(index):
            index = index[masks.pop(0)]
        series = frames.align(values, index, role)
        for mask in masks:
            series = series[mask]
        return series
