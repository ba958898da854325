"""The distribution of residuals in a form that adds up over chunks and partitions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ssbf_stats._typing import FloatArray

# Nodes are even in asinh(v / _FINE): 1% apart, from about 1e-7 to 1e13 on either side.
_FINE, _STEP, _HALF = 1e-7, 0.01, 4700
_NODES = _FINE * np.sinh(_STEP * np.arange(-_HALF, _HALF + 1))


def tally(values: FloatArray, weights: FloatArray) -> FloatArray:
    """The `weights` of `values` of about unit size, shared between adjacent nodes."""
    place = np.clip(np.arcsinh(values / _FINE) / _STEP + _HALF, 0, 2 * _HALF - 1e-9)
    left = place.astype(np.intp)
    right = weights * (place - left)
    return np.asarray(
        np.bincount(left, weights - right, len(_NODES))
        + np.bincount(left + 1, right, len(_NODES)),
        float,
    )


@dataclass(frozen=True)
class Histogram:
    """Increasing `values`, and their `shares`, which sum to one."""

    values: FloatArray
    shares: FloatArray

    @classmethod
    def of(cls, totals: FloatArray) -> "Histogram":
        """From the sum of what `tally` gave."""
        used = totals > 0
        return cls(_NODES[used], totals[used] / totals.sum())

    @cached_property
    def _ranks(self) -> FloatArray:
        return self.shares.cumsum() - self.shares / 2

    def quantile(self, share: float) -> float:
        """Interpolated between the nodes."""
        return float(np.interp(share, self._ranks, self.values))

    def spread(self, share: float, reach: float) -> float:
        """The standard deviation of the normal distribution that is as dense at a quantile.

        Both are measured between normal scores `reach` either side of the quantile's.
        """
        lower, upper = special.ndtr(special.ndtri(share) + np.array([-reach, reach]))
        return (self.quantile(upper) - self.quantile(lower)) / (2 * reach)

    @property
    def typical_spread(self) -> float:
        """A robust standard deviation, from further out where the middle is tied."""
        return max(self.spread(0.5, 0.7), self.spread(0.5, 2.0) / 3, _FINE / 1000)

    def mean(self, values: FloatArray) -> float:
        """Of a function that has these `values` at the histogram's."""
        return float(self.shares @ values)
