"""Predictions in statsmodels' shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._fitting import families
from ssbf_stats._inference.bands import critical_values
from ssbf_stats._inference.linear import DegreesOfFreedom, Moments
from ssbf_stats._inference.prediction import EXTRAPOLATIONS, Predictor
from ssbf_stats._input import frames
from ssbf_stats._input.checks import check_alpha, check_choice
from ssbf_stats._input.formula import Formula
from ssbf_stats._input.reading import read_new
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table, read_table
from ssbf_stats._results.curves import Curves
from ssbf_stats._typing import Array

Task = Callable[[Table], dict[str, Array]]


@dataclass(frozen=True)
class NewRows:
    """The rows to predict: those of `exog`, or if that is None the model's own."""

    exog: Any
    exog_linear: Any
    extras: dict[str, Any]
    extrapolate: str
    own: Callable[[], Source]

    def predictor(self, curves: Curves) -> Predictor:
        return Predictor.of(
            curves.fit, check_choice("extrapolate", self.extrapolate, EXTRAPOLATIONS)
        )

    def apply(self, formula: Formula, task: Task) -> Any:
        if self.exog is None:
            if given := [
                role for role, values in self.extras.items() if values is not None
            ]:
                raise ValueError(f"{given[0]} belongs to new rows: pass those as well.")
            return self.own().rowwise(partial(_on_own_rows, task))
        formula, frame = read_new(formula, self.exog, self.exog_linear, self.extras)
        if frames.is_dask(frame):
            from ssbf_stats._input.dask_source import map_frame

            return map_frame(frame, partial(_on_new_rows, formula, task))
        return _on_new_rows(formula, task, frame)


def _on_own_rows(task: Task, table: Table) -> pd.DataFrame:
    return pd.DataFrame(task(table.take(slice(None))), table.index, copy=False)


def _on_new_rows(formula: Formula, task: Task, frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        task(read_table(formula, frame, "drop", predicting=True)),
        frame.index,
        copy=False,
    )


def _link_family(curves: Curves, which: str) -> Any:
    return (
        curves.fit.family
        if check_choice("which", which, ("mean", "linear")) == "mean"
        else None
    )


def predict(curves: Curves, rows: NewRows, which: str) -> Any:
    task = partial(
        _means, rows.predictor(curves), curves.fit.coef, _link_family(curves, which)
    )
    return rows.apply(curves.fit.design.formula, task)["mean"].rename(None)


def _means(
    predictor: Predictor, coef: Array, family: Any, table: Table
) -> dict[str, Array]:
    return {"mean": families.mean_of(family, predictor.values(coef, table))}


def predict_terms(curves: Curves, rows: NewRows) -> Any:
    fit = curves.fit
    coding, constant = fit.design.coding, fit.layout.constant
    moved = curves.shifts @ fit.coef
    # Undo the numeric columns' shift, so that a term contributes coef times value.
    unshifted = coding.shift * fit.coef[: len(coding.shift)]
    whole = fit.coef + constant * (moved.sum() - unshifted.sum())
    coefs = {}
    for name, (start, end) in coding.terms.items():
        coefs[name] = constant * unshifted[start:end].sum()
        coefs[name][start:end] += whole[start:end]
    for curve, block, shift in zip(fit.layout.curves, fit.blocks, moved, strict=True):
        coef = coefs.setdefault(
            fit.layout.smooths[curve.term].label, np.zeros(len(whole))
        )
        coef[block.columns] = fit.coef[block.columns] - shift
    return rows.apply(
        fit.design.formula, partial(_terms, rows.predictor(curves), coefs)
    )


def _terms(
    predictor: Predictor, coefs: dict[str, Array], table: Table
) -> dict[str, Array]:
    return dict(
        zip(coefs, predictor.contributions(list(coefs.values()), table), strict=True)
    )


def get_prediction(
    curves: Curves, rows: NewRows, which: str, bias_correct: bool
) -> "PredictionResults":
    inference, fit = curves.inference, curves.fit
    fits = [inference.plain] + [inference.corrected] * bool(bias_correct and fit.blocks)
    task = partial(_errors, rows.predictor(curves), fits)
    return PredictionResults(
        rows.apply(fit.design.formula, task),
        _Intervals(
            _link_family(curves, which),
            fit.scale if fit.family is None else None,
            inference.df,
        ),
    )


def _errors(
    predictor: Predictor, fits: list[Moments], table: Table
) -> dict[str, Array]:
    value, se, *rest = predictor.with_errors(fits, table)
    centre, centre_se = rest[:2] if len(fits) == 2 else (value, se)
    columns = {
        "value": value,
        "se": se,
        "centre": centre,
        "centre_se": centre_se,
        "wobble": rest[-1],
    }
    if "weights" in table.extras:
        columns["weights"] = np.full(len(value), np.nan)
        columns["weights"][slice(None) if table.kept is None else table.kept] = (
            table.extras["weights"]
        )
    return columns


@dataclass(frozen=True)
class _Intervals:
    """`family` maps to the response's scale; `scale` is None without additive noise."""

    family: Any
    scale: float | None
    df: DegreesOfFreedom

    def noise(self, errors: pd.DataFrame) -> Any:
        if self.scale is None:
            raise ValueError(
                "Intervals for a new observation need the Gaussian family."
            )
        return self.scale / np.asarray(errors.get("weights", 1.0))

    def frame(self, alpha: float, errors: pd.DataFrame) -> pd.DataFrame:
        value, se, centre, centre_se, wobble = (
            errors[name].to_numpy() for name in errors.columns[:5]
        )
        margin = critical_values(self.df(wobble), alpha) * centre_se
        mean, lower, upper = value, centre - margin, centre + margin
        if self.family is not None:
            mean, lower, upper = (
                families.mean_of(self.family, v) for v in (mean, lower, upper)
            )
            se, lower, upper = (
                se / np.abs(self.family.link.deriv(mean)),
                np.minimum(lower, upper),
                np.maximum(lower, upper),
            )
        columns = {
            "mean": mean,
            "mean_se": se,
            "mean_ci_lower": lower,
            "mean_ci_upper": upper,
        }
        if self.family is None:
            # As Series, pandas shares these two columns instead of copying them.
            columns.update(mean=errors["value"], mean_se=errors["se"])
        if self.scale is not None:
            margin = critical_values(self.df(np.zeros(1)), alpha) * np.sqrt(
                centre_se**2 + self.noise(errors)
            )
            columns.update(obs_ci_lower=centre - margin, obs_ci_upper=centre + margin)
        return pd.DataFrame(columns, errors.index, copy=False)


class PredictionResults:
    """Predictions with standard errors and intervals, from ``get_prediction``.

    Intervals are centred on the bias-corrected prediction, as the components' bands
    are, so they need not be symmetric about `predicted_mean`.
    """

    def __init__(self, errors: Any, intervals: _Intervals) -> None:
        self._errors, self._intervals = errors, intervals

    def summary_frame(self, alpha: float = 0.05) -> Any:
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

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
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
    def predicted_mean(self) -> Array:
        """The predictions."""
        return np.asarray(self.summary_frame()["mean"])

    @cached_property
    def se_mean(self) -> Array:
        """Standard errors of the predictions."""
        return np.asarray(self.summary_frame()["mean_se"])

    @property
    def se_obs(self) -> Array:
        """Standard errors for a new observation."""
        return np.sqrt(self.se_mean**2 + self._intervals.noise(self._errors))

    @property
    def row_labels(self) -> Any:
        """The index of the predicted rows."""
        return self._errors.index
