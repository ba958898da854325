"""What a column's values mean: numbers, times or labels."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ssbf_stats._input.checks import is_number, plain
from ssbf_stats._typing import Array

_NUMBER_LIKE = re.compile(
    r"\s*[(\-+−]?[$€£]?\s*-?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)\-]?\s*"
)
_DATE_LIKE = re.compile(
    r"\s*(\d{1,4}[-/. ]+(\d{1,2}|[^\W\d]{3,9})[-/. ]+\d{1,4}"
    r"|[^\W\d]{3,9}\.? \d{1,2},? \d{4})([ T].*)?\s*"
)
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_DAY = pd.Timedelta(days=1)
_MICROSECONDS_PER_DAY = 86_400e6


@dataclass(frozen=True)
class Axis:
    """How a covariate is shown. Dates and durations are held as days."""

    kind: str = "number"
    zone: Any = None

    def restore(self, values: Array) -> Any:
        if self.kind == "number":
            return values
        ticks = np.round(values * _MICROSECONDS_PER_DAY).astype(np.int64)
        # Days since 1970 are only good to a microsecond; remove that noise.
        whole = (ticks + 500) // 1000 * 1000
        ticks = np.where(np.abs(ticks - whole) <= 1, whole, ticks)
        if self.kind == "duration":
            return pd.TimedeltaIndex(ticks.astype("m8[us]"))
        dates = pd.DatetimeIndex(ticks.astype("M8[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone else dates

    def read(self, values: Any, name: str) -> Array:
        """Points that the user gives on this axis, as numbers."""
        series = pd.Series(values if np.ndim(values) else [values])
        if self.kind != "number" and types.infer_dtype(series) == "string":
            dates = self.kind == "date"
            series = (
                pd.to_datetime(series, format="ISO8601")
                if dates
                else pd.to_timedelta(series)
            )
        series = tidy(series)
        if self.zone and series.dtype.kind == "M" and series.dt.tz is None:
            series = series.dt.tz_localize(self.zone)
        numbers, axis = to_numbers(series, name)
        self.require(axis, name)
        return numbers

    def require(self, other: "Axis", name: str) -> None:
        if other.kind != self.kind:
            raise ValueError(
                f"{name} holds {other.kind}s, but the model's data had {self.kind}s: "
                "convert it."
            )
        if (other.zone is None) != (self.zone is None):
            raise ValueError(
                f"{name} has time zone {other.zone}, but the model's data had "
                f"{self.zone}: use .dt.tz_localize to match."
            )


@dataclass(frozen=True)
class Labels:
    """A factor: codes into `levels` (-1 if missing), and how to order and code it."""

    codes: Array
    levels: list[Any]
    ordered: bool = False
    contrast: Any = None

    def take(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.levels, self.ordered, self.contrast)


def length_in_days(value: Any, axis: Axis) -> Any:
    """A duration as days if the axis is one of time; anything else unchanged."""
    if axis.kind != "number" and isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / _DAY
    return value


def tidy(series: pd.Series) -> pd.Series:
    """Nullable, Arrow and object columns in the numpy dtype that they stand for."""
    dtype = series.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return series
    if isinstance(dtype, pd.ArrowDtype):
        if dtype.kind in "Mm" or str(dtype).startswith("dictionary"):
            arrow = series.array.__arrow_array__()
            return tidy(arrow.to_pandas().set_axis(series.index))
        if dtype.kind == "O":
            series = series.astype(object)
    if dtype.kind in "iuf":
        # Narrow types would overflow or lose digits in expressions such as x**2.
        whole = dtype.kind != "f" and not series.hasnans
        if dtype == (target := np.int64 if whole else np.float64):
            return series
        values = (
            series.to_numpy(target)
            if whole
            else series.to_numpy(target, na_value=np.nan)
        )
        return pd.Series(values, index=series.index)
    if dtype.kind == "b":
        return series.astype("boolean" if series.hasnans else bool)
    if series.dtype != object:
        return series
    content = types.infer_dtype(series.dropna())
    if content in _NUMERIC_OBJECTS:
        return tidy(pd.to_numeric(series.where(series.notna(), np.nan)).astype(float))
    if content == "boolean":
        return tidy(series.astype("boolean"))
    if content in ("date", "datetime", "datetime64"):
        aware = getattr(series.dropna().iloc[0], "tzinfo", None) is not None
        return pd.to_datetime(series, utc=aware)
    if content in ("timedelta", "timedelta64"):
        return pd.to_timedelta(series)
    return series


def is_quantity(series: pd.Series) -> bool:
    return series.dtype.kind in "iufcMm"


def to_numbers(series: pd.Series, name: str) -> tuple[Array, Axis]:
    """A tidy column as floats, NaN where missing."""
    kind = series.dtype.kind
    if kind == "M":
        zone = series.dt.tz
        naive = series if zone is None else series.dt.tz_convert(None)
        days = (naive.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
        return days, Axis("date", zone)
    if kind == "m":
        return series.to_numpy() / np.timedelta64(1, "D"), Axis("duration")
    if series.dtype == np.float64:
        return series.to_numpy(), Axis()
    if kind in "iub" or series.isna().all():
        return series.astype("Float64").to_numpy(float, na_value=np.nan), Axis()
    if isinstance(series.dtype, pd.CategoricalDtype):
        raise ValueError(
            f"{name} is categorical (such as {plain(series.dropna().iloc[0])!r}) where "
            "numbers are needed: convert it with .astype(float), or use it as a factor."
        )
    raise text_error(series, name)


def to_labels(series: pd.Series, levels: Any = None, contrast: Any = None) -> Labels:
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind == "O":
        series = tidy(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, found = series.cat.codes.to_numpy(), series.cat.categories
        labels = Labels(codes, [plain(level) for level in found], True, contrast)
    else:
        codes, found = pd.factorize(series)
        labels = Labels(
            codes.astype(np.int32), [plain(v) for v in found], False, contrast
        )
    if levels is None:
        return labels
    levels = [plain(level) for level in levels]
    return Labels(recode(labels, levels, repr(series.name)), levels, True, contrast)


def recode(labels: Labels, levels: list[Any], name: str) -> Array:
    """The codes of `labels` in terms of `levels`, which must hold all that occur."""
    position = {level: code for code, level in enumerate(levels)}
    table = np.array([*(position.get(v, -2) for v in labels.levels), -1], np.int32)
    codes = table[labels.codes]
    if len(unseen := np.flatnonzero(codes == -2)):
        shown = ", ".join(map(repr, levels[:12])) + (", ..." * (len(levels) > 12))
        raise ValueError(
            f"{name} has the level {labels.levels[labels.codes[unseen[0]]]!r}, which "
            f"is not among the model's levels ({shown}). Recode or drop those rows."
        )
    return codes


def resembles_quantities(values: list[Any]) -> bool:
    """Whether text is mostly numbers or dates that the file's reader left unparsed."""
    sample = values[:1000]
    alike = sum(_resembles_number(v) or _resembles_date(v) for v in sample)
    return alike > len(sample) / 2


