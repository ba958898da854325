"""The beta family, for shares strictly between 0 and 1 (Ferrari and Cribari-Neto 2004).

A share of mean μ and precision P has the shapes a = μP and b = (1 - μ)P, and the variance
μ(1 - μ) / (1 + P). The dispersion is 1 / P, and the link is the logit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from statsmodels.genmod import families

from ssbf_stats._engine.loss import Working
from ssbf_stats._input.reading.design import Chunk, Design
from ssbf_stats._losses.distributions import Beta, Distribution
from ssbf_stats._losses.estimated.loss import EstimatedLoss
from ssbf_stats._losses.estimated.special import trigamma
from ssbf_stats._typing import FloatArray

_MARGIN = 1e-15


@dataclass(frozen=True)
class BetaLoss(EstimatedLoss):
    """`own` is the logarithm of the dispersion."""

    is_coupled = True
    highest_mean = 1.0
    dispersion_name = "one over the precision"

    @classmethod
    def of(cls, design: Design) -> "BetaLoss":
        """Return the loss, or raise if the response does not suit it."""
        (lowest, highest), name = design.response_range, design.formula.response[0]
        if lowest < 0 or highest > 1:
            raise ValueError(
                f"For the beta family the response {name} needs values between 0 and 1, but "
                f"has {lowest if lowest < 0 else highest:g}. Rescale it, as I({name} / 100) "
                "does a percentage, or choose another family."
            )
        if lowest == 0 or highest == 1:
            count = round(design.frequency_total)
            raise ValueError(
                f"The beta family has no shares of exactly 0 or 1, and {name} has some. Use "
                "family='binomial' with fit(scale='X2'), which models their mean as they "
                f"are. If they were rounded, move them inside with I(({name} * {count - 1} "
                f"+ 0.5) / {count})."
            )
        link, variance = families.links.Logit(), families.varfuncs.binary
        return cls(families.Family(link, variance, check_link=False))

    @property
    def name(self) -> str:
        return "Beta"

    @property
    def named(self) -> dict[str, float]:
        return {"precision": float(np.exp(-self.own[0]))}

    @property
    def definition(self) -> str:
        return "The variance is mu (1 - mu) / (1 + precision)."

    def off_boundary(self, mean: FloatArray) -> FloatArray:
        return np.clip(mean, _MARGIN, 1 - _MARGIN)

    def _shapes(self, chunk: Chunk, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, precision = self.off_boundary(mean), 1 / self.dispersions(chunk)
        return mean * precision, (1 - mean) * precision

    def log_density(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        return _log_density(
            chunk.response, *self._shapes(chunk, mean), 1 / self.dispersions(chunk)
        )

    def working(self, chunk: Chunk, mean: FloatArray) -> Working:
        """The score is (logit y - ψ(a) + ψ(b)) da/dη, where da/dη = ab / P."""
        a, b = self._shapes(chunk, mean)
        slope, variance = a * b / (a + b), trigamma(a) + trigamma(b)
        gap = special.logit(chunk.response) - special.digamma(a) + special.digamma(b)
        return Working(slope**2 * variance, gap / (slope * variance))

    def expected_weights(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        a, b = self._shapes(chunk, mean)
        return (a * b / (a + b)) ** 2 * (trigamma(a) + trigamma(b))

    def observed_weights(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        weights, residual = self.working(chunk, mean)
        return np.asarray(weights * (1 - residual * (1 - 2 * mean)))

    def cross_information(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        a, b = self._shapes(chunk, mean)
        return np.array([a * b / (a + b) * (b * trigamma(b) - a * trigamma(a))])

    def dispersion_information(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        a, b = self._shapes(chunk, mean)
        return a**2 * trigamma(a) + b**2 * trigamma(b) - (a + b) ** 2 * trigamma(a + b)

    def unit_deviance(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """The density is greatest where ψ(a) - ψ(b) = logit y, which is not at μ = y.

        Two Newton steps in log a find that to 1e-8, for the smaller shape. They start from
        the inverse of ψ(a) ≈ -log(exp(1 / a) - 1), which holds for small and for large a.
        """
        y, total = (
            np.minimum(chunk.response, 1 - chunk.response),
            1 / self.dispersions(chunk),
        )
        logit = special.logit(y)
        target = logit + special.digamma(total * (total * (1 - y) + 0.5) / (total + 1))
        a = 1 / np.logaddexp(0.0, -target)
        for _ in range(2):
            b = total - (a := np.minimum(a, total / 2))
            gap = logit - special.digamma(a) + special.digamma(b)
            a = a * np.exp(gap / (a * (trigamma(a) + trigamma(b))))
        return 2 * (
            _log_density(y, a, total - a, total) - self.log_density(chunk, mean)
        )

    def distribution(
        self,
        mean: FloatArray,
        weights: FloatArray,
        trials: FloatArray | None,
        scale: FloatArray | float,
    ) -> Distribution:
        mean = self.off_boundary(mean)
        precision = weights / (scale * self.dispersion_level(1.0))
        return Beta(mean, mean * (1 - mean) / (1 + precision))


def _log_density(
    y: FloatArray, a: FloatArray, b: FloatArray, total: FloatArray
) -> FloatArray:
    """The `total` is a + b. It is mostly the same in all rows, which spares a third of the work."""
    gammas = (
        special.gammaln(total if (total != total[:1]).any() else total[:1])
        - special.gammaln(a)
        - special.gammaln(b)
    )
    return np.asarray(gammas + (a - 1) * np.log(y) + (b - 1) * np.log1p(-y))
