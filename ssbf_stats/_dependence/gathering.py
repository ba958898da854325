"""What a pass collects for dependent rows: their sums by level, or the rows themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ssbf_stats import _loops
from ssbf_stats._dependence.groups.products import GroupGram, Products
from ssbf_stats._dependence.model import Dependence
from ssbf_stats._dependence.series import Series
from ssbf_stats._dependence.whitening import DependentRows
from ssbf_stats._input.reading.design import Chunk
from ssbf_stats._input.reading.sources import Source
from ssbf_stats._input.reading.table import Table
from ssbf_stats._rows.additive import Additive
from ssbf_stats._rows.design_matrix import DesignMatrix, stacked
from ssbf_stats._rows.group_sums import GroupSum, are_few, order_by_group
from ssbf_stats._rows.layout import Layout
from ssbf_stats._rows.passes import Pass, WorkingFunction, sum_rows
from ssbf_stats._rows.sums import Sums
from ssbf_stats._typing import FloatArray, IndexArray

# The sums of fewer levels fit in the cache, so their rows may come in any order.
_FEW_LEVELS = 1000


def sum_dependent_rows(
    layout: Layout,
    source: Source,
    working: WorkingFunction,
    dependences: Sequence[Dependence],
    find_occupancy: bool = False,
) -> Pass:
    """Make a pass whose `gathered` is a list of `DependentRows`, one for each dependence."""
    present = list(filter(None, dependences))
    gatherer = partial(_Gatherers, present, layout) if present else None
    found = sum_rows(layout, source, working, gatherer, find_occupancy)
    parts, rows = iter(found.gathered or ()), []
    for dependence in dependences:
        gathered = (
            next(parts).finish(dependence, layout, found.sums) if dependence else None
        )
        rows.append(DependentRows(dependence, found.sums, layout.constant, gathered))
    return Pass(found.sums, found.tally, rows, found.occupancy)


@dataclass(frozen=True)
class _LevelSums(Additive):
    """One table's share of D'W[Z | y] in raw columns, and of D'WD.

    The latter is held as its leading `blocks` (levels, k, k), and as its columns of the
    `further` groupings (L, L2).
    """

    coupling: sparse.csr_matrix
    blocks: FloatArray
    further: sparse.csr_matrix

    def finish(self, dependence: Dependence, layout: Layout, sums: Sums) -> Products:
        size = dependence.size - dependence.further_levels
        groups = GroupGram(
            self.blocks, self.further[:size], self.further[size:].toarray()
        )
        return Products(sums.with_response, _in_model(self.coupling, layout), groups)


@dataclass(frozen=True)
class _WeightedRows(Additive):
    """One table's rows of √W [Z | y] in raw columns, and of √W D."""

    columns: list[sparse.csr_matrix]
    groups: list[sparse.csr_matrix]

    def add(
        self, matrix: DesignMatrix, groups: DesignMatrix, weights: FloatArray
    ) -> None:
        root = np.sqrt(weights)
        self.columns.append(matrix.to_sparse(root))
        self.groups.append(groups.to_sparse(root))

    def total(self) -> "_WeightedRows":
        return self

    def finish(self, dependence: Dependence, layout: Layout, sums: Sums) -> Series:
        assert dependence.timeline is not None
        columns, groups = (
            stacked(parts, dependence.timeline.order)
            for parts in (self.columns, self.groups)
        )
        return Series(dependence, _in_model(columns, layout), groups)


def _in_model(raw: sparse.csr_matrix, layout: Layout) -> sparse.csr_matrix:
    """Take rows over [Z | y] from the raw columns to the model's."""
    if layout.is_raw:
        return raw
    return raw @ sparse.block_diag([layout.coding, [[1.0]]], format="csr")


class _LevelGatherer:
    """Sums by level, over so many `rows`, which may come `in_order` of the leading factor."""

    def __init__(
        self, dependence: Dependence, width: int, rows: int, in_order: bool
    ) -> None:
        self._leading, groupings = dependence.leading, dependence.groupings
        self._start = dependence.size - dependence.further_levels
        self._coupling, self._further = (
            [
                GroupSum(grouping.size, columns, rows, in_order and k < self._leading)
                for k, grouping in enumerate(groupings)
            ]
            for columns in (width, dependence.further_levels)
        )
        self._blocks = np.zeros((self._leading, groupings[0].size, self._leading))

    def add(
        self, matrix: DesignMatrix, groups: DesignMatrix, weights: FloatArray
    ) -> None:
        multipliers = [part.entries[0][1] for part in groups.parts]
        leading = DesignMatrix(
            np.array(multipliers[: self._leading]), [], self._leading
        )
        further = DesignMatrix(
            groups.dense,
            [part.moved(-self._start) for part in groups.parts[self._leading :]],
            groups.width - self._start,
        )
        for k, part in enumerate(groups.parts):
            weighted = weights * multipliers[k]
            self._coupling[k].add(matrix, weighted, part.cell)
            if further.parts:
                self._further[k].add(further, weighted, part.cell)
            if k < self._leading:
                _loops.active.add_group_sums(
                    self._blocks[k], leading, weighted, part.cell
                )

    def total(self) -> _LevelSums:
        coupling, further = (
            sums[0].total(*(later.total() for later in sums[1:]))
            for sums in (self._coupling, self._further)
        )
        return _LevelSums(coupling, self._blocks.transpose(1, 0, 2), further)


class _Gatherers:
    """The `Gatherer` of one table, with a part for each dependence."""

    def __init__(
        self, dependences: Sequence[Dependence], layout: Layout, table: Table
    ) -> None:
        self._dependences, self._table = dependences, table
        self.order: IndexArray | None = None
        sorted_by, width = None, layout.raw_starts[-1] + 1
        if len(table) and not any(dependence.order for dependence in dependences):
            largest = max(dependences, key=lambda dependence: dependence.sizes[0])
            size = largest.sizes[0]
            if size >= _FEW_LEVELS and not are_few(size, width, len(table)):
                levels = largest.leading_levels(layout.design, table)
                self.order = order_by_group(levels, largest.groupings[0].size)
                sorted_by = largest.groupings[0].factor
        self._parts: list[_WeightedRows | _LevelGatherer] = [
            _WeightedRows([], [])
            if each.order
            else _LevelGatherer(
                each, width, len(table), each.groupings[0].factor == sorted_by
            )
            for each in dependences
        ]

    def add(self, chunk: Chunk, matrix: DesignMatrix, weights: FloatArray) -> None:
        rows = chunk.at if self.order is None else self.order[chunk.at]
        for part, dependence in zip(self._parts, self._dependences, strict=True):
            groups = dependence.matrix(
                chunk, dependence.cluster_levels(self._table, rows)
            )
            part.add(matrix, groups, weights)

    def total(self) -> tuple[_WeightedRows | _LevelSums, ...]:
        return tuple(part.total() for part in self._parts)
