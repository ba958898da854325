"""The ways in: a formula with a frame, plain arrays, and new rows to predict."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._input import frames
from ssbf_stats._input.checks import check_choice, listing
from ssbf_stats._input.design import Design, make_design
from ssbf_stats._input.expressions import Expression
from ssbf_stats._input.formula import (
    Formula,
    SmoothTerm,
    check_terms,
    parse_formula,
)
from ssbf_stats._input.sources import MemorySource, Source
from ssbf_stats._input.survey import Survey
from ssbf_stats._input.table import learn_transforms, read_table


def read_formula(
    text: str,
    data: Any,
    scope: Mapping[str, Any],
    subset: Any,
    extras: dict[str, Any],
    missing: str,
) -> tuple[Design, Source]:
    known = frames.column_names(data)
    vectors = {} if frames.is_dask(data) else _scope_vectors(text, data, known, scope)
    formula = parse_formula(text, known + list(vectors), scope)
    if frames.is_dask(data):
        return _read_dask(formula, data, subset, extras, missing)
    named = [value for value in (*extras.values(), subset) if isinstance(value, str)]
    names = [
        name for name in dict.fromkeys(formula.columns() + named) if name not in vectors
    ]
    frame = frames.select(data, names, "in the model")
    for name in vectors.keys() & formula.columns():
        frame = frame.assign(
            **{name: frames.align(vectors[name], frame.index, name).copy().array}
        )
    # A shallow copy, kept so that fit() can look up cluster groups by name.
    kept = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
    return _read_memory(formula, frame, subset, extras, missing, kept)


def _scope_vectors(
    text: str, data: Any, known: list[Any], scope: Mapping[str, Any]
) -> dict[str, Any]:
    """Arrays of the caller that have a value per row, and so act as columns."""
    candidates = {
        name: scope.get(name)
        for name in re.findall(r"\w+", str(text))
        if name not in known
    }
    return {
        name: value
        for name, value in candidates.items()
        if isinstance(value, np.ndarray | pd.Series)
        and known
        and value.shape == (len(data[known[0]]),)
    }


def read_arrays(
    endog: Any, exog_smooth: Any, exog_linear: Any, extras: dict[str, Any], missing: str
) -> tuple[Design, Source]:
    parts = [
        _named_columns(endog, "y"),
        _named_columns(exog_smooth, "x"),
        _named_columns(exog_linear, "z"),
    ]
    names = [name for part in parts for name, _ in part]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(
            f"The column {listing(repeated)} is given twice: remove or rename one."
        )
    frame = _join(parts, [endog, exog_smooth, exog_linear])
    response, smooth, linear = ([name for name, _ in part] for part in parts)
    if len(response) not in (1, 2):
        raise ValueError(f"endog must be one column, got {len(response)}.")
    ones = [n for n in linear if frame[n].dtype.kind in "iuf" and (frame[n] == 1).all()]
    formula = Formula(
        "",
        response,
        ones[0] if ones else "Intercept",
        [(name,) for name in linear if name not in ones[:1]],
        [SmoothTerm(name) for name in smooth],
        {name: Expression.of_column(name) for name in names if name not in ones[:1]},
    )
    check_terms(formula)
    return _read_memory(formula, frame, None, extras, missing, None)


def _named_columns(values: Any, stem: str) -> list[tuple[str, pd.Series]]:
    if values is None:
        return []
    if isinstance(values, Mapping) or hasattr(type(values), "columns"):
        if frames.is_dask(values):
            raise TypeError("Use AdditiveSSBF.from_formula for a Dask DataFrame.")
        frame = frames.select(values, frames.column_names(values), "in the model")
    elif np.ndim(values) == 1:
        series = frames.to_series(values, stem)
        return [(str(series.name or (stem if stem == "y" else f"{stem}1")), series)]
    elif np.ndim(values) == 2:
        frame = pd.DataFrame(values)
    else:
        raise ValueError(
            f"Expected a vector or a matrix, got shape {np.shape(values)}."
        )
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    return [
        (f"{stem}{name + 1}" if unnamed else str(name), frame[name]) for name in frame
    ]


def _join(
    parts: list[list[tuple[str, pd.Series]]], originals: list[Any]
) -> pd.DataFrame:
    indexes = [v.index for v in originals if isinstance(v, pd.Series | pd.DataFrame)]
    return frames.side_by_side({n: c for part in parts for n, c in part}, indexes)


def _with_extras(frame: Any, extras: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Put weights, offset and exposure among the columns, so they stay aligned."""
    names = {}
    for role, values in extras.items():
        if values is None:
            continue
        if frames.is_dask(frame):
            from ssbf_stats._input.dask_source import with_column

            frame, names[role] = with_column(frame, values, role)
        elif isinstance(values, str):
            frames.select(frame, [values], role)
            names[role] = values
        else:
            names[role] = f"({role})"
            if np.ndim(values) == 0:
                values = np.full(len(frame), values)
            frame = frame.assign(
                **{names[role]: frames.align(values, frame.index, role).copy().array}
            )
    return frame, names


