"""A fitted model: everything that estimates need, and no rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssbf_stats._engine.fitted import FittedRows
from ssbf_stats._engine.goodness import Goodness
from ssbf_stats._engine.layout import Layout
from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._engine.sums import Sums
from ssbf_stats._input.design import Design
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.kernel_smoother import Estimator
from ssbf_stats._terms.protocol import FittedSmoother
from ssbf_stats._typing import FloatArray


@dataclass(frozen=True)
class Fit:
    """The coefficients are `origin` + T r, with r = ``sums.cross``.

    Attributes
    ----------
    rules : list of str
        For each component, what chose its smoothing.
    map : (P, P)
        T.
    origin : (P,)
        What was taken out of the response before summing.
    column_means : (P,)
        The columns' means under the prior weights.
    """

    layout: Layout
    loss: Loss
    estimator: Estimator
    rules: list[str]
    components: list[Component]
    smoothers: list[FittedSmoother]
    sums: Sums
    map: FloatArray
    origin: FloatArray
    column_means: FloatArray
    goodness: Goodness
    iterations: int
    converged: bool

    @property
    def design(self) -> Design:
        return self.layout.design

    @cached_property
    def coef(self) -> FloatArray:
        return self.map @ self.sums.cross + self.origin

    @cached_property
    def _column_edf(self) -> FloatArray:
        return column_edf(self.map, self.sums.gram, bool(self.components))

    @property
    def edf(self) -> FloatArray:
        """Each component's share of the hat matrix's trace."""
        return np.array([self._column_edf[c.columns].sum() for c in self.components])

    @property
    def total_edf(self) -> float:
        return float(self._column_edf.sum())

    @property
    def df_resid(self) -> float:
        return self.sums.nobs - self.total_edf

    @property
    def scale(self) -> float:
        # A perfect fit has the scale of its rounding error, and so no spurious effects.
        pearson = max(self.goodness.pearson_chi2, self.sums.rounding)
        return self.loss.fixed_scale or pearson / self.df_resid

    def on_rows(self, leverage: bool = False) -> FittedRows:
        """What a pass needs to evaluate the fit, and if asked its `leverage`."""
        layout = self.layout
        hat = layout.to_raw((self.map + self.map.T) / 2) if leverage else None
        return FittedRows(layout, self.loss, layout.to_raw(self.coef), hat)


def column_edf(mapping: FloatArray, gram: FloatArray, smoothed: bool) -> FloatArray:
    """The diagonal of T Z'WZ, which is exactly one where nothing is `smoothed`."""
    return np.einsum("ij,ij->i", mapping, gram) if smoothed else np.ones(len(gram))
