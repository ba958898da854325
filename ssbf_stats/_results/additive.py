"""The numbers of a fitted additive model. Each method only delegates."""

from functools import cached_property
from typing import Any

import pandas as pd

from ssbf_stats._input.sources import Source
from ssbf_stats._results import observations, predictions, terms
from ssbf_stats._results.parametric import ParametricResults
from ssbf_stats._results.predictions import NewRows, PredictionResults


class NumericResults(ParametricResults):
    """Curves, tests, diagnostics and predictions."""

    def _source(self) -> Source:
        source: Source = self.model._require_source()
        return source

    @property
    def norm(self) -> str:
        """The norming in force."""
        return self._curves.norm

    @property
    def bandwidths(self) -> pd.Series:
        """Each curve's kernel half-width in its covariate's units (days for times)."""
        return terms.bandwidths(self._curves)

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom; a line has 1."""
        return pd.Series(self._fit.edf, self._curves.labels, name="edf")

    @property
    def widened(self) -> pd.Series:
        """For each curve, the share of rows whose window is wider than the bandwidth."""
        return terms.widened(self._curves)

    @property
    def delta(self) -> pd.DataFrame:
        """Plug-in Δ of Theorem 2.1 and Corollary 2.1: a row per term, a column per norming.

        Raises ``ValueError`` for a model that the theorem does not cover.
        """
        return self._curves.delta()

    def _per_curve(self, term: Any, tabulate: Any) -> pd.DataFrame:
        tables = {curve: tabulate(curve) for curve in self._curves.find(term)}
        single = term is not None and len(tables) == 1
        return tables.popitem()[1] if single else self._curves.stack(tables)

    def component(
        self,
        term: str | int,
        at: Any = None,
        alpha: float = 0.05,
        bias_correct: bool = True,
        simultaneous: bool = False,
        deriv: int = 0,
        *,
        which: str = "linear",
    ) -> pd.DataFrame:
        """Evaluate one smooth term with its bias, standard errors and band.

        Parameters
        ----------
        term : str or int
            A label such as ``"s(x)"``, a variable's name, or a position.
        at : array_like, optional
            Values of the expression inside ``s()``. By default, an even grid.
        alpha : float
            One minus the band's level.
        bias_correct : bool
            Whether the band is around ``corrected`` or around ``estimate``.
        simultaneous : bool
            Whether the band covers the whole curve at once or each point alone.
        deriv : {0, 1}
            The curve, or its first derivative.
        which : {"linear", "mean"}
            The centred curve on the link scale, or the mean response along it with
            the other terms at their averages and no offset.

        Returns
        -------
        DataFrame
            Columns ``x, estimate, bias, se, corrected, corrected_se, lower, upper``,
            with ``corrected = estimate - bias``. A term with a curve per level gives
            all of them, behind a ``term`` column.

        Notes
        -----
        The band is for the component centred on this sample, as in mgcv.
        """
        return self._per_curve(
            term,
            lambda k: self._curves.component(
                k, at, alpha, bias_correct, simultaneous, deriv, which
            ),
        )

    def components(
        self,
        at: Any = None,
        alpha: float = 0.05,
        bias_correct: bool = True,
        simultaneous: bool = False,
        deriv: int = 0,
        *,
        which: str = "linear",
    ) -> pd.DataFrame:
        """Evaluate all smooth terms; the arguments are those of `component`.

        Returns
        -------
        DataFrame
            The tables of `component` end to end, behind a ``term`` column.
        """
        return self._per_curve(
            None,
            lambda k: self._curves.component(
                k, at, alpha, bias_correct, simultaneous, deriv, which
            ),
        )

    def difference(
        self,
        term: str | int,
        first: Any,
        second: Any,
        at: Any = None,
        alpha: float = 0.05,
        bias_correct: bool = True,
        simultaneous: bool = False,
        deriv: int = 0,
    ) -> pd.DataFrame:
        """Compare two levels of ``s(x, by=factor)``, main effect included.

        Parameters
        ----------
        term : str or int
            The term, such as ``"s(x, by=g)"``.
        first, second : object
            Levels of the factor. The difference is first minus second.
        at, alpha, bias_correct, simultaneous, deriv
            As in `component`.

        Returns
        -------
        DataFrame
            The columns of `component`, on the link scale.
        """
        return self._curves.difference(
            term, first, second, at, alpha, bias_correct, simultaneous, deriv
        )

    def bias_terms(self, term: str | int, at: Any = None) -> pd.DataFrame:
        """Give the pieces of the asymptotic bias (2.13) under the norming in force.

        Parameters
        ----------
        term, at
            As in `component`.

        Returns
        -------
        DataFrame
            Columns ``x, C_K2, second_derivative, delta`` and
            ``bias = h**2 * (C_K2 * second_derivative / 2 + delta)``.

        Raises
        ------
        ValueError
            For a model that Theorem 2.1 does not cover.
        """
        return self._per_curve(term, lambda k: self._curves.bias_terms(k, at))

    def windows(self, term: str | int) -> pd.DataFrame:
        """Show the kernel's half-width at each node of a term.

        Parameters
        ----------
        term : str or int
            As in `component`.

        Returns
        -------
        DataFrame
            Columns ``x``, ``half_width``, ``widened`` and the binned count ``rows``.
        """
        return self._per_curve(term, self._curves.windows)

    @cached_property
    def _tests(self) -> pd.DataFrame:
        return terms.smooth_tests(self._curves)

    def smooth_tests(self) -> pd.DataFrame:
        """Test each curve for any effect, and for more than a linear one.

        Returns
        -------
        DataFrame
            By label: ``edf``; ``statistic``, ``df`` and ``pvalue`` for no effect; and
            the same with the suffix ``_linear``. The statistic is the F value of the
            most significant number of modes, ``df``; the p-value allows for that
            choice. It is NaN if other terms absorb all that there is to test.
        """
        return self._tests.copy()

    def marginal_effects(
        self, alpha: float = 0.05, *, which: str = "mean"
    ) -> pd.DataFrame:
        """Average each curve's bias-corrected slope over the sample.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        which : {"mean", "linear"}
            The effect on the mean response, or on the linear predictor.

        Returns
        -------
        DataFrame
            By label: ``effect, se, statistic, pvalue, lower, upper``, per unit of
            the expression inside ``s()``.
        """
        return terms.marginal_effects(self._curves, self._source, alpha, which)

    def concurvity(self) -> pd.DataFrame:
        """Measure how far the other terms can imitate each curve, from 0 to 1.

        Returns
        -------
        DataFrame
            By label, the share of variance that the other terms explain: of the
            fitted curve (``observed``), and of any smooth curve (``worst``).
        """
        return terms.concurvity(self._curves)

    @cached_property
    def fittedvalues(self) -> Any:
        """Fitted means of the rows used."""
        return observations.series(self._curves, self._source(), "fittedvalues")

    @cached_property
    def resid(self) -> Any:
        """The response minus the fitted mean."""
        return observations.series(self._curves, self._source(), "resid")

    @property
    def resid_pearson(self) -> Any:
        """Pearson residuals, not divided by the scale, as in statsmodels' GLM."""
        return observations.series(self._curves, self._source(), "resid_pearson")

    @property
    def resid_deviance(self) -> Any:
        """Deviance residuals."""
        return observations.series(self._curves, self._source(), "resid_deviance")

    @property
    def leverage(self) -> Any:
        """The diagonal of the hat matrix."""
        return observations.series(self._curves, self._source(), "leverage")

    def partial_residuals(self, terms: Any = None) -> Any:
        """Add the working residuals to each curve's values at the data.

        Parameters
        ----------
        terms : str, int or list, optional
            By default, all smooth terms.

        Returns
        -------
        DataFrame
            A column per curve. It is NaN for rows of another ``by`` level, and the
            residual is divided by a numeric ``by`` variable.
        """
        return observations.partial_residuals(
            self._curves, self._source(), self._curves.find(terms)
        )

    def predict(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        extrapolate: str = "linear",
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict the mean response.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows; by default the model's own. For a model built from arrays, the
            smooth columns, followed by the linear ones unless `exog_linear` has them.
        exog_linear : array_like, optional
            The linear columns, for a model built from arrays.
        extrapolate : {"linear", "constant", "nan", "raise"}
            The rule outside a term's support. "linear" warns once per call.
        which : {"mean", "linear"}
            The response's scale, or the link's.
        offset, exposure : str or array_like, optional
            By default the column that the model used. If it was given a vector,
            the default is no offset and unit exposure, as in statsmodels.

        Returns
        -------
        Series
            With the input's index, and NaN where a value is missing. Lazy for a
            Dask frame.
        """
        rows = NewRows(
            exog,
            exog_linear,
            {"offset": offset, "exposure": exposure},
            extrapolate,
            self._source,
        )
        return predictions.predict(self._curves, rows, which)

    def predict_terms(
        self, exog: Any = None, exog_linear: Any = None, *, extrapolate: str = "linear"
    ) -> Any:
        """Split the linear predictor by term; the arguments are those of `predict`.

        Returns
        -------
        DataFrame
            A column per term, the intercept included. With any offset, they add up
            to ``predict(which="linear")``.
        """
        return predictions.predict_terms(
            self._curves, NewRows(exog, exog_linear, {}, extrapolate, self._source)
        )

    def get_prediction(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        extrapolate: str = "linear",
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        bias_correct: bool = True,
    ) -> PredictionResults:
        """Predict with standard errors and intervals.

        Parameters
        ----------
        exog, exog_linear, extrapolate, which, offset, exposure
            As in `predict`.
        weights : str or array_like, optional
            Weights of the new observations, for their intervals. By default the
            model's weight column if the new rows have it, and otherwise 1.
        bias_correct : bool
            Whether intervals allow for smoothing bias, as in `component`.

        Returns
        -------
        PredictionResults
        """
        extras = {"offset": offset, "exposure": exposure, "weights": weights}
        rows = NewRows(exog, exog_linear, extras, extrapolate, self._source)
        return predictions.get_prediction(self._curves, rows, which, bias_correct)
