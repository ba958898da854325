"""What the leading grouping explains, in a form that is cheap to have at many variances.

A lone grouping whose variance is t times σ² explains Σ c c' t / (1 + t w), over its levels
of weight w and of sums c. Levels of equal weight, which those with equally many rows are,
can therefore be summed once for every t.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ssbf_stats._dependence.groups.products import Explained, Products, level_products
from ssbf_stats._dependence.model import Dependence
from ssbf_stats._dependence.recent import Recent
from ssbf_stats._dependence.serial.autoregression import Correlation
from ssbf_stats._typing import FloatArray

# Pooling pays from so many levels a pool, and may take 200 MB.
_LEVELS_PER_POOL, _MAX_ENTRIES = 8, 25e6
# A central difference has this many values of t.
_RECENT = 3


@dataclass(frozen=True)
class Pools:
    """All that the likelihood needs of some `Products`, with no row per leading level.

    Attributes
    ----------
    gram, further_coupling, further_gram : (k, k), (L2, k), (L2, L2)
        As in `Products`.
    weights, counts : (K,), (K,)
        Each pool's w and its number of levels. Fixed effects explain the same at any
        parameters, and are one pool of weight one with the determinant `fixed_part`.
    corners, sides : (K, L2, L2), (K, k, L2 + k)
        Each pool's Σ c c': the further groupings' own block, and the rows below it.
    """

    gram: FloatArray
    further_coupling: FloatArray
    further_gram: FloatArray
    weights: FloatArray
    counts: FloatArray
    corners: FloatArray
    sides: FloatArray
    fixed_part: float = 0.0
    # The latest sums of the corners by t, since a search also varies the other variances alone.
    _latest: Recent[FloatArray] = field(default_factory=lambda: Recent(_RECENT))
    log_determinant = 0.0

    @classmethod
    def of(cls, products: Products, dependence: Dependence) -> "Pools | None":
        """Pool the levels, unless that would not pay."""
        groups, rest = (
            products.groups,
            (products.further_coupling, products.further_gram),
        )
        (levels, count, _), size = groups.blocks.shape, len(groups.further)
        if not dependence.is_random[:count].any():
            found, fixed_part = products.explained(np.eye(count), np.zeros(count))
            parts = found[None, :size, :size], found[None, size:]
            return cls(
                products.gram, *rest, np.ones(1), np.zeros(1), *parts, fixed_part
            )
        if count != 1:
            return None
        order = np.argsort(groups.blocks[:, 0, 0], kind="stable")
        weights, starts = np.unique(groups.blocks[order, 0, 0], return_index=True)
        width = len(products.gram) + size
        if len(weights) > min(levels / _LEVELS_PER_POOL, _MAX_ENTRIES / width**2):
            return None
        corners = np.empty((len(weights), size, size))
        sides = np.empty((len(weights), width - size, width))
        for k, rows in enumerate(np.split(order, starts[1:])):
            found = level_products(
                groups.between, products.coupling, rows, np.ones(len(rows))
            )
            corners[k], sides[k] = found[:size, :size], found[size:]
        counts = np.diff(starts, append=levels) * 1.0
        return cls(products.gram, *rest, weights, counts, corners, sides)

    def whitened(self, correlation: Correlation) -> "Pools":
        """Without serial errors there is nothing to whiten."""
        return self

    def reduced(self, basis: FloatArray) -> "Pools":
        """Return the pools of the columns X @ `basis`."""
        size, sides = len(self.further_gram), basis.T @ self.sides
        return replace(
            self,
            gram=basis.T @ self.gram @ basis,
            further_coupling=self.further_coupling @ basis,
            sides=np.concatenate(
                [sides[..., :size], sides[..., size:] @ basis], axis=2
            ),
        )

    def explained(self, root: FloatArray, is_random: FloatArray) -> Explained:
        """Return what `Products.explained` would."""
        ratio = float(root[0, 0] ** 2)
        inner = ratio * self.weights + is_random[0]
        corner = self._latest.get(
            ratio, lambda: np.tensordot(ratio / inner, self.corners, 1)
        )
        side = np.tensordot(ratio / inner, self.sides, 1)
        return Explained(
            np.block([[corner, side[:, : len(corner)].T], [side]])
            if len(corner)
            else side,
            self.fixed_part + float(self.counts @ np.log(inner)),
        )
