"""Which smoother each component gets: a kernel, a penalty, or a blend of the two.

A kernel hands over where the data do not give it what it assumes. It assumes enough
rows in each window, which the curve's floors judge node by node. And it assumes that all
of the curve's functions are known equally well, which `_needs_prior` judges for the whole.
Nor can a kernel shrink a line, so under selection it keeps only what is surely a curve.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import optimize

from ssbf_stats._rows.sums import Sums
from ssbf_stats._smoothing.averaging import Candidate
from ssbf_stats._smoothing.bandwidths import LARGEST, Search
from ssbf_stats._smoothing.imitation import centred_gram, is_uneven, kept_shares
from ssbf_stats._smoothing.inclusion import CURVES, NOTHING, probabilities
from ssbf_stats._smoothing.noise import Noise
from ssbf_stats._smoothing.options import SmoothingOptions
from ssbf_stats._smoothing.reference import Reference, reference_fit
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.curve.kernel_smoother import KernelSmoother, kernel_edf
from ssbf_stats._terms.curve.term import SampledCurve
from ssbf_stats._terms.penalised_smoother import PenalisedSmoother, Penalty
from ssbf_stats._terms.protocol import Smoother
from ssbf_stats._typing import FloatArray

# Of the rows, what given bandwidths may spend if the residuals must give the scale.
_MAX_SPENT = 0.8
# The probability from which a component counts as a curve for sure.
_SURELY = 0.99
# The bandwidths, as shares of the support, between which a given edf is sought.
_NARROWEST, _WIDEST = 1e-4, 100.0
# The reference fit meets a cap to within this share, as its sizes lie on a grid.
_AT_CAP = 0.98


class Selection:
    """The choice of smoothers for one set of sums.

    They are `reweighted` if their weights were estimated from the response, as variances
    and autocorrelations are.
    """

    def __init__(
        self,
        sums: Sums,
        components: Sequence[Component],
        options: SmoothingOptions,
        noise: Noise,
        reweighted: bool,
    ) -> None:
        self._sums, self._options, self._noise = sums, options, noise
        self._components, self._reweighted = components, reweighted
        self._penalised: dict[int, PenalisedSmoother] = {}

    @cached_property
    def reference(self) -> Reference:
        """The reference fit, which given bandwidths on independent rows never ask for."""
        return reference_fit(self._sums, self._components, self._noise)

    @cached_property
    def variance(self) -> float | None:
        """The σ² that the smoothing allows for; None if that is the residuals' own."""
        automatic = self._options.is_automatic
        return self.reference.variance if automatic else self._noise.variance

    @cached_property
    def _candidates(self) -> dict[int, Candidate]:
        return {
            k: Candidate(
                self._sums, self.reference, component, k, self._noise.has_outliers
            )
            for k, component in enumerate(self._components)
            if component.selectable
        }

    @cached_property
    def _chances(self) -> dict[int, FloatArray]:
        """By position, the probabilities (5,) of each component that may vanish."""
        kinds = [candidate.kinds for candidate in self._candidates.values()]
        found = list(probabilities(kinds)) if kinds else []
        return dict(zip(self._candidates, found, strict=True))

    @property
    def inclusion(self) -> FloatArray | None:
        """Each component's probability of mattering; NaN if it cannot vanish, None if none can."""
        found = np.full(len(self._components), np.nan)
        for position, chances in self._chances.items():
            found[position] = np.clip(1 - chances[NOTHING], 0.0, 1.0)
        return found if self._chances else None

    @property
    def capped(self) -> list[int]:
        """The automatic kernels whose reference was held at its ``max_df``.

        Their bandwidths aim at that reference, and may fall short of the cap.
        """
        return [
            k
            for k, component in enumerate(self._components)
            if self._options.estimator.method != "spline"
            and isinstance(self._options.requests[k], str)
            and self.reference.edf[k] > _AT_CAP * component.df_limits[1]
        ]

    def spending(self, position: int, edf: float) -> Smoother:
        """Return the smoother that spends `edf` degrees of freedom, other terms aside."""
        component, estimator = self._components[position], self._options.estimator
        gram = self._sums.block(component.columns)
        curved = max(edf - component.lines.shape[1], 0.0)
        penalised = self._smoother(
            position, Penalty.with_edf(component.modes(gram), curved), curved
        )
        if not isinstance(component, SampledCurve) or estimator.method == "spline":
            return penalised
        curve = self._with_floors(position, component)

        def excess(log_bandwidth: float) -> float:
            spent = kernel_edf(curve, gram, np.exp(log_bandwidth), estimator.kernel)
            return spent - curve.null_space.shape[1] - curved

        ends = np.log([_NARROWEST, _WIDEST])
        if not excess(ends[0]) > 0 > excess(ends[1]):
            everywhere = np.ones(curve.size)
            return KernelSmoother(
                curve, estimator, penalised.bandwidth, everywhere, penalised
            )
        bandwidth = float(np.exp(optimize.brentq(excess, *ends, xtol=1e-8)))
        share = self._share(position, curve, bandwidth)
        return KernelSmoother(
            curve, estimator, bandwidth, share, penalised if share.any() else None
        )

    def smoothers(self) -> list[Smoother]:
        """Return one for each component."""
        options = self._options
        curves = {
            k: self._with_floors(k, component)
            for k, component in enumerate(self._components)
            if isinstance(component, SampledCurve)
            and options.estimator.method != "spline"
        }
        requests = {k: options.requests[k] for k in curves}
        if any(isinstance(request, str) for request in requests.values()):
            search = Search(
                self._sums, self.reference, curves, options.estimator, self._operator
            )
            bandwidths = search.choose(requests)
        else:
            bandwidths = {k: float(request) for k, request in requests.items()}
        return [
            self._kernel(k, curves[k], bandwidths[k])
            if k in curves
            else self._penalty(k)
            for k in range(len(self._components))
        ]

    def _with_floors(self, position: int, curve: SampledCurve) -> SampledCurve:
        floors = curve.floors
        if not isinstance(self._options.requests[position], str):
            floors = floors.for_given_bandwidth()
        if self._noise.of_counts and self.variance and curve.has_response_units:
            information = self._sums.block(curve.columns).sum(1) / self.variance
            floors = floors.with_information(information)
        return replace(curve, floors=floors)

    def _kernel(
        self, position: int, curve: SampledCurve, bandwidth: float
    ) -> KernelSmoother:
        if (
            position in self._chances
            and self._chances[position][CURVES].sum() < _SURELY
        ):
            share: FloatArray = np.ones(curve.size)
        else:
            share = self._share(position, curve, bandwidth)
        penalised = self._penalty(position) if share.any() else None
        return KernelSmoother(
            curve, self._options.estimator, bandwidth, share, penalised
        )

    def _share(
        self, position: int, curve: SampledCurve, bandwidth: float
    ) -> FloatArray:
        """Return the penalised smoother's weight at each node, (M,)."""
        share = curve.floors.handover(np.array([bandwidth]))[:, 0]
        # The rule reads the response, so a fit that would be linear in it is left alone.
        automatic = isinstance(self._options.requests[position], str)
        if (automatic or self._reweighted) and self._needs_prior(position):
            share[:] = 1.0
        return share

    def _needs_prior(self, position: int) -> bool:
        """Judge the line and the modes that the reference fit uses.

        Other terms can imitate some of them, as a trend does a season or a random slope a
        line, and serial errors hide the smooth ones. A kernel then amplifies its bias and
        its noise in those functions, where a prior holds them.
        """
        reference, curve = self.reference, self._components[position]
        columns, modes = (
            reference.reduction.columns[position],
            reference.penalised[position],
        )
        used = max(2, np.count_nonzero(reference.precision[modes] < 1))
        count = modes.start - columns.start + used
        adjusted = reference.evidence(columns).information[:count, :count]
        basis = reference.reduction.bases[position][:, :count]
        whole = centred_gram(curve, basis, self._sums.block(curve.columns))
        return is_uneven(kept_shares(adjusted, whole))

    def _operator(self, position: int) -> FloatArray:
        gram = self._sums.block(self._components[position].columns)
        return self._penalty(position).operators(gram).estimate

    def _penalty(self, position: int) -> PenalisedSmoother:
        if position not in self._penalised:
            request = self._options.requests[position]
            self._penalised[position] = (
                self._averaged(position)
                if isinstance(request, str)
                else self._matched(position, request)
            )
        return self._penalised[position]

    def _averaged(self, position: int) -> PenalisedSmoother:
        component = self._components[position]
        if component.selectable:
            found = self._candidates[position].selected(self._chances[position])
        else:
            found = Candidate(
                self._sums,
                self.reference,
                component,
                position,
                self._noise.has_outliers,
            ).averaged(self._noise.is_serial)
        at, reference = component.columns, self.reference
        errors = component.cell_errors(
            reference.coef[at],
            self._sums.block(at),
            reference.scale * (found.edf + component.null_space.shape[1]),
        )
        return replace(self._smoother(position, *found), cell_errors=errors)

    def _smoother(
        self, position: int, penalty: Penalty, edf: float
    ) -> PenalisedSmoother:
        """Give a `penalty`, with this `edf` beyond the line, its equivalent bandwidth."""
        component, bandwidth = self._components[position], np.nan
        if isinstance(component, SampledCurve):
            # A local linear smoother has about K(0) / h degrees of freedom beyond a line.
            height = self._options.estimator.kernel.height
            bandwidth = 1 / (edf / height + 1 / LARGEST)
        return PenalisedSmoother(component, penalty, bandwidth, edf)

    def _matched(self, position: int, bandwidth: float) -> PenalisedSmoother:
        """Smooth as much as a kernel of this bandwidth, so that the fit stays linear in y."""
        curve = self._components[position]
        assert isinstance(curve, SampledCurve)
        gram = self._sums.block(curve.columns)
        edf = kernel_edf(curve, gram, bandwidth, self._options.estimator.kernel)
        if self._noise.variance is None:
            left = self._sums.nobs - self._sums.absorbed - self._components[0].start
            rows = min(left / len(self._components), curve.counts.sum())
            edf = min(edf, _MAX_SPENT * rows)
        edf -= curve.null_space.shape[1]
        penalty = Penalty.with_edf(curve.modes(gram), edf)
        return PenalisedSmoother(curve, penalty, bandwidth, edf)
