"""What the engine and the results ask of a loss."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from statsmodels.genmod.families import Family

from ssbf_stats._input.design import Chunk
from ssbf_stats._typing import FloatArray


class Working(NamedTuple):
    """The weighted least squares problem that stands in for the loss at some means.

    Its response is the linear predictor plus `residual`.
    """

    weights: FloatArray
    residual: FloatArray


class Estimate(NamedTuple):
    """Values with their standard errors."""

    value: FloatArray
    se: FloatArray


class Interval(NamedTuple):
    """Lower and upper limits."""

    lower: FloatArray
    upper: FloatArray

    def holding(self, value: FloatArray) -> "Interval":
        """The same intervals, extended where they do not hold `value`."""
        return Interval(np.minimum(self.lower, value), np.maximum(self.upper, value))


class LinkDerivatives(NamedTuple):
    """Of the mean with respect to the linear predictor."""

    first: FloatArray
    second: FloatArray


@dataclass(frozen=True)
class Loss(ABC):
    """Methods work on one chunk of rows. The defaults are for the identity link.

    `family` is the statsmodels family, if the loss is the deviance of one.
    """

    family: Family | None = None

    # Whether the working problem is the same at all means, so that one pass fits it.
    is_quadratic: ClassVar[bool] = False
    has_link: ClassVar[bool] = False

    @property
    @abstractmethod
    def description(self) -> list[tuple[str, str]]:
        """Captions and values for the head of the summary."""

    @property
    @abstractmethod
    def theorem_obstacle(self) -> str | None:
        """What puts this loss outside Theorem 2.1, if anything does."""

    @property
    def fixed_scale(self) -> float | None:
        """The variance of a working residual of weight one, unless it is estimated."""
        return None

    @property
    def has_counts(self) -> bool:
        """Whether the responses are counts, so that a mean of zero can fit them exactly."""
        return False

    @property
    def range_advice(self) -> str:
        """What to do when the fit's means leave the range that the loss `allows`."""
        return "The fit leaves the range of its loss: simplify the model."

    def mean(self, predictor: FloatArray) -> FloatArray:
        """The inverse link."""
        return predictor

    def link(self, mean: FloatArray) -> FloatArray:
        """From means to the linear predictor."""
        return mean

    def link_derivatives(self, mean: FloatArray) -> LinkDerivatives:
        """dμ/dη and d²μ/dη² at these means."""
        return LinkDerivatives(np.ones_like(mean), np.zeros_like(mean))

    def estimate_on_mean(self, linear: Estimate) -> Estimate:
        """From the linear predictor's scale to the response's, by the delta method."""
        if not self.has_link:
            return linear
        mean = self.mean(linear.value)
        return Estimate(mean, linear.se * np.abs(self.link_derivatives(mean).first))

    def interval_on_mean(self, linear: Interval, value: FloatArray) -> Interval:
        """From the linear predictor's scale to the response's, around its `value`."""
        return linear

    def starting_mean(self, chunk: Chunk, response_mean: float) -> FloatArray:
        """The means at which the first pass is made."""
        return np.full(len(chunk), response_mean)

    def allows(self, mean: FloatArray) -> bool:
        """Whether the loss is defined at all of these means."""
        return True

    @abstractmethod
    def working(self, chunk: Chunk, mean: FloatArray) -> Working:
        """The least squares problem of one scoring step."""

    def observed_weights(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """Weights of the observed information, where `working` gives the expected."""
        return self.working(chunk, mean).weights

    @abstractmethod
    def deviance(self, chunk: Chunk, mean: FloatArray) -> float:
        """The loss of these rows."""

    @abstractmethod
    def deviance_residual(self, chunk: Chunk, mean: FloatArray) -> FloatArray:
        """The signed root of each row's share of `deviance`."""

    @abstractmethod
    def log_likelihood(self, chunk: Chunk, mean: FloatArray, scale: float) -> float:
        """Of these rows."""


def counted(chunk: Chunk, values: FloatArray) -> FloatArray:
    """Each row's value times the number of observations that the row stands for."""
    return values if chunk.frequency is None else values * chunk.frequency
