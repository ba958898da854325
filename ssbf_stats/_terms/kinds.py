"""From the smooth terms of a formula to the objects that own their behaviour."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssbf_stats._input.reading.design import Design
from ssbf_stats._input.reading.sources import Source, in_blocks
from ssbf_stats._input.reading.table import Table
from ssbf_stats._terms.curve.term import CurveTerm
from ssbf_stats._terms.grids.grid import Grid
from ssbf_stats._terms.grids.sketch import Sketch
from ssbf_stats._terms.labels import component_names
from ssbf_stats._terms.smooth import Smooth
from ssbf_stats._terms.surface.term import SurfaceTerm
from ssbf_stats._typing import FloatArray

_BY_COVARIATES: dict[int, type[Smooth]] = {1: CurveTerm, 2: SurfaceTerm}
# Merging sketches takes a sort, which a block of rows must outweigh.
_SKETCHED_ROWS = 2**20


def kind_of(design: Design, position: int) -> type[Smooth]:
    """The class of the smooth term at `position`."""
    return _BY_COVARIATES[len(design.formula.smooths[position].covariates)]


def build_smooths(design: Design, grids: list[tuple[Grid, ...]]) -> list[Smooth]:
    """The formula's smooth terms on these grids."""
    names = component_names(design)
    return [
        kind_of(design, k)(design, k, [name for name in names if name.term == k], axes)
        for k, axes in enumerate(grids)
    ]


@dataclass(frozen=True)
class Placement:
    """What must be known of a smooth term's rows before they can be binned.

    A sketch per covariate, and with a ``by=`` factor the least and the greatest value
    of each level, (levels, covariates, 2).
    """

    sketches: tuple[Sketch, ...]
    extremes: FloatArray | None

    def __add__(self, other: "Placement") -> "Placement":
        sketches = tuple(map(Sketch.__add__, self.sketches, other.sketches))
        known = [part.extremes for part in (self, other) if part.extremes is not None]
        if not known:
            return Placement(sketches, None)
        least, greatest = np.moveaxis(np.array(known), -1, 0)
        return Placement(sketches, np.stack([least.min(0), greatest.max(0)], -1))


def survey_smooths(design: Design, source: Source) -> tuple[Placement, ...]:
    """Return the `Placement` of each smooth term, from the source's samples or else from a pass.

    A sample does not know the levels' ranges, and may lack a phase of a circle.
    """
    terms, samples = design.formula.smooths, source.samples
    if any(
        term.by in design.levels
        or any(term.periodic)
        or set(term.covariates) - set(samples)
        for term in terms
    ):
        block = partial(_survey_block, design)
        return source.reduce(partial(in_blocks, block, _SKETCHED_ROWS))
    return tuple(
        Placement(_sketches(design, k, samples), None) for k in range(len(terms))
    )


def _sketches(
    design: Design, position: int, columns: Mapping[str, Any]
) -> tuple[Sketch, ...]:
    term = design.formula.smooths[position]
    axes = zip(term.covariates, design.supports[position], term.periodic, strict=True)
    return tuple(
        Sketch.of(np.asarray(columns[code]), *support, periodic)
        for code, support, periodic in axes
    )


def _survey_block(design: Design, table: Table) -> tuple[Placement, ...]:
    found = []
    for position, term in enumerate(design.formula.smooths):
        columns = [np.asarray(table.variables[code]) for code in term.covariates]
        sketches = _sketches(design, position, table.variables)
        extremes = None
        if term.by in design.levels and len(table):
            level, count = design.column(term.by, table), len(design.levels[term.by])
            extremes = np.tile([np.inf, -np.inf], (count, len(columns), 1))
            for axis, x in enumerate(columns):
                np.minimum.at(extremes[:, axis, 0], level, x)
                np.maximum.at(extremes[:, axis, 1], level, x)
        found.append(Placement(sketches, extremes))
    return tuple(found)
