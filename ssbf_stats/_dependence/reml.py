"""Variances and autocorrelations, estimated together with the smoothness.

The criterion is the marginal likelihood of the reference fit, which for the variances is
the restricted likelihood. They are searched jointly with a common multiple of the curves'
prior precision Π, since a trend and autocorrelation imitate each other: an estimate from
the residuals of a fit that took the rows for independent is far too small.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from statsmodels.tools import numdiff

from ssbf_stats._dependence.coordinates import Coordinates
from ssbf_stats._dependence.groups.elimination import Eliminated, eliminate
from ssbf_stats._dependence.groups.pooling import Pools
from ssbf_stats._dependence.groups.products import Products
from ssbf_stats._dependence.model import Parameters
from ssbf_stats._dependence.optimiser import (
    STEP,
    Point,
    covariance_root,
    hessian,
    minimise,
    settle,
)
from ssbf_stats._dependence.recent import Recent
from ssbf_stats._dependence.series import Series
from ssbf_stats._dependence.whitening import DependentRows, Whitened
from ssbf_stats._linalg.reduction import Reduction
from ssbf_stats._smoothing.evidence import Likelihood
from ssbf_stats._smoothing.noise import Noise
from ssbf_stats._smoothing.reference import Reference, reference_fit
from ssbf_stats._terms.component import Component
from ssbf_stats._typing import FloatArray

# The reference fit and the parameters alternate until the deviance gains less than this.
_SETTLED, _MOST_ROUNDS = 0.05, 5
# The bound on the logarithm of the multiple of Π.
_LOG_RANGE = 20.0
# With this many levels or independent rows per degree of freedom, refitting the curves
# during the search would change a variance by under a per cent, and is too costly.
_LEVELS_PER_EDF = 150
# So many eliminations are kept, which covers a gradient in four parameters, and so many
# whitenings, which covers one in a correlation and a nugget.
_RECENT, _RECENT_IN_TIME = 10, 5


class Estimated(NamedTuple):
    """The sums at the estimated parameters.

    `inverse_df` has, for each component, one over Satterthwaite's degrees of freedom for
    the parameters' error. `gain` is twice the log likelihood ratio against independence.
    """

    whitened: Whitened
    inverse_df: FloatArray
    gain: float


class Evaluation(NamedTuple):
    """The criterion at some parameters.

    `factor` is the Cholesky factor of Z'V⁻¹Z + Π, and `alone` has each column's variance
    if it were the only one. The `complexity` is that of `evidence`.
    """

    deviance: float
    complexity: float
    df: float
    scale: float
    factor: FloatArray
    alone: FloatArray

    def covariance(self, count: int) -> FloatArray:
        """Return that of the first `count` coefficients."""
        columns = linalg.solve_triangular(
            self.factor, np.eye(len(self.factor), count), lower=True, check_finite=False
        )
        return self.scale * (columns.T @ columns)


class Criterion:
    """The deviance in a reduced basis, as a function of θ and then the log multiple of Π."""

    def __init__(
        self, reml: "Reml", reduction: Reduction, precision: FloatArray
    ) -> None:
        basis = linalg.block_diag(reduction.expand(np.eye(reduction.size)), 1.0)
        self.reduction, self._precision, self._reml = reduction, precision, reml
        self._rows = reml.rows.cheapest.reduced(basis)
        self._constant = reml.rows.constant[: reduction.parametric]
        self._recent = Recent[tuple[Eliminated, FloatArray]](_RECENT)
        self._in_time = Recent[Products | Pools](_RECENT_IN_TIME)

    def _eliminated(self, parameters: Parameters) -> tuple[Eliminated, FloatArray]:
        """Return the sums, and the columns' squares before the elimination."""
        whiten = partial(self._rows.whitened, parameters.correlation)
        products = self._in_time.get(parameters.key[1:], whiten)
        dependence, root = self._reml.rows.dependence, parameters.root
        found = eliminate(dependence, products, root, self._constant, for_effects=False)
        return found, products.gram.diagonal().copy()

    def evaluate(self, parameters: Parameters, multiple: float = 0.0) -> Evaluation:
        reml, raw = self._reml, self._reml.rows.raw
        found, squares = self._recent.get(
            parameters.key, partial(self._eliminated, parameters)
        )
        precision, gram = self._precision * np.exp(multiple), found.gram[:-1, :-1]
        jitter = 1e-13 * np.abs(squares[:-1])
        factor, failed = linalg.lapack.dpotrf(
            gram + np.diag(precision + jitter), lower=True
        )
        if failed:
            unknown = np.full(len(gram), np.nan)
            return Evaluation(1e100, 1e100, 1.0, np.nan, np.diag(unknown), unknown)
        scores = linalg.lapack.dtrtrs(factor, found.gram[:-1, -1], lower=True)[0]
        rss = found.gram[-1, -1] - scores @ scores
        df = max(raw.nobs - found.absorbed - np.count_nonzero(precision == 0), 1)
        complexity = found.log_determinant + 2 * np.log(factor.diagonal()).sum()
        complexity -= np.log(precision[precision > 0]).sum()
        likelihood = Likelihood(reml.variance, df, raw.resolution)
        deviance = float(likelihood.deviance(rss, complexity))
        information = gram.diagonal().copy()
        if reml.rows.dependence.has_fixed:
            # What the intercept was given back is no information on the other columns.
            totals = gram[:, : len(self._constant)] @ self._constant
            given = totals**2 / (totals[: len(self._constant)] @ self._constant)
            given[np.flatnonzero(self._constant)] = 0.0
            information -= given
        scale = likelihood.scale(rss)
        alone = scale / np.maximum(information, 1e-200)
        return Evaluation(deviance, complexity, df, scale, factor, alone)

    def of_curves(self, parameters: Parameters) -> float:
        """Return the part of the complexity that is due to the curves' bends."""
        is_free = np.arange(self.reduction.size) < self.reduction.parametric
        for component, at in zip(
            self._reml.components, self.reduction.columns, strict=True
        ):
            is_free[at.start : at.start + component.lines.shape[1]] = True
        factor = self.evaluate(parameters).factor
        free = np.linalg.slogdet(factor[is_free] @ factor[is_free].T)[1]
        return float(2 * np.log(factor.diagonal()).sum() - free)

    def __call__(self, point: FloatArray) -> float:
        coordinates, theta = self._reml.coordinates, point[:-1]
        found = self.evaluate(coordinates.parameters(theta), point[-1])
        return found.deviance + coordinates.prior(theta)

    def search(self, around: FloatArray, multiple: float = 0.0) -> FloatArray:
        """Find the minimum, from the two lowest hollows of a coarse grid near θ = `around`."""
        grid = np.array(self._reml.coordinates.grid(around))
        values = np.array([self(np.append(at, multiple)) for at in grid])
        near = np.abs(grid[:, None] - grid).max(2) < 1.01
        hollows = [
            k
            for k in np.argsort(values)
            if np.sum(values[near[k]] <= values[k] + 1e-6) == 1
        ]
        starts = dict.fromkeys([values.argmin(), *hollows])
        return min(
            (self.minimum(grid[k], multiple) for k in list(starts)[:2]), key=self
        )

    def minimum(self, start: FloatArray, multiple: float = 0.0) -> FloatArray:
        """Search from θ = `start` and this log `multiple`, if there is any Π to multiply."""
        coordinates = self._reml.coordinates
        # With curves, their smoothness is uncertain by far more than this.
        tolerance = _SETTLED if self.reduction.bases else 1e-4

        def search(point: FloatArray) -> FloatArray:
            if self._precision.any():
                bounds = np.vstack([coordinates.bounds, [-_LOG_RANGE, _LOG_RANGE]])
                return minimise(self, point, bounds, tolerance)
            found = minimise(
                lambda at: self(np.append(at, 0.0)),
                point[:-1],
                coordinates.bounds,
                tolerance,
            )
            return np.append(found, 0.0)

        def at(position: FloatArray) -> Point:
            return Point(position, self(position))

        first = at(search(np.append(start, multiple)))
        return settle(
            first,
            coordinates.variances,
            lambda position, _: at(position),
            lambda away: at(search(away.position)),
            1e-9 * (1 + abs(first.deviance)),
        ).position

    def inverse_df(
        self, best: FloatArray, root: FloatArray | None = None
    ) -> FloatArray:
        """Return half the variance of the log variance of each component's first function.

        `root` is a factor of the covariance of θ, which by default is this criterion's.
        """
        if not (columns := [at.start for at in self.reduction.columns]):
            return np.zeros(0)

        def log_variances(at: FloatArray) -> FloatArray:
            found = self.evaluate(self._reml.coordinates.parameters(at), best[-1])
            return np.log(found.alone[columns])

        slopes = numdiff.approx_fprime(
            best[:-1], log_variances, 2 * STEP, centered=True
        )
        if root is None:
            _, curvature = hessian(
                lambda at: self(np.append(at, best[-1])), best[:-1], STEP / 2
            )
            root = covariance_root(curvature)
        return np.nan_to_num(
            ((slopes.reshape(len(columns), -1) @ root) ** 2).sum(1) / 2
        )


