"""The inner loops in numpy: the fallback without a compiler, and the tests' reference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from ssbf_stats._typing import FloatArray, IndexArray

# For annotations alone: the loops read these objects' attributes and import none of them.
if TYPE_CHECKING:
    from ssbf_stats._rows.design_matrix import DesignMatrix
    from ssbf_stats._terms.kernels import Kernel
    from ssbf_stats._terms.protocol import CellColumns

# Rows of a sparse matrix that are made dense at a time.
_DENSE_ROWS = 1024
# Kernel weights computed at a time, so that they stay in the processor's cache.
_BATCH_ELEMENTS = 65_536
_Entries = list[tuple[int, NDArray[np.complex128]]]


def locate(
    points: FloatArray,
    lower: float,
    span: float,
    edges: FloatArray,
    widths: FloatArray,
    ends: FloatArray,
    first_cell: IndexArray,
) -> tuple[IndexArray, FloatArray]:
    """The first cell that `ends` beyond each point, and the fraction of the way across.

    Points are first rescaled to [0, 1], where `first_cell` has the cells of even steps.
    """
    unit = (points - lower) / span
    slot = (unit * (len(first_cell) - 1)).astype(np.intp)
    cell = first_cell.take(slot, mode="clip")
    beyond = np.flatnonzero(unit >= ends.take(cell))
    cell[beyond] = np.searchsorted(ends[:-1], unit[beyond], side="right")
    return cell, (unit - edges.take(cell)) / widths.take(cell)


def cell_moments(
    cell: IndexArray, fraction: FloatArray, cells: int, weights: FloatArray | None
) -> FloatArray:
    """Σw, Σwf and Σwf² in each cell, (3, cells); None stands for weights of one."""
    first = fraction if weights is None else weights * fraction
    terms = (weights, first, first * fraction)
    return np.array([np.bincount(cell, values, cells) for values in terms], float)


def hashes(unit: FloatArray) -> NDArray[np.uint32]:
    """Multiply-and-shift mixing of the bits of each value of [0, 1]."""
    # Rounding the distance to the nearer end makes a sample invariant to shifting,
    # scaling and reflecting the covariate.
    key = np.minimum(unit, 1.0 - unit).astype(np.float32).view(np.uint32)
    key *= np.uint32(0x9E3779B1)
    key ^= key >> np.uint32(15)
    key *= np.uint32(0x85EBCA6B)
    return key


def sample(
    x: FloatArray, lower: float, upper: float, periodic: bool, cutoff: int
) -> FloatArray:
    """Of `x` on the unit scale, each value whose hash is up to `cutoff`, once or more."""
    unit = (x - lower) / (upper - lower)
    if periodic:
        unit %= 1.0
    return unit[hashes(unit) <= cutoff]


def inner(first: FloatArray, second: FloatArray) -> float:
    """The inner product, without BLAS, whose own threads would compete with a pass's."""
    return float(np.einsum("i,i->", first, second))


def dot(matrix: DesignMatrix, coef: FloatArray) -> FloatArray:
    """Z @ coef, (n,)."""
    total = coef[: len(matrix.dense)] @ matrix.dense
    for column, values in matrix.entries():
        total += coef.take(column) * values
    return total


def transpose_dot(matrix: DesignMatrix, vector: FloatArray) -> FloatArray:
    """Z' @ vector, (width,)."""
    total = np.zeros(matrix.width)
    total[: len(matrix.dense)] = matrix.dense @ vector
    for part in matrix.parts:
        for first, values in part.entries:
            total[first : first + part.cells] += np.bincount(
                part.cell, values * vector, part.cells
            )
    return total


def quadratic(matrix: DesignMatrix, symmetric: FloatArray) -> FloatArray:
    """The diagonal of Z @ symmetric @ Z', (n,)."""
    dense, count = matrix.dense, len(matrix.dense)
    total = ((symmetric[:count, :count] @ dense) * dense).sum(0)
    entries, flat = list(matrix.entries()), symmetric.ravel()
    for position, (column, values) in enumerate(entries):
        earlier = (symmetric[:count].take(column, axis=1) * dense).sum(0)
        row_start = column * matrix.width
        for other, other_values in entries[:position]:
            earlier += flat.take(row_start + other) * other_values
        total += values * (2 * earlier + flat.take(row_start + column) * values)
    return np.asarray(total)


