"""Measures of fit, with statsmodels' definitions."""

import numpy as np

from ssbf_stats._fitting.fit import Fit


def deviances(fit: Fit) -> tuple[float, float]:
    """Of the model, and of the model with an intercept alone."""
    if fit.likelihood is not None:
        return fit.likelihood.deviance, fit.likelihood.null_deviance
    constant, sums = fit.layout.constant, fit.sums
    weight = constant @ sums.gram @ constant
    return fit.rss, sums.rss(constant * (constant @ sums.cross) / (weight or 1.0))


def log_likelihood(fit: Fit) -> float:
    if fit.likelihood is not None:
        return float(fit.likelihood.llf)
    nobs = fit.sums.nobs
    return float(fit.log_weight - nobs * (1 + np.log(2 * np.pi * fit.rss / nobs))) / 2
