"""Goodness of fit, and the parameters of the family."""

import numpy as np
import pandas as pd

from ssbf_stats.exceptions import SSBFWarning, _warn
from ssbf_stats.results._state import FittedState


class GoodnessMethods(FittedState):
    """Single numbers that describe the whole fit."""

    @property
    def deviance(self) -> float:
        """The deviance; for least squares the residual sum of squares, for a
        quantile the check loss."""
        return self._fit.goodness.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with an intercept and any offset alone."""
        return self._fit.goodness.null_deviance

    @property
    def pearson_chi2(self) -> float:
        """Sum of squared Pearson residuals."""
        return self._fit.goodness.pearson_chi2

    @property
    def ssr(self) -> float:
        """Weighted sum of squared residuals; the same as `pearson_chi2`.

        It warns unless the fit is least squares on independent rows, since only there
        does a difference of two such sums give a test, as ``anova_lm`` assumes.
        """
        fit = self._fit
        varies = fit.design.dispersion is not None
        if not fit.loss.compares_by_ssr or fit.dependence.is_weighted or varies:
            has_ratio = fit.loss.compares_by_ssr or (
                fit.loss.has_likelihood and not fit.is_quasi
            )
            has_sum = not fit.design.is_survival
            test = (
                "full.compare_lr_test(restricted)"
                if has_ratio and not varies
                else "wald_test()"
            )
            _warn(
                "Sums of squares compare least squares fits on independent rows only, so "
                "a table of anova_lm is wrong for this fit. Test with "
                f"{test}{'; for the sum itself, use pearson_chi2' * has_sum}.",
                SSBFWarning,
            )
        return self._fit.goodness.pearson_chi2

    @property
    def rsquared(self) -> float:
        """Share of the variance explained; for other families, of the deviance."""
        return 1 - self.deviance / self.null_deviance

    @property
    def rsquared_adj(self) -> float:
        """`rsquared` adjusted for the effective degrees of freedom."""
        return 1 - (self.nobs - self.k_constant) / self.df_resid * (1 - self.rsquared)

    @property
    def alpha(self) -> float:
        """The alpha of the negative binomial's variance, ``mu + alpha * mu**2``."""
        if (alpha := self._fit.loss.alpha) is None:
            raise AttributeError("Only family='negativebinomial' has an alpha.")
        return alpha

    @property
    def family_params(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of each parameter that the family estimated.

        They are "precision", "power", "df", "alpha", or thresholds such as "low/high"; other
        families have none. The error is NaN on a bound, and zero for the first threshold,
        which an intercept fixes at zero. Under ``dispersion=``, the precision and alpha are
        those of a typical row.
        """
        table = self._fit.loss.parameter_table(self._inference.covariance.own)
        return pd.DataFrame(
            list(table.values()), list(table), ["estimate", "se"], dtype=float
        )

    @property
    def llf(self) -> float:
        """The log-likelihood; a Tweedie family's is at the scale that maximises it."""
        return self._fit.goodness.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the effective degrees of freedom."""
        return -2 * self.llf + 2 * self._fit.likelihood_df

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the effective degrees of freedom. Cox's counts the events."""
        return float(
            -2 * self.llf
            + np.log(self._fit.loss.events or self.nobs) * self._fit.likelihood_df
        )
