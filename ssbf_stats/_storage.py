"""The saved format: a pickle of plain Python values, with a version number.

Private classes are stored as a tag and their fields, never by import path, so
modules may move. Renaming a tag or a field, or changing a field's meaning, needs a
new FORMAT_VERSION and a migration in `decode`.
"""

import os
import pickle
import secrets
import shutil
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from scipy import sparse
from statsmodels.genmod import families

from ssbf_stats._core.blocks import Block
from ssbf_stats._core.grid import Grid
from ssbf_stats._core.smoothers import Smoothing
from ssbf_stats._core.sums import Sums
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._fitting.likelihood import Likelihood
from ssbf_stats._fitting.options import Options
from ssbf_stats._inference.covariance import Covariance
from ssbf_stats._input.coding import Coding, Piece
from ssbf_stats._input.columns import Axis, Labels
from ssbf_stats._input.design import Design
from ssbf_stats._input.expressions import Expression, Transform
from ssbf_stats._input.formula import Formula, SmoothTerm
from ssbf_stats._input.scope import Captured
from ssbf_stats._input.sources import MemorySource
from ssbf_stats._input.table import Table

FORMAT_VERSION = 1

_RECORDS: dict[str, Any] = {
    "axis": Axis,
    "block": Block,
    "captured": Captured,
    "coding": Coding,
    "covariance": Covariance,
    "design": Design,
    "expression": Expression,
    "fit": Fit,
    "formula": Formula,
    "grid": Grid,
    "labels": Labels,
    "layout": Layout,
    "likelihood": Likelihood,
    "options": Options,
    "piece": Piece,
    "rows": MemorySource,
    "smooth": SmoothTerm,
    "smoothing": Smoothing,
    "sums": Sums,
    "table": Table,
    "transform": Transform,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}
_PATSY_TRANSFORMS = {
    getattr(patsy.builtins, name).__patsy_stateful_transform__: name
    for name in ("center", "standardize", "bs", "cr", "cc", "te")
}


def encode(parts: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "parts": _encode(parts)}


def decode(state: dict[str, Any]) -> dict[str, Any]:
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"These results have format version {state['format_version']}, and this "
            f"ssbf_stats reads up to version {FORMAT_VERSION}. Upgrade ssbf_stats."
        )
    parts: dict[str, Any] = _decode(state["parts"])
    return parts


def _encode(value: Any) -> Any:
    """Every tuple of the result is (tag, contents)."""
    if tag := _TAGS.get(type(value)):
        stored = (
            value.__getstate__()
            if isinstance(value, Captured)
            else {f.name: getattr(value, f.name) for f in fields(value)}
        )
        return tag, _encode(stored)
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return "tuple", _encode(list(value))
    if isinstance(value, type) and value in _PATSY_TRANSFORMS:
        return "patsy", _PATSY_TRANSFORMS[value]
    if isinstance(value, np.ndarray):
        # numpy's own pickles name modules that differ between its versions.
        data = (
            _encode(value.ravel().tolist())
            if value.dtype == object
            else value.tobytes()
        )
        return "array", [data, value.dtype.str, list(value.shape)]
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if sparse.issparse(value):
        return "sparse", _encode(
            [value.data, value.indices, value.indptr, list(value.shape)]
        )
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, families.Family):
        return _encode_family(value)
    return value


def _encode_index(index: pd.Index) -> Any:
    # pandas' own pickles tie a file to its version, and for text to pyarrow.
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step, _encode(index.name)]
    if isinstance(index, pd.MultiIndex):
        return "levels", _encode(
            [list(index.levels), list(index.codes), list(index.names)]
        )
    zone = getattr(index, "tz", None)
    values = index.to_numpy() if zone is None else index.tz_convert(None).to_numpy()
    dtype = str(index.dtype) if index.dtype in ("category", object) else None
    return "index", _encode([values, index.name, zone, dtype])


def _decode_array(data: Any, dtype: str, shape: list[int]) -> Any:
    flat = (
        np.frombuffer(data, dtype).copy()
        if isinstance(data, bytes)
        else np.fromiter(data, object)
    )
    return flat.reshape(shape)


def _decode_index(values: Any, name: Any, zone: Any, dtype: str | None) -> pd.Index:
    index = pd.Index(values, name=name, dtype=dtype, tupleize_cols=False)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def _encode_family(family: Any) -> Any:
    """statsmodels' own families and links by name; any others as they are."""
    name, link = type(family).__name__, type(family.link).__name__
    stock = getattr(families, name, None) is type(family) and getattr(
        families.links, link, None
    ) is type(family.link)
    if not stock or link == "CDFLink":
        return family
    options = {
        key: getattr(family, key)
        for key in ("alpha", "var_power", "eql")
        if hasattr(family, key)
    }
    argument = {"Power": "power", "NegativeBinomial": "alpha"}.get(link)
    return "family", [
        name,
        options,
        link,
        [getattr(family.link, argument)] if argument else [],
    ]


def _decode_family(
    name: str, options: dict[str, Any], link: str, arguments: list[float]
) -> Any:
    return getattr(families, name)(
        link=getattr(families.links, link)(*arguments), check_link=False, **options
    )


_BUILDERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "sparse": lambda data, indices, indptr, shape: sparse.csr_matrix(
        (data, indices, indptr), tuple(shape)
    ),
    "range": lambda start, stop, step, name: pd.RangeIndex(
        start, stop, step, name=name
    ),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "array": _decode_array,
    "index": _decode_index,
    "family": _decode_family,
}


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _decode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, tuple):
        return value
    tag, contents = value[0], _decode(value[1])
    if tag == "patsy":
        return getattr(patsy.builtins, contents).__patsy_stateful_transform__
    return _RECORDS[tag](**contents) if tag in _RECORDS else _BUILDERS[tag](*contents)


def write_file(target: Any, results: Any) -> None:
    """Write beside the target and then rename, so that a failure harms nothing."""
    if hasattr(target, "write"):
        pickle.dump(results, target, protocol=4)
        return
    path = Path(target).resolve()
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            pickle.dump(results, file, protocol=4)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read_file(source: Any) -> Any:
    if hasattr(source, "read"):
        return pickle.load(source)
    with Path(source).open("rb") as file:
        return pickle.load(file)