def _resembles_number(value: Any) -> bool:
    return is_number(value) or bool(_NUMBER_LIKE.fullmatch(str(value)))


def _resembles_date(value: Any) -> bool:
    return isinstance(value, str) and bool(_DATE_LIKE.fullmatch(value))


def text_error(series: pd.Series, name: str) -> ValueError:
    values = pd.Series(series.dropna().unique(), dtype=object)
    if _resembles_date(values.iloc[0]):
        return ValueError(
            f"{name} holds dates as text, such as {values.iloc[0]!r}. Convert it with "
            "pd.to_datetime(column, format=...), or wrap it in C() for a factor."
        )
    unparsed = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
    offender = plain((unparsed if len(unparsed) else values).iloc[0])
    if not len(unparsed):
        remedy = "Convert it with pd.to_numeric"
    elif _resembles_number(offender):
        remedy = (
            "Read the file with decimal=',' or thousands=..., as it requires, or strip "
            "the symbols and convert it with pd.to_numeric"
        )
    else:
        remedy = (
            f"If that marks a missing value, read the file with na_values=[{offender!r}]"
            " or convert it with pd.to_numeric(column, errors='coerce')"
        )
    return ValueError(
        f"{name} is not numeric: it holds {offender!r}. {remedy}; "
        "if it is a factor, write it as a C() term."
    )
