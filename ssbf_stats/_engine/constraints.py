"""Backfitting with shape constraints.

Each constrained curve is its smoother's output plus the change δ that its projection
makes. The other terms see δ, so for a given δ the equations are the linear ones with
r - (Q - G) δ for r, where G is block-diagonal. Projection and solving alternate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssbf_stats._engine.solver import System
from ssbf_stats._engine.sums import Sums
from ssbf_stats._terms.component import Component
from ssbf_stats._terms.shapes import Projection
from ssbf_stats._typing import FloatArray

_MAX_SWEEPS = 200
# Of a sweep's change in δ, as a share of the residual sum of squares per row.
_TOLERANCE = 1e-10


class Constrained(NamedTuple):
    """The coefficients (P,), and what they feed back to any group effects."""

    coef: FloatArray
    fed_back: FloatArray


def solve_with_shapes(
    system: System,
    sums: Sums,
    components: Sequence[Component],
    origin: FloatArray | None = None,
) -> Constrained:
    """The constraints hold for the coefficients plus the `origin` of the sums."""
    shaped = [
        (c, Projection(c.shape, c.grids[0], sums.own(c.columns)))
        for c in components
        if c.shape
    ]
    cross, change = sums.cross.copy(), np.zeros(len(sums.cross))
    coef = system.coefficients(cross)
    for _ in range(_MAX_SWEEPS if shaped else 0):
        moved = 0.0
        for component, project in shaped:
            at, own = component.columns, sums.own(component.columns)
            smoothed = coef[at] + (0.0 if origin is None else origin[at])
            step = component.centre(project(smoothed) - smoothed) - change[at]
            if step.any():
                change[at] += step
                cross -= sums.gram[:, at] @ step
                cross[at] += own @ step
                coef, moved = system.coefficients(cross), moved + step @ own @ step
        if moved <= _TOLERANCE * sums.rss(coef + change) / sums.nobs:
            break
    fed_back, coef = system.fed_back(cross) + change, coef + change
    for component, project in shaped:
        # What the last sweep's other curves have moved, so that the shape is exact.
        base = 0.0 if origin is None else origin[component.columns]
        whole = coef[component.columns] + base
        coef[component.columns] += component.centre(project(whole) - whole)
    return Constrained(coef, fed_back)
