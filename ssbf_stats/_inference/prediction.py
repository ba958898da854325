"""Predictions for new rows, with their standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssbf_stats._engine.design_matrix import DesignMatrix
from ssbf_stats._engine.fit import Fit
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Estimate
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.design import Chunk
from ssbf_stats._input.table import Table
from ssbf_stats._terms.extrapolation import Domain
from ssbf_stats._terms.protocol import CellColumns
from ssbf_stats._typing import FloatArray, IndexArray
from ssbf_stats.exceptions import ExtrapolationWarning, _warn


class NewChunk(NamedTuple):
    """A chunk's place among the frame's rows, the chunk, and its rows of Z."""

    at: IndexArray | slice
    chunk: Chunk
    matrix: DesignMatrix


@dataclass(frozen=True)
class Predictor:
    """Builds the design matrix of new rows. It is small enough to send to workers."""

    layout: Layout
    domains: list[Domain]
    extrapolate: str

    @classmethod
    def of(cls, fit: Fit, extrapolate: str) -> "Predictor":
        """With the rule `extrapolate` outside each component's domain."""
        domains = [smooth.whole_domain() for smooth in fit.layout.smooths]
        for component, smoother in zip(fit.components, fit.smoothers, strict=True):
            domain, level = domains[component.name.term], component.name.level or 0
            domain.ends[level], domain.anchors[level] = (
                component.domain,
                smoother.anchors,
            )
        return cls(fit.layout, domains, extrapolate)

    def chunks(self, table: Table) -> Iterator[NewChunk]:
        """The table's rows; any warning of extrapolation comes after the last."""
        layout = self.layout
        positions = None if table.kept is None else np.flatnonzero(table.kept)
        outside: dict[str, int] = {}
        for chunk in layout.design.chunks(table):
            parts = [
                part
                for term in range(len(layout.smooths))
                for part in self._columns(term, chunk, outside)
            ]
            at = chunk.at if positions is None else positions[chunk.at]
            yield NewChunk(at, chunk, layout.matrix(chunk, parts))
        if outside and self.extrapolate == "linear":
            listed = "; ".join(
                f"{count:,} of {text}" for text, count in outside.items()
            )
            _warn(
                f"Values outside the support are extrapolated linearly: {listed}. "
                "Pass extrapolate='constant', 'nan' or 'raise' for another rule.",
                ExtrapolationWarning,
            )

    def _columns(
        self, term: int, chunk: Chunk, outside: dict[str, int]
    ) -> list[CellColumns]:
        """One smooth term's entries; rows beyond a domain are counted in `outside`."""
        smooth, domain = self.layout.smooths[term], self.domains[term]
        assignment = smooth.by.assign(chunk)
        level = 0 if assignment.level is None else assignment.level
        points = domain.continuation(smooth.units(chunk), level)
        if points.secants:
            levels = np.broadcast_to(level, len(chunk))[points.outside]
            for own, count in zip(*np.unique(levels, return_counts=True), strict=True):
                text = smooth.domain_text(own, domain.ends[own])
                outside[text] = outside.get(text, 0) + int(count)
        if points.secants and self.extrapolate == "raise":
            axis, secant = next(iter(points.secants.items()))
            row, covariate = (
                int(np.abs(secant.beyond).argmax()),
                smooth.covariates[axis],
            )
            value = covariate.axis.restore(chunk.values[covariate.code][[row]])[0]
            own = np.broadcast_to(level, len(chunk))[row]
            raise ValueError(
                f"{covariate.code} = {value} is outside the support of "
                f"{smooth.domain_text(own, domain.ends[own])}. "
                "Drop such rows, or pass extrapolate='linear', 'constant' or 'nan'."
            )
        start = self.layout.raw_starts[term]
        return smooth.continued(points, assignment, self.extrapolate, start)

    def values(self, coef: FloatArray, table: Table) -> FloatArray:
        """The linear predictor with its offset; NaN for incomplete rows."""
        result, raw = blank(table), self.layout.to_raw(coef)
        for at, chunk, matrix in self.chunks(table):
            result[at] = matrix.dot(raw) + chunk.offset
        return result

    def contributions(
        self, coefs: dict[str, FloatArray], table: Table
    ) -> dict[str, FloatArray]:
        """Z times each of the named coefficient vectors."""
        results = {name: blank(table) for name in coefs}
        raws = {name: self.layout.to_raw(coef) for name, coef in coefs.items()}
        for at, _, matrix in self.chunks(table):
            for name, raw in raws.items():
                results[name][at] = matrix.dot(raw)
        return results


class PredictedErrors(NamedTuple):
    """The linear predictor, the centre of its interval, and the latter's 1 / df."""

    estimate: Estimate
    centre: Estimate
    inverse_df: FloatArray


@dataclass(frozen=True)
class ErrorPredictor:
    """Coefficients and covariances in raw columns: the plain ones, and any corrected.

    `noise` is each node's term in Satterthwaite's sum, its variance squared over df.
    """

    predictor: Predictor
    coefs: list[FloatArray]
    covariances: list[FloatArray]
    noise: FloatArray

    @classmethod
    def of(
        cls, inference: Inference, predictor: Predictor, bias_correct: bool
    ) -> "ErrorPredictor":
        """With intervals around the corrected coefficients if `bias_correct`."""
        fit, layout = inference.fit, inference.fit.layout
        moments = [inference.plain]
        if bias_correct and inference.has_kernel:
            moments.append(inference.corrected)
        noise = np.zeros(len(fit.coef))
        by_column = moments[-1].inverse_df * np.diag(moments[-1].covariance) ** 2
        for component in fit.components:
            if component.has_response_units:
                noise[component.columns] = by_column[component.columns]
        return cls(
            predictor,
            [layout.to_raw(own.value) for own in moments],
            [layout.to_raw(own.covariance) for own in moments],
            layout.to_raw(noise),
        )

    def __call__(self, table: Table) -> PredictedErrors:
        found = [Estimate(blank(table), blank(table)) for _ in self.coefs]
        inverse_df = blank(table)
        for at, chunk, matrix in self.predictor.chunks(table):
            for own, coef, covariance in zip(
                found, self.coefs, self.covariances, strict=True
            ):
                variance = np.maximum(matrix.quadratic(covariance), 1e-150)
                own.value[at] = matrix.dot(coef) + chunk.offset
                own.se[at] = np.sqrt(variance)
            inverse_df[at] = np.abs(matrix.dot(self.noise)) / variance**2
        return PredictedErrors(found[0], found[-1], inverse_df)


def blank(table: Table) -> FloatArray:
    """NaN for each row of the frame that the table was read from."""
    return np.full(len(table if table.kept is None else table.kept), np.nan)