@dataclass(frozen=True)
class Reml:
    """The estimation of one dependence from one pass. `variance` is σ², if it is known."""

    rows: DependentRows
    components: Sequence[Component]
    variance: float | None

    @cached_property
    def coordinates(self) -> Coordinates:
        dependence = self.rows.dependence
        if not dependence.has_random:
            return Coordinates(dependence, np.empty((0, 0)))
        assert self.rows.gathered is not None
        products = self.rows.gathered.whitened(dependence.independence.correlation)
        return Coordinates(dependence, products.groups.mean_level(dependence))

    def _at(self, point: FloatArray) -> Whitened:
        return self.rows.at(self.coordinates.parameters(point), self.components)

    def estimate(self, start: Parameters | None = None) -> Estimated:
        """Alternate between the reference fit and θ, from `start` or else from lines."""
        dependence, components = self.rows.dependence, self.components
        if not dependence.unknowns:
            return Estimated(self._at(np.empty(0)), np.zeros(len(components)), 0.0)
        even = self.coordinates.start(self.rows.raw.nobs)
        point = (
            self.lines().search(even)[:-1]
            if start is None
            else self.coordinates.point(start)
        )
        for done in range(_MOST_ROUNDS):
            used, whitened = point, self._at(point)
            criterion = self.criterion(whitened)
            found = [criterion.minimum(used)]
            if start is None and not done and components and dependence.serial.unknowns:
                # Strong curves pass for correlation near one, so try the other side too.
                found.append(criterion.search(even, -_LOG_RANGE / 3))
            best = min(found, key=criterion)
            point, gain = (
                best[:-1],
                criterion(np.append(used, best[-1])) - criterion(best),
            )
            # With many rows a gain is easily significant, and still changes nothing.
            if gain < _SETTLED or np.abs(point - used).max() < STEP / 2:
                break
        is_singular = self.coordinates.singular(point)
        if is_singular or np.abs(point - used).max() > STEP / 10 * bool(components):
            # Two sets of sums would be the peak of a clustered fit's memory.
            del whitened
            whitened = self._at(point)
        multiples = best[-1] - np.arange(0, 13, 3)
        independent = min(
            criterion.evaluate(dependence.independence, m).deviance for m in multiples
        )
        return Estimated(
            whitened, criterion.inverse_df(best), independent - criterion(best)
        )

    def lines(self) -> Criterion:
        """Return the criterion of the model in which all curves are lines."""
        components = self.components
        parametric = components[0].start if components else len(self.rows.constant)
        lines = Reduction(parametric, [component.free for component in components])
        return Criterion(self, lines, np.zeros(lines.size))

    def criterion(self, whitened: Whitened, shapes_only: bool = False) -> Criterion:
        """Return the criterion in the basis of the reference fit to these sums.

        If asked, or where refitting the curves is costly and changes next to nothing, the
        basis has that fit's shapes alone.
        """
        reference = reference_fit(whitened.sums, self.components, Noise(self.variance))
        reduction = reference.reduction
        if not (shapes_only or self._shapes_suffice(whitened, reference)):
            return Criterion(self, reduction, reference.precision)
        bases = []
        for component, basis, at in zip(
            self.components, reduction.bases, reduction.columns, strict=True
        ):
            curved = basis @ (reference.mean[at] * (reference.precision[at] > 0))
            bases.append(
                np.column_stack([component.free, curved / np.abs(curved).max()])
            )
        shapes = Reduction(reduction.parametric, bases)
        return Criterion(self, shapes, np.zeros(shapes.size))

    def _shapes_suffice(self, whitened: Whitened, reference: Reference) -> bool:
        """Tell whether there are very many levels, or a long series of very many rows' worth."""
        dependence, rows = self.rows.dependence, self.rows.gathered
        enough = _LEVELS_PER_EDF * (reference.edf.sum() + 1)
        fewest = min(dependence.sizes[dependence.is_random], default=0)
        largest = max(dependence.sizes, default=0)
        if isinstance(rows, Series) and rows.is_long and not dependence.has_random:
            # A trend under a slow process has little information, however many rows it has.
            worth = self.rows.raw.nobs * whitened.information.min(initial=1.0)
            if worth >= enough:
                return True
        is_cheap = fewest < largest and largest * reference.reduction.size < 5e6
        return bool(largest >= enough and not is_cheap)
