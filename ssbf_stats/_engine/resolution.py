"""How many nodes each smooth term gets."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from ssbf_stats._input.reading.design import Design
from ssbf_stats._input.reading.sources import Source
from ssbf_stats._memory import available_memory, shortfall
from ssbf_stats._rows.layout import Layout
from ssbf_stats._terms.kinds import build_smooths, kind_of, survey_smooths
from ssbf_stats._terms.labels import ComponentName, component_names
from ssbf_stats._terms.protocol import Smoother
from ssbf_stats._terms.smooth import Resolution
from ssbf_stats._typing import FloatArray
from ssbf_stats.exceptions import SmoothingWarning, _warn

# A square matrix of this size takes 0.8 GB, and its inverse about a minute.
MAX_COLUMNS = 10_000
MAX_NODES = 2001
# A grid is refined when it is too coarse for this share of the rows.
_UNRESOLVED = 0.35
# Refinement that nobody asked for stops where a fit takes some seconds.
_MAX_REFINED_TOTAL = 4000
# Square matrices that a fit, its summary and its prediction intervals hold at most: 11.4
# were measured, and 30.8 with groupings, whose effects need a joint covariance with the rest.
_MATRICES, _MATRICES_WITH_GROUPINGS = 12, 32


def _bytes(design: Design, columns: int) -> float:
    matrices = _MATRICES_WITH_GROUPINGS if design.formula.groupings else _MATRICES
    return 8.0 * matrices * columns**2


class GridPlan:
    """The grids of one fit, which may be refined as the smoothing becomes known."""

    def __init__(self, design: Design, source: Source, grid_size: int | None) -> None:
        self._design, self._fixed = design, grid_size is not None
        self._copies = Counter(name.term for name in component_names(design))
        self._kinds = [kind_of(design, k) for k in range(len(self._copies))]
        self._sizes = [
            kind.first_size(design.frequency_total, self._copies.total(), grid_size)
            for kind in self._kinds
        ]
        self._check_size()
        self._warn_if_cut(grid_size or 0)
        self._placements = survey_smooths(design, source)

    def _total(self, sizes: list[int]) -> int:
        """The nodes of all components."""
        return sum(
            size ** len(term.covariates) * self._copies[k]
            for k, (size, term) in enumerate(
                zip(sizes, self._design.formula.smooths, strict=True)
            )
        )

    def _check_size(self) -> None:
        parametric, nodes = len(self._design.coding.names), self._total(self._sizes)
        if parametric + nodes > MAX_COLUMNS:
            raise ValueError(
                f"The model has {self._copies.total():,} curves with {nodes:,} nodes in "
                f"all and {parametric:,} parametric columns; the limit is "
                f"{MAX_COLUMNS:,} together. Lower grid_size, or use fewer terms or "
                "factor levels."
            )
        if lacking := shortfall(_bytes(self._design, parametric + nodes)):
            raise ValueError(
                f"The model has {self._copies.total():,} curves and {parametric + nodes:,} "
                f"columns, which need {lacking}. "
                "Lower grid_size, or use fewer terms or factor levels."
            )

    def _warn_if_cut(self, asked: int) -> None:
        """One grid_size serves all terms, so a number that suits the curves is no error."""
        for term, size in zip(self._design.formula.smooths, self._sizes, strict=True):
            if size < asked:
                _warn(
                    f"grid_size={asked} is more than {term.label} can have, so it gets "
                    f"{size} nodes along each covariate. Give at most {size}, or leave "
                    "grid_size out.",
                    SmoothingWarning,
                )

    def _finer_sizes(self, coarse: Sequence[ComponentName]) -> list[int]:
        """Return each term's size once those of the `coarse` components have grown."""
        sizes = self._sizes.copy()
        if self._fixed or not coarse:
            return sizes
        limit = min(
            _MAX_REFINED_TOTAL, self._most_columns - len(self._design.coding.names)
        )
        for term in sorted({name.term for name in coarse}):
            sizes[term] = max(self._kinds[term].finer_size(sizes[term]), sizes[term])
            while sizes[term] > self._sizes[term] and self._total(sizes) > limit:
                sizes[term] -= 1
        return sizes

    @cached_property
    def _most_columns(self) -> float:
        return min(
            MAX_COLUMNS, (max(available_memory(), 0.0) / _bytes(self._design, 1)) ** 0.5
        )

    def too_coarse(self, smoothers: Sequence[Smoother]) -> list[ComponentName]:
        """Return the components whose grids cannot follow the detail of these `smoothers`."""
        pairs = zip(component_names(self._design), smoothers, strict=True)
        return [name for name, each in pairs if each.unresolved_share > _UNRESOLVED]

    def would_refine(self, smoothers: Sequence[Smoother]) -> bool:
        """Tell whether a fit with these `smoothers` will be made again on finer grids."""
        return self._finer_sizes(self.too_coarse(smoothers)) != self._sizes

    def refine(self, smoothers: Sequence[Smoother]) -> None:
        """Give more nodes to the terms that need them and can have them."""
        self._sizes = self._finer_sizes(self.too_coarse(smoothers))

    def layout(self) -> Layout:
        """The model's columns at the present sizes."""
        design = self._design
        grids = [
            kind.place_nodes(
                design, k, self._placements[k].sketches, Resolution(size, self._fixed)
            )
            for k, (kind, size) in enumerate(zip(self._kinds, self._sizes, strict=True))
        ]
        return Layout(design, build_smooths(design, grids))

    def extremes(self, name: ComponentName) -> FloatArray | None:
        """The least and greatest covariates among the rows of a level's component."""
        extremes = self._placements[name.term].extremes
        return None if extremes is None else extremes[name.level]
