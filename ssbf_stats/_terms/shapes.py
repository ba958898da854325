"""Shape constraints: a curve is projected on the monotone or the convex ones.

A function that is linear between nodes has the shape everywhere if it is a constant,
or a line, plus steps or hinges with coefficients that are not negative. The projection
in the metric of the curve's Gram block is then a nonnegative least squares problem
(Mammen, Marron, Turlach and Wand 2001).
"""

from dataclasses import dataclass

import numpy as np

from ssbf_stats._terms.grid import Grid
from ssbf_stats._typing import FloatArray

# Nodes without rows count as if this share of the data were spread evenly.
_EVEN_SHARE = 1e-4


@dataclass(frozen=True)
class Shape:
    """`sign` times the derivative of this `order` is not negative."""

    name: str
    order: int
    sign: float


SHAPES = {
    shape.name: shape
    for shape in (
        Shape("increasing", 1, 1.0),
        Shape("decreasing", 1, -1.0),
        Shape("convex", 2, 1.0),
        Shape("concave", 2, -1.0),
    )
}


class Projection:
    """Takes values at the nodes (M,) to the nearest ones of a `shape`, under `gram`."""

    def __init__(self, shape: Shape, grid: Grid, gram: FloatArray) -> None:
        self._shape, self._nodes = shape, grid.nodes
        nodes = grid.nodes
        self._root = np.linalg.cholesky(
            gram + np.diag(_EVEN_SHARE * gram.sum() * grid.quadrature)
        ).T
        offsets = nodes[:, None] - nodes
        rises = (
            1.0 * (offsets[:, 1:] >= 0)
            if shape.order == 1
            else np.maximum(offsets[:, 1:-1], 0.0)
        )
        free = np.vander(nodes, shape.order)
        self._to_free = free @ np.linalg.pinv(self._root @ free) @ self._root
        rises = shape.sign * (rises - self._to_free @ rises)
        self._rises = rises / np.linalg.norm(self._root @ rises, axis=0)

    def __call__(self, values: FloatArray) -> FloatArray:
        # scipy.optimize takes long to import, and few fits need it.
        from scipy.optimize import nnls

        differences = np.diff(values)
        if self._shape.order == 2:
            differences = np.diff(differences / np.diff(self._nodes))
        if (self._shape.sign * differences >= 0).all():
            return values
        free = self._to_free @ values
        target = self._root @ (values - free)
        size = np.linalg.norm(target) or 1.0
        weights = nnls(
            self._root @ self._rises, target / size, maxiter=50 * len(values)
        )[0]
        return np.asarray(free + self._rises @ weights * size)
