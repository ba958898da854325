"""Intervals around predictions, in statsmodels' shapes."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ssbf_stats._engine.losses.base import Estimate, Interval, Loss
from ssbf_stats._inference.bands import critical_values
from ssbf_stats._inference.moments import DegreesOfFreedom
from ssbf_stats._input import frames
from ssbf_stats._input.checks import check_alpha
from ssbf_stats._typing import FloatArray, Tabular


@dataclass(frozen=True)
class Intervals:
    """From errors of the linear predictor to intervals, on its scale or `on_mean`."""

    loss: Loss
    on_mean: bool
    scale: float
    df: DegreesOfFreedom

    def noise(self, errors: pd.DataFrame) -> FloatArray:
        """The variance of a new observation about its mean."""
        if not self.loss.is_quadratic:
            raise ValueError(
                "Intervals for a new observation need the Gaussian family."
            )
        return self.scale / np.asarray(errors.get("weights", 1.0))

    def frame(self, alpha: float, errors: pd.DataFrame) -> pd.DataFrame:
        """The table of ``summary_frame``."""
        centre, centre_se = errors["centre"].to_numpy(), errors["centre_se"].to_numpy()
        df = self.df(errors["inverse_df"].to_numpy())
        margin = critical_values(df, alpha) * centre_se
        # As Series, pandas shares these two columns instead of copying them.
        estimate = Estimate(errors["value"], errors["se"])
        value = errors["value"].to_numpy()
        limits = Interval(centre - margin, centre + margin).holding(value)
        if self.on_mean and self.loss.has_link:
            estimate = self.loss.estimate_on_mean(Estimate(*map(np.asarray, estimate)))
            limits = self.loss.interval_on_mean(limits, value)
        columns = {
            "mean": estimate.value,
            "mean_se": estimate.se,
            "mean_ci_lower": limits.lower,
            "mean_ci_upper": limits.upper,
        }
        if self.loss.is_quadratic:
            spread = np.sqrt(centre_se**2 + self.noise(errors))
            margin = critical_values(self.df(np.zeros(1)), alpha) * spread
            new = Interval(centre - margin, centre + margin).holding(value)
            columns.update(obs_ci_lower=new.lower, obs_ci_upper=new.upper)
        return pd.DataFrame(columns, errors.index, copy=False)


class PredictionResults:
    """Predictions with standard errors and intervals, from ``get_prediction``.

    Intervals are centred on the bias-corrected prediction, as the components' bands
    are, so they need not be symmetric about `predicted_mean`.

    Examples
    --------
    >>> predicted = results.get_prediction(data.head(2))
    >>> predicted.summary_frame().shape
    (2, 6)
    """

    def __init__(self, errors: Tabular, intervals: Intervals) -> None:
        self._errors, self._intervals = errors, intervals

    def summary_frame(self, alpha: float = 0.05) -> Tabular:
        """Tabulate the predictions, lazily for a Dask frame.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, and for the
            Gaussian family ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        tabulate = partial(self._intervals.frame, check_alpha(alpha))
        if frames.is_dask(self._errors):
            from ssbf_stats._input.dask_source import map_frame

            return map_frame(self._errors, tabulate)
        return tabulate(self._errors)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> FloatArray:
        """Lower and upper limits, a row per prediction.

        Parameters
        ----------
        obs : bool
            Whether to cover a new observation rather than the mean.
        alpha : float
            One minus the level.

        Returns
        -------
        ndarray
        """
        if obs:
            self._intervals.noise(self._errors)
        kind = "obs" if obs else "mean"
        return np.asarray(
            self.summary_frame(alpha)[[f"{kind}_ci_lower", f"{kind}_ci_upper"]]
        )

    @cached_property
    def predicted_mean(self) -> FloatArray:
        """The predictions."""
        return np.asarray(self.summary_frame()["mean"])

    @cached_property
    def se_mean(self) -> FloatArray:
        """Standard errors of the predictions."""
        return np.asarray(self.summary_frame()["mean_se"])

    @property
    def se_obs(self) -> FloatArray:
        """Standard errors for a new observation."""
        return np.sqrt(self.se_mean**2 + self._intervals.noise(self._errors))

    @property
    def row_labels(self) -> pd.Index:
        """The index of the predicted rows."""
        return self._errors.index
