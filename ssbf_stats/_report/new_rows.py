"""Predictions for the rows that the user passes, in pandas' shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ssbf_stats._engine.fit import Fit
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._inference.moments import Inference
from ssbf_stats._inference.prediction import ErrorPredictor, Predictor, blank
from ssbf_stats._input import frames
from ssbf_stats._input.checks import check_choice
from ssbf_stats._input.formula import Formula
from ssbf_stats._input.reading import read_new
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table, read_table
from ssbf_stats._report.intervals import Intervals, PredictionResults
from ssbf_stats._terms.extrapolation import RULES
from ssbf_stats._typing import FloatArray, Tabular, UserInput

Task = Callable[[Table], dict[str, FloatArray]]


@dataclass(frozen=True)
class NewRows:
    """The rows to predict: those of `exog`, or if that is None the model's own."""

    exog: UserInput
    exog_linear: UserInput
    extras: dict[str, UserInput]
    extrapolate: str
    own: Callable[[], Source]

    def predictor(self, fit: Fit) -> Predictor:
        """What builds these rows' design matrix."""
        return Predictor.of(fit, check_choice("extrapolate", self.extrapolate, RULES))

    def apply(self, formula: Formula, task: Task) -> Tabular:
        """The columns that `task` gives, with the rows' index; lazy for a Dask frame."""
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
    table = read_table(formula, frame, "drop", predicting=True)
    return pd.DataFrame(task(table), frame.index, copy=False)


def _on_mean(which: str) -> bool:
    return check_choice("which", which, ("mean", "linear")) == "mean"


def predict(fit: Fit, rows: NewRows, which: str) -> Tabular:
    """The mean or the linear predictor."""
    loss = fit.loss if _on_mean(which) else None
    task = partial(_means, rows.predictor(fit), fit.coef, loss)
    return rows.apply(fit.design.formula, task)["mean"].rename(None)


def _means(
    predictor: Predictor, coef: FloatArray, loss: Loss | None, table: Table
) -> dict[str, FloatArray]:
    values = predictor.values(coef, table)
    return {"mean": loss.mean(values) if loss else values}


def term_coefficients(inference: Inference) -> dict[str, FloatArray]:
    """By the label of each term, coefficients (P,) that give its contribution alone."""
    fit = inference.fit
    coding, constant = fit.design.coding, fit.layout.constant
    moved = inference.shifts @ fit.coef
    # Undo the numeric columns' shift, so that a term contributes coef times value.
    unshifted = coding.shift * fit.coef[: len(coding.shift)]
    whole = fit.coef + constant * (moved.sum() - unshifted.sum())
    coefs = {}
    for name, (start, end) in coding.terms.items():
        coefs[name] = constant * unshifted[start:end].sum()
        coefs[name][start:end] += whole[start:end]
    for component, shift in zip(fit.components, moved, strict=True):
        label = fit.layout.smooths[component.name.term].label
        coef = coefs.setdefault(label, np.zeros(len(whole)))
        coef[component.columns] = fit.coef[component.columns] - shift
    return coefs


def predict_terms(inference: Inference, rows: NewRows) -> Tabular:
    """A column per term."""
    fit = inference.fit
    task = partial(rows.predictor(fit).contributions, term_coefficients(inference))
    return rows.apply(fit.design.formula, task)


def get_prediction(
    inference: Inference, rows: NewRows, which: str, bias_correct: bool
) -> PredictionResults:
    """Predictions with all that their intervals need."""
    fit = inference.fit
    intervals = Intervals(fit.loss, _on_mean(which), fit.scale, inference.df)
    task = partial(
        _errors, ErrorPredictor.of(inference, rows.predictor(fit), bias_correct)
    )
    return PredictionResults(rows.apply(fit.design.formula, task), intervals)


def _errors(predictor: ErrorPredictor, table: Table) -> dict[str, FloatArray]:
    found = predictor(table)
    columns = {
        "value": found.estimate.value,
        "se": found.estimate.se,
        "centre": found.centre.value,
        "centre_se": found.centre.se,
        "inverse_df": found.inverse_df,
    }
    if "weights" in table.extras:
        columns["weights"] = blank(table)
        kept = slice(None) if table.kept is None else table.kept
        columns["weights"][kept] = table.extras["weights"]
    return columns
