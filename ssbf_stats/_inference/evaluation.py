"""From a curve's values at the nodes to its value or slope anywhere."""

import numpy as np
from scipy import sparse

from ssbf_stats._core.blocks import Block
from ssbf_stats._typing import Array


def edge_slopes(block: Block, bandwidth: float) -> tuple[Array, Array]:
    """For the lower and the upper edge: an inner node, and the edge's distance to it.

    A curve is continued along the secant through the two, which is far steadier
    than the slope of its last cell.
    """
    nodes, reach = block.grid.nodes, block.windows(bandwidth)[[0, -1]] / 2
    lower = 1 + np.abs(nodes[1:] - reach[0]).argmin()
    upper = np.abs(1 - nodes[:-1] - reach[1]).argmin()
    return np.array([lower, upper]), np.array([nodes[lower], 1 - nodes[upper]])


def overshoot(unit: Array) -> Array:
    """How far each point lies outside [0, 1]; rounding error does not count."""
    distance = np.maximum(-unit, unit - 1)
    return np.where(distance > 1e-9, distance, 0.0)


def evaluation_matrix(
    block: Block, bandwidth: float, unit: Array, deriv: int
) -> sparse.csr_matrix:
    grid = block.grid

    def picking(nodes: list[Array], weights: list[Array]) -> sparse.csr_matrix:
        entries = (np.column_stack(weights).ravel(), np.column_stack(nodes).ravel())
        return sparse.csr_matrix(
            (*entries, 2 * np.arange(len(unit) + 1)), (len(unit), grid.size)
        )

    cell, fraction = grid.locate(np.clip(unit, 0, 1))
    beyond, side = overshoot(unit), (unit > 0.5).astype(int)
    kept = 1.0 * (beyond == 0) if deriv else 1.0
    matrix = picking(
        [cell, (cell + 1) % grid.size], [kept * (1 - fraction), kept * fraction]
    )
    if deriv:
        matrix = matrix @ sparse.csr_matrix(grid.differentiation())
    if not beyond.any():
        return matrix
    inner, run = edge_slopes(block, bandwidth)
    step = (np.sign(beyond) * (2 * side - 1) / grid.span if deriv else beyond) / run[
        side
    ]
    return matrix + picking([side * (grid.size - 1), inner[side]], [step, -step])


def observed_range(block: Block, whole_support: bool) -> tuple[float, float]:
    """The part of [0, 1] over which a curve is shown by default."""
    if whole_support or block.grid.periodic:
        return 0.0, 1.0
    lowest, highest = block.grid.nodes[block.occupied][[0, -1]]
    return float(lowest), float(highest)
