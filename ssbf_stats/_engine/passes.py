"""The pass over the rows that yields the binned sums."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssbf_stats._engine.additive import Additive
from ssbf_stats._engine.gram import GramSum
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._engine.sums import Sums
from ssbf_stats._input.design import Chunk
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._typing import FloatArray


@dataclass(frozen=True)
class Occupancy(Additive):
    """What does not change with the fit.

    Each smooth term's tally, the prior weights' sums Z'w (P,) and Σw, and Σ log w.
    """

    tallies: tuple[FloatArray, ...]
    column_totals: FloatArray
    weight: float
    log_weight: float


@dataclass(frozen=True)
class FirstPass:
    """The sums at the loss's starting means, and where the data lie."""

    sums: Sums
    occupancy: Occupancy


@dataclass(frozen=True)
class ScoringPass:
    """The sums of the working response; `deviance` is infinite at invalid means."""

    sums: Sums
    deviance: float


@dataclass(frozen=True)
class _Totals(Additive):
    """One table's share of a pass, in raw columns."""

    gram: FloatArray
    cross: FloatArray
    square: float
    deviance: float
    occupancy: Occupancy | None

    def sums(self, layout: Layout) -> Sums:
        gram, cross = layout.to_model(self.gram), layout.to_model(self.cross)
        return Sums(gram, cross, float(self.square), layout.design.nobs)


def response_origin(layout: Layout, loss: Loss) -> float:
    """Subtracted from the response before summing, or y'Wy would lose its digits."""
    shifted = loss.is_quadratic and layout.constant.any()
    return layout.design.response_mean if shifted else 0.0


def first_pass(layout: Layout, source: Source, loss: Loss) -> FirstPass:
    """Bin the rows. For least squares this is the only pass."""
    totals = source.reduce(partial(_accumulate, layout, loss, None))
    sums, occupancy = totals.sums(layout), totals.occupancy
    assert occupancy is not None
    # With the prior weights as working weights, the sums hold the column totals.
    column_totals = (
        sums.gram @ layout.constant
        if loss.is_quadratic
        else layout.to_model(occupancy.column_totals)
    )
    return FirstPass(sums, replace(occupancy, column_totals=column_totals))


def scoring_pass(
    layout: Layout, source: Source, loss: Loss, coef: FloatArray
) -> ScoringPass:
    """The sums of the working response at `coef`, and the deviance there."""
    totals = source.reduce(partial(_accumulate, layout, loss, layout.to_raw(coef)))
    return ScoringPass(totals.sums(layout), totals.deviance)


def _accumulate(
    layout: Layout, loss: Loss, raw_coef: FloatArray | None, table: Table
) -> _Totals:
    width = layout.raw_starts[-1]
    gram, cross, square, deviance = GramSum(width), np.zeros(width), 0.0, 0.0
    occupancy: Occupancy | None = None
    for chunk in layout.design.chunks(table):
        binned = [smooth.bin(chunk) for smooth in layout.smooths]
        placed = zip(layout.smooths, binned, layout.raw_starts, strict=False)
        matrix = layout.matrix(chunk, [s.entries(b, start) for s, b, start in placed])
        if loss.is_quadratic:
            weights = chunk.weights
            response = chunk.response - response_origin(layout, loss) - chunk.offset
        else:
            if raw_coef is None:
                _check_trials(layout, chunk)
                mean = loss.starting_mean(chunk, layout.design.response_mean)
                predictor = loss.link(mean) - chunk.offset
            else:
                predictor = matrix.dot(raw_coef)
                mean = loss.mean(predictor + chunk.offset)
                if not loss.allows(mean):
                    return _Totals(gram.total(), cross, square, np.inf, None)
                deviance += loss.deviance(chunk, mean)
            weights, residual = loss.working(chunk, mean)
            response = predictor + residual
        gram.add(matrix, weights)
        cross += matrix.transpose_dot(weights * response)
        square += float((weights * response) @ response)
        if raw_coef is None:
            weighted = "weights" in table.extras or chunk.trials is not None
            prior = chunk.weights if weighted else None
            own = Occupancy(
                tuple(
                    s.tally(b, prior)
                    for s, b in zip(layout.smooths, binned, strict=True)
                ),
                np.zeros(width)
                if loss.is_quadratic
                else matrix.transpose_dot(chunk.weights),
                float(chunk.weights.sum()),
                float(np.log(chunk.weights).sum()) if weighted else 0.0,
            )
            occupancy = own if occupancy is None else occupancy + own
    return _Totals(gram.total(), cross, square, deviance, occupancy)


def _check_trials(layout: Layout, chunk: Chunk) -> None:
    if chunk.trials is not None and not chunk.trials.all():
        raise ValueError(
            f"{' + '.join(layout.design.formula.response)} is 0 in some rows: "
            "leave rows without trials out with subset=."
        )
