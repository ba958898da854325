"""The ways in: a formula with a frame, plain arrays, and new rows to predict.

`extras` maps roles ("weights", "freq_weights", "offset", "exposure", "time", "groups")
to a column's name, a vector or None.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import pandas as pd

from ssbf_stats._input.checks import check_choice
from ssbf_stats._input.data import frames
from ssbf_stats._input.formula.arrays import array_formula, new_arrays
from ssbf_stats._input.formula.expressions import Expression
from ssbf_stats._input.formula.names import Names
from ssbf_stats._input.formula.other_rows import partition_error, settle_in_memory
from ssbf_stats._input.formula.parsing import parse_formula
from ssbf_stats._input.formula.smooth_syntax import Sampler
from ssbf_stats._input.formula.terms import Formula
from ssbf_stats._input.formula.transforms import Transform
from ssbf_stats._input.reading.design import Design
from ssbf_stats._input.reading.dispersion import add_dispersion, with_dispersion
from ssbf_stats._input.reading.learning import make_design
from ssbf_stats._input.reading.sources import MemorySource, Source
from ssbf_stats._input.reading.survey import Survey
from ssbf_stats._input.reading.table import read_table
from ssbf_stats._typing import (
    Column,
    Frame,
    Matrix,
    RoleColumns,
    RowFrame,
    Vector,
)
from ssbf_stats.exceptions import SSBFWarning, _warn

_MISSING = ("drop", "raise", "none")


def read_formula(
    text: str,
    data: Frame,
    scope: Mapping[str, object],
    subset: Column | None,
    extras: RoleColumns,
    missing: str,
    ordinal: bool = False,
    dispersion: str | None = None,
) -> tuple[Design, Source]:
    """The design and the rows of a formula on a frame of any supported kind."""

    def parse(names: Names, sample: Sampler) -> Formula:
        formula = replace(parse_formula(text, names, sample), ordinal=ordinal)
        add_dispersion(
            formula, dispersion, lambda own: parse_formula(own, names, sample)
        )
        return formula

    check_choice("missing", missing, _MISSING)
    data = frames.collected(data)
    known = frames.column_names(data)
    if frames.is_dask(data):
        formula = parse(
            Names(known, scope), lambda names: data[names].partitions[0].compute()
        )
        return _read_dask(formula, data, subset, extras, missing)
    vectors = _scope_vectors(f"{text} {dispersion or ''}", data, known, scope)
    select = partial(_select, data, vectors)
    formula = parse(Names(known + list(vectors), scope), select)
    named = [value for value in (*extras.values(), subset) if isinstance(value, str)]
    frame = select(list(dict.fromkeys(formula.columns() + named)))
    # A shallow copy, kept so that fit() can look up cluster groups by name.
    kept = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
    return _read_memory(formula, frame, subset, extras, missing, kept)


def read_arrays(
    endog: Matrix,
    exog_smooth: Matrix | None,
    exog_linear: Matrix | None,
    extras: RoleColumns,
    missing: str,
    ordinal: bool = False,
) -> tuple[Design, Source]:
    """The design and the rows of a model with a term per column."""
    check_choice("missing", missing, _MISSING)
    formula, frame = array_formula(endog, exog_smooth, exog_linear)
    formula.ordinal = ordinal
    return _read_memory(formula, frame, None, extras, missing, None)


def read_new(
    formula: Formula,
    exog: Matrix,
    exog_linear: Matrix | None,
    extras: RoleColumns,
    exclude: Iterable[str] = (),
    keep: Iterable[str] = (),
) -> tuple[Formula, RowFrame]:
    """The formula and the frame with which `read_table` reads the rows to predict.

    Only the roles in `extras` are read. One that is None comes from the column that the
    model named. The columns that only the terms in `exclude` use are not needed,
    but for the codes to `keep`.
    """
    exclude = [exclude] if isinstance(exclude, str) else list(exclude)
    skipped = formula.needed_only_by(exclude).difference(keep)
    codes = [code for code in formula.predictors if code not in skipped]
    needed, exog = formula.columns(codes), frames.collected(exog)
    if isinstance(exog, pd.Series) and needed and set(needed) <= set(exog.index):
        exog = exog.to_frame().T.infer_objects()
    if not formula.text:
        exog = new_arrays(formula, needed, exog, exog_linear)
    elif exog_linear is not None:
        raise ValueError("exog_linear is for models built from arrays: pass one frame.")
    for expression in (formula.expressions[code] for code in codes):
        if expression.fingerprint is not None and frames.is_dask(exog):
            raise partition_error(expression)
    extras = _with_model_roles(formula, extras, frames.column_names(exog))
    named = [value for value in extras.values() if isinstance(value, str)]
    _check_optional_columns(formula, extras, needed, frames.column_names(exog), exclude)
    frame = frames.select(
        exog, list(dict.fromkeys(needed + named)), "needed to predict"
    )
    frame, names = _with_extras(frame, extras)
    return replace(formula, extras=names, skipped=skipped), frame


def _check_optional_columns(
    formula: Formula,
    extras: RoleColumns,
    needed: list[Hashable],
    known: list[Hashable],
    exclude: list[str],
) -> None:
    """Name the way to predict without groupings, an offset or an exposure, if that is all."""
    absent = [name for name in needed if name not in known]
    labels = exclude + [
        term.label
        for term in formula.groupings
        if term.label not in exclude
        and any(name in absent for name in formula.columns([term.factor]))
    ]
    spared = formula.needed_only_by(labels)
    rest = formula.columns(code for code in formula.predictors if code not in spared)
    if any(name in absent for name in rest):
        return
    remedies = (
        [f"exclude={labels[0] if len(labels) == 1 else labels!r}"] if absent else []
    )
    for role, neutral in (("offset", 0), ("exposure", 1)):
        if isinstance(column := extras.get(role), str) and column not in known:
            absent.append(column)
            remedies.append(f"{role}={neutral}")
    if absent:
        error = frames.unknown_column(absent[0], known, "needed to predict")
        raise ValueError(f"{error} To predict without it, pass {', '.join(remedies)}.")


def _with_model_roles(
    formula: Formula, extras: RoleColumns, known: list[Hashable]
) -> RoleColumns:
    """A role that was given as a column is read from new rows too; a vector cannot be."""
    extras = dict(extras)
    for role, name in formula.extras.items():
        if role not in extras or extras[role] is not None:
            continue
        shifts_the_mean = role in ("offset", "exposure")
        if name != f"({role})":
            extras[role] = name if shifts_the_mean or name in known else None
        elif shifts_the_mean:
            neutral = int(role == "exposure")
            _warn(
                f"The model's {role} was a vector, so these predictions are for an {role} "
                f"of {neutral}. Pass {role}= for the new rows, or {role}={neutral} if "
                "that is meant.",
                SSBFWarning,
            )
    return extras


def _scope_vectors(
    text: str, data: Frame, known: list[Hashable], scope: Mapping[str, object]
) -> dict[str, Vector]:
    """Arrays of the caller that have a value per row, and so act as columns."""
    words = set(re.findall(r"\w+", str(text))).difference(known)
    return {
        name: value
        for name in sorted(words)
        if isinstance(value := scope.get(name), np.ndarray | pd.Series)
        and known
        and not getattr(value.dtype, "names", None)
        and value.shape == (frames.row_count(data),)
    }


def _select(
    data: Frame, vectors: dict[str, Vector], names: list[Hashable]
) -> pd.DataFrame:
    in_data = [name for name in names if name not in vectors]
    frame = frames.select(data, in_data, "in the model")
    for name in vectors.keys() & names:
        frame = _assign(frame, name, vectors[name], name)
    return frame


def _assign(frame: pd.DataFrame, name: str, values: Vector, role: str) -> pd.DataFrame:
    return frame.assign(**{name: frames.align(values, frame.index, role).copy().array})


def _with_extras(
    frame: RowFrame, extras: RoleColumns
) -> tuple[RowFrame, dict[str, str]]:
    """Put each role among the columns, so that it stays aligned; and name them."""
    names: dict[str, str] = {}
    for role, values in extras.items():
        if values is None:
            continue
        if isinstance(values, str):
            frames.select(frame, [values], role)
            names[role] = values
        elif np.isscalar(values):
            names[role] = f"({role})"
            frame = frame.assign(**{names[role]: values})
        elif frames.is_dask(frame):
            from ssbf_stats._input.reading.dask_source import with_column

            frame, names[role] = with_column(frame, values, role)
        else:
            names[role] = f"({role})"
            values = values if frames.shape_of(values) else np.full(len(frame), values)
            frame = _assign(frame, names[role], values, role)
    return frame, names


def _read_memory(
    formula: Formula,
    frame: pd.DataFrame,
    subset: Column | None,
    extras: RoleColumns,
    missing: str,
    data: Frame | None,
) -> tuple[Design, Source]:
    frame, formula.extras = _with_extras(frame, extras)
    index, chosen = frame.index, None
    if subset is not None:
        named = isinstance(subset, str)
        chosen = (
            frames.flags(frame[subset]) if named else frames.subset_mask(subset, index)
        )
        frame = frame[chosen]
    _learn_transforms(formula, lambda step, start: step(start, frame))
    for expression in formula.expressions.values():
        settle_in_memory(expression, frame)
    table = read_table(formula, frame, missing)
    if table.missing == len(frame) > 0 and (empty := frame.isna().all()).any():
        raise ValueError(
            f"Too few rows: column {empty.idxmax()!r} has no values. Remove its term."
        )
    source = MemorySource(table, index, chosen, data)
    return _design(formula, Survey.of(table), source), source


def _read_dask(
    formula: Formula,
    frame: RowFrame,
    subset: Column | None,
    extras: RoleColumns,
    missing: str,
) -> tuple[Design, Source]:
    from ssbf_stats._input.reading.dask_source import DaskSource

    frame, formula.extras = _with_extras(frame, extras)
    source = DaskSource.of(frame, formula, missing, subset)
    _learn_transforms(formula, source.fold)
    survey, source = source.surveyed()
    return _design(formula, survey, source), source


def _design(formula: Formula, survey: Survey, source: Source) -> Design:
    return with_dispersion(make_design(formula, survey, source), survey, source)


def _learn_transforms(formula: Formula, fold: Callable[..., list[Transform]]) -> None:
    """Let each stateful transform see the rows, the innermost of each term first.

    `fold` threads a state through the frame or its partitions. One pass serves the
    first transforms of all terms, the next their second ones.
    """
    for position in count():
        learners = [
            e for e in formula.expressions.values() if len(e.transforms) > position
        ]
        if not learners:
            return
        blank = [expression.transforms[position] for expression in learners]
        taught = fold(partial(_teach, learners), blank)
        for expression, transform in zip(learners, taught, strict=True):
            if not transform.rows:
                raise ValueError(
                    f"Too few rows: {expression.code} has no row with all its values. "
                    "Check the subset and its columns."
                )
            try:
                expression.transforms[position] = transform.finished()
            except ValueError as error:
                raise ValueError(
                    f"Cannot evaluate {expression.code}: {error}"
                ) from error


def _teach(
    learners: list[Expression], transforms: list[Transform], frame: pd.DataFrame
) -> list[Transform]:
    pairs = zip(learners, transforms, strict=True)
    return [expression.teach(transform, frame) for expression, transform in pairs]
