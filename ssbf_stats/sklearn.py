"""A scikit-learn regressor. It needs the ``sklearn`` extra."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._input.checks import listing
from ssbf_stats._typing import Array
from ssbf_stats.exceptions import ExtrapolationWarning
from ssbf_stats.model import AdditiveSSBF

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "ssbf_stats.sklearn needs scikit-learn 1.6 or later: install it."
    ) from error

__all__ = ["SSBFRegressor"]

_MIN_DISTINCT = 5
_ROWS_PER_SMOOTH = 4


class SSBFRegressor(RegressorMixin, BaseEstimator):
    """Additive regression by smooth backfitting, for pipelines.

    Pipelines produce constant and collinear columns, such as a full set of dummies.
    Those that add nothing to the earlier ones are left out, and listed in `unused_`.

    Parameters
    ----------
    smooth : "auto" or list of int or str
        The columns that get a curve; the others are linear. "auto" takes those with
        at least five distinct values, if there are four rows per column.
    bw, kernel, method, grid_size
        As in `AdditiveSSBF.fit`.
    extrapolate : {"linear", "constant", "nan", "raise"}
        As in `AdditiveSSBFResults.predict`, but without a warning, since held-out
        folds nearly always reach beyond the training range.

    Attributes
    ----------
    results_ : AdditiveSSBFResults
        The fit, for its summary, bands and plots.
    unused_ : list of str
        The columns that were left out.
    n_features_in_, feature_names_in_
        As everywhere in scikit-learn.
    """

    def __init__(
        self,
        smooth: Any = "auto",
        bw: Any = "auto",
        kernel: str = "biweight",
        method: str = "simple",
        grid_size: int | None = None,
        extrapolate: str = "linear",
    ) -> None:
        self.smooth = smooth
        self.bw = bw
        self.kernel = kernel
        self.method = method
        self.grid_size = grid_size
        self.extrapolate = extrapolate

    def fit(self, X: Any, y: Any) -> "SSBFRegressor":
        """Fit the model to the numeric columns `X` and the response `y`."""
        X, y = validate_data(
            self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2
        )
        frame = self._frame(X)
        smooth, used = self._smooth_columns(frame), _independent_columns(frame)
        self.unused_ = [name for name in frame if name not in used]
        response = pd.Series(y, name="y" if "y" not in frame else "(response)")
        curves, lines = (
            [n for n in used if (n in smooth) == wanted] for wanted in (True, False)
        )
        model = AdditiveSSBF(response, frame[curves], frame[lines])
        self.results_ = model.fit(
            self.bw, self.kernel, method=self.method, grid_size=self.grid_size
        )
        return self

    def predict(self, X: Any) -> Array:
        """Predict the mean response for the rows of `X`."""
        check_is_fitted(self)
        frame = self._frame(validate_data(self, X, dtype=float, reset=False))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)
            return np.array(self.results_.predict(frame, extrapolate=self.extrapolate))

    def _frame(self, X: Array) -> pd.DataFrame:
        default = [f"x{k}" for k in range(X.shape[1])]
        return pd.DataFrame(X, columns=getattr(self, "feature_names_in_", default))

    def _smooth_columns(self, frame: pd.DataFrame) -> list[str]:
        names = list(frame)
        if isinstance(self.smooth, str) and self.smooth == "auto":
            enough = len(frame) >= _ROWS_PER_SMOOTH * (len(names) + 1)
            return [
                name
                for name in names
                if enough and frame[name].nunique() >= _MIN_DISTINCT
            ]
        known = {**dict(enumerate(names)), **dict(zip(names, names, strict=True))}
        if isinstance(self.smooth, str) or not known.keys() >= set(self.smooth):
            raise ValueError(
                f"smooth={self.smooth!r} must be 'auto' or a list of positions or "
                f"names from {listing(names)}."
            )
        return [known[column] for column in self.smooth]


def _independent_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that are no combination of a constant and the earlier ones."""
    varying = frame.loc[:, frame.nunique() > 1]
    remaining, kept = np.atleast_2d(varying.corr().to_numpy(copy=True)), []
    for k, name in enumerate(varying):
        if remaining[k, k] > 1e-9:
            kept.append(name)
            remaining -= np.outer(remaining[k], remaining[k]) / remaining[k, k]
    return kept
