"""The response's distribution: a statsmodels family, or None for least squares."""

import copy
from typing import Any

import numpy as np
from statsmodels.genmod import families

from ssbf_stats._input.design import Chunk, Design
from ssbf_stats._typing import Array

_KNOWN_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)
_POSITIVE = (families.Gamma, families.InverseGaussian)


def check_family(family: Any, design: Design) -> Any:
    """A private copy of `family`, once the response is known to suit it."""
    if family is not None and not isinstance(family, families.Family):
        raise TypeError(
            "family must be an instance of a statsmodels family, such as "
            f"sm.families.Binomial(); got {family!r}."
        )
    formula = design.formula
    binomial = isinstance(family, families.Binomial)
    if len(formula.response) == 2 and not binomial:
        raise ValueError(
            f"The model has two responses, {' and '.join(formula.response)}. Only the "
            "Binomial family takes successes + failures; write I(a + b) for a sum."
        )
    if (
        "exposure" in formula.extras
        and type(getattr(family, "link", None)) is not families.links.Log
    ):
        raise ValueError(
            "exposure needs a family with the log link: use offset= otherwise."
        )
    if family is None or (
        type(family) is families.Gaussian
        and type(family.link) is families.links.Identity
    ):
        return None
    lowest, highest = design.response_range
    fault = None
    if isinstance(family, _POSITIVE) and lowest <= 0:
        fault = f"positive values, but has {lowest:g}"
    elif isinstance(family, (*_KNOWN_SCALE, families.Tweedie)) and lowest < 0:
        fault = f"values that are not negative, but has {lowest:g}"
    elif binomial and len(formula.response) == 1 and highest > 1:
        fault = f"values from 0 to 1 (or successes + failures), but has {highest:g}"
    if fault:
        raise ValueError(
            f"For the {type(family).__name__} family the response {formula.response[0]} "
            f"needs {fault}. Recode it, or choose another family."
        )
    return copy.deepcopy(family)


def known_scale(family: Any) -> float | None:
    return 1.0 if isinstance(family, _KNOWN_SCALE) else None


def mean_of(family: Any, predictor: Array) -> Array:
    if family is None:
        return predictor
    with np.errstate(over="ignore"):
        return np.asarray(family.fitted(predictor))


def starting_mean(family: Any, chunk: Chunk, response_mean: float) -> Array:
    centre = 0.5 if isinstance(family, families.Binomial) else response_mean
    start = (chunk.response + centre) / 2
    # A Gaussian response may be negative where its link is undefined.
    return (
        start
        if isinstance(family, (*_KNOWN_SCALE, *_POSITIVE)) or centre <= 0
        else np.maximum(start, centre / 10)
    )


def is_valid(family: Any, mean: Array) -> bool:
    """Whether the family allows these means, and their weights will not overflow."""
    lowest = 1e-50 if isinstance(family, _POSITIVE) else 0.0
    lowest = -1e50 if isinstance(family, families.Gaussian) else lowest
    highest = 1.0 if isinstance(family, families.Binomial) else 1e50
    return bool(lowest <= mean.min() and mean.max() <= highest)


def off_boundary(family: Any, mean: Array) -> Array:
    """Means at which the link is finite, even if responses are predicted perfectly."""
    if not isinstance(family, _KNOWN_SCALE):
        return mean
    return np.clip(
        mean, 1e-12, 1 - 1e-12 if isinstance(family, families.Binomial) else np.inf
    )


def working(family: Any, chunk: Chunk, mean: Array) -> tuple[Array, Array]:
    """Weights and residuals of the least squares problem that scoring solves."""
    if family is None:
        return chunk.weights, chunk.response - mean
    mean = off_boundary(family, mean)
    return chunk.weights * family.weights(mean), (
        chunk.response - mean
    ) * family.link.deriv(mean)


def observed_weights(family: Any, chunk: Chunk, mean: Array) -> Array:
    """Weights of the observed information, where `working` gives the expected."""
    mean = off_boundary(family, mean)
    bend = family.variance.deriv(mean) / family.variance(mean)
    bend = bend + family.link.deriv2(mean) / family.link.deriv(mean)
    return working(family, chunk, mean)[0] * (1 + (chunk.response - mean) * bend)


def log_likelihood(family: Any, chunk: Chunk, mean: Array, scale: float) -> float:
    weights, mean = chunk.weights, off_boundary(family, mean)
    if chunk.trials is not None:
        family, weights = copy.copy(family), weights / chunk.trials
        family.n = chunk.trials
    return float(family.loglike(chunk.response, mean, var_weights=weights, scale=scale))
