"""The operators of kernel smooth backfitting for one curve.

Equation numbers are those of Mammen and Park (2006).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssbf_stats import _loops
from ssbf_stats._terms.curve.local_polynomial import (
    invert_moments,
    local_line,
    regressor,
)
from ssbf_stats._terms.curve.pilot import pilot_for
from ssbf_stats._terms.curve.term import SampledCurve
from ssbf_stats._terms.grids.grid import Grid
from ssbf_stats._terms.kernels import KERNELS, Kernel, with_linear_moments
from ssbf_stats._terms.penalised_smoother import PenalisedSmoother
from ssbf_stats._terms.protocol import FittedSmoother, Operators, Windows
from ssbf_stats._typing import FloatArray

METHODS = ("simple", "local_linear", "nadaraya_watson", "spline")
BOUNDARIES = ("conventional", "corrected")
# The mean relative widening of the windows at which L is given up.
_MAX_WIDENING = 0.02
# L is given up as the R² of a covariate's ranks on the others' crosses this range.
_OVERLAP_FADE = (0.88, 0.94)
# L is given up as its boundary correction's determinant over C_K falls from here to zero.
_SAFE_DETERMINANT = 0.15
# Kernel (2.8) is used where it does not multiply the variance by more.
_MAX_VARIANCE_RATIO = 2.0


@dataclass(frozen=True)
class Estimator:
    """The choices that all smooth terms share."""

    kernel_name: str = "biweight"
    method: str = "simple"
    boundary: str = "conventional"

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.kernel_name]


@dataclass(frozen=True)
class KernelSmoother:
    """One curve's smoother at a `bandwidth`, which is a share of the support.

    Where the data are too sparse for that bandwidth, both operators hand over, node by
    node: (1 - t) kernel + t `penalised`, with t = `share`. Both parts reproduce lines,
    so the blend does.
    """

    curve: SampledCurve
    estimator: Estimator
    bandwidth: float
    share: FloatArray
    penalised: PenalisedSmoother | None = None

    @cached_property
    def windows(self) -> FloatArray:
        """The kernel's half-width at each node, which keeps it regular where t is one."""
        return self.curve.windows(self.bandwidth)

    @property
    def unresolved_share(self) -> float:
        """The share of the rows for which the grid is too coarse."""
        counts, floors = self.curve.counts, self.curve.floors
        kernel = floors.cells > np.maximum(floors.occupied, self.bandwidth)
        penalised = self.penalised.unresolved_share if self.penalised else 0.0
        return float(
            counts @ (kernel + self.share * (penalised - kernel)) / counts.sum()
        )

    def operators(self, gram: FloatArray) -> Operators:
        """Return the blend of the kernel's and the penalised smoother's operators."""
        if self.penalised is None:
            return self._kernel_operators(gram)
        penalised = self.penalised.operators(gram)
        if self.share.min() == 1:
            return penalised
        kernel = self._kernel_operators(gram)
        return Operators(
            self._blend(kernel.estimate, penalised.estimate),
            self._blend(kernel.feedback, penalised.feedback),
        )

    def _blend(self, kernel: FloatArray, penalised: FloatArray) -> FloatArray:
        return kernel + self.share[:, None] * (penalised - kernel)

    def _kernel_operators(self, gram: FloatArray) -> Operators:
        """Return S and ΛS of (2.4), each (M, M). The kernel methods differ only here."""
        grid, method = self.curve.grid, self.estimator.method
        windows = self.windows[:, None]
        weights = self.estimator.kernel(grid.offsets / windows)
        if method != "simple":
            return _projection(grid, gram, weights / windows, method)
        estimate = local_line(weights, regressor(grid), gram).value
        if self.estimator.boundary == "corrected":
            estimate = _guarded_corrected(estimate, weights, grid, gram)
        sharpening, trust = self._sharpening
        feedback = trust * (sharpening @ estimate)
        if trust < 1:
            projection = _projection(grid, gram, weights / windows, "local_linear")
            feedback += (1 - trust) * projection.feedback
        return Operators(estimate, feedback)

    @cached_property
    def _sharpening(self) -> tuple[FloatArray, float]:
        """Λ (M, M) integrates against the boundary-corrected L; its weight is 0 to 1.

        L imitates the operator of local linear smooth backfitting, but unlike that one
        it can amplify, which makes the equations nearly singular for related covariates.
        So that operator takes over where the paper's theory does not reach: as windows
        are widened, as other covariates come to determine this one, and as a bandwidth
        nears two thirds of the support, where L's boundary correction divides by zero.
        """
        grid, kernel = self.curve.grid, self.estimator.kernel
        t, step = grid.offsets / self.bandwidth, grid.quadrature / self.bandwidth
        tilted = with_linear_moments(kernel.sharpening(t), t, step)
        determinant = -tilted.determinant.max() / kernel.second_moment
        excess = np.clip(self.curve.floors.quadrature / self.bandwidth - 1, 0, 1)
        trust = min(
            np.interp(determinant, (0, _SAFE_DETERMINANT), (0, 1)),
            np.interp(grid.quadrature @ excess, (0, _MAX_WIDENING), (1, 0)),
            np.interp(self.curve.overlap, _OVERLAP_FADE, (1, 0)),
        )
        return tilted.weights * step, float(trust)

    def noisier(self, factor: float, noise: float) -> "KernelSmoother":
        """The bandwidth stays; any penalised part is adjusted."""
        return replace(
            self, penalised=self.penalised and self.penalised.noisier(factor, noise)
        )

    def fitted(self, gram: FloatArray, noise: float) -> FittedSmoother:
        """Return the windows, the prior, and the pilot, which hands over as the fit does."""
        curve, part = self.curve, None
        pilot_windows, pilot = pilot_for(
            curve, self.bandwidth, gram, self.estimator.kernel
        )
        windows = Windows(
            self.windows,
            np.maximum(curve.floors.quadrature, self.bandwidth),
            pilot_windows,
        )
        if self.penalised is not None:
            pilot = self._blend(pilot, self.penalised.operators(gram).estimate)
            part = self.penalised.part(gram, self.share, noise)
        return FittedSmoother(
            self.bandwidth, windows, pilot, curve.anchors(self.bandwidth), part
        )


