"""The correlation of serial errors: a stationary AR(p) process plus independent noise.

The errors have variance one, of which the noise has the share ν, the nugget. Two rows
that are d steps apart then have the correlation (1 - ν) ρ(d). For AR(1), ρ(d) = ρ^d at
any real d; higher orders need whole steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ssbf_stats._typing import FloatArray


def all_coefficients(partials: FloatArray) -> FloatArray:
    """Return φ of each order from 0 to p, (p + 1, p), by Durbin and Levinson's recursion."""
    table = np.zeros((len(partials) + 1, len(partials)))
    phi: list[float] = []
    for order, partial in enumerate(partials.tolist(), 1):
        phi = [a - partial * b for a, b in zip(phi, phi[::-1], strict=True)] + [partial]
        table[order, :order] = phi
    return table


def coefficients(partials: FloatArray) -> FloatArray:
    """Return φ (p,) from the partial autocorrelations."""
    return all_coefficients(partials)[-1]


def partials_of(phi: FloatArray) -> FloatArray | None:
    """Undo `coefficients`; None if the process is not stationary."""
    partials: list[float] = []
    while len(phi):
        if not abs(last := phi[-1]) < 1:
            return None
        partials.insert(0, last)
        phi = (phi[:-1] + last * phi[-2::-1][: len(phi) - 1]) / (1 - last**2)
    return np.array(partials)


@dataclass(frozen=True)
class Correlation:
    """The parameters of the module's docstring.

    Attributes
    ----------
    partials : (p,)
        The partial autocorrelations of the AR process.
    nugget : float
        ν. At one, the errors are independent.
    rate : float or None
        For AR(1) on uneven times, -log ρ. Close rows can be correlated although ρ itself
        is too small for a float.
    """

    partials: FloatArray
    nugget: float = 0.0
    rate: float | None = None

    @classmethod
    def independent(cls, order: int) -> "Correlation":
        """Return that of independent errors, even at a repeated time."""
        return cls(np.zeros(order), 1.0 if order else 0.0)

    @property
    def order(self) -> int:
        return len(self.partials)

    @property
    def state_covariance(self) -> FloatArray:
        """The correlation matrix (p, p) of the process at p successive steps."""
        first, table = [1.0], all_coefficients(self.partials)
        for k in range(1, self.order):
            first.append(float(table[k, :k] @ first[::-1]))
        return np.asarray(linalg.toeplitz(first))

    def transitions(self, gaps: FloatArray) -> FloatArray:
        """Return the matrices (n, p, p) that carry the last p values over each of the `gaps`."""
        finite = np.isfinite(gaps)
        steps = np.where(finite, gaps, 0.0)
        if self.order == 1:
            rho = self.partials[0]
            decay = (
                np.abs(rho) ** steps
                if self.rate is None
                else np.exp(-self.rate * steps)
            )
            if rho < 0:
                decay *= 1 - 2 * (np.round(steps) % 2)
            return (finite * decay)[:, None, None]
        # Powers of the companion matrix, by repeated squaring.
        power = np.vstack(
            [coefficients(self.partials), np.eye(self.order - 1, self.order)]
        )
        found = np.eye(self.order) * finite[:, None, None]
        while steps.any():
            steps, odd = np.divmod(steps, 2)
            found[odd > 0] = found[odd > 0] @ power
            power = power @ power
        return found

    def at(self, lags: FloatArray) -> FloatArray:
        """Return the correlation of two different rows at each of these `lags`."""
        if self.order == 1:
            return (1 - self.nugget) * self.transitions(lags)[:, 0, 0]
        distinct, places = np.unique(lags, return_inverse=True)
        process = self.transitions(distinct)[:, 0] @ self.state_covariance[0]
        return np.asarray((1 - self.nugget) * process[places])
