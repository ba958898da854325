"""The results that users hold.

`AdditiveSSBFResults` is put together from one class for each job, each in a module of this
folder. Those classes stand side by side: each reads the attributes of `FittedState`, and
none calls or overrides another. What needs the whole object is here: the summary, saving,
and the methods that take or return other results.

- `_state` has `FittedState`.
- `_parameters` has the parametric terms, `_smooths` the smooth ones, and `_dependence` the
  group effects and serial errors.
- `_goodness` has the measures of fit, and `_residuals` the values for each fitted row.
- `_prediction` is for new rows, and `_plots` draws.
- `_survival` has what Cox's model adds, and `_dispersion` the results of ``dispersion=``.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

from statsmodels.iolib.summary import Summary

from ssbf_stats._inference import theorem
from ssbf_stats._inference.comparison.ratio import LikelihoodRatio, likelihood_ratio
from ssbf_stats._inference.covariance.estimate import estimate_covariance
from ssbf_stats._inference.covariance.request import request_covariance
from ssbf_stats._inference.findings import Findings
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.checks import check_choice
from ssbf_stats._input.keywords import places_keywords
from ssbf_stats._report.interop import explain_absence
from ssbf_stats._report.summary import summarise
from ssbf_stats._report.tables.intervals import PredictionResults
from ssbf_stats._storage import format1_fit
from ssbf_stats._storage.files import read_file, write_file
from ssbf_stats._storage.fits import inference_from_record, inference_to_record
from ssbf_stats._storage.values import seal, unseal
from ssbf_stats._terms.norming import NORMS
from ssbf_stats._typing import CovOptions, CovType, File, Norm, Record
from ssbf_stats.exceptions import SSBFWarning, _warn
from ssbf_stats.results._dependence import DependenceMethods
from ssbf_stats.results._dispersion import DispersionResults
from ssbf_stats.results._goodness import GoodnessMethods
from ssbf_stats.results._parameters import ParameterMethods
from ssbf_stats.results._plots import PlotMethods
from ssbf_stats.results._prediction import PredictionMethods
from ssbf_stats.results._residuals import ResidualMethods
from ssbf_stats.results._smooths import SmoothMethods
from ssbf_stats.results._survival import SurvivalMethods

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ssbf_stats.model import AdditiveSSBF

__all__ = ["AdditiveSSBFResults", "DispersionResults", "PredictionResults", "load"]


class _Printer(Protocol):
    """The part of IPython's pretty printer that the results use."""

    def text(self, text: str, /) -> None: ...


