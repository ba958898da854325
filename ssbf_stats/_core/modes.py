"""Smooth basis functions for a curve, ordered from the smoothest."""

import numpy as np

from ssbf_stats._core.blocks import Block
from ssbf_stats._typing import Array


def smooth_modes(block: Block, gram: Array) -> tuple[Array, Array]:
    """Node values of the modes (columns), and their variances under a spline prior.

    The modes are orthonormal over the data and orthogonal to the constant and the
    line: the Demmler-Reinsch basis. `gram` is the curve's own block of Z'WZ.
    """
    grid = block.grid
    nodes = grid.nodes
    if grid.periodic:
        frequency = np.arange(1, grid.size // 2 + 1)
        angle = 2 * np.pi * np.outer(nodes, frequency)
        shapes = np.hstack([np.cos(angle), np.sin(angle)]) / np.tile(frequency, 2) ** 2
    else:
        # Hinges open away from the bulk of the data, so little cancels below.
        side = np.where(np.cumsum(block.share) > 0.5, 1.0, -1.0)
        hinges = np.maximum(side * (nodes[:, None] - nodes), 0.0)
        # Equal second differences at every node: stiffer where the data thin out.
        shapes = (hinges / grid.spacing)[:, 1:-1]
    fixed = block.unpenalised
    weighted = fixed.T @ gram
    shapes = shapes - fixed @ np.linalg.solve(weighted @ fixed, weighted @ shapes)
    variances, vectors = np.linalg.eigh(shapes.T @ gram @ shapes)
    count = np.count_nonzero(variances > 1e-13 * variances[-1])
    count = min(count, block.distinct - fixed.shape[1])
    variances, vectors = variances[::-1][:count], vectors[:, ::-1][:, :count]
    return shapes @ vectors / np.sqrt(variances), variances / variances[0]
