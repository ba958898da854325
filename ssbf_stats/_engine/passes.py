"""The passes over the rows that yield the binned sums."""

from dataclasses import dataclass, replace

import numpy as np

from ssbf_stats._engine.additive import Additive, add
from ssbf_stats._engine.design_matrix import DesignMatrix
from ssbf_stats._engine.dispersion import ResidualTally, WeightTally
from ssbf_stats._engine.gram import GramSum
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Loss, counted
from ssbf_stats._engine.sums import Sums
from ssbf_stats._input.design import Chunk
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._terms.smooth import Binned
from ssbf_stats._typing import FloatArray


@dataclass(frozen=True)
class Occupancy(Additive):
    """What does not change with the fit.

    Each smooth term's tally; of the prior weights Z'w (P,), Σw and Σ log w; and for a
    loss with a fixed scale, what the weights mean.
    """

    tallies: tuple[FloatArray, ...]
    column_totals: FloatArray
    weight: float
    log_weight: float
    meaning: WeightTally | None


@dataclass(frozen=True)
class Pass:
    """The sums of the working response; `deviance` is infinite at invalid means."""

    sums: Sums
    deviance: float
    residuals: ResidualTally
    occupancy: Occupancy | None


@dataclass(frozen=True)
class _Totals(Additive):
    """One table's share of a pass, in raw columns."""

    gram: FloatArray
    cross: FloatArray
    square: float
    deviance: float
    residuals: ResidualTally
    occupancy: Occupancy | None


@dataclass(frozen=True)
class _Task:
    """One pass. For least squares `coef` is taken out of the response; else scored at."""

    layout: Layout
    loss: Loss
    coef: FloatArray | None
    first: bool

    def run(self, source: Source) -> Pass:
        layout, totals = self.layout, source.reduce(self)
        gram, cross = layout.to_model(totals.gram), layout.to_model(totals.cross)
        sums = Sums(gram, cross, float(totals.square), layout.design.frequency_total)
        if (occupancy := totals.occupancy) is not None:
            # With the prior weights as working weights, the sums hold the column totals.
            column_totals = (
                gram @ layout.constant
                if self.loss.is_quadratic
                else layout.to_model(occupancy.column_totals)
            )
            occupancy = replace(occupancy, column_totals=column_totals)
        return Pass(sums, totals.deviance, totals.residuals, occupancy)

    def __call__(self, table: Table) -> _Totals:
        layout, loss, width = self.layout, self.loss, self.layout.raw_starts[-1]
        gram, cross, square, deviance = GramSum(width), np.zeros(width), 0.0, 0.0
        residuals, occupancy = ResidualTally(), None
        for chunk in layout.design.chunks(table):
            binned = [smooth.bin(chunk) for smooth in layout.smooths]
            placed = zip(layout.smooths, binned, layout.raw_starts, strict=False)
            matrix = layout.matrix(
                chunk, [s.entries(b, start) for s, b, start in placed]
            )
            if self.first:
                weighted = bool(table.extras.keys() & {"weights", "freq_weights"})
                occupancy = add(
                    occupancy, self._occupancy(chunk, binned, matrix, weighted)
                )
            if loss.is_quadratic:
                origin = (
                    response_origin(layout, loss)
                    if self.coef is None
                    else matrix.dot(self.coef)
                )
                weights, response = (
                    chunk.weights,
                    chunk.response - origin - chunk.offset,
                )
            else:
                if self.coef is None:
                    mean = loss.starting_mean(chunk, layout.design.response_mean)
                    predictor = loss.link(mean) - chunk.offset
                else:
                    predictor = matrix.dot(self.coef)
                    mean = loss.mean(predictor + chunk.offset)
                    if not loss.allows(mean):
                        return _Totals(
                            gram.total(), cross, square, np.inf, residuals, None
                        )
                    deviance += loss.deviance(chunk, mean)
                working = loss.working(chunk, mean)
                residuals += ResidualTally.of(working, chunk.frequency)
                weights, response = working.weights, predictor + working.residual
            weights = counted(chunk, weights)
            gram.add(matrix, weights)
            cross += matrix.transpose_dot(weights * response)
            square += float((weights * response) @ response)
        return _Totals(gram.total(), cross, square, deviance, residuals, occupancy)

    def _occupancy(
        self, chunk: Chunk, binned: list[Binned], matrix: DesignMatrix, weighted: bool
    ) -> Occupancy:
        layout, loss, weights = self.layout, self.loss, counted(chunk, chunk.weights)
        if chunk.trials is not None and not chunk.trials.all():
            raise ValueError(
                f"{' + '.join(layout.design.formula.response)} is 0 in some rows: "
                "leave rows without trials out with subset=."
            )
        weighted |= chunk.trials is not None
        return Occupancy(
            tuple(
                smooth.tally(own, weights if weighted else None, chunk.frequency)
                for smooth, own in zip(layout.smooths, binned, strict=True)
            ),
            np.zeros(0) if loss.is_quadratic else matrix.transpose_dot(weights),
            float(weights.sum()),
            float(counted(chunk, np.log(chunk.weights)).sum()) if weighted else 0.0,
            WeightTally.of(chunk, weights) if loss.has_counts else None,
        )


def response_origin(layout: Layout, loss: Loss) -> float:
    """Subtracted from the response before summing, or y'Wy would lose its digits."""
    shifted = loss.is_quadratic and layout.constant.any()
    return layout.design.response_mean if shifted else 0.0


def first_pass(layout: Layout, source: Source, loss: Loss) -> Pass:
    """Bin the rows at the loss's starting means. For least squares that is all."""
    return _Task(layout, loss, None, first=True).run(source)


def later_pass(layout: Layout, source: Source, loss: Loss, coef: FloatArray) -> Pass:
    """The sums of the working response at `coef`; for least squares, of the residuals."""
    return _Task(layout, loss, layout.to_raw(coef), first=False).run(source)
