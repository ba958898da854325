"""The arguments of ``fit``, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._core.bandwidths import RULES
from ssbf_stats._core.kernels import KERNELS
from ssbf_stats._core.smoothers import BOUNDARIES, METHODS, Smoothing
from ssbf_stats._fitting.grids import MAX_NODES
from ssbf_stats._fitting.layout import curves_of
from ssbf_stats._input.checks import check_choice, is_number, listing, suggestion
from ssbf_stats._input.columns import length_in_days
from ssbf_stats._input.design import Design


@dataclass(frozen=True)
class Options:
    """`requests` has a rule, or a bandwidth as a share of the support, per curve."""

    requests: list[float | str]
    smoothing: Smoothing
    grid_size: int | None
    maxiter: int
    verbose: bool


def make_options(
    design: Design,
    bw: Any,
    kernel: str,
    method: str,
    boundary: str,
    grid_size: Any,
    maxiter: Any,
    verbose: bool,
) -> Options:
    smoothing = Smoothing(
        check_choice("kernel", kernel, KERNELS),
        check_choice("method", method, METHODS),
        check_choice("boundary", boundary, BOUNDARIES),
    )
    if boundary == "corrected" and method != "simple":
        raise ValueError(
            f"boundary='corrected' is for method='simple'; {method!r} has its own correction."
        )
    if grid_size is not None and not (
        isinstance(grid_size, Integral) and 5 <= int(grid_size) <= MAX_NODES
    ):
        raise ValueError(
            f"grid_size must be a whole number from 5 to {MAX_NODES}, got {grid_size!r}. "
            "Leave it out to have it chosen."
        )
    if not isinstance(maxiter, Integral) or int(maxiter) < 1:
        raise ValueError(f"maxiter must be a positive whole number, got {maxiter!r}.")
    size = None if grid_size is None else int(grid_size)
    return Options(_requests(design, bw), smoothing, size, int(maxiter), verbose)


def find_curves(design: Design, term: Any) -> list[int]:
    """Positions of the curves that a label, a variable's name or a position means."""
    curves = curves_of(design)
    if isinstance(term, Integral) and not isinstance(term, bool):
        if -len(curves) <= int(term) < len(curves):
            return [int(term) % len(curves)]
    elif isinstance(term, str):
        smooths = [design.formula.smooths[curve.term] for curve in curves]
        columns = [design.formula.expressions[s.covariates[0]].columns for s in smooths]
        squeezed = term.replace(" ", "")
        for matches in (
            [term == curve.label for curve in curves],
            [squeezed == s.label.replace(" ", "") for s in smooths],
            [term == s.covariates[0] and s.by is None for s in smooths],
            [
                term == s.covariates[0] or [term] == c
                for s, c in zip(smooths, columns, strict=True)
            ],
        ):
            found = np.flatnonzero(matches).tolist()
            if len({curves[k].term for k in found}) > 1:
                raise ValueError(
                    f"{term!r} is in several terms: use one of "
                    f"{listing(curves[k].label for k in found)}."
                )
            if found:
                return found
    labels = [curve.label for curve in curves]
    raise ValueError(
        f"Unknown smooth term {term!r}: the model has {listing(labels) or 'none'}."
        + suggestion(term, labels)
    )


def _requests(design: Design, bw: Any) -> list[float | str]:
    """A value in ``s(x, bw=...)`` yields only to one that `bw` gives for that term."""
    curves, smooths = curves_of(design), design.formula.smooths
    specific: dict[int, Any] = {}
    general = "auto"
    if isinstance(bw, Mapping) or (
        isinstance(bw, pd.Series) and bw.index.dtype.kind not in "iu"
    ):
        specific = {
            k: value for key, value in bw.items() for k in find_curves(design, key)
        }
    elif np.ndim(bw) == 0:
        general = (
            check_choice("bandwidth rule", bw, RULES) if isinstance(bw, str) else bw
        )
    elif len(bw) == len(curves):
        specific = dict(enumerate(bw))
    elif len(bw) == len(smooths):
        specific = {k: list(bw)[curve.term] for k, curve in enumerate(curves)}
    else:
        raise ValueError(
            f"bw has {len(bw)} values but the model has {len(smooths)} smooth terms: "
            f"give one each for {listing(term.label for term in smooths)}."
        )
    requests: list[float | str] = []
    for position, curve in enumerate(curves):
        term = smooths[curve.term]
        value = specific.get(position, general if term.bw is None else term.bw)
        if isinstance(value, str):
            requests.append(check_choice("bandwidth rule", value, RULES))
            continue
        value = length_in_days(value, design.axes[term.covariates[0]])
        if not is_number(value) or not 0 < value < np.inf:
            raise ValueError(
                f"The bandwidth of {curve.label} must be a positive number in the units "
                f"of {term.covariates[0]}, or a rule such as 'auto'; got bw={value!r}."
            )
        lower, upper = design.supports[curve.term][0]
        requests.append(float(value) / (upper - lower))
    return requests
