"""The penalised smoother: the posterior mean under a Gaussian prior on the nodes.

A component is N β + U a, with a flat prior on the null space N and a ~ N(0, σ² Π⁻¹).
With B = [N | U] and G the component's Gram block, the smoother is

    S = B (B'GB + diag(0, Π))⁻¹ B'.

As both operators of every component, it makes backfitting solve the joint penalised
least squares problem, whose map T is the posterior covariance over σ².
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special

from ssbf_stats._terms.component import Component, Modes
from ssbf_stats._terms.protocol import FittedSmoother, Operators, PenalisedPart
from ssbf_stats._typing import FloatArray

# A function this close to interpolating still leaves a regular system.
_LEAST_SHRINKAGE = 1e-4


@dataclass(frozen=True)
class Penalty:
    """A Gaussian prior, held as its `basis` U (M, K) and the diagonal (K,) of Π.

    `spread` gives the covariance (K, K) of a between the fits that were averaged, over σ².
    That is costly, and only the bands of an iteration's last fit ask for it.
    `noise` is σ², where that is not the fit's own scale. Under selection the lines are part
    of U, N is at most the constant, and `doubt` is as in `PenalisedPart`, over σ.
    """

    basis: FloatArray
    precision: FloatArray
    spread: Callable[[], FloatArray]
    noise: float | None = None
    doubt: FloatArray | None = None
    # The latest Gram block with its solution, which the steps of a fit ask for in turn.
    _latest: list[FloatArray] = field(
        default_factory=list, init=False, repr=False, compare=False
    )

    @classmethod
    def with_edf(cls, modes: Modes, edf: float) -> "Penalty":
        """The spline prior whose smoother spends `edf` degrees of freedom on `modes`."""
        count, logs = len(modes.variances), np.log(modes.variances)
        target = float(np.clip(edf, _LEAST_SHRINKAGE, count - _LEAST_SHRINKAGE))
        log_size = optimize.brentq(
            lambda size: special.expit(size + logs).sum() - target, -40, 40 - logs[-1]
        )
        kept = special.expit(log_size + logs)
        return cls(
            modes.basis * np.sqrt(kept), 1 - kept, lambda: np.zeros((count, count))
        )

    def _solve(
        self, component: Component, gram: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return B = [N | U] and the inverse of B'GB + diag(0, Π)."""
        if self._latest and np.array_equal(self._latest[0], gram):
            return self._latest[1], self._latest[2]
        flat = component.null_space
        flat = flat if self.doubt is None else flat[:, : int(component.centred)]
        basis = np.hstack([flat, self.basis])
        matrix = basis.T @ gram @ basis
        penalised = np.arange(flat.shape[1], len(matrix))
        matrix[penalised, penalised] += self.precision
        scales = np.outer(matrix.diagonal(), matrix.diagonal()) ** -0.5
        self._latest[:] = gram.copy(), basis, np.linalg.inv(matrix * scales) * scales
        return self._latest[1], self._latest[2]

    def operator(self, component: Component, gram: FloatArray) -> FloatArray:
        """Return the smoother S = B (B'GB + diag(0, Π))⁻¹ B', of shape (M, M)."""
        basis, inverse = self._solve(component, gram)
        return basis @ inverse @ basis.T

    def part(
        self, component: Component, gram: FloatArray, share: FloatArray, noise: float
    ) -> PenalisedPart:
        """What bands need where this smoother has the weight `share`; σ² is `noise`.

        The bias of S is -B (B'GB + Π)⁻¹ Π a, and Π a has the variance σ² Π.
        """
        basis, inverse = self._solve(component, gram)
        values, vectors = np.linalg.eigh(np.diag(self.precision) + self.spread())
        root = vectors * np.sqrt((self.noise or noise) * np.maximum(values, 0.0))
        error = basis @ inverse[:, len(inverse) - len(root) :] @ root
        bias = basis @ inverse @ (basis.T @ gram) - np.eye(len(gram))
        doubt = self.doubt
        if doubt is not None:
            doubt = component.centre(share[:, None] * doubt) * np.sqrt(
                self.noise or noise
            )
        return PenalisedPart(
            share,
            component.centre(share[:, None] * error),
            None if share.min() == 1 else component.centre(share[:, None] * bias),
            self.basis,
            self.precision,
            doubt,
        )


@dataclass(frozen=True)
class PenalisedSmoother:
    """A whole component smoothed by a `penalty`, which has `edf` degrees of freedom.

    `bandwidth` is that of a kernel that smooths about as much; NaN if none can. A fit has
    `cell_errors` (M,) if it is so precise that the straight pieces between nodes matter.
    """

    component: Component
    penalty: Penalty
    bandwidth: float
    edf: float
    cell_errors: FloatArray | None = None

    @property
    def unresolved_share(self) -> float:
        if self.cell_errors is not None and self.component.is_on_trial:
            return 1.0
        return self.component.unresolved_share(self.edf)

    def operators(self, gram: FloatArray) -> Operators:
        operator = self.penalty.operator(self.component, gram)
        return Operators(operator, operator)

    def noisier(self, factor: float, noise: float) -> "PenalisedSmoother":
        prior = self.penalty
        scaled = (
            factor * prior.precision,
            lambda: factor * prior.spread(),
            factor * noise,
        )
        doubt = None if prior.doubt is None else prior.doubt / np.sqrt(factor)
        return replace(self, penalty=Penalty(prior.basis, *scaled, doubt))

    def part(self, gram: FloatArray, share: FloatArray, noise: float) -> PenalisedPart:
        """Return the `Penalty.part`, with any `cell_errors` among its errors."""
        part = self.penalty.part(self.component, gram, share, noise)
        if self.cell_errors is None:
            return part
        # Between nodes, independent errors keep 2/3 of their variance along each covariate.
        errors = share * self.cell_errors * 1.5 ** (len(self.component.grids) / 2)
        return replace(
            part, error=np.hstack([part.error, self.component.centre(np.diag(errors))])
        )

    def fitted(self, gram: FloatArray, noise: float) -> FittedSmoother:
        component = self.component
        return FittedSmoother(
            self.bandwidth,
            None,
            self.penalty.operator(component, gram),
            component.anchors(self.bandwidth),
            self.part(gram, np.ones(component.size), noise),
        )
