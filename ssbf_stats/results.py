"""The results that users hold: the numbers, with summaries, plots and saving."""

import os
from collections.abc import Mapping
from typing import IO, TYPE_CHECKING, Any

from statsmodels.iolib.summary import Summary

from ssbf_stats._core.norming import NORMS
from ssbf_stats._inference.linear import Inference
from ssbf_stats._input.checks import check_choice
from ssbf_stats._report.summary import summarise
from ssbf_stats._results.additive import NumericResults
from ssbf_stats._results.curves import Curves
from ssbf_stats._storage import fits
from ssbf_stats._storage.files import read_file, write_file
from ssbf_stats._storage.values import seal, unseal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AdditiveSSBFResults(NumericResults):
    """A fitted additive model, as `AdditiveSSBF.fit` returns it.

    Attributes
    ----------
    params : Series
        The intercept and the parametric coefficients.
    scale : float
        The error variance or dispersion.
    nobs, df_model, df_resid : float
        The rows used and the effective degrees of freedom, as in statsmodels.
    cov_type : str
        The covariance behind all standard errors, bands and tests.
    converged : bool
        Whether local scoring converged; always true for the Gaussian family.
    """

    def renorm(self, norm: str) -> "AdditiveSSBFResults":
        """Centre the curves another way, without refitting.

        Parameters
        ----------
        norm : {"++", "+", "tilde"}
            The new norming.

        Returns
        -------
        AdditiveSSBFResults
            Constants move between the curves and the intercept; fitted values stay.
        """
        return type(self)(
            self.model,
            Curves(self._curves.inference, check_choice("norm", norm, NORMS)),
        )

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
        """
        return summarise(self, alpha, title)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self.summary()))

    def plot_components(
        self,
        terms: Any = None,
        ci: bool = True,
        *,
        alpha: float = 0.05,
        bias_correct: bool = True,
        simultaneous: bool = False,
        deriv: int = 0,
        which: str = "linear",
        rug: bool = True,
        partial_residuals: bool = False,
        sharey: bool | None = None,
        ax: Any = None,
        ncols: int | None = None,
        figsize: tuple[float, float] | None = None,
    ) -> "Figure":
        """Draw a panel for each curve.

        Parameters
        ----------
        terms : str, int or list, optional
            By default, all smooth terms.
        ci : bool
            Whether to draw the band.
        alpha, bias_correct, simultaneous, deriv, which
            As in `component`.
        rug, partial_residuals : bool
            Whether to mark the data along the axis, and to scatter the partial
            residuals. Both use a fixed sample of 4,000 rows from larger data.
        sharey : bool, optional
            Whether panels share their y scale. By default they do if their units agree.
        ax : Axes or sequence of Axes, optional
            Draw on these, one per curve, instead of a new figure.
        ncols : int, optional
            Panels per row of a new figure.
        figsize : tuple, optional
            Size of a new figure, in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ssbf_stats._report import components, panels

        band = components.Band(ci, alpha, bias_correct, simultaneous, deriv, which)
        layout = panels.PanelLayout(ax, ncols, figsize)
        return components.plot_components(
            self, terms, band, rug, partial_residuals, sharey, layout
        )

    def plot_diagnostics(
        self, *, ax: Any = None, figsize: tuple[float, float] | None = None
    ) -> "Figure":
        """Draw the residuals against the fit, normal quantiles and leverage.

        Parameters
        ----------
        ax : sequence of four Axes, optional
            Draw on these instead of a new figure.
        figsize : tuple, optional
            Size of a new figure, in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ssbf_stats._report import diagnostics, panels

        return diagnostics.plot_diagnostics(self, panels.PanelLayout(ax, 2, figsize))

    def save(
        self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False
    ) -> None:
        """Write the results to a file that `ssbf_stats.load` opens.

        Parameters
        ----------
        fname : path or binary file
            An earlier file of that name stays whole if saving fails.
        remove_data : bool
            Whether to leave the rows out of the file. These results keep theirs.
        """
        model = self.model._with_source(None) if remove_data else self.model
        write_file(fname, type(self)(model, self._curves))

    @classmethod
    def load(
        cls, fname: Any, scope: Mapping[str, Any] | None = None
    ) -> "AdditiveSSBFResults":
        """Open saved results; the same as `ssbf_stats.load`."""
        return load(fname, scope)

    def remove_data(self) -> None:
        """Forget the rows. Residuals and other results per row are then unavailable."""
        self.model = self._plain.model = self.model._with_source(None)
        for name in ("fittedvalues", "resid"):
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        fit, covariance = self._fit, self._curves.inference.covariance
        record = {
            "fit": fits.to_record(fit),
            "covariance": fits.to_record(covariance),
            "norm": self.norm,
        }
        return {"model": self.model, **seal(record)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, parts = unseal(state)
        model: Any = (parts if version == 1 else state).get("model")
        if not hasattr(model, "_design"):
            raise ValueError("the model is missing")
        shared = {"design": model._design, "family": model.family}
        inference = Inference(
            *fits.from_record([parts["fit"], parts["covariance"]], shared)
        )
        NumericResults.__init__(self, model, Curves(inference, parts["norm"]))

    def __deepcopy__(self, memo: dict[int, Any]) -> "AdditiveSSBFResults":
        return type(self)(self.model.__deepcopy__(memo), self._curves)


def load(
    path: str | os.PathLike[str] | IO[bytes], scope: Mapping[str, Any] | None = None
) -> AdditiveSSBFResults:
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
    """
    results = read_file(path)
    if not isinstance(results, AdditiveSSBFResults):
        raise ValueError(
            f"{path} holds a {type(results).__name__}, not results of ssbf_stats."
        )
    results._fit.design.formula.rebind(scope or {})
    return results
