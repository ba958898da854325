"""One-dimensional smoothers as matrices from a curve's binned sums to its nodes."""

from dataclasses import dataclass

import numpy as np

from ssbf_stats._core.blocks import Block
from ssbf_stats._core.grid import Grid
from ssbf_stats._core.kernels import KERNELS, Kernel, with_linear_moments
from ssbf_stats._typing import Array

METHODS = ("simple", "local_linear", "nadaraya_watson")
BOUNDARIES = ("conventional", "corrected")
_PILOT_RATIO = 1.7
_PILOT_CAP = 0.8
_PILOT_PULL = 5
# The mean relative widening of the windows at which L is given up.
_MAX_WIDENING = 0.02
_OVERLAP_FADE = (0.88, 0.94)
_MAX_VARIANCE_RATIO = 2.0
_BATCH_ELEMENTS = 65_536


@dataclass(frozen=True)
class Smoothing:
    """The choices that all smooth terms share."""

    kernel_name: str = "biweight"
    method: str = "simple"
    boundary: str = "conventional"

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.kernel_name]

    def operators(
        self, block: Block, gram: Array, bandwidth: float
    ) -> tuple[Array, Array]:
        return _operators(block, gram, bandwidth, self)


def _operators(
    block: Block, gram: Array, bandwidth: float, smoothing: Smoothing
) -> tuple[Array, Array]:
    """Maps from partial sums to the curve, and to what the other terms subtract.

    `gram` is the curve's own block of Z'WZ. The three methods differ only here.
    """
    grid, windows = block.grid, block.windows(bandwidth)[:, None]
    weights = smoothing.kernel(grid.offsets / windows)
    if smoothing.method != "simple":
        return _projection(grid, gram, weights / windows, smoothing.method)
    level, _ = _local_linear(weights, _regressor(grid), gram)
    if smoothing.boundary == "corrected":
        level = _guarded_corrected(level, weights, grid, gram)
    sharpener, trust = _sharpener(block, bandwidth, smoothing.kernel)
    feedback = trust * (sharpener @ level)
    if trust < 1:
        _, projected = _projection(grid, gram, weights / windows, "local_linear")
        feedback += (1 - trust) * projected
    return level, feedback


def _projection(
    grid: Grid, gram: Array, weights: Array, method: str
) -> tuple[Array, Array]:
    """The operators of (2.2) and (2.17), where each row's kernel integrates to one."""
    weights = weights / (grid.quadrature @ weights)
    spread = weights * grid.quadrature[:, None]
    if method == "nadaraya_watson":
        level = weights / (weights @ gram.sum(1))[:, None]
        return level, spread.T @ level
    offsets = _regressor(grid)
    level, slope = _local_linear(weights, offsets, gram)
    return level, spread.T @ level + (spread * offsets).T @ slope


def pilot_windows(block: Block, bandwidth: float) -> Array:
    """Half-widths of the local quadratic fit that estimates the bias.

    They are capped whatever the response: a curve too weak to be detected gets a
    huge bandwidth, and a pilot that followed it would miss the bias altogether.
    """
    nodes = block.grid.nodes
    spread = np.sqrt(12 * block.share @ (nodes - block.share @ nodes) ** 2)
    cap = (
        _PILOT_CAP
        * (1.0 if block.grid.periodic else spread)
        * block.rows.sum() ** (-1 / 9)
    )
    return np.maximum(
        _PILOT_RATIO * block.parabola_floor, min(_PILOT_RATIO * bandwidth, cap)
    )


def local_curvature(grid: Grid, gram: Array, windows: Array, kernel: Kernel) -> Array:
    """The map from partial sums to m'', by a local quadratic fit."""
    weights = kernel(grid.offsets / windows[:, None])
    maps, _ = _local_quadratic(grid, gram, windows, weights)
    return 2 * maps[:, 2] / np.minimum(windows, 1.0)[:, None] ** 2


def pilot_operators(
    block: Block, gram: Array, bandwidth: float, kernel: Kernel
) -> tuple[Array, Array]:
    """Like `_operators`, for local quadratic smooth backfitting."""
    grid, windows = block.grid, pilot_windows(block, bandwidth)
    weights = kernel(grid.offsets / windows[:, None]) / windows[:, None]
    weights /= grid.quadrature @ weights
    maps, weighted = _local_quadratic(grid, gram, windows, weights)
    weighted *= grid.quadrature[:, None, None]
    feedback = weighted.reshape(-1, grid.size).T @ maps.reshape(-1, grid.size)
    # A row that is extreme in several covariates could be fitted by any of their
    # curves. A slight pull towards the line keeps the equations regular.
    basis = block.unpenalised
    line = basis @ np.linalg.solve(basis.T @ gram @ basis, basis.T)
    feedback += min(_PILOT_PULL / block.rows.sum(), 0.2) * (line - feedback)
    return feedback, feedback


