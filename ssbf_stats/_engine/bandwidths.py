"""Bandwidth rules. They read the binned sums only, so their cost is free of n."""

from collections.abc import Sequence

import numpy as np

from ssbf_stats._engine.reference import Reference, reference_fit
from ssbf_stats._engine.sums import Sums
from ssbf_stats._terms.curve import SampledCurve
from ssbf_stats._terms.kernel_smoother import Estimator, KernelSmoother, scan_bandwidths
from ssbf_stats._terms.local_polynomial import local_curvature
from ssbf_stats._typing import FloatArray

RULES = ("auto", "aicc", "gcv", "pls", "plugin", "plugin++")
# Three times the support, so that a linear effect comes out linear.
LARGEST = 3.0
_CANDIDATES = 20
_SWEEPS = 3
_CURVATURE_PILOT = 2.2


def select_smoothers(
    sums: Sums,
    curves: Sequence[SampledCurve],
    requests: Sequence[float | str],
    estimator: Estimator,
    scale: float | None,
) -> list[KernelSmoother]:
    """Each curve's smoother, at the bandwidth that is given or that a rule picks."""
    chosen = _bandwidths(sums, curves, requests, estimator, scale)
    return [
        KernelSmoother(c, estimator, h) for c, h in zip(curves, chosen, strict=True)
    ]


def _bandwidths(
    sums: Sums,
    curves: Sequence[SampledCurve],
    requests: Sequence[float | str],
    estimator: Estimator,
    scale: float | None,
) -> list[float]:
    """Replace each rule's name in `requests` by the bandwidth that it picks."""
    if not any(isinstance(request, str) for request in requests):
        return [float(request) for request in requests]
    search = _Search(sums, curves, estimator, scale)
    chosen = []
    for term, request in enumerate(requests):
        if not isinstance(request, str):
            chosen.append(request)
        elif request.startswith("plugin"):
            chosen.append(search.plug_in(term, centred=request == "plugin++"))
        else:
            chosen.append(search.nearest(term))
    if criteria := [r for r in requests if r in ("aicc", "gcv", "pls")]:
        for _ in range(_SWEEPS):
            for term in np.argsort(-search.reference.edf).tolist():
                rule = str(requests[term]) if requests[term] in criteria else None
                chosen[term] = search.descend(term, rule, chosen)
    return chosen


