"""The deviance of a statsmodels family, minimised by Fisher scoring."""

import copy
from dataclasses import dataclass

import numpy as np
from statsmodels.genmod import families

from ssbf_stats._engine.losses.base import (
    Interval,
    LinkDerivatives,
    Loss,
    Working,
    counted,
)
from ssbf_stats._input.design import Chunk
from ssbf_stats._typing import FloatArray

COUNTS = (families.Binomial, families.Poisson, families.NegativeBinomial)
POSITIVE = (families.Gamma, families.InverseGaussian)
# Beyond these means the weights overflow; within this of a bound the link does.
_HUGE, _MARGIN = 1e50, 1e-12


@dataclass(frozen=True)
class FamilyLoss(Loss):
    """Working weights are w / (V(μ) g'(μ)²), and residuals (y - μ) g'(μ)."""

    family: families.Family

    has_link = True

    @property
    def description(self) -> list[tuple[str, str]]:
        return [
            ("Family", type(self.family).__name__),
            ("Link", type(self.family.link).__name__),
        ]

    @property
    def theorem_obstacle(self) -> str | None:
        return f"the {type(self.family).__name__} family"

    @property
    def fixed_scale(self) -> float | None:
        return 1.0 if self.has_counts else None

    @property
    def has_counts(self) -> bool:
        return isinstance(self.family, COUNTS)

    @property
    def range_advice(self) -> str:
        return (
            f"The {type(self.family.link).__name__} link gives means outside the range of "
            f"the {type(self.family).__name__} family. Use a link that cannot, such as Log "
            "for a positive response or Logit for a proportion."
        )

    @property
    def _is_binomial(self) -> bool:
        return isinstance(self.family, families.Binomial)

    def mean(self, predictor: FloatArray) -> FloatArray:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return np.asarray(self.family.fitted(predictor))

    def link(self, mean: FloatArray) -> FloatArray:
        return np.asarray(self.family.predict(mean))

    def link_derivatives(self, mean: FloatArray) -> LinkDerivatives:
        mean, link = self._off_boundary(mean), self.family.link
        first = 1 / link.deriv(mean)
        return LinkDerivatives(first, -link.deriv2(mean) * first**3)

    def interval_on_mean(self, linear: Interval, value: FloatArray) -> Interval:
        """The image of the part of each interval in which the link can be inverted."""
        lower, upper = linear
        link = self.family.link
        if isinstance(link, families.links.Power) and link.power != 1:
            # At zero a power link has its pole or turns back.
            positive = ~(value < 0)
            lower = np.where(positive, np.maximum(lower, 0.0), lower)
            upper = np.where(positive, upper, np.minimum(upper, -0.0))
        with np.errstate(divide="ignore", invalid="ignore"):
            first, second = self.mean(lower), self.mean(upper)
        limits = Interval(np.minimum(first, second), np.maximum(first, second))
        if isinstance(self.family, families.Gaussian):
            return limits
        highest = 1.0 if self._is_binomial else np.inf
        return Interval(*(np.clip(end, 0.0, highest) for end in limits)).holding(
            self.mean(value)
        )

    def starting_mean(self, chunk: Chunk, response_mean: float) -> FloatArray:
        centre = 0.5 if self._is_binomial else response_mean
        start = (chunk.response + centre) / 2
        if isinstance(self.family, COUNTS + POSITIVE) or centre <= 0:
            return start
        # A Gaussian response may be negative where its link is undefined.
        return np.maximum(start, centre / 10)

    def allows(self, mean: FloatArray) -> bool:
        lowest = 1 / _HUGE if isinstance(self.family, POSITIVE) else 0.0
        lowest = -_HUGE if isinstance(self.family, families.Gaussian) else lowest
        highest = 1.0 if self._is_binomial else _HUGE
        return bool(lowest <= mean.min() and mean.max() <= highest)

    def _off_boundary(self, mean: FloatArray) -> FloatArray:
        """Means at which the link is finite, even if responses are predicted perfectly."""
        if not isinstance(self.family, COUNTS):
            return mean
        return np.clip(mean, _MARGIN, 1 - _MARGIN if self._is_binomial else np.inf)

    def working(self, chunk: Chunk, mean: FloatArray) -> Working:
        mean = self._off_boundary(mean)
        slope = self.family.link.deriv(mean)
        weights = chunk.weights / (slope**2 * self.family.variance(mean))
        return Working(weights, (chunk.response - mean) * slope)

    def observed_weights(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """The expected weights times 1 + (y - μ)(V'/V + g''/g')."""
        mean, family = self._off_boundary(mean), self.family
        bend = family.variance.deriv(mean) / family.variance(mean)
        bend = bend + family.link.deriv2(mean) / family.link.deriv(mean)
        factor = 1 + (chunk.response - mean) * bend
        return np.asarray(self.working(chunk, mean).weights * factor)

    def deviance(self, chunk: Chunk, mean: FloatArray) -> float:
        weights = counted(chunk, chunk.weights)
        return float(self.family.deviance(chunk.response, mean, weights))

    def deviance_residual(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        return np.asarray(self.family.resid_dev(chunk.response, mean, chunk.weights))

    def log_likelihood(self, chunk: Chunk, mean: FloatArray, scale: float) -> float:
        family, weights, mean = self.family, chunk.weights, self._off_boundary(mean)
        if chunk.trials is not None:
            family, weights = copy.copy(family), weights / chunk.trials
            family.n = chunk.trials
        each = family.loglike_obs(
            chunk.response, mean, var_weights=weights, scale=scale
        )
        return float(counted(chunk, each).sum())
