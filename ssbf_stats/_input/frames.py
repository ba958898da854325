"""Containers of rows, and vectors that belong to those rows."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._input.checks import listing, suggestion
from ssbf_stats._typing import Array


def is_dask(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame | module.Series)


def copies_on_write() -> bool:
    """Whether a shallow copy is safe from later edits to the user's frame."""
    return int(pd.__version__.split(".")[0]) >= 3


def column_names(data: Any) -> list[Any]:
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    for attribute in ("column_names", "columns"):
        if not isinstance(data, pd.Series) and hasattr(type(data), attribute):
            return list(getattr(data, attribute))
    raise TypeError(
        "data must be a pandas, polars or Dask DataFrame, or a dict of arrays, "
        f"not {type(data).__name__}."
    )


def unknown_column(name: Any, known: list[Any], where: str) -> ValueError:
    padded = [
        k for k in known if isinstance(k, str) and k.strip(" \t\xa0\ufeff") == name
    ]
    if padded:
        advice = f" There is {padded[0]!r}: use data.rename(columns=str.strip)."
    elif len(known) == 1 and any(mark in str(known[0]) for mark in ";\t|"):
        advice = " The file has another separator: pass sep= to read_csv."
    else:
        advice = suggestion(name, known) or " Check the spelling and the header row."
    return ValueError(
        f"Column {name!r} ({where}) is not in the data, whose columns are "
        f"{listing(known)}.{advice}"
    )


def select(data: Any, names: list[Any], where: str) -> pd.DataFrame:
    """The named columns of any supported container, as a pandas frame."""
    known = column_names(data)
    for name in names:
        if name not in known:
            raise unknown_column(name, known, where)
        if known.count(name) > 1:
            raise ValueError(f"The data has several columns {name!r}: rename them.")
    if is_dask(data):
        return data[names]
    if isinstance(data, pd.DataFrame):
        # Selecting is slow beside a small fit, and often there is nothing to leave out.
        return data.copy(deep=False) if len(names) == len(known) else data[names]
    columns = {name: to_series(data[name], name) for name in names or known[:1]}
    return side_by_side(
        columns, [c.index for n, c in columns.items() if isinstance(data[n], pd.Series)]
    )


def side_by_side(
    columns: dict[Any, pd.Series], indexes: list[pd.Index]
) -> pd.DataFrame:
    """Join columns by position; `indexes` are those that the user supplied."""
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns must have the same length, got {lengths}.")
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError(
            f"The indexes of {listing(columns)} differ: align them, or pass arrays."
        )
    frame = pd.DataFrame({n: c.reset_index(drop=True) for n, c in columns.items()})
    if indexes:
        frame.index = indexes[0]
    return frame


def to_series(values: Any, name: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(values)
    if library == "pyarrow":
        return values.to_pandas()
    if np.ndim(values) > 1:
        raise ValueError(f"{name!r} must be one column, got shape {np.shape(values)}.")
    return pd.Series(values)


def _from_polars(column: Any) -> pd.Series:
    # polars' own to_pandas needs pyarrow.
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Series(
            pd.Categorical(column.to_list(), list(column.dtype.categories))
        )
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="Int64")
    series = pd.Series(column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series.astype("category") if kind == "Categorical" else series


def align(values: Any, index: pd.Index, name: str) -> pd.Series:
    """A vector for the rows of `index`: a Series by label, others by position."""
    series = to_series(values, name)
    if isinstance(values, pd.Series) and not series.index.equals(index):
        if not (series.index.is_unique and index.isin(series.index).all()):
            raise ValueError(
                f"The index of {name} does not match the data's. Pass a column name, "
                "or an array in the order of the rows."
            )
        series = series.reindex(index)
    if len(series) != len(index):
        raise ValueError(
            f"{name} has {len(series)} values but the data has {len(index)} rows: "
            "give one value per row, or a column name."
        )
    return series.set_axis(index)


def subset_mask(subset: Any, index: pd.Index) -> Array:
    """The rows that a boolean vector or a list of index labels selects."""
    labels = subset if isinstance(subset, pd.Index) else to_series(subset, "subset")
    if pd.api.types.infer_dtype(labels) == "boolean":
        return (
            align(subset, index, "subset")
            .astype("boolean")
            .to_numpy(bool, na_value=False)
        )
    labels = pd.Index(labels.tolist())
    if len(unknown := labels[~labels.isin(index)]):
        raise ValueError(
            f"subset has labels that are not in the index: {listing(unknown)}. "
            "Pass a boolean mask or index labels."
        )
    if labels.has_duplicates and index.is_unique:
        raise ValueError(
            f"subset repeats the label {listing(labels[labels.duplicated()][:1])}. "
            "Pass a boolean mask, or data.loc[subset] to repeat rows."
        )
    return np.asarray(index.isin(labels))
