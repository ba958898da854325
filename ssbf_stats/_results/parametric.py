"""The part of the results that statsmodels defines: parameters and fit statistics."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from ssbf_stats._inference import functionals, goodness
from ssbf_stats._input.checks import check_alpha
from ssbf_stats._results.curves import Curves


class ParametricResults(LikelihoodModelResults):
    """Labels what the base class computes from the parameters' covariance."""

    model: Any

    def __init__(self, model: Any, curves: Curves) -> None:
        fit, covariance = curves.fit, curves.inference.covariance
        self._curves, self._fit = curves, fit
        moments = curves.inference.moments(
            functionals.parameters(fit, curves.shifts), corrected=False
        )
        # Some versions of statsmodels call ravel on the parameters, which a Series lacks.
        self._plain = LikelihoodModelResults(
            model, moments.value, moments.covariance, use_t=covariance.use_t
        )
        self._plain.df_resid = covariance.df
        self._names = pd.Index(fit.design.coding.names)
        super().__init__(
            model,
            pd.Series(moments.value, self._names),
            scale=fit.scale,
            use_t=covariance.use_t,
        )
        self.cov_type = covariance.kind
        self.nobs = float(fit.sums.nobs)
        self.df_resid = fit.df_resid
        self.df_resid_inference = covariance.df
        self.df_model = fit.total_edf - model.k_constant
        self.converged = fit.converged

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors of the parameters."""
        return pd.Series(self._plain.bse, self._names)

    @cached_property
    def tvalues(self) -> pd.Series:
        """Parameters over their standard errors."""
        return pd.Series(self._plain.tvalues, self._names)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the parameters."""
        return pd.Series(self._plain.pvalues, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits of the parameters, at level ``1 - alpha``."""
        return pd.DataFrame(self._plain.conf_int(check_alpha(alpha)), self._names)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Covariance of the parameters; the arguments are those of statsmodels."""
        covariance = self._plain.cov_params(*args, **kwargs)
        return (
            covariance
            if args or kwargs
            else pd.DataFrame(covariance, self._names, self._names, copy=True)
        )

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear restrictions on the parameters one by one, as statsmodels does."""
        return self._plain.t_test(r_matrix, *args, **kwargs)

    def wald_test(
        self, r_matrix: Any, *args: Any, scalar: bool = True, **kwargs: Any
    ) -> Any:
        """Test linear restrictions on the parameters jointly, as statsmodels does."""
        return self._plain.wald_test(r_matrix, *args, scalar=scalar, **kwargs)

    def wald_test_terms(self, skip_single: bool = False) -> Any:
        """Test each parametric term, a factor as a whole; `skip_single` keeps only those."""
        identity = np.eye(len(self._names))
        terms = [
            (name, identity[start:end])
            for name, (start, end) in self._fit.design.coding.terms.items()
        ]
        terms = [(name, rows) for name, rows in terms if len(rows) > skip_single]
        return self._plain.wald_test_terms(
            skip_single=True, extra_constraints=terms, scalar=True
        )

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: compare levels with `t_test`."""
        raise NotImplementedError(
            "Compare levels with t_test, such as t_test('C(g)[T.b] = C(g)[T.c]')."
        )

    @property
    def deviance(self) -> float:
        """The deviance; for the Gaussian family, the residual sum of squares."""
        return goodness.deviances(self._fit)[0]

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with an intercept and any offset alone."""
        return goodness.deviances(self._fit)[1]

    @property
    def pearson_chi2(self) -> float:
        """Sum of squared Pearson residuals."""
        return self._fit.pearson_chi2

    @property
    def ssr(self) -> float:
        """Weighted sum of squared residuals; the same as `pearson_chi2`."""
        return self._fit.pearson_chi2

    @property
    def rsquared(self) -> float:
        """Share of the variance explained; for other families, of the deviance."""
        return 1 - self.deviance / self.null_deviance

    @property
    def rsquared_adj(self) -> float:
        """`rsquared` adjusted for the effective degrees of freedom."""
        return float(
            1 - (self.nobs - self.k_constant) / self.df_resid * (1 - self.rsquared)
        )

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return goodness.log_likelihood(self._fit)

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the effective degrees of freedom."""
        return -2 * self.llf + 2 * self._fit.total_edf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the effective degrees of freedom."""
        return float(-2 * self.llf + np.log(self.nobs) * self._fit.total_edf)
