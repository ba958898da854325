"""Where the rows live. Every pass over the data goes through a `Source`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from ssbf_stats._input import frames
from ssbf_stats._input.checks import plain
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array

T = TypeVar("T")


class Source(Protocol):
    def reduce(self, function: Callable[[Table], T]) -> T:
        """`function` of each table, combined by `merge`."""

    def rowwise(self, function: Callable[[Table], pd.DataFrame]) -> Any:
        """The frames that `function` gives, end to end; lazy if the source is."""

    def with_clusters(self, groups: list[Any]) -> "Source":
        """The same rows, with an extra "clusters": a column of keys per grouping."""

    def with_progress(self) -> "Source":
        """The same rows, showing the progress of each pass if that takes long."""


def merge(first: Any, second: Any) -> Any:
    """Add two partial results; tuples add entry by entry."""
    if isinstance(first, tuple):
        return tuple(merge(a, b) for a, b in zip(first, second, strict=True))
    return first + second


def cluster_keys(groups: list[pd.Series]) -> Array:
    """Hashes of the cluster labels, which agree across partitions."""
    for labels in groups:
        if labels.hasnans:
            row = plain(labels.index[labels.isna().to_numpy().argmax()])
            name = f" {labels.name!r}" if labels.name else ""
            raise ValueError(
                f"The cluster groups{name} are missing in row {row!r}. Fill the gaps, "
                "or leave those rows out with subset=."
            )
    hashes = [pd.util.hash_pandas_object(g, index=False).to_numpy() for g in groups]
    return hashes[0][:, None] if len(hashes) == 1 else np.column_stack(hashes)


@dataclass(frozen=True)
class MemorySource:
    """One table. `chosen` marks the subset among the rows of the user's `data`."""

    table: Table
    full_index: pd.Index
    chosen: Array | None = None
    data: Any = None

    def reduce(self, function: Callable[[Table], T]) -> T:
        return function(self.table)

    def rowwise(self, function: Callable[[Table], pd.DataFrame]) -> pd.DataFrame:
        return function(self.table)

    def with_clusters(self, groups: list[Any]) -> "MemorySource":
        keys = cluster_keys([self._on_used_rows(labels) for labels in groups])
        extras = {**self.table.extras, "clusters": keys}
        return replace(self, table=replace(self.table, extras=extras))

    def with_progress(self) -> "MemorySource":
        return self

    def _on_used_rows(self, labels: Any) -> pd.Series:
        if isinstance(labels, str):
            if self.data is None:
                raise ValueError(
                    f"This model has no frame in which to find {labels!r}: pass the "
                    "cluster groups as a vector."
                )
            column = frames.select(self.data, [labels], "the cluster groups")[labels]
            labels = column.set_axis(self.full_index)
        masks = [mask for mask in (self.chosen, self.table.kept) if mask is not None]
        index = self.full_index
        # Groups may be given for all rows, for the subset, or for the rows used.
        while masks and len(labels) < len(index):
            index = index[masks.pop(0)]
        series = frames.align(labels, index, "groups")
        for mask in masks:
            series = series[mask]
        return series
