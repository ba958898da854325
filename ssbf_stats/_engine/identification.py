"""Which terms the data cannot tell apart.

Smoothers pass their null spaces unchanged, so the backfitting equations are singular
when those and the parametric columns are collinear. If only the lines of several terms
are, as those of age, period and cohort, the last curve among them does without its line.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssbf_stats._linalg.rank import independent_columns, is_surely_regular
from ssbf_stats._linalg.reduction import Reduction
from ssbf_stats._rows.layout import Layout
from ssbf_stats._rows.sums import Sums
from ssbf_stats._smoothing.imitation import with_overlaps
from ssbf_stats._terms.component import Component
from ssbf_stats._typing import FloatArray

# 1 - R² of a column on the earlier ones; sums of a million rows are good to 1e-13.
TOLERANCE = 1e-11
# The same after eliminating fixed effects, which costs digits.
ABSORBED = 1e-9


class Absorption(NamedTuple):
    """What is left once the fixed effects of these `labels` are eliminated.

    Those are the `sums`, and the share of each component's `information`.
    """

    sums: Sums
    information: FloatArray
    labels: list[str]


def identify(
    layout: Layout,
    sums: Sums,
    components: list[Component],
    absorption: Absorption | None = None,
) -> list[Component]:
    """Refuse collinear terms, and uncentre those whose constant no other term carries."""

    def fault(trial: list[Component]) -> str | None:
        found = _collinearity(layout, sums.gram, trial)
        return found or (
            absorption and _collinearity(layout, sums.gram, trial, absorption)
        )

    components = _without_shared_lines(layout, sums.gram, components, None)
    if absorption:
        components = _without_shared_lines(layout, sums.gram, components, absorption)
    if message := fault(components):
        raise ValueError(message)
    if absorption:
        for component, information in zip(
            components, absorption.information, strict=True
        ):
            if information < ABSORBED:
                raise ValueError(_absorbed(component.label, absorption))
    for position, component in enumerate(components):
        if component.may_carry_constant:
            trial = components.copy()
            trial[position] = replace(component, centred=False)
            components = components if fault(trial) else trial
    return with_overlaps(sums.gram, components)


def _without_shared_lines(
    layout: Layout,
    gram: FloatArray,
    components: list[Component],
    absorption: Absorption | None,
) -> list[Component]:
    """Leave out each line that two or more other terms have between them.

    A line that one other term has is a repetition, and so is one whose curve other terms
    hold as well. Those stay, to be refused.
    """
    components, coding = components.copy(), layout.design.coding
    terms = {k: term for term, span in coding.terms.items() for k in range(*span)}
    while True:
        lines = [c.lines for c in components]
        if not (related := _first_relation(layout, gram, lines, absorption)):
            return components
        owners = np.repeat(np.arange(len(lines)), [b.shape[1] for b in lines])
        smooth = [
            int(owners[k - layout.starts[0]]) for k in related if k >= layout.starts[0]
        ]
        parties = {terms.get(k) for k in related} - {
            None,
            layout.design.formula.intercept,
        }
        count = len(parties) + len({components[k].name.term for k in smooth})
        curves = [
            k
            for k in smooth
            if len(components[k].grids) == 1 and not components[k].shape
        ]
        if count + len(absorption.labels if absorption else ()) < 3 or not curves:
            return components
        curve = components[curves[-1]]
        lines[curves[-1]] = curve.modes(gram[curve.columns, curve.columns]).basis[:, :1]
        bend = layout.starts[0] + int(np.searchsorted(owners, curves[-1]))
        if bend in _first_relation(layout, gram, lines, absorption):
            return components
        components[curves[-1]] = replace(curve, has_line=False)


def _first_relation(
    layout: Layout,
    gram: FloatArray,
    bases: list[FloatArray],
    absorption: Absorption | None,
) -> list[int]:
    """Find the first column that is a combination of earlier ones; return those, then it.

    The columns are the parametric ones and the `bases`. The list is empty if there is none.
    """
    reduction = Reduction(layout.starts[0], bases)
    small = reduction.gram(gram)
    lengths = np.sqrt(np.maximum(small.diagonal(), 1e-300))
    if absorption:
        small = reduction.gram(absorption.sums.gram)
    small /= lengths
    small /= lengths[:, None]
    tolerance = ABSORBED if absorption else TOLERANCE
    if is_surely_regular(small, tolerance):
        return []
    kept = independent_columns(small, tolerance).kept
    if len(kept) == len(small):
        return []
    first = int(np.setdiff1d(np.arange(len(small)), kept)[0])
    combination = np.linalg.solve(small[:first, :first], small[:first, first])
    return [*np.flatnonzero(np.abs(combination) > 1e-4).tolist(), first]


def _absorbed(name: str, absorption: Absorption, others: str = "") -> str:
    together = f" together with {others}" * bool(others)
    return (
        f"{name} is absorbed by {' + '.join(absorption.labels)}{together}: it does not vary "
        "apart from those effects, so its own cannot be estimated. Remove it"
        + (
            ", or use re() for the grouping."
            if absorption.labels[0].startswith("fe(")
            else "."
        )
    )


def _collinearity(
    layout: Layout,
    gram: FloatArray,
    components: list[Component],
    absorption: Absorption | None = None,
) -> str | None:
    """Return a message on the first column that is a combination of earlier ones, if any."""
    related = _first_relation(layout, gram, [c.lines for c in components], absorption)
    if not related:
        return None
    *involved, first = related
    coding = layout.design.coding
    smooth = [c.label for c in components for _ in range(c.lines.shape[1])]
    terms = {k: term for term, span in coding.terms.items() for k in range(*span)}
    names = coding.names + smooth
    others = [terms.get(k, names[k]) for k in involved if names[k] != names[first]]
    listed = ", ".join(dict.fromkeys(others))
    if absorption:
        listed = ", ".join(
            dict.fromkeys(o for o in others if o != layout.design.formula.intercept)
        )
        return _absorbed(terms.get(first, names[first]), absorption, listed)
    if not others and names[first] in {c.label for c in components if len(c.grids) > 1}:
        return (
            f"The covariates of {names[first]} are collinear on the rows used, so they span "
            "no surface. Use a curve of one of them."
        )
    relation = f"is collinear with {listed}" if others else "is constant or empty"
    return (
        f"{names[first]} {relation} on the rows used, so its effect cannot be "
        "told apart. Remove one of these terms, or merge levels that have no rows."
    )
