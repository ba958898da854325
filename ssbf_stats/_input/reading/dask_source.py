"""A Dask DataFrame as a source: each task reads one partition, and returns its sums."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.diagnostics import ProgressBar

from ssbf_stats._input.data import frames
from ssbf_stats._input.data.labels import may_be_text
from ssbf_stats._input.data.roles import read_clusters, read_complete_roles
from ssbf_stats._input.formula.other_rows import (
    Probe,
    is_elementwise,
    settle_across_partitions,
)
from ssbf_stats._input.formula.terms import Formula
from ssbf_stats._input.formula.variables import read_variable
from ssbf_stats._input.reading.sources import T, merge
from ssbf_stats._input.reading.survey import KeyedLabels, Survey
from ssbf_stats._input.reading.table import Table, read_table
from ssbf_stats._input.reading.value_sample import ValueSample
from ssbf_stats._loops.threads import single_threaded
from ssbf_stats._typing import (
    BoolArray,
    Column,
    DaskFrame,
    FloatArray,
    RowFrame,
    RowSeries,
)

# Partial results merged per task: few, since a worker holds them all at once.
_FAN_IN = 4


@dataclass(frozen=True)
class _Reader:
    """What makes a table of a partition. `clusters` and `roles` name later columns."""

    formula: Formula
    missing: str
    clusters: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)
    filters: tuple[Callable[[Table], BoolArray], ...] = ()

    @property
    def columns(self) -> list[Hashable]:
        roles = [*self.formula.extras.values(), *self.clusters, *self.roles.values()]
        return list(dict.fromkeys(self.formula.columns() + roles))

    def apply(self, function: Callable[[Table], T], frame: pd.DataFrame) -> T:
        frame = frames.native(frame)
        table = reduce(
            Table.only, self.filters, read_table(self.formula, frame, self.missing)
        )

        def used(name: str) -> pd.Series:
            return frame[name] if table.kept is None else frame[name][table.kept]

        if self.clusters:
            table = table.with_roles(read_clusters(list(map(used, self.clusters))))
        if self.roles:
            columns = {role: used(name) for role, name in self.roles.items()}
            table = table.with_roles(read_complete_roles(columns))
        return function(table)

    def survey(
        self, probed: list[str], sampled: list[str], frame: pd.DataFrame
    ) -> tuple[Any, ...]:
        """The partition's survey and samples, then a list with its probe for each of `probed`."""
        expressions = [self.formula.expressions[code] for code in probed]
        probes = [
            [Probe.of(e, frame, read_variable(e, frame))] if len(frame) else []
            for e in expressions
        ]
        return *self.apply(partial(_survey_and_samples, sampled), frame), *probes


