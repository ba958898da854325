"""The fitted rows of a model with serial errors, and what they tell of other rows.

A new row's error is predicted from the residuals e of its series as c'e, where c = R⁻¹r and
r holds its correlations with them. The residuals depend on the coefficients, so the
forecast is a prediction for the columns z - Z'c, and has that one's standard error. Of the
error's own variance the share 1 - c'r is left.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ssbf_stats._dependence.serial.steps import NEARLY
from ssbf_stats._dependence.serial.timeline import Timeline, in_one_order, read_timeline
from ssbf_stats._dependence.serial.whiteners import Whitener, whitener
from ssbf_stats._dependence.series import Series
from ssbf_stats._engine.fit import Fit, SerialErrors
from ssbf_stats._engine.row_evaluation import RowEvaluator
from ssbf_stats._inference.prediction import NewChunk
from ssbf_stats._input.reading.sources import Source
from ssbf_stats._input.reading.table import Table
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._typing import FloatArray, IndexArray

# A weight or a correlation below this changes no digit that matters.
_NEGLIGIBLE = 1e-12
# New rows of one series whose weights are found together.
_BATCH = 32


class Kriging(NamedTuple):
    """For m new rows: the `weights` c (m, n), and the share 1 - c'r that is `left` (m,)."""

    weights: sparse.csr_matrix
    left: FloatArray