def kernel_edf(
    curve: SampledCurve, gram: FloatArray, bandwidth: float, kernel: Kernel
) -> float:
    """Return tr(S G) for the local linear smoother whose windows the data do not widen."""
    grid, windows = curve.grid, np.maximum(curve.floors.cells, bandwidth)
    weights = kernel(grid.offsets / windows[:, None])
    return float((local_line(weights, regressor(grid), gram).value * gram).sum())


def _projection(
    grid: Grid, gram: FloatArray, weights: FloatArray, method: str
) -> Operators:
    """The operators of (2.2) and (2.17), where each row's kernel integrates to one."""
    weights = weights / (grid.quadrature @ weights)
    spread = weights * grid.quadrature[:, None]
    if method == "nadaraya_watson":
        estimate = weights / (weights @ gram.sum(1))[:, None]
        return Operators(estimate, spread.T @ estimate)
    offsets = regressor(grid)
    line = local_line(weights, offsets, gram)
    return Operators(
        line.value, spread.T @ line.value + (spread * offsets).T @ line.slope
    )


def _guarded_corrected(
    estimate: FloatArray, weights: FloatArray, grid: Grid, gram: FloatArray
) -> FloatArray:
    """The fit with kernel (2.8), except near the zero of its second moment."""
    if grid.periodic:
        return estimate
    offsets = grid.offsets
    tilted = with_linear_moments(weights, offsets, grid.quadrature).weights
    # Away from the edges (2.8) is the conventional kernel.
    truncated = (weights[:, 0] > 0) | (weights[:, -1] > 0)
    corrected = local_line(tilted, offsets, gram).value
    variance, baseline = (((m @ gram) * m).sum(1) for m in (corrected, estimate))
    keeps_lines = np.abs((corrected * (offsets @ gram)).sum(1)) < 1e-10
    usable = truncated & keeps_lines & (variance <= _MAX_VARIANCE_RATIO * baseline)
    return np.where(usable[:, None], corrected, estimate)


class Scan(NamedTuple):
    """For B bandwidths, (M, B): the fit S p, and the diagonal of S G."""

    fits: FloatArray
    leverage: FloatArray


def scan_bandwidths(
    curve: SampledCurve,
    gram: FloatArray,
    partial: FloatArray,
    bandwidths: FloatArray,
    estimator: Estimator,
) -> Scan:
    """Smooth the `partial` sums (M,) at all `bandwidths` (B,), without forming any S."""
    grid = curve.grid
    distances, offsets = grid.offsets, regressor(grid)
    inverse_windows = 1 / np.maximum(curve.floors.line[:, None], bandwidths)
    features = np.empty((grid.size, grid.size, 8))
    for k, values in enumerate([gram.sum(1), offsets @ gram, partial, gram]):
        features[..., k], features[..., 4 + k] = values, values * offsets
    sums = _loops.active.kernel_sums(
        features, distances, inverse_windows, estimator.kernel
    )
    s00, s01, fit0, hat0, s10, s11, fit1, hat1 = sums.transpose(2, 0, 1)
    if estimator.method == "nadaraya_watson":
        return Scan(fit0 / s00, hat0 / s00)
    inverse = invert_moments(s00, s01, s10, s11)
    return Scan(
        inverse.i00 * fit0 + inverse.i01 * fit1, inverse.i00 * hat0 + inverse.i01 * hat1
    )
