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

    @property
    def rounding(self) -> float:
        return max(1e-15 * self.square, 1e-200)
