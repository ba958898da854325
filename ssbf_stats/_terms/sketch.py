"""A bounded sample of a covariate's distinct values, from which nodes are placed.

The sample is the values with the smallest hashes. It does not depend on the order
or the partitioning of the rows, so every way of reading the data gives one grid.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ssbf_stats._typing import FloatArray

# Places each of at most 32 quantiles to about a hundredth of the ranks.
SAMPLE_SIZE = 2048
# Rows hashed at a time, so that the work stays in the processor's cache.
_STRIDE = 32_768
_LARGEST_HASH = 2**32 - 1


def _hash(unit: FloatArray) -> NDArray[np.uint32]:
    """Multiply-and-shift mixing of the bits of each value of [0, 1]."""
    # Rounding the distance to the nearer end makes the sample invariant to
    # shifting, scaling and reflecting the covariate.
    key = np.minimum(unit, 1.0 - unit).astype(np.float32).view(np.uint32)
    key *= np.uint32(0x9E3779B1)
    key ^= key >> np.uint32(15)
    key *= np.uint32(0x85EBCA6B)
    return key


@dataclass(frozen=True)
class Sketch:
    """Sorted distinct values in [0, 1]: all of those whose hash is up to `cutoff`."""

    values: FloatArray
    cutoff: int = _LARGEST_HASH

    @property
    def is_complete(self) -> bool:
        """Whether it holds every distinct value."""
        return self.cutoff == _LARGEST_HASH

    @classmethod
    def of(cls, x: FloatArray, lower: float, upper: float, periodic: bool) -> "Sketch":
        """The sketch of `x`, whose support is from `lower` to `upper`."""
        sketch, waiting = cls(np.empty(0)), np.empty(0)
        for start in range(0, len(x), _STRIDE):
            unit = (x[start : start + _STRIDE] - lower) / (upper - lower)
            if periodic:
                unit %= 1.0
            waiting = np.append(waiting, unit[_hash(unit) <= sketch.cutoff])
            if len(waiting) > SAMPLE_SIZE:
                sketch, waiting = sketch + cls(waiting), waiting[:0]
        return sketch + cls(waiting) if len(waiting) else sketch

    def __add__(self, other: "Sketch") -> "Sketch":
        values = np.unique(np.concatenate([self.values, other.values]))
        keys = _hash(values)
        cutoff = min(self.cutoff, other.cutoff)
        if len(values) > SAMPLE_SIZE:
            cutoff = min(cutoff, int(np.partition(keys, SAMPLE_SIZE)[SAMPLE_SIZE]))
        return Sketch(values[keys <= cutoff], cutoff)
