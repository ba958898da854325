"""The sums of dependent rows at given parameters: Z'V⁻¹Z, Z'V⁻¹y and y'V⁻¹y."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ssbf_stats._dependence.groups.elimination import (
    Eliminated,
    effects_solver,
    eliminate,
)
from ssbf_stats._dependence.groups.pooling import Pools
from ssbf_stats._dependence.groups.products import Products
from ssbf_stats._dependence.model import Dependence, Parameters
from ssbf_stats._dependence.recent import Recent
from ssbf_stats._dependence.series import Series
from ssbf_stats._linalg.bordered import Bordered
from ssbf_stats._rows.sums import Sums
from ssbf_stats._terms.component import Component
from ssbf_stats._typing import FloatArray

# The modes on which a component's information is compared with that of independent rows.
_SMOOTHEST = 4


@dataclass(frozen=True)
class Whitened:
    """The sums that a fit is made from, with what is needed to recover the group effects.

    Attributes
    ----------
    information : (components,)
        That on each component's smoothest modes, over what independent rows would give.
    products, eliminated
        The sums after the whitening in time, and after eliminating the groupings too.
        They are None for independent rows.
    """

    sums: Sums
    dependence: Dependence
    parameters: Parameters
    information: FloatArray
    products: Products | None = None
    eliminated: Eliminated | None = None

    @cached_property
    def solver(self) -> Bordered:
        """For the equations of the group effects."""
        assert self.products is not None and self.eliminated is not None
        return effects_solver(
            self.dependence,
            self.products.groups,
            self.parameters.root,
            self.eliminated.schur_root,
        )

    def effects(self, fed_back: FloatArray) -> FloatArray:
        """Return the group effects, if any, given what the other terms `fed_back` (P,)."""
        if self.products is None or not self.dependence.groupings:
            return np.empty(0)
        return self.solver.solve(self.products.coupling @ np.append(-fed_back, 1.0))


@dataclass(frozen=True)
class DependentRows:
    """What one pass has gathered for one dependence, to be whitened at any parameters.

    `raw` has the sums as if the rows were independent, and Z @ `constant` is one.
    """

    dependence: Dependence
    raw: Sums
    constant: FloatArray
    gathered: Products | Series | None = None
    _latest: Recent[tuple[Products, Eliminated]] = field(
        default_factory=lambda: Recent(1)
    )

    @cached_property
    def cheapest(self) -> Products | Series | Pools:
        """The form of the rows in which the likelihood is evaluated many times."""
        assert self.gathered is not None
        if isinstance(self.gathered, Products) and self.dependence.unknowns:
            return Pools.of(self.gathered, self.dependence) or self.gathered
        return self.gathered

    def _eliminate(self, parameters: Parameters) -> tuple[Products, Eliminated]:
        """The latest answer is kept, since with fixed effects alone there is no other."""
        assert self.gathered is not None
        gathered = self.gathered

        def compute() -> tuple[Products, Eliminated]:
            products = gathered.whitened(parameters.correlation)
            pooled = self.cheapest if isinstance(self.cheapest, Pools) else products
            return products, eliminate(
                self.dependence, pooled, parameters.root, self.constant
            )

        return self._latest.get(parameters.key, compute)

    def at(self, parameters: Parameters, components: Sequence[Component]) -> Whitened:
        """Whiten the rows in time, and eliminate the groupings."""
        raw, information = self.raw, np.ones(len(components))
        if not self.dependence:
            return Whitened(raw, self.dependence, parameters, information)
        products, eliminated = self._eliminate(parameters)
        gram, local = eliminated.gram, {}
        for k, component in enumerate(components):
            at, block = component.columns, raw.block(component.columns)
            modes = component.modes(block).basis[:, :_SMOOTHEST]
            information[k] = (
                np.einsum("ik,ik->", modes, gram[at, at] @ modes) / modes.shape[1]
            )
            # Fixed effects alone leave the smoothers as they are beside a factor's dummies.
            factor = max(information[k], 1e-12) if self.dependence.is_weighted else 1.0
            local[at.start] = block * factor
        sums = replace(
            raw,
            gram=gram[:-1, :-1].copy(),
            cross=gram[:-1, -1].copy(),
            square=float(gram[-1, -1]),
            floor=raw.rounding,
            absorbed=eliminated.absorbed,
            local=local,
        )
        return Whitened(
            sums, self.dependence, parameters, information, products, eliminated
        )
