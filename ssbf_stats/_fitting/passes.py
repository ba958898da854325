"""The pass over the rows that yields the binned sums."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssbf_stats._core.blocks import cell_moments
from ssbf_stats._core.gram import GramSum
from ssbf_stats._core.sums import Sums
from ssbf_stats._fitting import families
from ssbf_stats._fitting.layout import Binned, Layout
from ssbf_stats._input.design import Chunk
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array


@dataclass(frozen=True)
class Occupancy:
    """What does not change with the fit: cell moments and sums of prior weights."""

    moments: Array
    column_totals: Array
    weight: float
    log_weight: float

    def __add__(self, other: "Occupancy") -> "Occupancy":
        return Occupancy(
            *(
                a + b
                for a, b in zip(vars(self).values(), vars(other).values(), strict=True)
            )
        )


def response_origin(layout: Layout, family: Any) -> float:
    """Subtracted from the response before summing, or y'Wy would lose its digits."""
    return (
        layout.design.response_mean if family is None and layout.constant.any() else 0.0
    )


def first_pass(layout: Layout, source: Source, family: Any) -> tuple[Sums, Occupancy]:
    gram, cross, square, _, occupancy = source.reduce(
        partial(_accumulate, layout, family, None)
    )
    sums = _finish(layout, gram, cross, square)
    # Without a link, the sums hold the column totals already.
    totals = (
        layout.to_model(occupancy.column_totals)
        if family
        else sums.gram @ layout.constant
    )
    return sums, replace(occupancy, column_totals=totals)


def scoring_pass(
    layout: Layout, source: Source, family: Any, coef: Array
) -> tuple[Sums, float]:
    """The sums of the working response at `coef`, and the deviance there."""
    task = partial(_accumulate, layout, family, layout.to_raw(coef))
    gram, cross, square, deviance, _ = source.reduce(task)
    return _finish(layout, gram, cross, square), deviance


def _finish(layout: Layout, gram: Array, cross: Array, square: float) -> Sums:
    return Sums(
        layout.to_model(gram),
        layout.to_model(cross),
        float(square),
        layout.design.nobs,
    )


def _accumulate(
    layout: Layout, family: Any, raw_coef: Array | None, table: Table
) -> tuple[Array, Array, float, float, Occupancy]:
    width = layout.raw_starts[-1]
    gram, cross, square, deviance = GramSum(width), np.zeros(width), 0.0, 0.0
    occupancy = Occupancy(np.zeros((5, width)), np.zeros(width), 0.0, 0.0)
    for chunk in layout.design.chunks(table):
        binned = layout.bin(chunk)
        rows = layout.rows(chunk, binned)
        if family is None:
            weights = chunk.weights
            response = chunk.response - response_origin(layout, None) - chunk.offset
        else:
            if raw_coef is None:
                _check_trials(layout, chunk)
                mean = families.starting_mean(
                    family, chunk, layout.design.response_mean
                )
                predictor = family.predict(mean) - chunk.offset
            else:
                predictor = rows.dot(raw_coef)
                mean = families.mean_of(family, predictor + chunk.offset)
                if not families.is_valid(family, mean):
                    return gram.total(), cross, square, np.inf, occupancy
                deviance += family.deviance(chunk.response, mean, chunk.weights)
            weights, residual = families.working(family, chunk, mean)
            response = predictor + residual
        gram.add(rows, weights)
        cross += rows.transpose_dot(weights * response)
        square += float((weights * response) @ response)
        if raw_coef is None:
            weighted = "weights" in table.extras or chunk.trials is not None
            occupancy += Occupancy(
                _moments(layout, binned, chunk.weights if weighted else None),
                rows.transpose_dot(chunk.weights) if family else np.zeros(width),
                chunk.weights.sum(),
                np.log(chunk.weights).sum() if weighted else 0.0,
            )
    return gram.total(), cross, square, deviance, occupancy


def _check_trials(layout: Layout, chunk: Chunk) -> None:
    if chunk.trials is not None and not chunk.trials.all():
        raise ValueError(
            f"{' + '.join(layout.design.formula.response)} is 0 in some rows: "
            "leave rows without trials out with subset=."
        )


def _moments(layout: Layout, binned: list[Binned], weights: Array | None) -> Array:
    moments = np.zeros((5, layout.raw_starts[-1]))
    for term, start, end in zip(
        binned, layout.raw_starts, layout.raw_starts[1:], strict=False
    ):
        used = slice(None) if term.multiplier is None else term.multiplier != 0
        moments[:, start:end] = cell_moments(
            term.cell[used],
            term.fraction[used],
            end - start,
            None if weights is None else weights[used],
        )
    return moments
