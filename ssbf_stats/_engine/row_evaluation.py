"""A fit evaluated on the rows that it came from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssbf_stats._dependence.groups.effects import GroupEffects
from ssbf_stats._dependence.model import Dependence
from ssbf_stats._engine.loss import Loss
from ssbf_stats._engine.problem import Problem
from ssbf_stats._input.reading.design import Chunk
from ssbf_stats._input.reading.table import Table
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._rows.layout import Layout
from ssbf_stats._typing import FloatArray, IndexArray


@dataclass(frozen=True)
class EvaluatedChunk:
    """A chunk with its rows of Z and D, fitted means, working weights and residuals."""

    chunk: Chunk
    matrix: DesignMatrix
    groups: DesignMatrix
    mean: FloatArray
    weights: FloatArray
    residual: FloatArray


@dataclass(frozen=True)
class Hat:
    """What leverages need: the map T (P, P), and any group effects."""

    map: FloatArray
    effects: GroupEffects | None


@dataclass(frozen=True)
class RowEvaluator:
    """The little of a fit that a pass needs, to send to workers.

    `coef` is in raw columns, and `effects` belong to the groupings of `dependence`.
    """

    layout: Layout
    loss: Loss
    coef: FloatArray
    dependence: Dependence
    effects: FloatArray
    hat: Hat | None = None

    def chunks(
        self, table: Table, order: IndexArray | None = None
    ) -> Iterator[EvaluatedChunk]:
        """Evaluate the fit on the table's rows, or on those at `order`."""
        for chunk in self.layout.design.chunks(table, order):
            yield self.evaluate(chunk, self.layout.matrix(chunk))

    def evaluate(self, chunk: Chunk, matrix: DesignMatrix) -> EvaluatedChunk:
        """Evaluate the fit on one chunk, whose rows of Z are `matrix`."""
        groups, predictor = (
            self.dependence.matrix(chunk),
            matrix.dot(self.coef) + chunk.offset,
        )
        if groups.parts:
            predictor += groups.dot(self.effects)
        mean = self.loss.mean(predictor)
        return EvaluatedChunk(
            chunk, matrix, groups, mean, *self.loss.working(chunk, mean)
        )

    @cached_property
    def _raw_hat(self) -> FloatArray:
        assert self.hat is not None
        return self.layout.to_raw((self.hat.map + self.hat.map.T) / 2)

    def leverage(self, part: EvaluatedChunk) -> FloatArray:
        """Return the diagonal of the hat matrix, which is w z'Tz without groupings.

        With them it is w ((z'T - k'F)(z - k) + d'M⁻¹d), where k = K'd is what they explain
        of z, and F the feedback map.
        """
        assert self.hat is not None
        if (effects := self.hat.effects) is None:
            return part.weights * part.matrix.quadratic(self._raw_hat)
        columns, groups = (
            part.matrix.to_sparse() @ self.layout.coding,
            part.groups.to_sparse(),
        )
        explained = effects.regression.explained(groups)
        left = columns @ self.hat.map - explained @ effects.feedback
        through = np.einsum("ij,ij->i", left, columns.toarray() - explained)
        return np.asarray(
            part.weights * (through + effects.conditional_variances(groups))
        )


def evaluator_at(problem: Problem, loss: Loss, point: FloatArray) -> RowEvaluator:
    """Return the evaluator at `point`, the coefficients followed by any effects."""
    layout, groupings = problem.layout, problem.dependence.without_time
    coef, effects = np.split(point, [layout.starts[-1]])
    return RowEvaluator(layout, loss, layout.to_raw(coef), groupings, effects)
