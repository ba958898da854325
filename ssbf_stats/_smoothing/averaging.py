"""One component's penalised smoother, averaged over prior shapes and sizes.

With the other terms integrated out, the data give the coefficients of a basis the
information L L' and the score L z. In those whitened coordinates every prior shrinks z
by a matrix. These matrices are averaged by their posterior weights, and the average is
again the smoother of a prior.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ssbf_stats._linalg.rank import symmetric_inverse
from ssbf_stats._rows.sums import Sums
from ssbf_stats._smoothing.evidence import (
    SIZE_STEP,
    Evidence,
    SizePosterior,
    weigh_sizes,
)
from ssbf_stats._smoothing.inclusion import (
    CURVES,
    Kinds,
    split_lines,
    weak_and_strong,
    weigh_kinds,
)
from ssbf_stats._smoothing.reference import Reference
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.penalised_smoother import Penalty
from ssbf_stats._typing import FloatArray

# Information below this share of a basis function's own is rounding error.
_LEAST_INFORMATION = 1e-7
# A function with less than this share is one that other terms imitate exactly. It keeps
# some prior precision, or terms that can all interpolate would make the fit singular.
_IMITATED = 1e-5
# A component is hardly uncertain by more than this many times the response's variance.
_WIDEST = 4.0
# The prior weight of the null space alone, in units of Jeffreys' measure.
_NULL_WEIGHT = 0.7


class Averaged(NamedTuple):
    """The averaged prior, and its edf beyond the null space."""

    penalty: Penalty
    edf: float


class _Average(NamedTuple):
    """The mean `smoother` matrix and the covariance `between` the fits over σ², each (K, K)."""

    smoother: FloatArray
    between: FloatArray
    sizes: SizePosterior


class Candidate:
    """The component at `position` under all its priors, the others being the reference's."""

    def __init__(
        self,
        sums: Sums,
        reference: Reference,
        component: Component,
        position: int,
        has_outliers: bool = False,
    ) -> None:
        self._likelihood, self._scale = reference.likelihood, reference.scale
        self._selectable = component.selectable
        gram = sums.block(component.columns)
        modes = component.fine_basis(reference.modes[position], reference.edf[position])
        lines, own = component.lines[:, :0], reference.penalised[position]
        if component.selectable:
            lines, own = component.lines, reference.reduction.columns[position]
        evidence = _evidence(sums, reference, component, own, np.hstack([lines, modes]))
        self._split = split = split_lines(evidence, lines.shape[1])
        values, vectors = np.linalg.eigh(split.curved.information)
        root = np.sqrt(np.maximum(values, _LEAST_INFORMATION))
        self._score = split.curved.score @ vectors / root
        self._basis = np.hstack(
            [
                lines @ split.whitening,
                (modes - lines @ split.overlap) @ (vectors / root),
            ]
        )
        priors = component.priors((modes @ (vectors * root)).T @ gram)
        self._shape_weights = priors.weights
        others = (
            reference.total_edf - reference.edf[position] + component.lines.shape[1]
        )
        self._room = np.inf if self._likelihood.variance else sums.nobs - others
        widest = _WIDEST * max(sums.square / reference.scale, sums.nobs)
        self._ridge = (_IMITATED / root**2) ** 2
        self._extent = 1 / root**2 / widest
        self._shapes = priors.covariances
        self._undamped = None if has_outliers else priors.undamped
        # There is one average, or under selection one for weak and one for strong curves.
        self._curved = self._averages(priors.covariances)

    def _widened(self) -> list[_Average]:
        """Return the averages, with bands that allow for any undamped shapes."""
        if self._undamped is None:
            return self._curved
        undamped = self._averages(self._undamped())
        return list(map(self._allowing_for, self._curved, undamped))

    def _averages(self, covariances: FloatArray, bent: bool = False) -> list[_Average]:
        """Average over the sizes of these shapes; if `bent`, weigh each by its edf too."""
        strength, axes = np.linalg.eigh(covariances)
        z, back = self._score @ axes, axes.transpose(0, 2, 1)
        prior = partial(
            _prior,
            self._shape_weights,
            self._room,
            self._extent @ axes**2,
            self._selectable,
        )
        found = weigh_sizes(
            self._likelihood,
            np.maximum(strength, 0.0),
            z**2,
            self._split.curved.rss,
            (lambda kept: prior(kept) * (kept.sum(2) + 1e-9)) if bent else prior,
        )
        fits = (found.kept * z[:, None]) @ back

        def average(sizes: SizePosterior) -> _Average:
            # With much evidence, most shapes and sizes have no weight within rounding.
            weights, counts = sizes.weights, sizes.weights > 1e-20
            used = counts.any(1)
            shrunk = axes[used] * (weights[:, None] @ sizes.kept)[used]
            smoother = (shrunk @ back[used]).sum(0)
            deviations = fits[counts] - smoother @ self._score
            deviations *= np.sqrt(weights[counts])[:, None]
            smoother = np.linalg.solve(
                np.eye(len(smoother)) + smoother * self._ridge, smoother
            )
            scale = self._likelihood.scale(float((weights * sizes.rss).sum()))
            return _Average(smoother, deviations.T @ deviations / scale, sizes)

        if not self._selectable:
            return [average(found)]
        return list(map(average, weak_and_strong(found, prior(found.kept))))

    def _allowing_for(self, damped: _Average, undamped: _Average) -> _Average:
        """Widen the band to the estimate's error under the undamped shapes.

        Damping keeps outliers from bending a thin tail, but the truth may bend there.
        """
        gap = (undamped.smoother - damped.smoother) @ self._score
        error = undamped.smoother + undamped.between + np.outer(gap, gap) / self._scale
        excess = _positive_root(error - damped.smoother - damped.between)
        return damped._replace(between=damped.between + excess @ excess.T)

    def averaged(self, is_serial: bool) -> Averaged:
        """Return the average prior of a component that cannot vanish.

        Under serial errors, data that look like a line say little. The band then also
        allows for a prior that expects a bend, without which it covers 91% of a slow wave.
        """

        def between() -> FloatArray:
            (curved,) = self._widened()
            if is_serial:
                (bent,) = self._averages(self._shapes, bent=True)
                curved = self._allowing_for(curved, bent)
            return curved.between

        return _as_prior(self._basis, self._curved[0].smoother, between)

    @cached_property
    def kinds(self) -> Kinds:
        """The evidence on what kind of function a selectable component is."""
        sizes = [each.sizes for each in self._curved]
        return weigh_kinds(self._likelihood, self._split, sizes)

    def selected(self, chances: FloatArray) -> Averaged:
        """Average over the kinds too, which have these probabilities (5,).

        The posterior's band would be narrow around zero wherever a real effect was missed.
        So a component's own band is at least the estimate's error given that it is a strong
        curve with a free line, which is how it is treated without selection.
        """
        kinds, z, count = self.kinds, self._split.score, len(self._split.score)
        score, curved = np.append(z, self._score), self._widened()
        smoothers, within = np.zeros((2, len(chances), len(score), len(score)))
        smoothers[:, :count, :count] = np.multiply.outer(kinds.kept, np.eye(count))
        within[:, :count, :count] = np.multiply.outer(
            kinds.kept_variance, np.outer(z, z) / self._scale
        )
        smoothers[CURVES, count:, count:] = [each.smoother for each in curved]
        within[CURVES, count:, count:] = [each.between for each in curved]
        smoother = np.tensordot(chances, smoothers, 1)
        gaps = (smoothers - smoother) @ score
        between = (
            np.tensordot(chances, within, 1) + gaps.T * chances @ gaps / self._scale
        )
        strong = curved[-1]
        gap = np.append(z, strong.smoother @ self._score) - smoother @ score
        error = linalg.block_diag(np.eye(count), strong.smoother + strong.between)
        doubt = _positive_root(
            error + np.outer(gap, gap) / self._scale - smoother - between
        )
        penalty = _as_prior(self._basis, smoother, lambda: between).penalty
        edf = float(np.trace(smoother[count:, count:]))
        return Averaged(replace(penalty, doubt=self._basis @ doubt), edf)


