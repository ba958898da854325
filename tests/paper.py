"""Equations (2.4)-(2.12) of Mammen and Park (2006) on [0, 1], with no binning.

This shares no code with the package, and iterates where the package solves.
"""

import numpy as np

KERNELS = {
    "biweight": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
    "epanechnikov": lambda u: 3 / 4 * np.maximum(1 - u**2, 0),
    "triweight": lambda u: 35 / 32 * np.maximum(1 - u**2, 0) ** 3,
    "triangular": lambda u: np.maximum(1 - np.abs(u), 0),
}
GRID = np.linspace(0, 1, 801)
STEP = np.r_[0.5, np.ones(len(GRID) - 2), 0.5] / (len(GRID) - 1)


def boundary_corrected(kernel, fixed, others, h):
    """Formula (2.8), with moments integrated over the second argument."""
    t = (GRID - fixed[:, None]) / h
    mu0, mu1, mu2 = ((t**power * kernel(t) / h @ STEP)[:, None] for power in range(3))
    t = (others - fixed[:, None]) / h
    return (mu2 - t * mu1) / (mu0 * mu2 - mu1**2) * kernel(t) / h


def smooth_backfit(x, y, bandwidths, kernel="biweight"):
    """The components on GRID, with the conventional kernel of Section 3."""
    K, (n, d), root = KERNELS[kernel], x.shape, np.sqrt(2)

    def L(u):
        return 2 * root * K(u * root) - K(u / root) / root

    L_h = [boundary_corrected(L, x[:, k], GRID, bandwidths[k]) for k in range(d)]
    m_tilde, pi = [], {}
    for j in range(d):
        distance = x[:, j] - GRID[:, None]
        K_h = K(distance / bandwidths[j]) / bandwidths[j]
        p, p_star, p_star2 = ((K_h * distance**power).mean(1) for power in range(3))
        p_tilde = p - p_star**2 / p_star2
        marginal = (K_h @ y - p_star / p_star2 * ((K_h * distance) @ y)) / n / p_tilde
        m_tilde.append(marginal - (marginal * p_tilde) @ STEP / (p_tilde @ STEP))
        for k in set(range(d)) - {j}:
            p_jk, p_jk_star = K_h @ L_h[k] / n, (K_h * distance) @ L_h[k] / n
            p_jk_tilde = p_jk - p_jk_star * (p_star / p_star2)[:, None]
            pi[j, k] = p_jk_tilde / p_tilde[:, None] - STEP @ p_jk_tilde / (
                p_tilde @ STEP
            )
    m = [np.zeros(len(GRID)) for _ in range(d)]
    for _ in range(60):
        for j in range(d):
            m[j] = m_tilde[j] - sum(
                pi[j, k] @ (m[k] * STEP) for k in range(d) if k != j
            )
    return m


def centred_on_sample(curve, x):
    """Norming (2.16)."""
    return curve - np.interp(x, GRID, curve).mean()


def centred_on_density(curve, x, h, kernel="biweight"):
    """Norming (2.15), with the density from kernel (2.8)."""
    density = boundary_corrected(KERNELS[kernel], GRID, x, h).mean(1)
    return curve - (curve * density) @ STEP / (density @ STEP)
