"""The prior shapes of a curve, over which the penalised smoother is averaged.

Each is a Gaussian process on the nodes. Its covariance C is only needed in a basis of
K functions, as P C P' for the `projection` P (K, M) from node values to coefficients.
Sizes do not matter, since the marginal likelihood chooses them.
"""

from functools import partial

import numpy as np

from ssbf_stats._terms.component import Priors
from ssbf_stats._terms.grids.grid import Grid
from ssbf_stats._typing import FloatArray

# White noise integrated so many times: 2 is the cubic spline, and the others suit smoother
# truths. Each comes with the powers below its order, which start at zero otherwise.
_ORDERS = (2, 3, 4)
# Gaussian kernels suit waves. Their lengths are shares of the support.
_LENGTHS = (0.07, 0.15, 0.3, 0.6)
# Cubic splines that bend mostly near one place suit kinks, steps and logarithms. So many
# places are spread evenly over the nodes, and together they weigh as two shapes.
_PLACES, _LOCAL_WEIGHT = 7, 2.0
# What counts as near a place, as a share of the nodes or of the support.
_NEAR = 0.1
# A tail is thin if it has fewer rows near it than this, and than this share of what a
# typical row has near it. The share spares even designs a second set of shapes.
_ENOUGH_ROWS, _ENOUGH_SHARE = 60, 0.7


def priors(grid: Grid, counts: FloatArray, projection: FloatArray) -> Priors:
    """Return the shapes P C P' of a curve with these binned `counts` (M,) of rows.

    The first is the cubic spline of the modes, which is stiffer where data thin out.
    """
    if grid.periodic:
        return _circular(grid, projection)
    centred = grid.nodes - counts @ grid.nodes / counts.sum()
    # Noise is integrated outwards from the mean, so that reflecting x changes nothing.
    hinges = np.maximum(np.where(centred > 0, 1.0, -1.0) * grid.offsets.T, 0.0)
    projected = projection @ hinges
    stiff = projected / grid.spacing
    # A curve is a line plus its changes of slope times hinges; those are damped here.
    slopes = np.diff(np.eye(grid.size), axis=0) / grid.cell_widths[:, None]
    damping = _damping(grid, counts)
    damped = projection - (projected * (1 - damping))[:, 1:-1] @ np.diff(slopes, axis=0)

    def covariances(projection: FloatArray) -> FloatArray:
        return np.array([stiff @ stiff.T, *_shapes(grid, centred, hinges, projection)])

    shapes = covariances(damped)
    weights = np.ones(len(shapes))
    weights[len(shapes) - _PLACES :] = _LOCAL_WEIGHT / _PLACES
    undamped = partial(covariances, projection) if damping.min() < 1 else None
    return Priors(shapes, weights, undamped)


def _shapes(
    grid: Grid, centred: FloatArray, hinges: FloatArray, projection: FloatArray
) -> list[FloatArray]:
    """Return the integrated noises, the Gaussian kernels and the local splines, each (K, K)."""
    root, factors = np.sqrt(grid.quadrature), []
    for order in _ORDERS:
        powers = centred[:, None] ** np.arange(2, order)
        factors.append(projection @ np.hstack([hinges ** (order - 1) * root, powers]))
    places, ranks = np.linspace(0, 1, _PLACES), np.linspace(0, 1, grid.size)
    centres = np.interp(places, ranks, grid.nodes)
    widths = _NEAR * (grid.size - 1) * np.interp(places, ranks, grid.spacing)
    distances = (grid.nodes - centres[:, None]) / widths[:, None]
    local = projection @ hinges * root / (1 + distances**2)[:, None]
    kernels = (np.expm1(-0.5 * (grid.offsets / length) ** 2) for length in _LENGTHS)
    return [
        *(factor @ factor.T for factor in factors),
        *(projection @ kernel @ projection.T for kernel in kernels),
        *(local @ local.transpose(0, 2, 1)),
    ]


def _damping(grid: Grid, counts: FloatArray) -> FloatArray:
    """Return the factor (M,) of a shape's curvature at each node: below one in a thin tail.

    Otherwise the likeliest shape is often one that runs through the outliers of a tail.
    """
    reach = np.maximum(1 - (grid.offsets / _NEAR) ** 2, 0.0)
    nearby = 2 * _NEAR * (reach @ counts) / (reach @ grid.quadrature)
    enough = min(_ENOUGH_ROWS, _ENOUGH_SHARE * counts @ nearby / counts.sum())
    return np.asarray(np.minimum(_bridged(nearby) / enough, 1.0) ** 2)


def _bridged(nearby: FloatArray) -> FloatArray:
    """Fill the dips of `nearby` (M,): a gap is no tail, and the curve may have to turn there."""
    rising, falling = np.maximum.accumulate([nearby, nearby[::-1]], axis=1)
    return np.asarray(np.minimum(rising, falling[::-1]))


def _circular(grid: Grid, projection: FloatArray) -> Priors:
    """Return the same spectra on a circle, where no place is special."""
    waves, cycles = grid.waves()
    spectra = [cycles ** (-2.0 * order) for order in _ORDERS]
    # On a circle the longest Gaussian kernel adds nothing to the one before it.
    for length in _LENGTHS[:-1]:
        spectra.append(np.exp(-2 * (np.pi * length) ** 2 * (cycles**2 - 1)))
    projected = projection @ waves
    covariances = (projected * np.array(spectra)[:, None]) @ projected.T
    return Priors(covariances, np.ones(len(spectra)))
