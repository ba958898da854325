"""Linear functionals of the fit: their values, their bias and their covariance.

Every estimate is a matrix times Z'Wy, and so is its bias correction. The band
around a corrected estimate therefore has an exact covariance that includes the
noise of the correction (Calonico, Cattaneo and Farrell 2018).
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ssbf_stats._core.smoothers import pilot_operators
from ssbf_stats._core.solver import System
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._inference.covariance import Covariance
from ssbf_stats._typing import Array


@dataclass(frozen=True)
class Moments:
    """Values of some functionals and their covariance.

    A robust variance rests on the rows that get weight. `wobble` is one over their
    effective number (Satterthwaite), and zero for a model-based variance.
    """

    value: Array
    covariance: Array
    wobble: Array


@dataclass(frozen=True)
class DegreesOfFreedom:
    """Of a variance estimate: the `overall` ones, lowered by a functional's wobble."""

    overall: float

    def __call__(self, wobble: Array) -> Array:
        return np.maximum(1 / (wobble + 1 / self.overall), min(self.overall, 2.0))


@dataclass(frozen=True)
class Inference:
    fit: Fit
    covariance: Covariance

    @cached_property
    def pilot(self) -> System:
        """A fit of higher order, which stands in for the truth in estimating the bias."""
        fit = self.fit
        operators = partial(pilot_operators, kernel=fit.smoothing.kernel)
        return System(
            fit.sums.gram, fit.blocks, fit.bandwidths, operators, fit.layout.constant
        )

    @cached_property
    def pilot_coef(self) -> Array:
        return self.pilot.coefficients(self.fit.sums.cross)

    def sandwich(self, maps: Array) -> Array:
        """Covariance of ``maps @ Z'Wy``."""
        meat = self.covariance.meat
        if meat is None:
            return self.fit.scale * (maps @ self.fit.sums.gram @ maps.T)
        return maps @ meat @ maps.T

    def moments(self, functionals: Array | None, corrected: bool) -> Moments:
        """For the rows of `functionals` applied to the coefficients; None is all."""
        fit = self.fit
        maps = fit.map if functionals is None else functionals @ fit.map
        origin = fit.origin if functionals is None else functionals @ fit.origin
        if corrected and fit.blocks:
            maps = maps - self._bias_maps(functionals, maps)
        return Moments(
            maps @ fit.sums.cross + origin, self.sandwich(maps), self._wobble(maps)
        )

    def _bias_maps(self, functionals: Array | None, maps: Array) -> Array:
        """The error that the estimator would make if the pilot fit were the truth.

        To first order that is h²(C_K2 m''/2 + Delta), but it also holds where a window
        was widened, and for every method and kind of term.
        """
        fit = self.fit
        error = maps @ fit.sums.gram
        error -= np.eye(len(error)) if functionals is None else functionals
        return self.pilot.left_product(error)

    def _wobble(self, maps: Array) -> Array:
        """Satterthwaite's denominator, from the weight that each node's rows get."""
        wobble = np.zeros(len(maps))
        if self.covariance.meat is None:
            return wobble
        variance = np.zeros(len(maps))
        for block in self.fit.blocks:
            mass = self.fit.sums.gram[block.columns, block.columns].sum(1)
            own = maps[:, block.columns]
            shares = (own - (own @ mass / mass.sum())[:, None]) ** 2 * mass
            variance += shares.sum(1)
            wobble += shares**2 @ (1 / np.maximum(block.rows, 1.0))
        # HC3 errs on the large side where few rows count, which does half of the job.
        wobble /= 1 + (self.covariance.kind == "HC3")
        return wobble / np.maximum(variance, 1e-150) ** 2

    @cached_property
    def plain(self) -> Moments:
        return self.moments(None, corrected=False)

    @cached_property
    def corrected(self) -> Moments:
        return self.moments(None, corrected=True)

    @property
    def df(self) -> DegreesOfFreedom:
        covariance, smooth = self.covariance, bool(self.fit.blocks)
        robust = covariance.meat is not None and smooth
        return DegreesOfFreedom(covariance.df if covariance.use_t or robust else 1e12)
