"""The note on what the standard errors assume."""

import numpy as np

from ssbf_stats._inference.functionals import parameters
from ssbf_stats._inference.moments import Inference

_FEW_CLUSTERS = 30
# A robust variance below this share of the model's is rounding error.
_VANISHED = 1e-8


def covariance(inference: Inference) -> str:
    repair = (
        " The covariance was not positive semidefinite, and was repaired to have no "
        "negative eigenvalues."
    )
    effects = " A level's own fixed effect is given the model's variance, also in predictions."
    return (
        _assumptions(inference)
        + repair * inference.covariance.repaired
        + _vanished(inference)
        + effects
        * (inference.covariance.meat is not None and inference.fit.groupings.has_fixed)
    )


def _vanished(inference: Inference) -> str:
    """Name the parameters whose scores cancel, as a cluster's own dummy's do."""
    fit = inference.fit
    if inference.covariance.meat is None or not (
        fit.converged and fit.loss.has_likelihood
    ):
        return ""
    maps = parameters(fit, inference.shifts) @ fit.map
    robust, plain = (
        ((maps @ middle) * maps).sum(1)
        for middle in (inference.covariance.meat, fit.scale * fit.sums.gram)
    )
    names = [
        fit.design.coding.names[k]
        for k in np.flatnonzero(robust < _VANISHED * plain)
        if k >= fit.design.reported.start
    ]
    return (
        f" This leaves no variance for {', '.join(names[:6])}"
        f"{' and others' * (len(names) > 6)}: such a standard error of zero means nothing."
    ) * bool(names)


def _assumptions(inference: Inference) -> str:
    covariance = inference.covariance
    if clusters := covariance.clusters:
        caution = " With so few, intervals tend to be too narrow." * (
            clusters < _FEW_CLUSTERS
        )
        design = inference.fit.design
        for code in (c for (c, *more) in design.formula.parametric if not more):
            if len(design.levels.get(code, ())) == clusters:
                caution += (
                    f" If they are the levels of {code}, the errors of its parameters and of "
                    "predictions are far too small: use fe() for it."
                )
        return f"Standard errors are robust to correlation within {clusters:,} clusters.{caution}"
    if covariance.kind.startswith("HC"):
        return f"Standard errors are robust to heteroskedasticity ({covariance.kind})."
    if covariance.lags is not None:
        across = ", within and between series" * (covariance.kind == "hac-groupsum")
        lag = f" A lag is {_one(covariance.step)}." if covariance.step else ""
        return (
            f"Standard errors are robust to heteroskedasticity and autocorrelation{across}, "
            f"with {covariance.lags} lags.{lag}"
        )
    if not inference.fit.loss.has_likelihood:
        return (
            "Standard errors are a sandwich for independent rows, with the density at the "
            "quantile estimated from the residuals."
        )
    if inference.fit.design.is_survival:
        sampled = " For sampling weights, use cov_type='HC0'." * (
            "weights" in inference.fit.design.formula.extras
        )
        return f"Standard errors assume independent subjects.{sampled}"
    given = ", given the group effects" * (inference.fit.effects is not None)
    if serial := inference.fit.serial:
        model, subject = serial.model, inference.fit.loss.errors_name
        nugget = " plus a nugget of independent noise" * model.nugget
        fixed = " The coefficients were given, not estimated." * bool(model.given)
        return (
            f"Standard errors assume AR({model.order}) {subject}{nugget}{given}; a lag is "
            f"{_one(serial.step)}. The scale is their whole variance.{fixed}"
        )
    effects = inference.fit.effects
    df = " Degrees of freedom are Satterthwaite's." * bool(
        effects and effects.uncertainty and covariance.use_t
    )
    return f"Standard errors assume independent errors with the model's variance{given}.{df}"


def _one(step: str) -> str:
    return step if step[0].isdigit() else f"one {step}"
