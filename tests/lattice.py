"""Smoothers on the rows, for designs with a node at every value: binning is then exact."""

import numpy as np
from paper import KERNELS
from scipy import linalg


def local_polynomial(offsets, h, degree=1, weights=1.0, kernel=KERNELS["biweight"]):
    """Maps from the responses to each coefficient; `offsets` is points by rows."""
    powers = np.stack([offsets**power for power in range(degree + 1)], axis=1)
    weighted = powers * (kernel(offsets / h) * weights)[:, None]
    maps = np.linalg.solve(weighted @ powers.transpose(0, 2, 1), weighted)
    return maps.transpose(1, 0, 2)


def local_linear(x, h, weights=1.0):
    """The hat matrix."""
    return local_polynomial(x - x[:, None], h, 1, weights)[0]


def spline_modes(position):
    """Demmler-Reinsch modes at the rows, smoothest first, and their prior variances.

    `position` numbers each row's value among equally spaced ones.
    """
    counts = np.bincount(position)
    second = np.diff(np.eye(len(counts)), 2, axis=0)
    roughness, modes = linalg.eigh(second.T @ second, np.diag(counts))
    return modes[position, 2:], roughness[2] / roughness[2:]
