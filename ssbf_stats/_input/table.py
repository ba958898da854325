"""A formula's variables evaluated on a frame, with incomplete rows set aside."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._input import columns
from ssbf_stats._input.checks import plain
from ssbf_stats._input.columns import Axis, Labels
from ssbf_stats._input.expressions import Expression, Transform
from ssbf_stats._input.formula import Formula
from ssbf_stats._input.frames import copies_on_write
from ssbf_stats._typing import Array

Step = Callable[[Transform, pd.DataFrame], Transform]


@dataclass(frozen=True)
class Table:
    """The usable rows. `kept` marks them among the frame's, or is None for all."""

    variables: dict[str, Array | Labels]
    extras: dict[str, Array]
    axes: dict[str, Axis]
    index: pd.Index
    kept: Array | None = None
    missing: int = 0
    weightless: int = 0
    # Holding the frame makes pandas copy, not overwrite, what `variables` views.
    frame: pd.DataFrame | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Any) -> "Table":
        return replace(
            self,
            variables={
                code: v.take(rows) if isinstance(v, Labels) else v[rows]
                for code, v in self.variables.items()
            },
            extras={role: values[rows] for role, values in self.extras.items()},
            index=self.index[rows],
            kept=None,
        )


def read_table(
    formula: Formula, frame: pd.DataFrame, missing: str, predicting: bool = False
) -> Table:
    """Evaluate the variables on all rows, as lags require, then drop and check."""
    codes = formula.predictors if predicting else list(formula.expressions)
    tidy, gaps = _tidy_columns(formula, codes, frame)
    absent_inputs = _any(gaps, len(frame))
    variables: dict[str, Array | Labels] = {}
    axes: dict[str, Axis] = {}
    for code in codes:
        expression = formula.expressions[code]
        value = expression.evaluate(tidy, frame)
        variables[code], axes[code] = _interpret(
            value, expression, len(frame), code in formula.quantities
        )
        if not expression.is_column:
            gaps[expression.name] = _is_missing(variables[code])
            if not expression.makes_gaps:
                undefined = gaps[expression.name] & ~absent_inputs
                _refuse(undefined, expression, frame, "is undefined")
    extras = {}
    for role, name in formula.extras.items():
        if name in frame.columns:
            extras[role] = columns.to_numbers(
                tidy[name], f"The {role} column {name!r}"
            )[0]

    absent = _any(gaps, len(frame))
    if missing != "drop" and absent.any():
        name, rows = next((name, rows) for name, rows in gaps.items() if rows.any())
        raise ValueError(
            f"{name} is missing in row {plain(frame.index[rows.argmax()])!r}. "
            "Fill the gaps, or pass missing='drop'."
        )
    for code, values in variables.items():
        if not isinstance(values, Labels) and (infinite := np.isinf(values)).any():
            rows = infinite.reshape(len(frame), -1).any(1) & ~absent
            _refuse(rows, formula.expressions[code], frame, "is infinite")
    _check_extras(extras, formula, frame.index, ~absent)

    weightless = (
        ~absent & (extras["weights"] == 0)
        if "weights" in extras and not predicting
        else absent[:0]
    )
    table = Table(
        variables,
        extras,
        axes,
        frame.index,
        None,
        int(absent.sum()),
        int(weightless.sum()),
    )
    if table.missing or table.weightless:
        kept = ~(absent | weightless) if table.weightless else ~absent
        return replace(table.take(kept), kept=kept)
    if predicting or copies_on_write():
        return replace(table, frame=frame)
    return table.take(np.ones(len(frame), bool))


def _tidy_columns(
    formula: Formula, codes: list[str], frame: pd.DataFrame
) -> tuple[dict[Any, pd.Series], dict[str, Array]]:
    """The columns in plain dtypes, and the rows where a required one is missing."""
    extras = [name for name in formula.extras.values() if name in frame.columns]
    used = [formula.expressions[code] for code in codes]
    names = dict.fromkeys([name for e in used for name in e.columns] + extras)
    required = {name for e in used if not e.fills_gaps for name in e.columns}
    tidy = {name: columns.tidy(frame[name]) for name in names}
    gaps = {}
    for name, series in tidy.items():
        if (name in required or name in extras) and (
            rows := pd.isna(series.array)
        ).any():
            gaps[f"Column {name!r}"] = rows
    return tidy, gaps


def _any(gaps: dict[str, Array], length: int) -> Array:
    absent = np.zeros(length, bool)
    for rows in gaps.values():
        absent |= rows
    return absent


def _is_missing(values: Array | Labels) -> Array:
    if isinstance(values, Labels):
        return values.codes < 0
    return np.asarray(np.isnan(values) if values.ndim == 1 else np.isnan(values).any(1))


def _interpret(
    value: Any, expression: Expression, length: int, must_be_quantity: bool
) -> tuple[Array | Labels, Axis]:
    name = expression.name
    if isinstance(value, Labels):
        if must_be_quantity:
            raise ValueError(
                f"{name} is a factor where numbers are needed: remove C()."
            )
        return value, Axis()
    shape = np.shape(value)
    if shape[:1] != (length,) or (must_be_quantity and shape[1:] not in ((), (1,))):
        raise ValueError(f"{name} must give one value per row, but has shape {shape}.")
    if len(shape) == 2:
        matrix = np.asarray(value, float)
        return matrix[:, 0] if shape[1] == 1 else matrix, Axis()
    series = value if expression.is_column else columns.tidy(pd.Series(value))
    if must_be_quantity or columns.is_quantity(series):
        return columns.to_numbers(series, name)
    labels = columns.to_labels(series)
    if (
        series.dtype.kind != "b"
        and not labels.ordered
        and columns.resembles_quantities(labels.levels)
    ):
        raise columns.text_error(series, name)
    return labels, Axis()


def _refuse(
    rows: Array, expression: Expression, frame: pd.DataFrame, fault: str
) -> None:
    if rows.any():
        row = int(rows.argmax())
        inputs = ", ".join(
            f"{c} = {plain(frame[c].iloc[row])}" for c in expression.columns
        )
        raise ValueError(
            f"{expression.name} {fault} in row {plain(frame.index[row])!r}, where "
            f"{inputs}. Remove such rows, set the value to NaN, or change the term."
        )


def _check_extras(
    extras: dict[str, Array], formula: Formula, index: pd.Index, used: Array
) -> None:
    for role, values in extras.items():
        bad, demand = np.isinf(values), "finite"
        if role == "weights":
            bad, demand = bad | (values < 0), "finite and not negative"
        elif role == "exposure":
            bad, demand = bad | (values <= 0), "finite and positive"
        if (bad := bad & used).any():
            row = bad.argmax()
            raise ValueError(
                f"{role} must be {demand}, but column {formula.extras[role]!r} has "
                f"{values[row]} in row {plain(index[row])!r}. Correct or remove that row."
            )


def learn_transforms(
    formula: Formula, fold: Callable[[Step, Transform], Transform]
) -> None:
    """Let each stateful transform see the complete rows, the innermost first.

    `fold` threads a transform through the frame, or through its partitions in turn.
    """
    for expression in formula.expressions.values():
        for position, blank in enumerate(expression.transforms):
            instance = fold(partial(_memorize, formula, expression), blank).instance()
            instance.memorize_finish()
            expression.transforms[position] = replace(blank, state=vars(instance))


def _memorize(
    formula: Formula, expression: Expression, transform: Transform, frame: pd.DataFrame
) -> Transform:
    tidy, gaps = _tidy_columns(formula, list(formula.expressions), frame)
    return expression.memorize(transform, tidy, frame, ~_any(gaps, len(frame)))
