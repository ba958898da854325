"""Sums of the rows of a design matrix by group, accumulated over chunks."""

import math

import numpy as np
from scipy import sparse

from ssbf_stats import _loops
from ssbf_stats._rows.additive import add
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._typing import FloatArray, IndexArray, KeyArray

# A dense table of up to so many cells a row, and 64 MB, is cheaper than sorting.
_CELLS_PER_ROW, _DENSE_CELLS = 4, 2**23
# A table of 8 MB stays in the cache, so its rows may come in any order.
_CACHED_CELLS = 2**20
# Entries that are collected before they are merged, about 200 MB.
_PENDING = 2**24


def are_few(groups: int, width: int, rows: int) -> bool:
    """Whether a table of the groups' sums costs less than bringing their rows together."""
    return groups * width <= min(_CELLS_PER_ROW * rows, _CACHED_CELLS)


class GroupSum:
    """A running Z' @ vector within each group, (groups, width), over about so many `rows`.

    It is fastest if the rows come `in_order` of their groups. The total may hold an
    entry in several parts, which add up.
    """

    def __init__(self, groups: int, width: int, rows: int, in_order: bool) -> None:
        small = groups * width <= min(_CELLS_PER_ROW * rows, _DENSE_CELLS)
        self._table = np.zeros((groups, width)) if small and not in_order else None
        self._shape, self._rows_left = (groups, width), rows
        self._total: sparse.csr_matrix | None = None
        self._begin(0)

    def _begin(self, room: int) -> None:
        """Start a CSR matrix with a row for each run of one group's rows."""
        self._data, self._indices = np.empty(room), np.empty(room, np.int32)
        self._groups: list[IndexArray] = []
        self._ends = [np.zeros(1, np.intp)]

    def add(self, matrix: DesignMatrix, vector: FloatArray, group: IndexArray) -> None:
        """Add one chunk's rows."""
        if self._table is not None:
            _loops.active.add_group_sums(self._table, matrix, vector, group)
            return
        if (group[1:] < group[:-1]).any():
            order = np.argsort(group, kind="stable")
            matrix, vector, group = matrix.take(order), vector[order], group[order]
        size, each = len(group), matrix.entries_per_row
        if self._ends[-1][-1] + size * each > len(self._data):
            self._merge()
            # Rows in order leave no more entries than the table would have.
            most = min(
                self._rows_left * each,
                math.prod(self._shape) + 2 * size * each,
                _PENDING,
            )
            self._begin(max(size * each, most))
        starts = np.concatenate(
            [[0], np.flatnonzero(group[1:] != group[:-1]) + 1, [size]]
        )
        used = self._ends[-1][-1]
        ends = _loops.active.run_sums(
            matrix, vector, starts, self._data[used:], self._indices[used:]
        )
        self._groups.append(group[starts[:-1]])
        self._ends.append(used + ends)
        self._rows_left -= size

    def _merge(self) -> None:
        if not self._groups:
            return
        group, ends = np.concatenate(self._groups), np.concatenate(self._ends)
        entries, (groups, width) = (
            (self._data[: ends[-1]], self._indices[: ends[-1]]),
            self._shape,
        )
        if (group[1:] < group[:-1]).any():
            runs = sparse.csr_matrix((*entries, ends), (len(group), width))
            sums = membership(group, groups) @ runs
        else:
            runs_so_far = np.bincount(group + np.intp(1), minlength=groups + 1).cumsum()
            sums = sparse.csr_matrix((*entries, ends[runs_so_far]), self._shape)
        self._total = add(self._total, sums)
        self._begin(0)

    def total(self, *below: sparse.csr_matrix) -> sparse.csr_matrix:
        """The sums, followed by the rows of any matrices `below`. Nothing more is added."""
        used, room = self._ends[-1][-1], len(self._data)
        if (
            self._total is None
            and self._groups
            and used + sum(m.nnz for m in below) <= room
        ):
            # As further runs, they spare a copy of the many sums above them.
            for matrix in below:
                at, (groups, width) = slice(used, used + matrix.nnz), self._shape
                self._data[at], self._indices[at] = matrix.data, matrix.indices
                self._groups.append(groups + np.arange(matrix.shape[0]))
                self._ends.append(used + matrix.indptr[1:])
                used, self._shape = at.stop, (groups + matrix.shape[0], width)
            below = ()
        self._merge()
        total = self._total
        if total is None:
            table, self._table = self._table, None
            total = (
                sparse.csr_matrix(self._shape) if table is None else _compressed(table)
            )
        return sparse.vstack([total, *below], format="csr") if below else total


def _compressed(table: FloatArray) -> sparse.csr_matrix:
    """Store the nonzero entries. Scipy's own conversion takes three times the memory."""
    filled = table != 0
    columns = np.broadcast_to(np.arange(table.shape[1], dtype=np.int32), table.shape)
    ends = np.append(0, filled.sum(1).cumsum()).astype(np.int32)
    return sparse.csr_matrix((table[filled], columns[filled], ends), table.shape)


def membership(group: IndexArray, groups: int) -> sparse.csr_matrix:
    """The matrix that adds up the rows of each group, (groups, n)."""
    size = len(group)
    return sparse.csc_matrix(
        (np.ones(size), group, np.arange(size + 1)), (groups, size)
    ).tocsr()


def distinct_keys(keys: KeyArray) -> KeyArray:
    """In ascending order. A hash table would take four times the memory of the `keys`."""
    ordered = np.sort(keys)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def order_by_group(group: IndexArray, groups: int) -> IndexArray | None:
    """The order that brings each group's rows together; None if they are in it."""
    if (group[1:] >= group[:-1]).all():
        return None
    return _loops.active.group_order(group, groups)


def outer_products(matrix: sparse.csr_matrix, left_out: int = 0) -> FloatArray:
    """Return the dense S'S of a sparse matrix S, with so many of its last rows `left_out`."""
    count = matrix.shape[0] - left_out
    return _loops.active.sparse_products(
        [matrix.tocsr()], np.arange(count), np.ones(count)
    )
