"""The search for the variances, the scale and the family's own parameters.

Under a link, a larger variance calls for larger coefficients, so searching for either alone
would be slow. The coefficients therefore move along, in the m directions of a basis B: the
parametric columns, and each curve's line and present shape. A position is (x, θ, ω), for
the coefficients β + B x, the variances' θ, and the family's parameters ω.

The smoothers leave the curves a score that is not zero. It is subtracted, so that x moves
only in answer to θ and ω. The curves' share of the complexity is added, which integrates them out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ssbf_stats._dependence.coordinates import Coordinates
from ssbf_stats._dependence.optimiser import FLAT, STEP, settle
from ssbf_stats._losses.mixed.integration import OutsideRangeError
from ssbf_stats._losses.mixed.likelihood import MarginalLikelihood, State
from ssbf_stats._typing import FloatArray

_HALVINGS = 8
# No step changes a deviation or a scale by more than this on the log scale.
_LONGEST = 0.7
# For the slopes in θ and ω, which are on scales such as the logarithmic.
_NUDGE = 1e-3
# Each direction costs an integration, so with more the working information must do.
_MOST_DIRECTIONS = 60


class Found(NamedTuple):
    """The deviance at a `position`, its gradient, and the state with its modes."""

    position: FloatArray
    deviance: float
    gradient: FloatArray
    state: State


@dataclass(frozen=True)
class Search:
    """The deviance near a `state`.

    Attributes
    ----------
    basis : (P + L, m)
        B, scaled so that the working information on x is the identity.
    tilt : (m,)
        The score that the smoothers leave.
    complexity : function
        The curves' share, as a function of θ.
    """

    likelihood: MarginalLikelihood
    state: State
    coordinates: Coordinates
    basis: FloatArray
    tilt: FloatArray
    complexity: Callable[[FloatArray], float]
    most_steps: int = 60

    @cached_property
    def variances(self) -> slice:
        """Where θ lies in a position."""
        count = self.basis.shape[1]
        return slice(count, count + self.coordinates.dependence.unknowns)

    def start(self, theta: FloatArray) -> FloatArray:
        """Return the position of the `state`, with this θ."""
        loss = self.state.loss
        scale = [] if loss.fixed_scale else [np.log(self.state.scale)]
        return np.concatenate([0 * self.tilt, theta, loss.own_point, scale])

    def state_at(self, position: FloatArray, near: State) -> State:
        """Return it with the modes of a state `near` by."""
        x, theta, own = np.split(position, [self.variances.start, self.variances.stop])
        loss, point = self.state.loss, self.state.point + self.basis @ x
        is_random = np.append(
            np.zeros(len(point) - len(self.likelihood.is_fixed), bool),
            ~self.likelihood.is_fixed,
        )
        return State(
            loss.at_point(own[: loss.parameter_count]),
            np.where(is_random, near.point, point),
            self.coordinates.parameters(theta).root,
            loss.fixed_scale or float(np.exp(own[-1])),
            near.nodes,
        )

    def evaluate(self, position: FloatArray, near: State) -> Found:
        likelihood, at = self.likelihood, self.variances
        state = self.state_at(position, near)
        integral = likelihood.at(state)
        state = state._replace(point=likelihood.with_modes(state.point, integral))

        def added(theta: FloatArray) -> float:
            return self.complexity(theta) + self.coordinates.prior(theta)

        def nearby(k: int, nudge: float) -> float:
            moved = position + nudge * (np.arange(len(position)) == k)
            other = self.state_at(moved, state)
            if k >= at.stop:
                return -2 * likelihood.log_likelihood(other, likelihood.at(other))
            return integral.local(likelihood.among_random(other.root)) + added(
                moved[at]
            )

        slopes = [
            (nearby(k, _NUDGE) - nearby(k, -_NUDGE)) / (2 * _NUDGE)
            for k in range(at.start, len(position))
        ]
        for k, value in enumerate(state.loss.own_point, at.stop - at.start):
            # A parameter that presses against its bound has nowhere to go.
            further = state.loss.at_point(
                state.loss.own_point - np.sign(slopes[k]) * _NUDGE
            )
            slopes[k] *= further.own_point[k - at.stop + at.start] != value
        gradient = likelihood.gradient(state, integral) @ self.basis + 2 * self.tilt
        deviance = integral.deviance
        if at.stop < len(position):
            deviance = -2 * likelihood.log_likelihood(state, integral)
        deviance += 2 * float(self.tilt @ position[: at.start]) + added(position[at])
        return Found(position, deviance, np.append(gradient, slopes), state)

    def hessian(self, found: Found, exact: bool) -> FloatArray:
        """Return it by differences of the gradient; unless `exact`, only roughly."""
        size, count = len(found.position), self.variances.start
        first = 0 if exact and count <= _MOST_DIRECTIONS else count
        hessian = 2 * np.eye(size)
        for k in range(first, size):
            step = STEP / 2 * (np.arange(size) == k)
            up = self.evaluate(found.position + step, found.state).gradient
            if exact and k >= count:
                down = self.evaluate(found.position - step, found.state).gradient
                hessian[:, k] = (up - down) / STEP
            else:
                hessian[:, k] = (up - found.gradient) / (STEP / 2)
        hessian[count:, :count] = hessian[:count, count:].T
        return (hessian + hessian.T) / 2

    def inverse(self, hessian: FloatArray) -> FloatArray:
        """Invert it, taking the likelihood of θ and ω to be neither flat nor convex."""
        count = self.variances.start
        values, vectors = np.linalg.eigh(hessian[:count, :count])
        within = vectors / np.maximum(values, 0.01) @ vectors.T
        follows = np.vstack(
            [-within @ hessian[:count, count:], np.eye(len(hessian) - count)]
        )
        values, vectors = np.linalg.eigh(hessian[count:] @ follows)
        root = follows @ vectors / np.sqrt(np.maximum(np.abs(values), FLAT))
        return linalg.block_diag(within, np.zeros((len(values),) * 2)) + root @ root.T

    def minimum(
        self, start: FloatArray, tolerance: float, smoothed: bool = False
    ) -> tuple[Found, float]:
        """Return it by the BFGS method, and the gain: its squared distance in errors."""
        first = self.evaluate(start, self.state)
        if smoothed:
            count = self.variances.start
            # That score holds only nearby: far off, subtracting it leaves no minimum.
            tilted = replace(self, tilt=-first.gradient[:count] / 2, most_steps=1)
            gradient = first.gradient * (np.arange(len(start)) >= count)
            return tilted._minimum(first._replace(gradient=gradient), tolerance)
        return self._minimum(first, tolerance)

    def _minimum(self, first: Found, tolerance: float) -> tuple[Found, float]:
        inverse = self.inverse(self.hessian(first, exact=False))
        found = settle(
            self._descend(first, inverse, tolerance),
            (self.variances.start + k for k in self.coordinates.variances),
            lambda position, near: self.evaluate(position, near.state),
            lambda away: self._descend(away, inverse, tolerance),
            tolerance,
        )
        return found, max(first.deviance - found.deviance, 0.0)

    def _descend(self, found: Found, inverse: FloatArray, tolerance: float) -> Found:
        for _ in range(self.most_steps):
            step = -inverse @ found.gradient
            if (gain := -float(found.gradient @ step)) < tolerance:
                break
            step /= max(np.abs(step[self.variances.start :]).max() / _LONGEST, 1.0)
            if (trial := self._along(found, step, inverse, gain)) is None:
                break
            step, change = (
                trial.position - found.position,
                trial.gradient - found.gradient,
            )
            if (bend := step @ change) > 0:
                left = np.eye(len(step)) - np.outer(step, change) / bend
                inverse = left @ inverse @ left.T + np.outer(step, step) / bend
            found = trial
            self.coordinates.check_inside(found.position[self.variances])
        return found

    def _along(
        self, found: Found, step: FloatArray, inverse: FloatArray, gain: float
    ) -> Found | None:
        """Halve the `step` until it is one to a better position."""
        for halvings in range(_HALVINGS):
            try:
                trial = self.evaluate(found.position + step / 2**halvings, found.state)
            except OutsideRangeError:
                continue
            # The last gains are below the quadrature's error, and the gradient must tell.
            flatter = trial.gradient @ inverse @ trial.gradient < gain < 0.01
            if trial.deviance < found.deviance or flatter:
                return trial
        return None
