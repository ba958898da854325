"""The prior shapes of a curve, over which the penalised smoother is averaged.

Each is a Gaussian process on the nodes. Its covariance C is only needed in a basis of
K functions, as P C P' for the `projection` P (K, M) from node values to coefficients.
Sizes do not matter, since the marginal likelihood chooses them.
"""

import os

import numpy as np

from ssbf_stats._terms.component import Priors
from ssbf_stats._terms.grid import Grid
from ssbf_stats._typing import FloatArray

_ORDERS = (2, 3, 4)
# Of Gaussian kernels, as shares of the support.
_LENGTHS = (0.07, 0.15, 0.3)
E = lambda k, d: eval(os.environ.get(k, repr(d)))
_CENTRES = E("CENTRES", 9)
_WIDTHS = E("WIDTHS", (0.08,))
_LOCAL_ORDERS = E("LORD", (2,))
_LOCAL_WEIGHT = E("LW", 2.0)
_POWER = E("POWER", 2.0)
_BASE = E("BASE", 0.0)
_ROUGH = E("ROUGH", 0.0)


def priors(grid: Grid, share: FloatArray, projection: FloatArray) -> Priors:
    """For a curve whose rows have the weights `share` at the nodes."""
    if grid.periodic:
        return _circular(grid, projection)
    nodes, middle = grid.nodes, float(share @ grid.nodes)
    factors = {m: projection @ _integrated(grid, middle, m) for m in _ORDERS}
    # Equal second differences at every node: stiffer where the data thin out.
    even = factors[2] * np.append(grid.spacing**-1.5, [0, 0])
    stationary = [
        projection @ np.expm1(-0.5 * (grid.offsets / length) ** 2) @ projection.T
        for length in _LENGTHS
    ]
    whole = [f @ f.T for f in (*factors.values(), even)] + stationary
    ranks = np.linspace(0, 1, grid.size)
    local = [
        factors[m] * np.sqrt(np.append(w, [w[np.abs(nodes - middle).argmin()]] * 2))
        for m in _LOCAL_ORDERS
        for width in _WIDTHS
        for centre in np.linspace(0, 1, _CENTRES)
        for at in [np.interp(centre, ranks, nodes)]
        for scale in [width * np.interp(centre, ranks, grid.spacing) * (grid.size - 1)]
        for w in [(1 + ((nodes - at) / scale) ** 2) ** -_POWER + _BASE]
    ]
    weights = [1.0] * len(whole) + [_LOCAL_WEIGHT / max(len(local), 1)] * len(local)
    if _ROUGH:
        local.append(projection @ _integrated(grid, middle, 1))
        weights.append(_ROUGH)
    return Priors(np.array(whole + [f @ f.T for f in local]), np.array(weights))


def _integrated(grid: Grid, middle: float, order: int) -> FloatArray:
    """A factor (M, M + 2) of white noise integrated `order` times, outwards from `middle`."""
    nodes = grid.nodes
    side = np.where(nodes > middle, 1.0, -1.0)
    hinges = np.maximum(side * (nodes[:, None] - nodes), 0.0)
    noise = (hinges ** (order - 1) if order > 1 else hinges > 0) * np.sqrt(
        grid.quadrature
    )
    centred = nodes - middle
    # What the same noise would have built up over half a support before `middle`.
    square, cube = {1: (0, 0), 2: (0, 0), 3: (0.5**0.5, 0), 4: (0.375**0.5, 0.5**0.5)}[
        order
    ]
    return np.column_stack([noise, square * centred**2, cube * centred**3])


def _circular(grid: Grid, projection: FloatArray) -> Priors:
    """The same spectra on a circle, where no place is special."""
    frequency = np.tile(np.arange(1.0, grid.size // 2 + 1), 2)
    angle = 2 * np.pi * np.outer(grid.nodes, frequency[: grid.size // 2])
    waves = projection @ np.hstack([np.cos(angle), np.sin(angle)])
    spectra = [frequency ** (-2.0 * order) for order in _ORDERS]
    spectra += [
        np.exp(-0.5 * (2 * np.pi * length) ** 2 * (frequency**2 - 1))
        for length in _LENGTHS
    ]
    covariances = (waves * np.array(spectra)[:, None]) @ waves.T
    return Priors(covariances, np.ones(len(spectra)))