class GramSum:
    """A running sum of Z' diag(weights) Z, (width, width)."""

    def __init__(self, width: int) -> None:
        # The sum is this matrix plus the tables, plus the transpose of both.
        self._half = np.zeros((width, width))
        self._tables: dict[tuple[int, int], NDArray[np.complex128]] = {}

    def add(
        self, matrix: DesignMatrix, weights: FloatArray, vector: FloatArray
    ) -> FloatArray:
        """Add one chunk's rows, and return their Z' @ vector."""
        count = len(matrix.dense)
        weighted_dense = matrix.dense * weights
        self._half[:count, :count] += weighted_dense @ matrix.dense.T / 2
        for row, column in enumerate(weighted_dense):
            self._half[row, count:] += transpose_dot(matrix, column)[count:]
        packed = [_packed(part) for part in matrix.parts]
        for position, part in enumerate(matrix.parts):
            weighted = [(first, values * weights) for first, values in part.entries]
            self._add_own(part, weighted)
            # numpy multiplies two complex vectors faster than a real and a complex one.
            left = [(first, values.astype(complex)) for first, values in weighted]
            for k in range(position + 1, len(packed)):
                self._add_pair(part, left, matrix.parts[k], packed[k])
        return transpose_dot(matrix, vector)

    def _add_own(
        self, part: CellColumns, weighted: Sequence[tuple[int, FloatArray]]
    ) -> None:
        cells = np.arange(part.cells)
        for position, (row, left) in enumerate(weighted):
            for column, right in part.entries[position:]:
                sums = np.bincount(part.cell, left * right, part.cells)
                self._half[row + cells, column + cells] += sums / (1 + (row == column))

    def _add_pair(
        self, part: CellColumns, left: _Entries, other: CellColumns, right: _Entries
    ) -> None:
        joint = part.cell * other.cells
        joint += other.cell
        for row, first in left:
            for column, second in right:
                if (row, column) not in self._tables:
                    shape = (part.cells, other.cells)
                    self._tables[row, column] = np.zeros(shape, complex)
                np.add.at(self._tables[row, column].ravel(), joint, first * second)

    def total(self) -> FloatArray:
        """The sum, after which nothing more is added."""
        half = self._half
        while self._tables:
            (row, column), table = self._tables.popitem()
            height, width = table.shape
            half[row : row + height, column : column + width] += table.real
            if table.imag.any():
                half[row : row + height, column + 1 : column + width + 1] += table.imag
        return half + half.T


def _packed(part: CellColumns) -> _Entries:
    """Two neighbouring hats as one complex number, which halves the scattered adds."""
    if len(part.entries) != 2 or part.entries[1][0] != part.entries[0][0] + 1:
        return [(first, values.astype(complex)) for first, values in part.entries]
    (first, left), (_, right) = part.entries
    values = np.empty(len(left), complex)
    values.real, values.imag = left, right
    return [(first, values)]


def row_entries(
    matrix: DesignMatrix, factors: FloatArray | float
) -> tuple[FloatArray, NDArray[np.int32]]:
    """Each row's stored entries times its factor, and their columns, both (n, entries)."""
    shape = matrix.entries_per_row, matrix.dense.shape[1]
    data, indices = np.empty(shape), np.empty(shape, np.int32)
    entries: list[tuple[int | IndexArray, FloatArray]] = [
        *enumerate(matrix.dense),
        *matrix.entries(),
    ]
    for k, (columns, values) in enumerate(entries):
        indices[k] = columns
        np.multiply(values, factors, out=data[k])
    return data.T, indices.T


def group_order(group: IndexArray, groups: int) -> IndexArray:
    """The stable order of the rows by their group, from 0 up to `groups`."""
    return np.argsort(group, kind="stable")


def add_group_sums(
    out: FloatArray, matrix: DesignMatrix, vector: FloatArray, group: IndexArray
) -> None:
    """Add Z' @ vector within each group to `out`, (groups, width)."""
    flat, start = out.reshape(-1), group * np.intp(matrix.width)
    for k, values in enumerate(matrix.dense):
        np.add.at(flat, start + k, values * vector)
    for column, values in matrix.entries():
        np.add.at(flat, start + column, values * vector)


def run_sums(
    matrix: DesignMatrix,
    vector: FloatArray,
    starts: IndexArray,
    data: FloatArray,
    indices: NDArray[np.int32],
) -> IndexArray:
    """Z' @ vector within each run of rows, from one of `starts` to the next.

    The sums go into `data` and `indices` as the rows of a CSR matrix, whose ends are
    returned. There must be room for all entries of Z.
    """
    shape = (len(starts) - 1, len(vector))
    runs = sparse.csr_matrix((vector, np.arange(len(vector)), starts), shape)
    sums = runs @ matrix.to_sparse()
    data[: sums.nnz], indices[: sums.nnz] = sums.data, sums.indices
    return np.asarray(sums.indptr[1:], np.intp)


def sparse_products(
    matrices: list[sparse.csr_matrix], rows: IndexArray, weights: FloatArray
) -> FloatArray:
    """S' diag(weights) S, where S has these `rows` of the `matrices` side by side."""
    whole = sparse.hstack([matrix[rows] for matrix in matrices], format="csr")
    width = whole.shape[1]
    if whole.nnz < len(rows) * width / 20:
        return np.asarray((whole.T @ (sparse.diags(weights) @ whole)).toarray())
    total = np.zeros((width, width))
    for start in range(0, len(rows), _DENSE_ROWS):
        at = slice(start, start + _DENSE_ROWS)
        block = whole[at].toarray()
        total += (block.T * weights[at]) @ block
    return total


