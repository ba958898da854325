"""A covariate's distinct values, or a sample of them, taken before its range is known.

It spares a Dask frame the read that would place the nodes. The sample is the values with the
smallest hashes, so it does not depend on the order or the partitioning of the rows.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssbf_stats._typing import FloatArray, KeyArray

# Twice what the placement of nodes keeps of it.
_SIZE = 4096
# All values are kept until that many hashes lie in the lowest sixteenth of their range. So
# up to about 65,000 distinct values, the nodes are exactly those of a frame in memory.
_DENSE = np.uint64(2**60)
# Rows hashed at a time, so that the work stays in the processor's cache.
_STRIDE = 32_768


@dataclass(frozen=True)
class ValueSample:
    """Distinct `values`, in no order. Samples of different rows add up."""

    values: FloatArray

    @classmethod
    def of(cls, x: FloatArray) -> "ValueSample":
        """Return the sample of one partition's column."""
        if len(x) > 24 * _SIZE:
            # Without ties the last hash is easy to foresee, which spares most of the work.
            cutoff = np.uint64(2**64 * 3 * _SIZE // (2 * len(x)))
            parts = (x[k : k + _STRIDE] for k in range(0, len(x), _STRIDE))
            low = np.concatenate([part[_hashes(part) < cutoff] for part in parts])
            if len(low := pd.unique(low)) >= _SIZE:
                return cls(_thinned(low))
        return cls(_thinned(pd.unique(x)))

    def __add__(self, other: "ValueSample") -> "ValueSample":
        return ValueSample(_thinned(pd.unique(np.append(self.values, other.values))))


def _hashes(values: FloatArray) -> KeyArray:
    """Multiply the bits by an odd number. Adding zero makes the two zeros one value."""
    return (values + 0.0).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)


def _thinned(distinct: FloatArray) -> FloatArray:
    keys = _hashes(distinct)
    if np.count_nonzero(keys < _DENSE) < _SIZE:
        return distinct
    return distinct[np.argpartition(keys, _SIZE - 1)[:_SIZE]]