def _positive_root(matrix: FloatArray) -> FloatArray:
    """Return F such that FF' is a symmetric `matrix` without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def _prior(
    shape_weights: FloatArray,
    room: float,
    extent: FloatArray,
    selectable: bool,
    kept: FloatArray,
) -> FloatArray:
    """Return the prior weight of each shape and size: mostly Jeffreys', for what is `kept`.

    Where σ² is unknown, the prior fades before the fit takes all the degrees of freedom
    that there is `room` for. A direction's `extent` (shapes, K) is its variance over the
    rows, as a share of what is plausible. For a `selectable` component the null space is
    a kind of its own.
    """
    edf = kept.sum(2)
    information = (kept * kept).sum(2) - edf**2 / max(room, 1.0)
    # Jeffreys' measure grows with the edf, and real curves are mostly simple.
    prior = np.sqrt(np.maximum(information, 0.0) / (1 + edf)) * SIZE_STEP
    prior[edf > room - 1] = 0.0
    if not selectable:
        prior[:, 0] += _NULL_WEIGHT
    # A shape whose first mode other terms imitate needs a vast size to fit anything.
    prior /= 1 + (kept @ extent[:, :, None])[..., 0] ** 2
    return np.maximum(shape_weights[:, None] * prior, 1e-250)


def _as_prior(
    basis: FloatArray, smoother: FloatArray, between: Callable[[], FloatArray]
) -> Averaged:
    """Find the prior whose posterior mean has this `smoother` matrix in the `basis`."""
    share, directions = np.linalg.eigh(smoother)
    # What is shrunk a billionfold is no part of any fit.
    share, directions = (
        np.minimum(share[share > 1e-9], 1.0),
        directions[:, share > 1e-9],
    )
    inverse = directions / np.sqrt(share)
    penalty = Penalty(
        basis @ (directions * np.sqrt(share)),
        1 - share,
        lambda: inverse.T @ between() @ inverse,
    )
    return Averaged(penalty, float(share.sum()))


def _evidence(
    sums: Sums,
    reference: Reference,
    component: Component,
    modes: slice,
    basis: FloatArray,
) -> Evidence:
    """Integrate out every column of the reference fit but the component's own `modes`."""
    posterior = reference.posterior
    joint = sums.gram[:, component.columns] @ basis
    coupling = np.column_stack(
        [reference.reduction.project(joint), reference.reduced.cross]
    )
    coupling[modes] = 0.0
    # This gives the inverse without the block of the modes from the inverse with it.
    solved = posterior.solve(coupling)
    explained = coupling.T @ solved
    explained -= (
        solved[modes].T
        @ symmetric_inverse(posterior.inverse_block(modes))
        @ solved[modes]
    )
    return Evidence(
        basis.T @ joint[component.columns] - explained[:-1, :-1],
        basis.T @ sums.cross[component.columns] - explained[:-1, -1],
        sums.square - explained[-1, -1],
    )
