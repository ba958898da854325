"""Linear functionals of the fit: their values, their bias and their covariance.

Every estimate is a matrix times r = Z'Wy, and so is its bias correction. The band
around a corrected estimate therefore has an exact covariance that includes the
noise of the correction (Calonico, Cattaneo and Farrell 2018).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssbf_stats._engine.fit import Fit
from ssbf_stats._engine.system import System
from ssbf_stats._inference.covariance.estimate import Covariance
from ssbf_stats._inference.functionals import norming_shifts
from ssbf_stats._inference.regression import ModeRegression
from ssbf_stats._linalg.bordered import product
from ssbf_stats._terms.protocol import Operators
from ssbf_stats._typing import FloatArray

# Degrees of freedom at which Student's t is the normal distribution.
NORMAL_DF = 1e12


@dataclass(frozen=True)
class Moments:
    """Values of k functionals (k,) and their covariance (k, k).

    A robust variance rests on the rows that get weight. `inverse_df` is one over their
    effective number (Satterthwaite), and zero for a model-based variance.
    """

    value: FloatArray
    covariance: FloatArray
    inverse_df: FloatArray


@dataclass(frozen=True)
class DegreesOfFreedom:
    """Gives a variance estimate 1 / (1 / `overall` + `inverse_df`) degrees of freedom."""

    overall: float

    def __call__(self, inverse_df: FloatArray) -> FloatArray:
        # Below two, t has no variance and its quantiles explode.
        return np.maximum(1 / (inverse_df + 1 / self.overall), min(self.overall, 2.0))


@dataclass(frozen=True)
class Inference:
    """A fit under one covariance and one norming.

    Bands are extended to hold their estimates, unless they were saved without that.
    `dispersion` is the same for the model of the dispersion, if there is one.
    """

    fit: Fit
    covariance: Covariance
    norm: str
    extends_bands: bool = True
    dispersion: "Inference | None" = None

    @cached_property
    def shifts(self) -> FloatArray:
        """What `norm` moves from each component to the intercept, (components, P)."""
        return norming_shifts(self.fit, self.norm)

    @cached_property
    def model_based(self) -> "Inference":
        """The same fit under the model's own covariance."""
        return replace(self, covariance=replace(self.covariance, meat=None))

    @cached_property
    def pilot(self) -> System:
        """A fit of higher order, which stands in for the truth in estimating the bias."""
        fit = self.fit
        operators = [
            Operators(smoother.pilot, smoother.pilot) for smoother in fit.smoothers
        ]
        return System(fit.sums, fit.components, operators, fit.layout.constant)

    @cached_property
    def pilot_coef(self) -> FloatArray:
        """The pilot's coefficients, less the fit's origin."""
        return self.pilot.coefficients(self.fit.sums.cross)

    @cached_property
    def regression(self) -> ModeRegression:
        """The regression on smooth modes, which the tests and concurvity share."""
        return ModeRegression(self.fit)

    def sandwich(self, maps: FloatArray) -> FloatArray:
        """The covariance of ``maps @ r``."""
        meat = self.covariance.meat
        if meat is None:
            return self.fit.scale * (product(maps, self.fit.score_covariance) @ maps.T)
        return product(maps, meat) @ maps.T

    @cached_property
    def has_kernel(self) -> bool:
        """Whether any bias is estimated, rather than allowed for by a prior."""
        return any(smoother.has_kernel for smoother in self.fit.smoothers)

    def moments(self, functionals: FloatArray | None, corrected: bool) -> Moments:
        """Return the moments of Fθ for `functionals` F (k, P), or of θ for None.

        The estimator's error is F T Z'Wε + F (T Q - I) θ. A kernel's part of the second
        term is estimated from the pilot if `corrected`. A penalty's part is random under
        its prior, and adds to the covariance.

        Functionals describe single terms, and under selection hold if those matter. All of
        θ is for predictions, in which most doubtful terms are indeed nothing.
        """
        fit = self.fit
        if functionals is None:
            return self._moments(None, fit.map, corrected)
        maps = _times(functionals, fit.map)
        found = self._moments(functionals, maps, corrected)
        doubts = [
            functionals[:, component.columns] @ smoother.penalised.doubt
            for component, smoother in zip(fit.components, fit.smoothers, strict=True)
            if smoother.penalised and smoother.penalised.doubt is not None
        ]
        if not doubts:
            return found
        factor = np.hstack(doubts)
        return replace(found, covariance=found.covariance + factor @ factor.T)

    def with_feedback(self, corrected: bool) -> Moments:
        """Return the joint moments (2P,) of θ and of its feedback to the group effects."""
        fit = self.fit
        assert fit.effects is not None
        both = np.vstack([np.eye(len(fit.coef))] * 2)
        return self._moments(
            both, np.vstack([fit.map, fit.effects.feedback]), corrected
        )

    def _moments(
        self, functionals: FloatArray | None, maps: FloatArray, corrected: bool
    ) -> Moments:
        fit = self.fit
        # A constraint biases a curve where it binds, so bands are around the free one.
        origin = fit.origin if corrected else fit.origin + fit.constrained
        origin = origin if functionals is None else functionals @ origin
        corrected &= self.has_kernel
        penalised = [
            (component.columns, smoother.penalised)
            for component, smoother in zip(fit.components, fit.smoothers, strict=True)
            if smoother.penalised is not None
        ]
        prior: FloatArray | float = 0.0
        # The parametric columns are reproduced: on those, F T Q is F itself.
        smooth = slice(fit.layout.starts[0], None)
        weighted = maps @ fit.sums.gram[:, smooth]
        if corrected or penalised:
            error = np.zeros(maps.shape)
            error[:, smooth] = weighted
            if functionals is None:
                error[smooth, smooth] -= np.eye(weighted.shape[1])
            else:
                error[:, smooth] -= functionals[:, smooth]
            factors = [np.empty((len(error), 0))]
            for at, part in penalised:
                # What an error in one component's own smoother does to the functionals.
                effect = maps[:, at] @ fit.sums.block(at) - error[:, at]
                factors.append(effect @ part.error)
                error[:, at] -= (
                    error[:, at] if part.bias is None else effect @ part.bias
                )
            factor = np.hstack(factors)
            prior = factor @ factor.T
        if corrected:
            # To first order this is h²(C_K2 m''/2 + Delta), for every kind of term.
            maps = maps - self.pilot.left_product(error)
            covariance = self.sandwich(maps)
        elif self.covariance.meat is None and fit.score_covariance is fit.sums.gram:
            covariance = self._own_sandwich(functionals, maps, weighted)
        else:
            covariance = self.sandwich(maps)
        covariance += prior
        return Moments(
            maps @ fit.sums.cross + origin, covariance, self._inverse_df(maps)
        )

    def _own_sandwich(
        self, functionals: FloatArray | None, maps: FloatArray, weighted: FloatArray
    ) -> FloatArray:
        """Return σ² F T Q T'F', given `maps` F T and the smooth terms' columns of F T Q."""
        count = self.fit.layout.starts[0]
        covariance = weighted @ maps[:, count:].T
        if functionals is None:
            covariance[:count] += maps[:, :count].T
        else:
            covariance += _times(functionals[:, :count], maps[:, :count].T)
        covariance *= self.fit.scale
        return covariance

    def _inverse_df(self, maps: FloatArray) -> FloatArray:
        """Σ v_k² / n_k over (Σ v_k)², where node k has n_k rows and adds the variance v_k.

        The error of an estimated dependence adds its own, by each component's share of v.
        """
        fit, robust = self.fit, self.covariance.meat is not None
        variance, squares, estimated = np.zeros((3, len(maps)))
        if not (robust or fit.inverse_df.any()):
            return squares
        for k, component in enumerate(fit.components):
            mass = fit.sums.block(component.columns).sum(1)
            block = maps[:, component.columns]
            shares = (block - (block @ mass / mass.sum())[:, None]) ** 2 * mass
            variance += shares.sum(1)
            estimated += shares.sum(1) * fit.inverse_df[k]
            if robust and self.covariance.lags is None:
                squares += shares**2 @ (
                    fit.design_effects[k] / np.maximum(component.counts, 1.0)
                )
        # HC3 errs on the large side where few rows count, which does half of the job.
        squares /= 1 + (self.covariance.kind == "HC3")
        variance = np.maximum(variance, 1e-150)
        return squares / variance**2 + (0.0 if robust else estimated / variance)

    @cached_property
    def plain(self) -> Moments:
        """The coefficients T r (P,), as they were fitted, and their covariance (P, P)."""
        return self.moments(None, corrected=False)

    @cached_property
    def corrected(self) -> Moments:
        """The coefficients less their estimated bias (P,), and their covariance (P, P)."""
        return self.moments(None, corrected=True)

    @property
    def df(self) -> DegreesOfFreedom:
        """The degrees of freedom of smooth terms, which use t under any robust covariance."""
        covariance = self.covariance
        robust = covariance.meat is not None and bool(self.fit.components)
        return DegreesOfFreedom(
            covariance.df if covariance.use_t or robust else NORMAL_DF
        )


def _times(functionals: FloatArray, matrix: FloatArray) -> FloatArray:
    """Multiply them. Functionals mostly pick one column each, and there may be thousands."""
    is_large = len(functionals) > 200
    if is_large and 100 * np.count_nonzero(functionals) < functionals.size:
        return np.asarray(sparse.csr_matrix(functionals) @ matrix)
    return functionals @ matrix