class _Search:
    """One term at a time, on the partial residuals of the current fit."""

    def __init__(
        self,
        sums: Sums,
        curves: Sequence[SampledCurve],
        estimator: Estimator,
        scale: float | None,
    ) -> None:
        self.sums, self.curves, self.estimator = sums, curves, estimator
        self.known_scale = scale
        self.reference: Reference = reference_fit(sums, curves, scale)
        self.coef = self.reference.coef.copy()
        self.edf = self.reference.edf.copy()

    def _partial(self, curve: SampledCurve) -> tuple[FloatArray, FloatArray]:
        at = curve.columns
        return self.sums.gram[at, at], self.sums.partial(at, self.coef)

    def _scan(
        self, curve: SampledCurve, bandwidths: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        own, partial = self._partial(curve)
        fits, leverage = scan_bandwidths(
            curve, own, partial, bandwidths, self.estimator
        )
        traces = leverage.sum(0)
        if curve.centred:
            mass = own.sum(1)
            fits += (partial.sum() - mass @ fits) / mass.sum()
        return fits, traces - curve.centred

    def nearest(self, term: int) -> float:
        """The bandwidth whose curve is closest to the reference curve.

        That minimises the expected squared error under the reference's posterior.
        """
        curve = self.curves[term]
        at, candidates = curve.columns, _candidates(curve)
        gaps = self._scan(curve, candidates)[0] - self.reference.coef[at, None]
        loss = (gaps * (self.sums.gram[at, at] @ gaps)).sum(0)
        return _minimiser(candidates, np.log(loss + 1e3 * self.sums.rounding))

    def plug_in(self, term: int, centred: bool) -> float:
        """Rule (3.1); `centred` removes the mean curvature, as norming (2.16) does."""
        curve, kernel = self.curves[term], self.estimator.kernel
        own, partial = self._partial(curve)
        windows = _CURVATURE_PILOT * np.maximum(
            curve.floors.parabola, self.nearest(term)
        )
        curvature = local_curvature(curve.grid, own, windows, kernel)
        mass = own.sum(1)

        def optimal(curvature: FloatArray) -> float:
            raw = mass @ (curvature @ partial) ** 2
            # The estimate's own variance counts as curvature. Removing all of it
            # could leave nothing, and turn a real curve into a line.
            noise = self.reference.scale * mass @ ((curvature @ own) * curvature).sum(1)
            roughness = max(raw - noise, raw / 2, 1e-300)
            variance = self.reference.scale * kernel.roughness
            return float((variance / (kernel.second_moment**2 * roughness)) ** 0.2)

        bandwidth = optimal(curvature)
        if centred:
            # For a parabola the formula is infinite, as it ignores the boundary.
            bandwidth = min(
                optimal(curvature - mass @ curvature / mass.sum()), 2 * bandwidth
            )
        return float(np.clip(bandwidth, _candidates(curve)[0], LARGEST))

    def descend(self, term: int, rule: str | None, chosen: list[float]) -> float:
        """Refit one term at its bandwidth, or at the best one under `rule`."""
        curve, bandwidth = self.curves[term], chosen[term]
        at = curve.columns
        if rule is not None:
            candidates = _candidates(curve)
            fits, edf = self._scan(curve, candidates)
            own, partial = self._partial(curve)
            curves = np.column_stack([fits, self.coef[at]])
            gain = 2 * partial @ curves - (curves * (own @ curves)).sum(0)
            rss = self.sums.rss(self.coef) + gain[-1] - gain[:-1]
            unpenalised = self.reference.total_edf - self.reference.edf.sum()
            total = unpenalised + self.edf.sum() - self.edf[term] + edf
            if rule == "pls":
                others = sum(1 / h for k, h in enumerate(chosen) if k != term)
                total = self.estimator.kernel.height * (others + 1 / candidates)
            rss = np.maximum(rss, 1e3 * self.sums.rounding)
            bandwidth = _minimiser(candidates, self._criterion(rule, rss, total))
        fits, edf = self._scan(curve, np.array([bandwidth]))
        self.coef[at], self.edf[term] = fits[:, 0], edf[0]
        return bandwidth

    def _criterion(self, rule: str, rss: FloatArray, edf: FloatArray) -> FloatArray:
        nobs = self.sums.nobs
        fit = np.log(rss) if self.known_scale is None else rss / self.known_scale / nobs
        if rule == "aicc":
            return fit + 2 * (edf + 1) / np.maximum(nobs - edf - 2, 1e-6)
        if rule == "gcv":
            return fit - 2 * np.log(np.maximum(1 - edf / nobs, 1e-6))
        return fit + np.log1p(2 * edf / nobs)


def _candidates(curve: SampledCurve) -> FloatArray:
    """Bandwidths from where nearly all windows are at their floor, up to a line."""
    smallest = 0.9 * curve.floors.line[curve.occupied].min()
    count = max(_CANDIDATES, int(3 * np.log(LARGEST / smallest)))
    return LARGEST * min(smallest / LARGEST, 0.5) ** (
        np.arange(count)[::-1] / (count - 1)
    )


def _minimiser(candidates: FloatArray, loss: FloatArray) -> float:
    """The lowest point, refined by a parabola; ties go to the smoother fit."""
    best = int(np.flatnonzero(loss <= loss.min() + 1e-12)[-1])
    if best in (0, len(loss) - 1):
        return float(candidates[best])
    left, middle, right = loss[best - 1 : best + 2]
    shift = np.clip((left - right) / (2 * (left - 2 * middle + right)), -0.5, 0.5)
    return float(candidates[best] * (candidates[1] / candidates[0]) ** shift)