def _read_memory(
    formula: Formula,
    frame: pd.DataFrame,
    subset: Any,
    extras: dict[str, Any],
    missing: str,
    data: Any,
) -> tuple[Design, Source]:
    check_choice("missing", missing, ("drop", "raise", "none"))
    frame, formula.extras = _with_extras(frame, extras)
    index, chosen = frame.index, None
    if subset is not None:
        chosen = frames.subset_mask(
            frame[subset] if isinstance(subset, str) else subset, index
        )
        frame = frame[chosen]
    learn_transforms(formula, lambda step, transform: step(transform, frame))
    table = read_table(formula, frame, missing)
    if table.missing == len(frame) > 0 and (empty := frame.isna().all()).any():
        raise ValueError(
            f"Too few rows: column {empty.idxmax()!r} has no values. Remove its term."
        )
    return make_design(formula, Survey.of(table)), MemorySource(
        table, index, chosen, data
    )


def _read_dask(
    formula: Formula, frame: Any, subset: Any, extras: dict[str, Any], missing: str
) -> tuple[Design, Source]:
    from ssbf_stats._input.dask_source import DaskSource, with_column

    check_choice("missing", missing, ("drop", "raise", "none"))
    frame, formula.extras = _with_extras(frame, extras)
    if subset is not None:
        frame, name = with_column(frame, subset, "subset")
        frame = frame[frame[name]]
    source = DaskSource(frame, formula, missing)
    learn_transforms(formula, source.fold)
    source.require_rowwise_terms()
    return make_design(formula, source.reduce(Survey.of)), source


def read_new(
    formula: Formula, exog: Any, exog_linear: Any, extras: dict[str, Any]
) -> tuple[Formula, Any]:
    """The frame of rows to predict, and the formula that reads its offset."""
    needed = formula.columns(formula.predictors) if formula.predictors else []
    if isinstance(exog, pd.Series) and needed and set(needed) <= set(exog.index):
        exog = exog.to_frame().T.infer_objects()
    if not formula.text:
        exog = _new_arrays(formula, needed, exog, exog_linear)
    elif exog_linear is not None:
        raise ValueError("exog_linear is for models built from arrays: pass one frame.")
    # An offset given as a column is read from the new rows too; a vector cannot be.
    for role, name in formula.extras.items():
        wanted = role in extras and extras[role] is None and name != f"({role})"
        if wanted and (role != "weights" or name in frames.column_names(exog)):
            extras = {**extras, role: name}
    named = [value for value in extras.values() if isinstance(value, str)]
    frame = frames.select(
        exog, list(dict.fromkeys(needed + named)), "needed to predict"
    )
    frame, names = _with_extras(frame, extras)
    return replace(formula, extras=names), frame


def _new_arrays(
    formula: Formula, needed: list[Any], exog: Any, exog_linear: Any
) -> pd.DataFrame:
    parts = [_named_columns(exog, "x"), _named_columns(exog_linear, "z")]
    frame = _join(parts, [exog, exog_linear])
    given = (
        exog.columns
        if isinstance(exog, pd.DataFrame)
        else exog
        if isinstance(exog, Mapping)
        else []
    )
    if set(needed) <= set(frame.columns) or any(
        isinstance(name, str) for name in given
    ):
        return frame
    if frame.shape[1] == len(needed) + 1 and formula.intercept != "Intercept":
        ones = [
            n for n in frame.columns[len(formula.smooths) :] if (frame[n] == 1).all()
        ]
        frame = frame.drop(columns=ones[:1])
    if frame.shape[1] != len(needed):
        raise ValueError(
            f"Expected {len(needed)} columns ({listing(needed)}), got {frame.shape[1]}."
        )
    return frame.set_axis(needed, axis=1)
