"""A model on its grids, and the steps from which every loss builds its minimisation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ssbf_stats._dependence.gathering import sum_dependent_rows
from ssbf_stats._dependence.groups.effects import GroupEffects
from ssbf_stats._dependence.model import CLUSTERS, Dependence, Parameters
from ssbf_stats._dependence.reml import Estimated, Reml
from ssbf_stats._dependence.whitening import Whitened
from ssbf_stats._engine.constraints import solve_with_shapes
from ssbf_stats._engine.df_limits import within_limits
from ssbf_stats._engine.options import Options
from ssbf_stats._engine.system import System
from ssbf_stats._input.reading.sources import Source
from ssbf_stats._rows.layout import Layout
from ssbf_stats._rows.passes import Occupancy, Pass, WorkingFunction
from ssbf_stats._rows.sums import Sums
from ssbf_stats._smoothing.handover import Selection
from ssbf_stats._smoothing.noise import Noise
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.protocol import Smoother
from ssbf_stats._typing import FloatArray

if TYPE_CHECKING:
    from ssbf_stats._engine.row_evaluation import RowEvaluator


@dataclass(frozen=True)
class Choice:
    """The smoothers, and the sums at the dependence that was estimated with them.

    Attributes
    ----------
    noise : float or None
        The σ² that the smoothing allowed for, if not the residuals' own.
    inverse_df : (components,)
        One over the degrees of freedom that the error in the dependence leaves.
    design_effects : (components,)
        How many rows are worth one independent row, by a working dependence.
    inclusion : (components,) or None
        Under selection, each component's probability of mattering.
    """

    whitened: Whitened
    smoothers: Sequence[Smoother]
    noise: float | None
    inverse_df: FloatArray
    design_effects: FloatArray
    inclusion: FloatArray | None = None


@dataclass(frozen=True)
class Problem:
    """The rows and the terms of one fit.

    Attributes
    ----------
    dependences : list
        The model's own, and then any working one, which only guides the smoothing.
    scale : float or None
        σ², if the loss fixes it.
    would_refine : callable
        Whether a fit with some smoothers only leads to finer grids, and need not be finished.
    coarser : RowEvaluator or None
        The fit on the grids before these, if there was one that converged.
    """

    layout: Layout
    source: Source
    dependences: Sequence[Dependence]
    components: list[Component]
    occupancy: Occupancy
    options: Options
    scale: float | None
    would_refine: Callable[[Sequence[Smoother]], bool]
    coarser: "RowEvaluator | None" = None

    @property
    def dependence(self) -> Dependence:
        return self.dependences[0]

    def sum_rows(self, working: WorkingFunction) -> Pass:
        """Make a pass that gathers what the dependences need."""
        return sum_dependent_rows(self.layout, self.source, working, self.dependences)

    def with_sums(self, summed: Pass, sums: Sums) -> Pass:
        """Replace the sums of a pass, in a way that leaves those by group as they are."""
        gathered = [replace(rows, raw=sums) for rows in summed.gathered]
        return replace(summed, sums=sums, gathered=gathered)

    def reml(self, summed: Pass) -> Reml:
        """Set up the estimation of the model's own dependence."""
        # Correlations are those of Pearson residuals, whatever their variance.
        scale = self.scale if self.dependence.has_random else None
        return Reml(summed.gathered[0], self.components, scale)

    def choose(
        self,
        summed: Pass,
        noise: Noise,
        start: Parameters | None = None,
        held: bool = False,
    ) -> Choice:
        """Estimate the dependence from `start`, and choose the smoothing at this `noise`.

        If it is `held`, the dependence stays at `start`.
        """
        components, working = self.components, summed.gathered[1:]
        is_guided = components and working and working[0].dependence
        if is_guided or not held:
            estimated = self.reml(summed).estimate(start)
        if held:
            whitened = summed.gathered[0].at(start, components)
            gain = estimated.gain if is_guided else 0.0
            estimated = Estimated(whitened, np.zeros(len(components)), gain)
        if is_guided:
            guide = Reml(working[0], components, None).estimate()
            if guide.gain > estimated.gain:
                return self._choose_under(guide.whitened, estimated, noise)
        whitened, reweighted = estimated.whitened, self.dependence.is_weighted
        noise = replace(noise, is_serial=bool(self.dependence.order))
        selection = Selection(
            whitened.sums, components, self.options, noise, reweighted
        )
        choice = Choice(
            whitened,
            selection.smoothers(),
            selection.variance,
            estimated.inverse_df,
            np.ones(len(components)),
            selection.inclusion,
        )
        return self._within_limits(choice, selection.capped, selection.spending)

    def _within_limits(
        self,
        choice: Choice,
        capped: list[int],
        spending: Callable[[int, float], Smoother],
    ) -> Choice:
        """Meet the ``df=`` and ``max_df=`` of the formula."""

        def edf_of(smoothers: Sequence[Smoother]) -> FloatArray:
            mapping = self.system(replace(choice, smoothers=smoothers)).map()
            traces = np.einsum("ij,ij->i", mapping, choice.whitened.sums.gram)
            return np.array([traces[c.columns].sum() for c in self.components])

        found = within_limits(
            self.components, choice.smoothers, capped, spending, edf_of
        )
        return replace(choice, smoothers=found)

    def _choose_under(self, guide: Whitened, model: Estimated, noise: Noise) -> Choice:
        """Smooth as the sums of the working dependence call for, but fit to the `model`'s."""
        noise = Noise(None, 1.0, True) if noise.of_counts else Noise()
        selection = Selection(guide.sums, self.components, self.options, noise, True)
        # A row's whole variance over σ², which includes its cluster's effect.
        whole, dependence = 1.0, guide.dependence
        for k, grouping in enumerate(dependence.groupings):
            if grouping.factor == CLUSTERS and guide.products is not None:
                weight = guide.products.groups.diagonal()[dependence.columns[k]].sum()
                whole += guide.parameters.root[k, k] ** 2 * weight / guide.sums.nobs
        # Without whitening, a curve's noise is at least that.
        factors = np.maximum(model.whitened.information / guide.information, whole)
        smoothers = [
            smoother.noisier(factor, selection.reference.scale)
            for smoother, factor in zip(selection.smoothers(), factors, strict=True)
        ]
        choice = Choice(
            model.whitened,
            smoothers,
            selection.variance,
            model.inverse_df,
            factors / whole,
            selection.inclusion,
        )
        return self._within_limits(
            choice,
            selection.capped,
            lambda k, edf: selection.spending(k, edf).noisier(
                factors[k], selection.reference.scale
            ),
        )

    def keep(
        self, choice: Choice, summed: Pass, parameters: Parameters | None = None
    ) -> Choice:
        """Apply the same smoothers to a later pass, and the same or these `parameters`."""
        parameters = parameters or choice.whitened.parameters
        whitened = summed.gathered[0].at(parameters, self.components)
        return replace(choice, whitened=whitened)

    def system(self, choice: Choice) -> System:
        """Set up the backfitting equations."""
        sums, pairs = (
            choice.whitened.sums,
            zip(choice.smoothers, self.components, strict=True),
        )
        operators = [smoother.operators(sums.block(c.columns)) for smoother, c in pairs]
        return System(sums, self.components, operators, self.layout.constant)

    def solve(self, choice: Choice) -> FloatArray:
        """Return the coefficients, followed by any group effects."""
        found = solve_with_shapes(
            self.system(choice), choice.whitened.sums, self.components
        )
        return np.append(found.coef, choice.whitened.effects(found.fed_back))

    def group_effects(
        self, choice: Choice, system: System, fed_back: FloatArray
    ) -> GroupEffects | None:
        """Return the effects that go with what the other terms `fed_back`, if there are any."""
        whitened = choice.whitened
        if whitened.products is None or not self.dependence.groupings:
            return None
        return GroupEffects(
            self.dependence.without_time,
            whitened.effects(fed_back),
            whitened.parameters.root,
            whitened.solver,
            sparse.csr_matrix(whitened.products.coupling),
            system.feedback_map(),
        )