@dataclass(frozen=True)
class History:
    """The rows in the order of time, each multiplied by the root of its working weight.

    Attributes
    ----------
    columns, groups, residual : (n, raw width), (n, L), (n,)
        Z, D and the working residuals.
    index : pandas Index
        The rows' labels, in the order in which they are read.
    """

    fit: Fit
    serial: SerialErrors
    timeline: Timeline
    columns: sparse.csr_matrix
    groups: sparse.csr_matrix
    residual: FloatArray
    index: pd.Index

    @classmethod
    def of(cls, fit: Fit, source: Source) -> "History":
        assert fit.serial is not None
        source = in_one_order(fit.design, source)
        timeline = read_timeline(source, fit.serial.model.order)
        columns, groups, residual, labels = source.reduce(partial(_rows, fit.on_rows()))
        return cls(
            fit,
            fit.serial,
            timeline,
            sparse.vstack(columns, format="csr")[timeline.order],
            sparse.vstack(groups, format="csr")[timeline.order],
            np.concatenate(residual)[timeline.order],
            labels[0].append(labels[1:]),
        )

    @cached_property
    def whitener(self) -> Whitener:
        return whitener(self.timeline.gaps, self.serial.correlation)

    def leverage(self) -> pd.Series:
        """Return the hat matrix's diagonal, as `RowEvaluator.leverage` does without R.

        The right-hand z and d of its formula become the rows of R⁻¹Z and R⁻¹D.
        """
        fit, effects, columns = (
            self.fit,
            self.fit.effects,
            self.columns @ self.fit.layout.coding,
        )
        series = Series(
            replace(fit.dependence, timeline=self.timeline), columns, self.groups
        )
        weighted, weighted_groups = series.mapped(self.whitener.precision)
        left, within = columns @ fit.map, np.zeros(len(self.index))
        if effects is not None:
            left -= effects.regression.explained(self.groups) @ effects.feedback
            weighted = weighted - effects.regression.explained(weighted_groups)
            plus, minus = (
                effects.conditional_variances(self.groups + sign * weighted_groups)
                for sign in (1, -1)
            )
            within = (plus - minus) / 4
        leverage = np.empty(len(self.index))
        leverage[self.timeline.order] = np.einsum("ij,ij->i", left, weighted) + within
        return pd.Series(leverage, self.index, name="leverage")

    def kriging(self, table: Table) -> Kriging:
        """Find the weights of a table of new rows. A series without history gets none."""
        timeline, size = self.timeline, len(self.residual)
        assert timeline.series is not None
        keys = table.extras.get("series", np.zeros(len(table), np.uint64))
        starts, stops = (
            np.searchsorted(timeline.series, keys, side) for side in ("left", "right")
        )
        turn = pd.Series(keys).groupby(keys).cumcount().to_numpy()
        positions, counts = self._positions(table, starts, stops, turn)
        weights, left = sparse.csr_matrix((len(table), size)), np.ones(len(table))
        # Different series share a column, since R keeps them apart.
        for first in range(0, turn.max(initial=-1) + 1, _BATCH):
            chosen = np.flatnonzero((turn >= first) & (turn < first + _BATCH))
            new, old = _pairs(chosen, starts[chosen], stops[chosen])
            place = old, turn[new] - first
            correlations = np.zeros((size, min(_BATCH, turn.max() + 1 - first)))
            lags = np.abs(positions[new] - timeline.positions[old])
            correlations[place] = self.serial.correlation.at(lags)
            if self._alternates:
                signs = 1 - 2 * ((counts[new] - self._counts[old]) % 2)
                correlations[place] = signs * np.abs(correlations[place])
            found = self.whitener.precision(correlations)[place]
            left -= np.bincount(new, found * correlations[place], len(table))
            used = np.abs(found) > _NEGLIGIBLE
            weights += sparse.csr_matrix(
                (found[used], (new[used], old[used])), weights.shape
            )
        return Kriging(weights, np.maximum(left, _NEGLIGIBLE))

    @property
    def _alternates(self) -> bool:
        """Whether the correlation changes its sign with each whole step."""
        return self.serial.model.order == 1 and self.serial.correlation.partials[0] < 0

    @cached_property
    def _counts(self) -> FloatArray:
        """The rows' places if each gap is rounded to whole steps, as it is for that sign."""
        gaps = self.timeline.gaps
        return np.round(np.where(np.isinf(gaps), 0.0, gaps)).cumsum()

    def _positions(
        self, table: Table, starts: IndexArray, stops: IndexArray, turn: IndexArray
    ) -> tuple[FloatArray, FloatArray]:
        """Place the new rows on the steps of their series, counting from its nearest row.

        The second result has their places among the `_counts`.
        """
        timeline, clock = self.timeline, self.timeline.clock
        anchor = np.maximum(stops - 1, 0)
        if clock is None:
            if table.kept is not None and "series" not in table.extras:
                turn = np.flatnonzero(table.kept)
            ahead = turn + 1
            return timeline.positions[anchor] + ahead, self._counts[anchor] + ahead
        if len(table) and table.time_kind != self.fit.design.time_kind:
            raise ValueError(
                f"The new rows' times are {table.time_kind}s, but the model's were "
                f"{self.fit.design.time_kind}s. Give them in the same form."
            )
        times = table.extras.get(clock.role, table.extras["time"])
        for row in np.flatnonzero((stops > starts) & (times < clock.times[anchor])):
            earlier = np.searchsorted(
                clock.times[starts[row] : stops[row]], times[row], "right"
            )
            anchor[row] = starts[row] + max(earlier - 1, 0)
        steps = (times - clock.times[anchor]) / clock.step.length * (stops > starts)
        # On the 1st and 15th of each month the step is 14 days, but the mean gap is longer.
        rounded = np.round(timeline.apart).sum()
        counted = steps * (rounded / timeline.apart.sum() if rounded else 1.0)
        whole = np.abs(counted - np.round(counted)) <= NEARLY * np.maximum(
            np.abs(counted) / 20, 1
        )
        needs_whole = self.serial.model.order > 1 or self._alternates
        # The first of a month is no second reading of the month that has just ended.
        unclear = clock.step.whole & (np.abs(steps) > 0.01) & (np.abs(steps) <= NEARLY)
        if (unclear := unclear | (needs_whole & ~whole)).any():
            raise ValueError(
                f"The time of row "
                f"{table.index[unclear.argmax()]!r} lies between two lags ({timeline.step}). "
                "Stamp it as the "
                "model's rows were, a whole number of lags after them."
            )
        steps = np.where(whole & clock.step.whole, np.round(steps), steps)
        counts = self._counts[anchor] + np.round(counted)
        return timeline.positions[anchor] + steps, counts

    def conditioned(self, kriging: Kriging, rows: NewChunk) -> NewChunk:
        """Return the rows whose plain prediction is the forecast of these."""
        fit, chunk, loss = self.fit, rows.chunk, self.fit.loss
        evaluator = fit.on_rows()

        def predictor(matrix: DesignMatrix, groups: DesignMatrix) -> FloatArray:
            effects = groups.dot(evaluator.effects) if groups.parts else 0.0
            return matrix.dot(evaluator.coef) + effects

        mean = loss.mean(predictor(rows.matrix, rows.groups) + chunk.offset)
        spread = loss.working(chunk, mean).weights ** -0.5
        weights = sparse.diags(spread) @ kriging.weights[chunk.at]
        matrix = DesignMatrix.of_sparse(
            rows.matrix.to_sparse() - weights @ self.columns
        )
        groups = DesignMatrix.of_sparse(rows.groups.to_sparse() - weights @ self.groups)
        # Residuals are correlated on the scale of the response, so the mean moves there.
        move = loss.link_derivatives(mean).first * (weights @ self.residual)
        if loss.has_link:
            # It stops short of the edge of its range.
            move = np.clip(
                move,
                -0.95 * np.abs(mean),
                0.95 * ((1.0 if loss.has_trials else loss.highest_mean) - mean),
            )
        offset = loss.link(mean + move) - predictor(matrix, groups)
        return NewChunk(rows.at, replace(chunk, offset=offset), matrix, groups)


def _pairs(
    rows: IndexArray, starts: IndexArray, stops: IndexArray
) -> tuple[IndexArray, IndexArray]:
    """Pair each of the new `rows` with every old row from its start to its stop."""
    counts = stops - starts
    return np.repeat(rows, counts), np.arange(counts.sum()) + np.repeat(
        stops - counts.cumsum(), counts
    )


def _rows(
    evaluator: RowEvaluator, table: Table
) -> tuple[
    list[sparse.csr_matrix], list[sparse.csr_matrix], list[FloatArray], list[pd.Index]
]:
    columns, groups, residuals = [], [], []
    for part in evaluator.chunks(table):
        root = np.sqrt(part.weights)
        columns.append(sparse.diags(root) @ part.matrix.to_sparse())
        groups.append(sparse.diags(root) @ part.groups.to_sparse())
        residuals.append(root * part.residual)
    return columns, groups, residuals, [table.index]
