"""How many nodes each smooth term gets, and where."""

from collections import Counter
from functools import partial

import numpy as np

from ssbf_stats._core.grid import Grid, blended_edges
from ssbf_stats._core.sketch import Sketch
from ssbf_stats._fitting.layout import curves_of
from ssbf_stats._input.design import Design
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table

MAX_COLUMNS = 10_000
MAX_NODES = 2001
_MAX_REFINED_NODES = 1001
_MAX_REFINED_TOTAL = 4000
_NODE_BUDGET = 1600
_MIN_NODES = 21
# Rows per distinct value from which a covariate counts as discrete.
_TIES = 4


class GridPlan:
    """The grids of one fit, which may be refined as bandwidths become known."""

    def __init__(
        self,
        design: Design,
        source: Source,
        grid_size: int | None,
    ) -> None:
        self._design, self._fixed = design, grid_size is not None
        self._curves = curves_of(design)
        self._copies = Counter(curve.term for curve in self._curves)
        default = grid_size or default_size(design.nobs, len(self._curves))
        self._sizes = [default] * len(design.supports)
        self._check_size()
        self._sketches = source.reduce(partial(_sketch, design)) if self._curves else ()

    @property
    def _total(self) -> int:
        return sum(size * self._copies[term] for term, size in enumerate(self._sizes))

    def _check_size(self) -> None:
        parametric = len(self._design.coding.names)
        if parametric + self._total > MAX_COLUMNS:
            raise ValueError(
                f"The model has {len(self._curves):,} curves with {self._total:,} nodes in all and "
                f"{parametric:,} parametric columns; the limit is {MAX_COLUMNS:,} together. "
                "Lower grid_size, or use fewer terms or factor levels."
            )

    def _grow(self, term: int) -> bool:
        size = self._sizes[term]
        limit = min(_MAX_REFINED_TOTAL, MAX_COLUMNS - len(self._design.coding.names))
        room = (limit - self._total) // self._copies[term]
        wanted = min(5 * size // 2, _MAX_REFINED_NODES, size + room)
        if self._fixed or wanted <= size:
            return False
        self._sizes[term] = wanted
        return True

    def refine(self, terms: set[int]) -> bool:
        """Give these terms more nodes; False if none of them can have more."""
        grown = [self._grow(term) for term in sorted(terms)]
        return any(grown)

    def grids(self) -> list[Grid]:
        return [self._grid(term) for term in range(len(self._sizes))]

    def _grid(self, term: int) -> Grid:
        periodic = self._design.formula.smooths[term].periodic[0]
        lower, upper = self._design.supports[term][0]
        values, size = self._sketches[term].values, self._sizes[term]
        if not self._fixed and 3 <= len(values) <= min(size, self._design.nobs / _TIES):
            # Values that differ by rounding alone must not become separate nodes.
            edges = np.unique(np.round(np.concatenate([[0.0], values, [1.0]]), 12))
            # A wider support than the data's would add nodes that have no rows.
            if 2 < len(edges) <= len(values) + periodic:
                return Grid(lower, upper, edges, periodic, exact=True)
        edges = np.linspace(0, 1, size + 1) if periodic else blended_edges(values, size)
        return Grid(lower, upper, edges, periodic)


def default_size(nobs: int, curves: int) -> int:
    """Nodes grow as bandwidths shrink, like n^(1/5), within a budget for all curves."""
    wanted = int(np.clip(6.5 * nobs**0.2, 51, 301))
    return min(wanted, max(_NODE_BUDGET // max(curves, 1), _MIN_NODES))


def _sketch(design: Design, table: Table) -> tuple[Sketch, ...]:
    return tuple(
        Sketch.of(
            np.asarray(table.variables[term.covariates[0]]),
            *support[0],
            term.periodic[0],
        )
        for term, support in zip(design.formula.smooths, design.supports, strict=True)
    )
