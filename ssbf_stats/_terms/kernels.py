"""Kernels on [-1, 1] and their constants."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssbf_stats._typing import FloatArray

# Exact up to degree 19; the square of a tilted triweight has degree 14.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(10)


class BoundaryConstants(NamedTuple):
    """Of kernel (2.8) at each point: C_{K,j,2}, and the integral of its square."""

    second_moment: FloatArray
    roughness: FloatArray


class TiltedKernel(NamedTuple):
    """Boundary-corrected weights (points, M), and μ0 μ2 - μ1² at each point."""

    weights: FloatArray
    determinant: FloatArray


@dataclass(frozen=True)
class Kernel:
    """The density ``height * (1 - |u|**inner)**outer`` on [-1, 1].

    `second_moment` is C_K = ∫ u² K, and `roughness` is ∫ K².
    """

    height: float
    inner: int
    outer: int
    second_moment: float
    roughness: float

    def __call__(self, u: FloatArray) -> FloatArray:
        base = u * u if self.inner == 2 else np.abs(u)
        np.subtract(1.0, base, out=base)
        np.maximum(base, 0.0, out=base)
        value = base * self.height
        for _ in range(self.outer - 1):
            value *= base
        return value

    def sharpening(self, u: FloatArray) -> FloatArray:
        """The paper's L = 2 K_{1/sqrt 2} - K_{sqrt 2}, with second moment -C_K."""
        root = np.sqrt(2.0)
        return 2 * root * self(u * root) - self(u / root) / root

    def boundary_constants(
        self, left: FloatArray, right: FloatArray
    ) -> BoundaryConstants:
        """At points `left` and `right` bandwidths away from the support's ends."""
        # Gauss-Legendre is exact on each side of zero, where K is a polynomial.
        reach = np.stack([-np.minimum(left, 1.0), np.minimum(right, 1.0)], axis=1)
        t = (reach[:, :, None] * (_GAUSS_POINTS + 1) / 2).reshape(len(left), -1)
        step = (np.abs(reach)[:, :, None] * _GAUSS_WEIGHTS / 2).reshape(t.shape)
        corrected = with_linear_moments(self(t), t, step).weights
        return BoundaryConstants(
            (corrected * t * t * step).sum(1), (corrected**2 * step).sum(1)
        )


def with_linear_moments(
    kernel: FloatArray, t: FloatArray, step: FloatArray
) -> TiltedKernel:
    """Tilt kernels (points, M) so that each integrates to one and has mean zero in `t`.

    K(t) (μ2 - t μ1) / (μ0 μ2 - μ1²), with μk = Σ t^k K(t) step: the boundary
    correction of both (2.8) and L, under the quadrature weights `step`.
    """
    weighted = kernel * step
    mu0 = weighted.sum(1, keepdims=True)
    weighted *= t
    mu1 = weighted.sum(1, keepdims=True)
    mu2 = (weighted * t).sum(1, keepdims=True)
    determinant = mu0 * mu2 - mu1 * mu1
    divisor = np.where(determinant == 0, 1.0, determinant)
    return TiltedKernel(kernel * ((mu2 - t * mu1) / divisor), determinant[:, 0])


KERNELS = {
    "biweight": Kernel(15 / 16, 2, 2, second_moment=1 / 7, roughness=5 / 7),
    "epanechnikov": Kernel(3 / 4, 2, 1, second_moment=1 / 5, roughness=3 / 5),
    "triweight": Kernel(35 / 32, 2, 3, second_moment=1 / 9, roughness=350 / 429),
    "triangular": Kernel(1.0, 1, 1, second_moment=1 / 6, roughness=2 / 3),
}
