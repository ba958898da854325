"""The sums that determine a fit, whatever the bandwidths."""

from dataclasses import dataclass

from ssbf_stats._typing import Array


@dataclass(frozen=True)
class Sums:
    """Z'WZ, Z'Wy and y'Wy, with Z = [parametric columns | hats of each curve]."""

    gram: Array
    cross: Array
    square: float
    nobs: int

    def rss(self, coef: Array) -> float:
        """Weighted residual sum of squares, kept above the sums' rounding error."""
        rss = self.square - coef @ (2 * self.cross - self.gram @ coef)
        return max(float(rss), self.rounding)

    def partial(self, at: slice, coef: Array) -> Array:
        """One term's part of Z'Wy, less what the other terms of `coef` explain."""
        return self.cross[at] - self.gram[at] @ coef + self.gram[at, at] @ coef[at]

    @property
    def rounding(self) -> float:
        return max(1e-15 * self.square, 1e-200)
