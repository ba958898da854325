"""The paper's three ways to fix a curve's level."""

import numpy as np

from ssbf_stats._core.blocks import Block
from ssbf_stats._core.kernels import Kernel, with_linear_moments
from ssbf_stats._typing import Array

NORMS = ("tilde", "+", "++")


def norming_weights(
    block: Block, bandwidth: float, kernel: Kernel, norm: str
) -> Array | None:
    """Weights of the nodes in the mean that `norm` sets to zero.

    Densities use kernel (2.8): with the conventional one the offset between
    normings would be O(h), not the theorem's O(h²). They may be negative in places;
    None means that their integral is too near zero to divide by.
    """
    if norm == "++":
        return block.share
    grid = block.grid
    windows = np.maximum(block.quadrature_floor, bandwidth)
    offsets = grid.offsets
    plain = kernel(offsets / windows[:, None])
    corrected, _ = with_linear_moments(plain, offsets, grid.quadrature)
    density = corrected @ block.share
    if norm == "tilde":
        interior = grid.periodic | (np.minimum(grid.nodes, 1 - grid.nodes) >= windows)
        plain /= (plain @ grid.quadrature)[:, None]
        p0, p1, p2 = ((plain * offsets**power) @ block.share for power in range(3))
        density = np.where(interior, p0 - p1**2 / np.maximum(p2, 1e-300), density)
    weights = density * grid.quadrature
    total = weights.sum()
    return weights / total if total > 0.1 * np.abs(weights).sum() else None
