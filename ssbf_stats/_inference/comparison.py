"""The likelihood ratio test of nested models."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ssbf_stats._engine.fit import Fit
from ssbf_stats._input.checks import listing
from ssbf_stats.exceptions import SSBFWarning, _warn


class LikelihoodRatio(NamedTuple):
    """The statistic, its p-value, and its degrees of freedom."""

    lr_stat: float
    p_value: float
    df_diff: float


def likelihood_ratio(full: Fit, restricted: Fit) -> LikelihoodRatio:
    """Twice the gain in log-likelihood, against a chi-square."""
    same = (
        full.design.nobs == restricted.design.nobs
        and np.isclose(
            full.design.response_mean, restricted.design.response_mean, rtol=1e-9
        )
        and np.allclose(
            full.design.response_range, restricted.design.response_range, rtol=1e-9
        )
    )
    if not same:
        raise ValueError(
            f"The fits have different responses or rows ({full.design.nobs} and "
            f"{restricted.design.nobs}). Drop incomplete rows before fitting either."
        )
    if not (full.loss.has_likelihood and restricted.loss.has_likelihood):
        raise ValueError(
            "A quantile fit has no likelihood: use smooth_tests() or wald_test()."
        )
    if full.loss.description != restricted.loss.description:
        raise ValueError(
            "The fits have different families or links, so compare their aic instead."
        )
    if not full.loss.is_quadratic and any(
        f.serial or f.groupings.random for f in (full, restricted)
    ):
        raise ValueError(
            "With ar= or re(), this family is fitted by quasi-likelihood, which has no "
            "likelihood ratio: use smooth_tests() or wald_test()."
        )
    if not full.loss.nuisance_df and not np.isclose(
        full.goodness.null_deviance,
        restricted.goodness.null_deviance,
        rtol=1e-6,
        equal_nan=True,
    ):
        _warn(
            "The fits have different null deviances, so their weights, offsets or exposures "
            "differ. The test holds only if the restricted model is a case of this one.",
            SSBFWarning,
        )
    statistic = 2 * (full.goodness.llf - restricted.goodness.llf)
    if full.loss.is_quadratic:
        by_deviance = bool(full.loss.fixed_scale)
        if by_deviance and any(
            f.serial or f.groupings.random for f in (full, restricted)
        ):
            raise ValueError(
                "With ar= or re() the likelihood ratio estimates the scale: fit both "
                "models without scale=."
            )
    else:
        by_deviance = not full.loss.fixed_scale == restricted.loss.fixed_scale == 1
    if by_deviance:
        # Each likelihood has its own estimate of the scale, and the test needs one.
        statistic = (restricted.goodness.deviance - full.goodness.deviance) / full.scale
    df = _test_df(full) - _test_df(restricted)
    if df < -0.5 or not (df > 0 or full.components):
        raise ValueError(
            "The restricted model has at least as many degrees of freedom as this one. "
            "Call the method on the larger model."
        )
    if extra := _columns(restricted) - _columns(full):
        _warn(
            f"Only the restricted model uses {listing(sorted(extra, key=str))}. Unless it is a "
            "case of this one all the same, compare their aic instead.",
            SSBFWarning,
        )
    df = max(df, 1.0)
    return LikelihoodRatio(
        float(statistic), float(special.chdtrc(df, max(statistic, 0.0))), df
    )


def _columns(fit: Fit) -> set[object]:
    formula = fit.design.formula
    return set(formula.columns(formula.predictors))


def _test_df(fit: Fit) -> float:
    """With tr(2H - H²) for the edf: what a smoother H takes out of pure noise."""
    if not fit.components:
        return fit.likelihood_df
    hat = fit.map @ fit.sums.gram
    return float(fit.likelihood_df + np.trace(hat) - np.einsum("ij,ji->", hat, hat))
