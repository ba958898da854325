"""The sums of dependent rows, at given variance ratios and autocorrelations.

With V the covariance of the rows over σ², they are Z'V⁻¹Z, Z'V⁻¹y and y'V⁻¹y. The
parameters θ are log τ²/σ² for each random grouping, and then the inverse hyperbolic
tangents of the partial autocorrelations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssbf_stats._engine.dependence import Dependence, Products, Series
from ssbf_stats._engine.elimination import Elimination
from ssbf_stats._engine.sums import Sums
from ssbf_stats._terms.component import Component
from ssbf_stats._typing import FloatArray

# The modes on which a component's information is compared with that of independent rows.
_SMOOTHEST = 4


@dataclass(frozen=True)
class Eliminated:
    """[Z | y]'V⁻¹[Z | y] at θ = `parameters`, and the pieces that it was made from.

    `log_determinant` is log |V|, plus log |D'V⁻¹D| over any fixed effects.
    """

    parameters: FloatArray
    products: Products
    ridge: FloatArray
    elimination: Elimination | None
    gram: FloatArray
    log_determinant: float
    absorbed: int

    def effects(self, fed_back: FloatArray) -> FloatArray:
        """The group effects, given the coefficients of Z."""
        if self.elimination is None:
            return np.empty(0)
        return self.elimination.solve(
            self.products.coupling @ np.append(-fed_back, 1.0)
        )

    def rss(self, coef: FloatArray, effects: FloatArray) -> float:
        """The whitened residual sum of squares, with the random effects' penalty."""
        residual = self.products.quadratic(np.append(coef, -1.0), effects)
        return residual + float(self.ridge @ effects**2)


def eliminate(
    dependence: Dependence,
    rows: Products | Series,
    parameters: FloatArray,
    constant: FloatArray,
) -> Eliminated:
    """Whiten in time, then eliminate the groupings; Z @ `constant` is one."""
    random = dependence.random
    products = rows.whitened(np.tanh(parameters[len(random) :]))
    ridge = np.zeros(dependence.size)
    for position, log_ratio in zip(random, parameters, strict=False):
        ridge[dependence.columns[position]] = np.exp(-log_ratio)
    if not dependence.groupings:
        return Eliminated(
            parameters,
            products,
            ridge,
            None,
            products.gram,
            products.log_determinant,
            0,
        )
    fixed = [at for k, at in enumerate(dependence.columns) if k not in random]
    elimination = Elimination.of(products.own, ridge, fixed[1:])
    gram = products.gram - elimination.quadratic(products.coupling)
    if fixed:
        # The effects absorb the intercept. Giving it back makes them average zero.
        totals = products.gram[:, : len(constant)] @ constant
        gram += np.outer(totals, totals) / (totals[: len(constant)] @ constant)
    log_determinant = (
        products.log_determinant
        + elimination.log_determinant
        - np.log(ridge[ridge > 0]).sum()
    )
    absorbed = elimination.rank - np.count_nonzero(ridge) - bool(fixed)
    return Eliminated(
        parameters,
        products,
        ridge,
        elimination,
        gram,
        float(log_determinant),
        int(absorbed),
    )


@dataclass(frozen=True)
class Whitened:
    """The sums that a fit is made from. `eliminated` is None for independent rows.

    `information` is, for each component, that on its smoothest modes over what
    independent rows would give.
    """

    sums: Sums
    eliminated: Eliminated | None = None
    information: FloatArray | float = 1.0

    def effects(self, fed_back: FloatArray) -> FloatArray:
        """The group effects, if there are any."""
        return self.eliminated.effects(fed_back) if self.eliminated else np.empty(0)


def whiten(
    raw: Sums, eliminated: Eliminated, components: Sequence[Component]
) -> Whitened:
    """Replace the sums `raw` of independent rows."""
    gram, local, information = eliminated.gram, {}, []
    for component in components:
        at, own = component.columns, raw.own(component.columns)
        modes = component.modes(own).basis[:, :_SMOOTHEST]
        information.append(
            np.einsum("ik,ik->", modes, gram[at, at] @ modes) / modes.shape[1]
        )
        # Fixed effects alone leave the smoothers as they are beside a factor's dummies.
        local[at.start] = own * (
            max(information[-1], 1e-12) if len(eliminated.parameters) else 1.0
        )
    sums = replace(
        raw,
        gram=gram[:-1, :-1].copy(),
        cross=gram[:-1, -1].copy(),
        square=float(gram[-1, -1]),
        floor=raw.rounding,
        absorbed=eliminated.absorbed,
        local=local,
    )
    return Whitened(sums, eliminated, np.array(information))
