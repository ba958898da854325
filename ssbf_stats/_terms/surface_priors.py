"""The prior shapes of a surface: stationary processes with a scale for each axis.

Each is a sum of products of waves along the two covariates, with independent
coefficients whose variances are a spectral density at the waves' frequencies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssbf_stats._terms.curve_priors import E
from ssbf_stats._terms.grid import Grid
from ssbf_stats._typing import FloatArray

# Cosines are flat at the ends of their interval, so it reaches this far beyond each end.
_MARGIN = 0.4
# Power laws level off below this frequency, a wave much longer than the support.
_LOWEST = E("LOWEST", 1.5)
# Of the length scale along the first axis to that along the second.
_RATIOS = E("RATIOS", (0.15, 0.5, 1.0, 2.0, 1 / 0.15))
# 2 is the thin-plate spline; 1.5 is as rough as an exponential covariance.
_POWERS = E("SPOW", (1.5, 2.0, 3.0, 4.5))
_LENGTHS = E("SLEN", (0.12, 0.22, 0.45))
_PRODUCTS = E("SPROD", (1.0, 2.0, 3.0))


class Waves(NamedTuple):
    """F products of waves at the nodes (M, F), and their `frequencies` (2, F)."""

    values: FloatArray
    frequencies: FloatArray


def waves(grids: Sequence[Grid], by_rank: bool = False) -> Waves:
    """Up to what the nodes resolve; `by_rank` spreads the nodes evenly first."""
    (first, along), (second, across) = (_along(grid, by_rank) for grid in grids)
    frequencies = np.array(np.meshgrid(along, across, indexing="ij")).reshape(2, -1)
    return Waves(np.kron(first, second), frequencies)


def _along(grid: Grid, by_rank: bool) -> Waves:
    nodes = np.linspace(0, 1, len(grid.edges))[: grid.size] if by_rank else grid.nodes
    if grid.periodic:
        frequency = 2 * np.pi * np.arange(1, grid.size // 2 + 1)
        angle = np.outer(nodes, frequency)
        values = np.column_stack(
            [np.full(grid.size, 0.5**0.5), np.cos(angle), np.sin(angle)]
        )
        return Waves(values, np.concatenate([[0.0], frequency, frequency]))
    length = 1 + 2 * _MARGIN
    frequency = np.pi / length * np.arange(int(E("NYQ", 0.8) * length * grid.size))
    values = np.cos(np.outer(nodes + _MARGIN, frequency))
    values[:, 0] *= 0.5**0.5
    return Waves(values, frequency)


def thin_plate(frequencies: FloatArray) -> FloatArray:
    """The spectrum of the reference fit, (F,)."""
    return np.asarray((_LOWEST**2 + (frequencies**2).sum(0)) ** -2.0)


def spectra(frequencies: FloatArray) -> FloatArray:
    """Those of all shapes, (shapes, F)."""
    along, across = frequencies**2
    found = []
    for ratio in _RATIOS:
        radial = along * ratio + across / ratio
        found += [(_LOWEST**2 + radial) ** -power for power in _POWERS]
        if 0.2 < ratio < 5:
            found += [np.exp(-0.5 * length**2 * radial) for length in _LENGTHS]
    # Products favour what varies along one axis at a time, as near-additive surfaces do.
    found += [
        ((_LOWEST**2 + along) * (_LOWEST**2 + across)) ** -power for power in _PRODUCTS
    ]
    return np.array(found)
