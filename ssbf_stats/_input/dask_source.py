"""A Dask DataFrame as a source. Only sums leave the workers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.diagnostics import ProgressBar

from ssbf_stats._input import frames
from ssbf_stats._input.columns import Labels
from ssbf_stats._input.expressions import Transform
from ssbf_stats._input.formula import Formula
from ssbf_stats._input.sources import T, cluster_keys, merge
from ssbf_stats._input.table import Step, Table, read_table

_FAN_IN = 4
_PROBE_ROWS = 200


@dataclass(frozen=True)
class DaskSource:
    frame: Any
    formula: Formula
    missing: str
    clusters: list[str] = field(default_factory=list)
    progress: bool = False

    def _used(self) -> Any:
        names = [*self.formula.columns(), *self.formula.extras.values(), *self.clusters]
        return frames.select(self.frame, list(dict.fromkeys(names)), "in the model")

    def _task(self, function: Callable[[Table], Any]) -> Callable[[pd.DataFrame], Any]:
        return partial(_on_table, function, self.formula, self.missing, self.clusters)

    def reduce(self, function: Callable[[Table], T]) -> T:
        task = _once(self._task(function))
        parts = [dask.delayed(_call)(task, part) for part in self._used().to_delayed()]
        while len(parts) > 1:
            groups = [parts[k : k + _FAN_IN] for k in range(0, len(parts), _FAN_IN)]
            parts = [dask.delayed(_merge_all)(*group) for group in groups]
        result: T = _with_bar(parts[0]) if self.progress else parts[0].compute()
        return result

    def rowwise(self, function: Callable[[Table], pd.DataFrame]) -> Any:
        return map_frame(self._used(), self._task(function))

    def with_clusters(self, groups: list[Any]) -> "DaskSource":
        frame, names = self.frame, []
        for position, labels in enumerate(groups):
            frame, name = with_column(frame, labels, f"groups {position}")
            names.append(name)
        return replace(self, frame=frame, clusters=names)

    def with_progress(self) -> "DaskSource":
        return replace(self, progress=True)

    def fold(self, step: Step, transform: Transform) -> Transform:
        task, state = _once(step), _once(transform)
        for part in self._used().to_delayed():
            state = dask.delayed(_call)(task, state, part)
        result: Transform = state.compute()
        return result

    def require_rowwise_terms(self) -> None:
        """Refuse terms such as ``x - x.mean()``, which each partition would redefine."""
        if all(
            expression.is_column for expression in self.formula.expressions.values()
        ):
            return
        probe = partial(_first_rows_alone, self.formula)
        checks = [
            dask.delayed(_call)(_once(probe), p) for p in self._used().to_delayed()
        ]
        dask.compute(*checks[:: max(1, len(checks) // _FAN_IN)])


def with_column(frame: Any, values: Any, role: str) -> tuple[Any, str]:
    """The frame with `values` among its columns, and that column's name."""
    if isinstance(values, str):
        frames.select(frame, [values], role)
        return frame, values
    if not isinstance(values, dd.Series):
        raise TypeError(
            f"With a Dask frame, {role} must be a column name or a Dask Series."
        )
    return frame.assign(**{f"({role})": values}), f"({role})"


def map_frame(frame: Any, function: Callable[[pd.DataFrame], pd.DataFrame]) -> Any:
    meta = function(dd.utils.make_meta(frame))
    return frame.map_partitions(
        partial(_call, function), meta=meta, enforce_metadata=False
    )


def _with_bar(task: Any) -> Any:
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


def _once(value: Any) -> Any:
    """One node of the graph that all partitions share, and that Dask does not open."""
    return dask.delayed(_Sealed(value), traverse=False).value


class _Sealed:
    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


def _merge_all(*parts: Any) -> Any:
    return reduce(merge, parts)


def _on_table(
    function: Callable[[Table], T],
    formula: Formula,
    missing: str,
    clusters: list[str],
    frame: pd.DataFrame,
) -> T:
    table = read_table(formula, frame, missing)
    if clusters:
        used = (
            frame[clusters] if table.kept is None else frame.loc[table.kept, clusters]
        )
        table.extras["clusters"] = cluster_keys([used[name] for name in clusters])
    return function(table)


def _first_rows_alone(formula: Formula, frame: pd.DataFrame) -> None:
    frame = frame.head(_PROBE_ROWS).reset_index(drop=True)
    whole, half = (read_table(formula, f, "drop") for f in (frame, frame.iloc[1::2]))
    shared = whole.index.intersection(half.index)
    for code in formula.expressions:
        first, second = (
            t.take(t.index.get_indexer(shared)).variables[code] for t in (whole, half)
        )
        if isinstance(first, Labels) and isinstance(second, Labels):
            same = [first.levels[k] for k in first.codes] == [
                second.levels[k] for k in second.codes
            ]
        else:
            same = np.allclose(
                np.asarray(first), np.asarray(second), rtol=1e-10, atol=0
            )
        if not same:
            raise ValueError(
                f"{code} depends on other rows, so each Dask partition would give it "
                "another meaning. Compute it as a column first, or use center() or "
                "standardize()."
            )
