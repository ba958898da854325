"""A fit evaluated on the rows that it came from."""

from collections.abc import Iterator
from dataclasses import dataclass

from ssbf_stats._engine.design_matrix import DesignMatrix
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._input.design import Chunk
from ssbf_stats._input.table import Table
from ssbf_stats._typing import FloatArray, IndexArray


@dataclass(frozen=True)
class FittedChunk:
    """A chunk with its rows of Z, fitted means, working weights and working residuals."""

    chunk: Chunk
    matrix: DesignMatrix
    mean: FloatArray
    weights: FloatArray
    residual: FloatArray


@dataclass(frozen=True)
class FittedRows:
    """The little of a fit that a pass needs, in raw columns, to send to workers.

    `hat` is the symmetric part of the map T, where leverages are wanted.
    """

    layout: Layout
    loss: Loss
    coef: FloatArray
    hat: FloatArray | None = None

    def chunks(
        self, table: Table, order: IndexArray | None = None
    ) -> Iterator[FittedChunk]:
        """The table's rows, or those at `order`."""
        for chunk in self.layout.design.chunks(table, order):
            matrix = self.layout.matrix(chunk)
            mean = self.loss.mean(matrix.dot(self.coef) + chunk.offset)
            yield FittedChunk(chunk, matrix, mean, *self.loss.working(chunk, mean))

    def leverage(self, part: FittedChunk) -> FloatArray:
        """The diagonal of the hat matrix, w z'Tz."""
        assert self.hat is not None
        return part.weights * part.matrix.quadratic(self.hat)
