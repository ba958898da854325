"""Minimising a deviance over a few parameters, with derivatives by differences."""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import combinations
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import optimize

from ssbf_stats._typing import FloatArray

# For differences. Parameters are on scales such as the logarithmic, where this is small.
STEP = 0.02
# Zero is a stationary point of a variance, from which no search could start.
OFF_ZERO = 5 * STEP
# Below this curvature of a deviance, a parameter has a standard error of over two.
FLAT = 0.5


def minimise(
    deviance: Callable[[FloatArray], float],
    start: FloatArray,
    bounds: FloatArray,
    tolerance: float,
) -> FloatArray:
    """Find a minimum within the `bounds` (k, 2), to about `tolerance` standard errors.

    Each parameter is first scaled by its curvature, so that the first step of L-BFGS-B is
    nearly Newton's, and at most two units long.
    """
    start, steps = np.clip(start, *bounds.T), STEP * np.eye(len(start))

    @cache
    def derivatives(point: tuple[float, ...]) -> tuple[float, FloatArray, FloatArray]:
        value = deviance(np.array(point))
        up, down = (
            np.array([deviance(point + s) for s in side]) for side in (steps, -steps)
        )
        return value, (up - down) / (2 * STEP), (up + down - 2 * value) / STEP**2

    first, slope, curvature = derivatives(tuple(start))
    unit = np.maximum(np.maximum(np.abs(curvature), np.abs(slope) / 2), STEP) ** -0.5

    def scaled(moved: FloatArray) -> tuple[float, FloatArray]:
        value, gradient, _ = derivatives(tuple(start + unit * moved))
        return value - first, gradient * unit

    found = optimize.minimize(
        scaled,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=(bounds - start[:, None]) / unit[:, None],
        options={"gtol": tolerance, "ftol": 1e-3 * tolerance**2, "maxls": 6},
    )
    return np.asarray(start + unit * found.x)


class Point(NamedTuple):
    """A `position` of a search, and the `deviance` there."""

    position: FloatArray
    deviance: float


class _Reached(Protocol):
    """A `Point`, or a record that holds more."""

    @property
    def position(self) -> FloatArray: ...

    @property
    def deviance(self) -> float: ...


_Found = TypeVar("_Found", bound=_Reached)


def settle(
    found: _Found,
    variances: Iterable[int],
    evaluate: Callable[[FloatArray, _Found], _Found],
    search: Callable[[_Found], _Found],
    tolerance: float,
) -> _Found:
    """Settle each of the `variances` that a `search` has `found` to be near zero.

    The slope vanishes there, so a search can stop short of a minimum at zero, and also on a
    maximum. The first is moved to zero exactly, if the deviance rises by less than the
    `tolerance`, and from the second the search goes on. `evaluate` takes a position, and
    what was found near it.
    """
    for k in variances:
        if abs(value := found.position[k]) < 4 * OFF_ZERO:
            is_moved = np.arange(len(found.position)) == k
            zero, away = (
                evaluate(np.where(is_moved, tried, found.position), found)
                for tried in (0.0, value + np.copysign(OFF_ZERO, value))
            )
            found = zero if zero.deviance <= found.deviance + tolerance else found
            if away.deviance < found.deviance:
                found = search(away)
    return found


def hessian(
    function: Callable[[FloatArray], float], point: FloatArray, step: float
) -> tuple[FloatArray, FloatArray]:
    """Return the gradient and the Hessian by central differences, from k² + k + 1 values."""
    steps, value = step * np.eye(len(point)), function(point)
    up, down = (
        np.array([function(point + s) for s in side]) for side in (steps, -steps)
    )
    along = up + down - 2 * value
    found = np.diag(along)
    for a, b in combinations(range(len(point)), 2):
        both = steps[a] + steps[b]
        diagonal = function(point + both) + function(point - both) - 2 * value
        found[a, b] = found[b, a] = (diagonal - along[a] - along[b]) / 2
    return (up - down) / (2 * step), found / step**2


def covariance_root(curvature: FloatArray) -> FloatArray:
    """Return a factor C of the estimates' covariance C C', twice a deviance's inverse Hessian.

    A flat direction counts as having a standard error of two.
    """
    values, vectors = np.linalg.eigh(curvature)
    return np.asarray(vectors * np.sqrt(2 / np.maximum(values, FLAT)))
