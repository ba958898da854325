"""Predictions for new rows, with their standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssbf_stats._core.rows import Rows, Stripe
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._inference.evaluation import edge_slopes, overshoot
from ssbf_stats._inference.linear import Moments
from ssbf_stats._input.design import Chunk
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array
from ssbf_stats.exceptions import ExtrapolationWarning, _warn

EXTRAPOLATIONS = ("linear", "constant", "nan", "raise")


@dataclass(frozen=True)
class Predictor:
    """Builds the design rows of new data. It is small enough to send to workers.

    `inner` and `run` hold each term's `edge_slopes`, a row per level.
    """

    layout: Layout
    inner: list[Array]
    run: list[Array]
    extrapolate: str

    @classmethod
    def of(cls, fit: Fit, extrapolate: str) -> "Predictor":
        layout = fit.layout
        counts = [
            len(fit.design.levels.get(term.by or "", [None])) for term in layout.smooths
        ]
        inner = [np.zeros((count, 2), np.intp) for count in counts]
        run = [np.ones((count, 2)) for count in counts]
        for curve, block, bandwidth in zip(
            layout.curves, fit.blocks, fit.bandwidths, strict=True
        ):
            level = curve.level or 0
            inner[curve.term][level], run[curve.term][level] = edge_slopes(
                block, bandwidth
            )
        return cls(layout, inner, run, extrapolate)

    def parts(self, table: Table) -> Iterator[tuple[Array | slice, Chunk, Rows]]:
        """Each chunk's place among the frame's rows, the chunk, and its design rows."""
        layout = self.layout
        positions = None if table.kept is None else np.flatnonzero(table.kept)
        outside = np.zeros(len(layout.smooths), int)
        for chunk in layout.design.chunks(table):
            units = layout.units(chunk)
            rows = layout.rows(
                chunk, layout.bin(chunk, [np.clip(u, 0, 1) for u in units])
            )
            for term, unit in enumerate(units):
                if (beyond := overshoot(unit)).any():
                    outside[term] += np.count_nonzero(beyond)
                    rows = self._extend(rows, chunk, term, unit, beyond)
            yield (chunk.at if positions is None else positions[chunk.at]), chunk, rows
        if outside.any() and self.extrapolate == "linear":
            terms = [
                f"{outside[k]:,} of {support_text(layout, k)}"
                for k in np.flatnonzero(outside).tolist()
            ]
            _warn(
                f"Values outside the support are extrapolated linearly: {'; '.join(terms)}. "
                "Pass extrapolate='constant', 'nan' or 'raise' for another rule.",
                ExtrapolationWarning,
            )

    def _extend(
        self, rows: Rows, chunk: Chunk, term: int, unit: Array, beyond: Array
    ) -> Rows:
        layout, smooth = self.layout, self.layout.smooths[term]
        if self.extrapolate == "raise":
            axis = layout.design.axes[smooth.covariates[0]]
            value = axis.restore(chunk.values[smooth.covariates[0]][[beyond.argmax()]])[
                0
            ]
            raise ValueError(
                f"{smooth.covariates[0]} = {value} is outside the support of "
                f"{support_text(layout, term)}. "
                "Drop such rows, or pass extrapolate='linear', 'constant' or 'nan'."
            )
        if self.extrapolate == "constant":
            return rows
        by: Any = chunk.values[smooth.by] if smooth.by else 1.0
        level, multiplier = (by, 1.0) if smooth.by in layout.design.levels else (0, by)
        side, edges = (unit > 0.5).astype(np.intp), len(layout.grids[term].edges)
        step = multiplier * beyond / self.run[term][level, side]
        if self.extrapolate == "nan":
            step[beyond > 0] = np.nan
        start, cells = layout.raw_starts[term], edges * len(self.run[term])
        secant = [
            Stripe(level * edges + side * (edges - 1), cells, [(start, step)]),
            Stripe(
                level * edges + self.inner[term][level, side], cells, [(start, -step)]
            ),
        ]
        return replace(rows, stripes=rows.stripes + secant)

    def values(self, coef: Array, table: Table) -> Array:
        """The linear predictor with its offset; NaN for incomplete rows."""
        result, raw = blank(table), self.layout.to_raw(coef)
        for at, chunk, rows in self.parts(table):
            result[at] = rows.dot(raw) + chunk.offset
        return result

    def contributions(self, coefs: list[Array], table: Table) -> list[Array]:
        results, raws = (
            [blank(table) for _ in coefs],
            [self.layout.to_raw(c) for c in coefs],
        )
        for at, _, rows in self.parts(table):
            for result, raw in zip(results, raws, strict=True):
                result[at] = rows.dot(raw)
        return results

    def with_errors(self, fits: list[Moments], table: Table) -> list[Array]:
        """The predictor and its standard error for each fit, then the last one's wobble."""
        layout, last = self.layout, fits[-1]
        raws = [(layout.to_raw(m.value), layout.to_raw(m.covariance)) for m in fits]
        # Satterthwaite's sum over the curves of variance squared over df.
        noise = last.wobble * np.diag(last.covariance) ** 2
        noise[: layout.starts[0]] = 0.0
        for curve, start, end in zip(
            layout.curves, layout.starts, layout.starts[1:], strict=False
        ):
            if layout.smooths[curve.term].by and curve.level is None:
                noise[start:end] = 0.0
        noise = layout.to_raw(noise)
        results = [blank(table) for _ in range(2 * len(fits) + 1)]
        for at, chunk, rows in self.parts(table):
            for position, (coef, covariance) in enumerate(raws):
                variance = np.maximum(rows.quadratic(covariance), 1e-150)
                results[2 * position][at] = rows.dot(coef) + chunk.offset
                results[2 * position + 1][at] = np.sqrt(variance)
            results[-1][at] = np.abs(rows.dot(noise)) / variance**2
        return results


def blank(table: Table) -> Array:
    return np.full(len(table if table.kept is None else table.kept), np.nan)


def support_text(layout: Layout, term: int) -> str:
    smooth = layout.smooths[term]
    ends = layout.design.axes[smooth.covariates[0]].restore(
        np.array(layout.design.supports[term][0])
    )
    lower, upper = (
        f"{end:.10g}" if isinstance(end, float) else str(end) for end in ends
    )
    return f"{smooth.label} [{lower}, {upper}]"
