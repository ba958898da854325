"""The fit and its covariance as records."""

from dataclasses import fields
from typing import Any

from ssbf_stats._core.blocks import Block
from ssbf_stats._core.grid import Grid
from ssbf_stats._core.smoothers import Smoothing
from ssbf_stats._core.sums import Sums
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._fitting.likelihood import Likelihood
from ssbf_stats._fitting.options import Options
from ssbf_stats._inference.covariance import Covariance

_KINDS: list[Any] = [
    Block, Grid, Smoothing, Sums, Fit, Layout, Likelihood, Options, Covariance
]  # fmt: skip


def to_record(value: Any) -> Any:
    if type(value) in _KINDS:
        return {
            f.name: None
            if f.name in ("design", "family")
            else to_record(getattr(value, f.name))
            for f in fields(value)
        }
    return [to_record(item) for item in value] if isinstance(value, list) else value


def from_record(value: Any, shared: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return [from_record(item, shared) for item in value]
    for kind in _KINDS if isinstance(value, dict) else ():
        if set(value) == {f.name for f in fields(kind)}:
            return kind(
                **{
                    key: shared[key] if key in shared else from_record(item, shared)
                    for key, item in value.items()
                }
            )
    return value