@dataclass(frozen=True)
class DaskSource:
    """A `Source` whose partitions are read anew in each pass."""

    frame: DaskFrame
    reader: _Reader
    progress: bool = False
    # The partitions, if they were read once and for all.
    tables: list[Table] | None = None
    samples: Mapping[str, FloatArray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, frame: DaskFrame, formula: Formula, missing: str, subset: Column | None
    ) -> "DaskSource":
        """The rows of `frame` that the flags `subset` mark, or all if that is None."""
        if subset is not None:
            frame, name = with_column(frame, subset, "subset")
            frame = frame[frame[name].map_partitions(_flags, meta=(name, bool))]
        return cls(frame, _Reader(formula, missing))

    @property
    def is_shuffled(self) -> bool:
        expression = getattr(self.frame, "expr", None)
        steps = (
            [type(step).__name__ for step in expression.walk()]
            if expression is not None
            else []
        )
        is_sorted = any(step.startswith(("Sort", "SetIndex")) for step in steps)
        return not is_sorted and any(
            step.startswith(("Shuffle", "Rearrange", "Merge")) for step in steps
        )

    def _used(self) -> DaskFrame:
        return frames.select(self.frame, self.reader.columns, "in the model")

    def _reduce_frames(self, function: Callable[[pd.DataFrame], T]) -> T:
        task = _once(function)
        parts = [dask.delayed(_call)(task, part) for part in self._used().to_delayed()]
        while len(parts) > 1:
            groups = [parts[k : k + _FAN_IN] for k in range(0, len(parts), _FAN_IN)]
            parts = [dask.delayed(_merge_all)(*group) for group in groups]
        result: T = _with_bar(parts[0]) if self.progress else parts[0].compute()
        return result

    def reduce(self, function: Callable[[Table], T]) -> T:
        if self.tables is not None:
            return reduce(merge, map(function, self.tables))
        return self._reduce_frames(partial(self.reader.apply, function))

    def only(self, keep: Callable[[Table], BoolArray]) -> "DaskSource":
        reader = replace(self.reader, filters=(*self.reader.filters, keep))
        return replace(self, reader=reader, tables=None, samples={})

    def collected(self, prepare: Callable[[Table], Table]) -> "DaskSource":
        return replace(self, tables=list(map(prepare, self.reduce(_alone))))

    def like_rows(self, values: pd.Series) -> RowSeries:
        return dd.from_pandas(values, self.frame.npartitions, sort=False)

    def rowwise(self, function: Callable[[Table], pd.DataFrame]) -> RowFrame:
        if self.tables is not None:
            return pd.concat(map(function, self.tables))
        return map_frame(self._used(), partial(self.reader.apply, function))

    def with_clusters(self, groups: list[Column]) -> "DaskSource":
        frame, names = self.frame, []
        for position, labels in enumerate(groups):
            frame, name = with_column(frame, labels, f"groups {position}")
            names.append(name)
        source = replace(
            self, frame=frame, reader=replace(self.reader, clusters=names), tables=None
        )
        return source._spelling_checked(names)

    def with_columns(self, columns: Mapping[str, Column | None]) -> "DaskSource":
        frame, names = self.frame, dict(self.reader.roles)
        for role, values in columns.items():
            if values is not None:
                # Under another name than the model's own column of this role.
                frame, names[role] = with_column(frame, values, f"the {role}")
        source = replace(
            self, frame=frame, reader=replace(self.reader, roles=names), tables=None
        )
        return source._spelling_checked([names["groups"]] if "groups" in names else [])

    def _spelling_checked(self, names: list[str]) -> "DaskSource":
        """Two spellings may lie in two partitions, so text costs a pass."""
        if any(may_be_text(self.frame[name]) for name in names):
            self.reduce(KeyedLabels.of).check()
        return self

    def with_progress(self) -> "DaskSource":
        return replace(self, progress=True)

    def fold(self, step: Callable[[T, pd.DataFrame], T], start: T) -> T:
        """Thread a state through the partitions, one after another."""
        task, state = _once(step), _once(start)
        for part in self._used().to_delayed():
            state = dask.delayed(_call)(task, state, part)
        result: T = state.compute()
        return result

    def surveyed(self) -> tuple[Survey, "DaskSource"]:
        """Survey and sample the rows. The same pass refuses terms that depend on other rows."""
        formula = self.reader.formula
        probed = [
            code for code, e in formula.expressions.items() if not is_elementwise(e)
        ]
        sampled = list(
            dict.fromkeys(c for term in formula.smooths for c in term.covariates)
        )
        survey, samples, *probes = self._reduce_frames(
            partial(self.reader.survey, probed, sampled)
        )
        for code, found in zip(probed, probes, strict=True):
            settle_across_partitions(formula.expressions[code], found)
        values = {
            code: each.values for code, each in zip(sampled, samples, strict=True)
        }
        return survey, replace(self, samples=values)


def _survey_and_samples(
    codes: list[str], table: Table
) -> tuple[Survey, tuple[ValueSample, ...]]:
    """What is no column of numbers gets an empty sample, and is refused after the survey."""
    columns = (table.variables.get(code) for code in codes)
    return Survey.of(table), tuple(
        ValueSample.of(x if isinstance(x, np.ndarray) and x.ndim == 1 else np.empty(0))
        for x in columns
    )


def _alone(table: Table) -> list[Table]:
    return [replace(table, frame=None)]


def _flags(column: pd.Series) -> pd.Series:
    return pd.Series(frames.flags(column), column.index, name=column.name)


def with_column(frame: DaskFrame, values: Column, role: str) -> tuple[DaskFrame, str]:
    """The frame with `values` among its columns, and that column's name."""
    if isinstance(values, str):
        frames.select(frame, [values], role)
        return frame, values
    if not isinstance(values, dd.Series):
        raise TypeError(
            f"With a Dask frame, {role} must be a column name or a Dask Series."
        )
    return frame.assign(**{f"({role})": values}), f"({role})"


def map_frame(
    frame: DaskFrame, function: Callable[[pd.DataFrame], pd.DataFrame]
) -> DaskFrame:
    """`function` of each partition, lazily. It must work on a frame without rows."""
    meta = function(dd.utils.make_meta(frame))
    return frame.map_partitions(
        partial(_call, function), meta=meta, enforce_metadata=False
    )


def _with_bar(task: Delayed) -> Any:
    """Compute under Dask's own progress bar, which depends on the scheduler."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if client is None:
        with ProgressBar():
            return task.compute()
    from distributed import progress

    future = client.compute(task)
    progress(future, notebook=False)
    print()
    return future.result()


def _once(value: object) -> Delayed:
    """One node of the graph that all partitions share, and that Dask does not open."""
    return dask.delayed(_Sealed(value), traverse=False).value


class _Sealed:
    def __init__(self, value: object) -> None:
        self.value = value


def _call(function: Callable[..., T], *args: object) -> T:
    with single_threaded():
        return function(*args)


def _merge_all(*parts: T) -> T:
    return reduce(merge, parts)