@places_keywords("results")
class AdditiveSSBFResults(
    ParameterMethods,
    GoodnessMethods,
    SmoothMethods,
    DependenceMethods,
    ResidualMethods,
    PredictionMethods,
    SurvivalMethods,
    PlotMethods,
):
    """A fitted additive model, as `AdditiveSSBF.fit` returns it.

    Attributes
    ----------
    model : AdditiveSSBF
        The model that was fitted.
    params : Series
        The intercept and the parametric coefficients.
    scale : float
        The error variance or dispersion.
    nobs : float
        The number of rows used.
    df_model, df_resid : float
        The effective degrees of freedom, as in statsmodels.
    df_resid_inference : float
        The degrees of freedom of t and F tests; under clustering, the clusters less one.
    k_constant : int
        One if the model has an intercept, and otherwise zero.
    cov_type : str
        The covariance behind all standard errors, bands and tests.
    converged : bool
        Whether local scoring converged. Least squares needs no iteration, so there it
        is true; a Gaussian family with another link than the identity does iterate.

    Examples
    --------
    The methods' examples use these `data` and `results`.

    >>> import numpy as np, pandas as pd
    >>> from ssbf_stats import AdditiveSSBF
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.uniform(size=(500, 3)), columns=["x", "z", "y"])
    >>> data["g"] = np.resize(["a", "b"], 500)
    >>> data["y"] += np.sin(6 * data.x) + data.z
    >>> results = AdditiveSSBF.from_formula("y ~ s(x) + z + g", data).fit()
    >>> results.params.index.tolist()
    ['Intercept', 'g[T.b]', 'z']
    """

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> None:
            explain_absence(self, name)

    def _like(
        self, model: "AdditiveSSBF", inference: Inference
    ) -> "AdditiveSSBFResults":
        """Results of the same fit, which keep what was found on rows that `model` may lack."""
        results = type(self)(model, inference)
        if model._source is None:
            results._findings = Findings(inference, None, self._findings.record())
        return results

    @property
    def dispersion(self) -> DispersionResults:
        """The results of the model that ``dispersion=`` gave for the dispersion."""
        if (own := self._inference.dispersion) is None:
            raise AttributeError(
                "The model has no dispersion=, so its dispersion is one number: see scale "
                "and family_params."
            )
        return DispersionResults(self.model, own, self._findings)

    # The same fit seen another way, and beside another fit

    def get_robustcov_results(
        self,
        cov_type: CovType = "HC1",
        use_t: bool | None = None,
        **kwargs: "Unpack[CovOptions]",
    ) -> "AdditiveSSBFResults":
        """Give the same estimates under another covariance.

        Parameters
        ----------
        cov_type, use_t
            As in `AdditiveSSBF.fit`; by default `use_t` stays as it is.
        **kwargs
            What `fit` takes as ``cov_kwds``.

        Returns
        -------
        AdditiveSSBFResults

        Notes
        -----
        The smoothing stays too. ``fit(cov_type=...)`` chooses it with the dependence in
        mind, so prefer that for "cluster" and "HAC".

        Examples
        --------
        >>> results.get_robustcov_results("HC2").cov_type
        'HC2'
        """
        fit = self._fit
        request = request_covariance(
            fit.design, self._source(), len(self.ar_params), cov_type, kwargs
        )
        if request.kind == "asymptotic":
            theorem.refuse(theorem.obstacle_of(fit))
        covariance = estimate_covariance(
            fit, request, self.use_t if use_t is None else use_t
        )
        if own := self._inference.dispersion:
            own = replace(own, covariance=estimate_covariance(own.fit, request, use_t))
        inference = replace(self._inference, covariance=covariance, dispersion=own)
        return self._like(self.model, inference)

    def compare_lr_test(self, restricted: "AdditiveSSBFResults") -> LikelihoodRatio:
        """Test a nested model against this one, by the likelihood ratio.

        Parameters
        ----------
        restricted : AdditiveSSBFResults
            A fit to the same rows that is a case of this one: with fewer terms, a line
            for a curve, one curve for those of several levels, or Poisson's family for
            the negative binomial.

        Returns
        -------
        statistic, pvalue, df_diff : float
            A named tuple, whose first two fields are also ``lr_stat`` and ``p_value``.
            The statistic is twice the gain in log-likelihood. With smooth terms the
            degrees of freedom are those of tr(2H - H²), and at least one.

        Notes
        -----
        With smooth terms, each fit has chosen its own smoothing, so the statistic is no
        chi-square. The p-value of added terms then comes from the ladder of
        `smooth_tests`, with the shared curves equally flexible in both models. Where the
        restricted fit has more degrees of freedom or the higher likelihood, `statistic`
        and `df_diff` are those of the ladder's most significant rung.

        If the fits differ in their groupings, ``ar`` or alpha, the p-value is the
        chi-square's. Against Poisson's family it allows for alpha's lower bound.

        Examples
        --------
        >>> line = AdditiveSSBF.from_formula("y ~ x + z + g", data).fit()
        >>> results.compare_lr_test(line).pvalue < 0.001
        True
        """
        if not isinstance(restricted, AdditiveSSBFResults):
            raise TypeError(
                "restricted must be fitted by AdditiveSSBF too; it needs no smooth term."
            )
        if self._inference.dispersion or restricted._inference.dispersion:
            raise ValueError(
                "Fits with dispersion= have no likelihood ratio test. Use smooth_tests() or "
                "wald_test(), of the results or of results.dispersion, or compare their aic."
            )
        outcome = likelihood_ratio(
            self._inference,
            self.model._source,
            restricted._fit,
            restricted.model._source,
        )
        if self._inference.covariance.meat is not None:
            _warn(
                f"The likelihood ratio ignores cov_type={self.cov_type!r}. smooth_tests() and "
                "wald_test() allow for it.",
                SSBFWarning,
            )
        return outcome

    def renorm(self, norm: Norm) -> "AdditiveSSBFResults":
        """Centre the curves another way, without refitting.

        Parameters
        ----------
        norm : {"++", "+", "tilde"}
            The new norming.

        Returns
        -------
        AdditiveSSBFResults
            Constants move between the curves and the intercept; fitted values stay.

        Examples
        --------
        >>> results.renorm("tilde").norm
        'tilde'
        """
        check_choice("norm", norm, NORMS)
        own = self._inference.dispersion and replace(
            self._inference.dispersion, norm=norm
        )
        return self._like(
            self.model, replace(self._inference, norm=norm, dispersion=own)
        )

    # The summary

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Summarise the fit, the parametric terms and the smooth terms.

        Parameters
        ----------
        alpha : float
            One minus the level of the parameters' intervals.
        title : str, optional
            Replaces the default title.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html()`` or ``as_latex()``.

        Examples
        --------
        >>> "s(x)" in str(results.summary())
        True
        """
        return summarise(self, alpha, title)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        printer.text(str(self.summary()))

    # Saving

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the results to a file that `ssbf_stats.load` opens.

        Parameters
        ----------
        fname : path or binary file
            An earlier file of that name stays whole if saving fails.
        remove_data : bool
            Whether to leave the rows out of the file. These results keep theirs.

        Examples
        --------
        >>> import io
        >>> results.save(io.BytesIO(), remove_data=True)
        """
        model = self.model._with_source(None) if remove_data else self.model
        write_file(fname, self._like(model, self._inference))

    @classmethod
    def load(
        cls, fname: File, scope: Mapping[str, object] | None = None
    ) -> "AdditiveSSBFResults":
        """Open saved results; the same as `ssbf_stats.load`."""
        return load(fname, scope)

    def remove_data(self) -> None:
        """Forget the rows. Residuals and other results per row are then unavailable."""
        self._findings = Findings(self._inference, None, self._findings.record())
        self.model = self._parametric.model = self.model._with_source(None)
        for name in ("fittedvalues", "resid"):
            self.__dict__.pop(name, None)

    def __getstate__(self) -> Record:
        record = {
            **inference_to_record(self._inference),
            "findings": self._findings.record(),
        }
        return {"model": self.model, **seal(record)}

    def __setstate__(self, state: Record) -> None:
        version, record = unseal(state)
        model = record["model"] if version == 1 else state["model"]
        if version == 1:
            record = format1_fit.inference_record(
                record, model._design, model._loss.fixed_scale
            )
        inference = inference_from_record(
            record, model._design, model._loss, model._serial
        )
        AdditiveSSBFResults.__init__(self, model, inference)
        self._findings = Findings(inference, model._source, record.get("findings"))

    def __deepcopy__(self, memo: dict[int, object]) -> "AdditiveSSBFResults":
        return self._like(self.model.__deepcopy__(memo), self._inference)


def load(path: File, scope: Mapping[str, object] | None = None) -> AdditiveSSBFResults:
    """Open results written by `AdditiveSSBFResults.save`.

    The file is a pickle, and opening one can run any code: load trusted files only.

    Parameters
    ----------
    path : path or binary file
        The saved results.
    scope : dict, optional
        Functions of the formula, by name, that could not be stored in the file.

    Returns
    -------
    AdditiveSSBFResults

    Examples
    --------
    >>> import io, ssbf_stats
    >>> file = io.BytesIO()
    >>> results.save(file)
    >>> ssbf_stats.load(io.BytesIO(file.getvalue())).params.equals(results.params)
    True
    """
    results = read_file(path)
    if not isinstance(results, AdditiveSSBFResults):
        raise ValueError(
            f"{path} holds a {type(results).__name__}, not results of ssbf_stats."
        )
    results._fit.design.formula.rebind(scope or {})
    return results