def _local_quadratic(
    grid: Grid, gram: Array, windows: Array, weights: Array
) -> tuple[Array, Array]:
    """By node and power: the coefficient's map, and the power times the kernel."""
    reach = np.minimum(windows, 1.0)[:, None]
    powers = np.stack(
        [
            np.ones_like(weights),
            _regressor(grid) / reach,
            (grid.offsets / reach) ** 2,
        ],
        1,
    )
    weighted = powers * weights[:, None]
    spread = (powers.reshape(-1, grid.size) @ gram).reshape(powers.shape)
    moments = weighted @ spread.transpose(0, 2, 1)
    # Where the data cannot tell a parabola from a line, the ridge picks the line.
    moments[:, 1, 1] *= 1 + 1e-13
    moments[:, 2, 2] *= 1 + 1e-8
    moments[:, [1, 2], [1, 2]] += 1e-30 * moments[:, :1, 0]
    return np.linalg.inv(moments) @ weighted, weighted


def scan_bandwidths(
    block: Block, gram: Array, partial: Array, bandwidths: Array, smoothing: Smoothing
) -> tuple[Array, Array]:
    """The marginal fit to `partial` (a column per bandwidth) and each one's trace."""
    grid = block.grid
    distances, offsets = grid.offsets, _regressor(grid)
    inverse_windows = 1 / np.maximum(block.floor[:, None], bandwidths)
    plain = np.stack(np.broadcast_arrays(gram.sum(1), offsets @ gram, partial, gram), 1)
    features = np.concatenate([plain, plain * offsets[:, None]], axis=1)
    sums = np.empty((grid.size, 8, len(bandwidths)))
    batch = max(1, _BATCH_ELEMENTS // (grid.size * len(bandwidths)))
    for first in range(0, grid.size, batch):
        at = slice(first, first + batch)
        scaled = distances[at, None, :] * inverse_windows[at, :, None]
        sums[at] = features[at] @ smoothing.kernel(scaled).transpose(0, 2, 1)
    s00, s01, fit0, trace0, s10, s11, fit1, trace1 = sums.transpose(1, 0, 2)
    if smoothing.method == "nadaraya_watson":
        return fit0 / s00, (trace0 / s00).sum(0)
    a, b, _, _ = _inverse(s00, s01, s10, s11)
    return a * fit0 + b * fit1, (a * trace0 + b * trace1).sum(0)


def _regressor(grid: Grid) -> Array:
    """The local line's abscissa; on a circle it folds back to stay continuous."""
    offsets = grid.offsets
    if not grid.periodic:
        return offsets
    return np.where(np.abs(offsets) > 0.25, np.sign(offsets) / 2 - offsets, offsets)


def _inverse(
    s00: Array, s01: Array, s10: Array, s11: Array
) -> tuple[Array, Array, Array, Array]:
    """Invert 2 x 2 moments; where no slope is determined, fit a constant."""
    determinant = s00 * s11 - s01 * s10
    regular = np.abs(determinant) > 1e-13 * np.abs(s00 * s11)
    scale = regular / np.where(regular, determinant, 1.0)
    constant = ~regular / np.where(s00 == 0, 1.0, s00)
    return s11 * scale + constant, -s01 * scale, -s10 * scale, s00 * scale


def _local_linear(weights: Array, offsets: Array, gram: Array) -> tuple[Array, Array]:
    # Moments from the Gram block rather than bin counts keep lines exact.
    mass, moment = gram.sum(1), offsets @ gram
    tilted = weights * offsets
    a, b, c, d = (
        entry[:, None]
        for entry in _inverse(
            weights @ mass,
            (weights * moment).sum(1),
            tilted @ mass,
            (tilted * moment).sum(1),
        )
    )
    return a * weights + b * tilted, c * weights + d * tilted


def _guarded_corrected(level: Array, weights: Array, grid: Grid, gram: Array) -> Array:
    """The fit with kernel (2.8), except near the zero of its second moment."""
    if grid.periodic:
        return level
    offsets = grid.offsets
    tilted, _ = with_linear_moments(weights, offsets, grid.quadrature)
    # Away from the edges (2.8) is the conventional kernel.
    truncated = (weights[:, 0] > 0) | (weights[:, -1] > 0)
    corrected, _ = _local_linear(tilted, offsets, gram)
    variance, baseline = (((m @ gram) * m).sum(1) for m in (corrected, level))
    keeps_lines = np.abs((corrected * (offsets @ gram)).sum(1)) < 1e-10
    usable = truncated & keeps_lines & (variance <= _MAX_VARIANCE_RATIO * baseline)
    return np.where(usable[:, None], corrected, level)


def _sharpener(block: Block, bandwidth: float, kernel: Kernel) -> tuple[Array, float]:
    """Integration against the boundary-corrected L, and how far to trust it, 0 to 1.

    L imitates the operator of local linear smooth backfitting, but unlike that one
    it can amplify, which makes the equations nearly singular for related covariates.
    So that operator takes over where the paper's theory does not reach: as windows
    are widened, as other covariates come to determine this one, and as a bandwidth
    nears two thirds of the support, where L's boundary correction divides by zero.
    """
    grid = block.grid
    t = grid.offsets / bandwidth
    step = grid.quadrature / bandwidth
    corrected, determinant = with_linear_moments(kernel.sharpening(t), t, step)
    regular = (-determinant.max() / kernel.second_moment - 0.03) / 0.12
    excess = block.quadrature_floor / bandwidth - 1
    widened = grid.quadrature @ np.clip(excess, 0, 1)
    distinct = (_OVERLAP_FADE[1] - block.overlap) / np.ptp(_OVERLAP_FADE)
    trust = min(regular, 1 - widened / _MAX_WIDENING, distinct, 1.0)
    return corrected * step, float(max(trust, 0.0))