def leading_products(matrices: list[sparse.csr_matrix]) -> FloatArray:
    """The first of the `matrices` transposed, times all of them side by side."""
    first = matrices[0].T.tocsr()
    return np.hstack([(first @ matrix).toarray() for matrix in matrices])


def reach(
    nodes: FloatArray,
    points: FloatArray,
    periodic: bool,
    amounts: FloatArray,
    needed: FloatArray,
) -> FloatArray:
    """How far each node must go to collect `needed` (k,) of the `amounts` (k, points).

    The result is (k, nodes). No more is needed than there is.
    """
    offsets = points - nodes[:, None]
    distance = np.abs(offsets - np.round(offsets) if periodic else offsets)
    # Distances fall and then rise, which a merging sort is quick to exploit.
    order = np.argsort(distance, axis=1, kind="stable")
    last = (amounts[:, order].cumsum(2) >= needed[:, None, None]).argmax(2)
    each = np.arange(len(nodes))
    return np.asarray(distance[each, order[each, last]])


def kernel_sums(
    features: FloatArray,
    distances: FloatArray,
    inverse_windows: FloatArray,
    kernel: Kernel,
) -> FloatArray:
    """Σ_j K(distances[i, j] inverse_windows[i, b]) features[i, j], (M, B, 8)."""
    size, count = inverse_windows.shape
    sums = np.empty((size, count, features.shape[2]))
    batch = max(1, _BATCH_ELEMENTS // (size * count))
    for first in range(0, size, batch):
        at = slice(first, first + batch)
        scaled = distances[at, None, :] * inverse_windows[at, :, None]
        sums[at] = kernel(scaled) @ features[at]
    return sums


def kalman_gains(
    kinds: IndexArray, moves: FloatArray, shocks: FloatArray, noise: float
) -> tuple[FloatArray, FloatArray]:
    """The gains (n, p) of Kalman's filter, and the variances (n,) of its residuals.

    Before row i the state moves by ``moves[kinds[i]]`` (p, p), and takes a shock of the
    covariance ``shocks[kinds[i]]``. The row is the state's first entry plus this `noise`.
    """
    gains, variances = np.empty((len(kinds), moves.shape[1])), np.empty(len(kinds))
    # A move of zero forgets the past, so the runs that it begins are filtered side by side.
    begins = np.append((np.abs(moves).sum((1, 2)) == 0)[kinds], True)
    begins[0] = True
    rows = np.flatnonzero(begins[:-1])
    covariance = np.zeros((len(rows), *moves.shape[1:]))
    while len(rows):
        move = moves[kinds[rows]]
        covariance = move @ covariance @ move.transpose(0, 2, 1) + shocks[kinds[rows]]
        variances[rows] = np.maximum(covariance[:, 0, 0], 0.0) + noise
        gains[rows] = gain = covariance[:, 0] / variances[rows, None]
        covariance = covariance - gain[:, :, None] * covariance[:, None, 0]
        goes_on = ~begins[rows + 1]
        rows, covariance = rows[goes_on] + 1, covariance[goes_on]
    return gains, variances


def first_order_filter(
    values: FloatArray, moves: FloatArray, noise: float
) -> tuple[FloatArray, FloatArray]:
    """Whiten the `values` (n, k); return their Gram matrix and the residuals' variances (n,).

    The errors have variance one. The share `noise` of it is independent, and the rest is a
    process that is multiplied by ``moves[i]`` before row i. The first move is zero.
    """
    move = moves[:, None, None]
    gains, variances = kalman_gains(
        np.arange(len(moves)), move, (1 - noise) * (1 - move**2), noise
    )
    # What is expected of a row is its move times (1 - gain) expected + gain value, of the last.
    band, inputs = np.zeros((2, len(moves))), np.zeros(values.shape, order="F")
    band[1, :-1] = -moves[1:] * (1 - gains[:-1, 0])
    inputs[1:] = moves[1:, None] * gains[:-1] * values[:-1]
    expected, _ = linalg.lapack.dtbtrs(band, inputs, "L", "N", "U", overwrite_b=True)
    whitened = (values - expected) / np.sqrt(variances)[:, None]
    return whitened.T @ whitened, variances


def window_products(
    matrix: sparse.csr_matrix,
    times: FloatArray,
    first: int,
    stop: int,
    reach: float,
    slope: float,
) -> FloatArray:
    """The upper triangle of Σ k s_i s_j', over the rows i from `first` up to `stop` and all j.

    The `times` (n,) ascend. At a distance d below the `reach`, k is 1 - `slope` d, and
    beyond it zero. Over all rows i the sum is symmetric, so that the triangle tells all.
    """
    bands = [np.full(len(times), 0.5)]
    for back in range(1, len(times)):
        distance = times[back:] - times[:-back]
        if distance.min() >= reach:
            break
        bands.append((1 - slope * distance) * (distance < reach))
    half = sparse.diags(bands, -np.arange(len(bands)), format="csr")
    weights = sparse.csr_matrix(half + half.T)[first:stop]
    return np.triu(matrix[first:stop].T @ (weights @ matrix.toarray()))
