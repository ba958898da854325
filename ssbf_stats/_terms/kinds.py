"""From the smooth terms of a formula to the objects that own their behaviour."""

import numpy as np

from ssbf_stats._input.design import Design
from ssbf_stats._input.table import Table
from ssbf_stats._terms.curve import CurveTerm
from ssbf_stats._terms.grid import Grid
from ssbf_stats._terms.labels import component_names
from ssbf_stats._terms.sketch import Sketch
from ssbf_stats._terms.smooth import Smooth

_BY_COVARIATES: dict[int, type[Smooth]] = {1: CurveTerm}


def kind_of(design: Design, position: int) -> type[Smooth]:
    """The class of the smooth term at `position`."""
    return _BY_COVARIATES[len(design.formula.smooths[position].covariates)]


def build_smooths(design: Design, grids: list[tuple[Grid, ...]]) -> list[Smooth]:
    """The formula's smooth terms on these grids."""
    names = component_names(design)
    return [
        kind_of(design, k)(design, k, [name for name in names if name.term == k], own)
        for k, own in enumerate(grids)
    ]


def sketch_covariates(design: Design, table: Table) -> tuple[tuple[Sketch, ...], ...]:
    """For each smooth term, the sketches of its covariates on these rows."""
    return tuple(
        tuple(
            Sketch.of(np.asarray(table.variables[code]), *support, periodic)
            for code, support, periodic in zip(
                term.covariates, supports, term.periodic, strict=True
            )
        )
        for term, supports in zip(design.formula.smooths, design.supports, strict=True)
    )
