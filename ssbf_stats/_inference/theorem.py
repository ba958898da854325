"""Plug-in estimates of the terms of Theorem 2.1 and Corollary 2.1."""

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from ssbf_stats._core.blocks import Block
from ssbf_stats._core.smoothers import Smoothing, local_curvature, pilot_windows
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._inference.linear import Inference
from ssbf_stats._input.formula import Formula
from ssbf_stats._typing import Array

_MAX_DEGREE = 6


def obstacle(formula: Formula, family: object, smoothing: Smoothing) -> str | None:
    """What puts a model outside the theorem, if anything does."""
    if smoothing.method != "simple":
        return f"method={smoothing.method!r}"
    if family is not None:
        return f"the {type(family).__name__} family"
    for term in formula.smooths:
        if term.by or term.periodic[0]:
            return f"the {'by' if term.by else 'periodic'} term {term.label}"
    return None


def require_theorem(formula: Formula, family: object, smoothing: Smoothing) -> None:
    if reason := obstacle(formula, family, smoothing):
        raise ValueError(
            f"Theorem 2.1 does not apply to a model with {reason}, so it has no Delta, "
            "bias terms or asymptotic variance. component() gives the finite-sample "
            "bias and standard error."
        )


def curvature(inference: Inference, curve: int) -> Array:
    """m'' at the nodes, in the covariate's units."""
    fit = inference.fit
    block = fit.blocks[curve]
    at, gram = block.columns, fit.sums.gram
    partial = fit.sums.partial(at, inference.pilot_coef)
    windows = pilot_windows(block, fit.bandwidths[curve])
    second = local_curvature(block.grid, gram[at, at], windows, fit.smoothing.kernel)
    return second @ partial / block.grid.span**2


def deltas(inference: Inference, curve: int) -> dict[str, float]:
    """Delta under each norming.

    With s = p'/p, the theorem's integrals are sample means: of m (s² + s') for the
    one with p'', and of m s² for the one with p'²/p.
    """
    fit = inference.fit
    block = fit.blocks[curve]
    level = inference.pilot_coef[block.columns] / block.grid.span**2
    score, score_slope = _log_density_slopes(block)
    half = fit.smoothing.kernel.second_moment / 2
    sample = -half * block.share @ curvature(inference, curve)
    density = sample - half * block.share @ (level * (score**2 + score_slope))
    return {
        "tilde": density + 2 * half * block.share @ (level * score**2),
        "+": density,
        "++": sample,
    }


def _log_density_slopes(block: Block) -> tuple[Array, Array]:
    """First two derivatives of log p, a polynomial whose degree BIC picks.

    Kernel estimates of p'' are far too noisy at the boundary, where Delta needs them.
    """
    t, rows = 2 * block.grid.nodes - 1, block.rows.sum()
    best, lowest, coef = np.zeros(1), np.inf, np.zeros(0)
    for degree in range(1, min(_MAX_DEGREE, block.distinct - 1) + 1):
        basis = legendre.legvander(t, degree)[:, 1:]
        coef, misfit = _fit_log_density(basis, block, np.append(coef, 0.0))
        if (bic := 2 * rows * misfit + degree * np.log(rows)) < lowest:
            best, lowest = np.append(0.0, coef), bic
    first, second = (legendre.legval(t, legendre.legder(best, m, 2)) for m in (1, 2))
    return first, second


def _fit_log_density(basis: Array, block: Block, coef: Array) -> tuple[Array, float]:
    log_step, target = np.log(block.grid.quadrature), block.share @ basis

    def misfit(trial: Array) -> float:
        return float(special.logsumexp(basis @ trial + log_step) - target @ trial)

    current = misfit(coef)
    for _ in range(30):
        mass = special.softmax(basis @ coef + log_step)
        centred = basis - mass @ basis
        gradient = target - mass @ basis
        step = np.linalg.solve(
            centred.T * mass @ centred + 1e-12 * np.eye(len(coef)), gradient
        )
        if gradient @ step < 1e-14:
            break
        while not (reached := misfit(coef + step)) <= current + 1e-14:
            step /= 2
        coef, current = coef + step, reached
    return coef, current


def boundary_constant(fit: Fit, curve: int, unit: Array) -> Array:
    """C_{K,j,2} at points of the support."""
    bandwidth = fit.bandwidths[curve]
    return fit.smoothing.kernel.boundary_constants(
        unit / bandwidth, (1 - unit) / bandwidth
    )[0]


def asymptotic_se(fit: Fit, curve: int, unit: Array) -> Array:
    """The standard deviation of the stochastic term of (2.13)."""
    block, kernel = fit.blocks[curve], fit.smoothing.kernel
    grid = block.grid
    windows = np.maximum(block.quadrature_floor, fit.bandwidths[curve])
    weights = kernel(grid.offsets / windows[:, None])
    density = weights @ block.mass / (weights @ grid.quadrature)
    window = np.interp(unit, grid.nodes, windows)
    _, roughness = kernel.boundary_constants(unit / window, (1 - unit) / window)
    return np.sqrt(
        fit.scale * roughness / (window * np.interp(unit, grid.nodes, density))
    )
