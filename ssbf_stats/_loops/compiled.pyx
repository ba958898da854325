# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""The loops of `plain`, compiled. They release the GIL, and check indices before use."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport fabs, floor, rint, sqrt
from libc.stdint cimport int32_t, uint32_t
from libc.string cimport memcpy, memset

import numpy as np

ctypedef Py_ssize_t intp

cdef enum:
    # With more dense columns, BLAS is faster at their products.
    FEW_DENSE = 4
    # Slots for values that a sample has had, so that ties are not sorted again and again.
    SEEN_BITS = 12
    # So many rows and columns of a dense block fit in the fastest cache and in registers.
    BATCH = 128
    TILE = 24

cdef extern from *:
    """
    #define TILE_ARGUMENTS double* out, const double* tile, const unsigned char* rows, \\
        const double* values, Py_ssize_t count
    static void add_tile_plainly(TILE_ARGUMENTS) {
        for (int k = 0; k < 24; k += 4) {
            double a = out[k], b = out[k + 1], c = out[k + 2], d = out[k + 3];
            for (Py_ssize_t i = 0; i < count; i++) {
                const double *row = tile + 24 * rows[i] + k, v = values[i];
                a += v * row[0], b += v * row[1], c += v * row[2], d += v * row[3];
            }
            out[k] = a, out[k + 1] = b, out[k + 2] = c, out[k + 3] = d;
        }
    }
    #define COMBINE(name) static void name(double* out, const double* a, const double* b, \\
        double factor, Py_ssize_t size) { \\
        for (Py_ssize_t k = 0; k < size; k++) out[k] = a[k] + factor * b[k]; }
    COMBINE(combine_plainly)
    #if defined(__x86_64__) && defined(__GNUC__) && defined(__linux__)
    /* The same arithmetic in the same order, four columns at a time. */
    typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
    __attribute__((target("avx"))) static void add_tile_by_fours(TILE_ARGUMENTS) {
        four* o = (four*)out;
        four a = o[0], b = o[1], c = o[2], d = o[3], e = o[4], f = o[5];
        for (Py_ssize_t i = 0; i < count; i++) {
            const four* row = (const four*)(tile + 24 * rows[i]);
            const double v = values[i];
            a += v * row[0], b += v * row[1], c += v * row[2];
            d += v * row[3], e += v * row[4], f += v * row[5];
        }
        o[0] = a, o[1] = b, o[2] = c, o[3] = d, o[4] = e, o[5] = f;
    }
    #define add_tile (__builtin_cpu_supports("avx") ? add_tile_by_fours : add_tile_plainly)
    __attribute__((target("avx"))) COMBINE(combine_by_fours)
    #define combine (__builtin_cpu_supports("avx") ? combine_by_fours : combine_plainly)
    #else
    #define add_tile add_tile_plainly
    #define combine combine_plainly
    #endif
    #if defined(__GNUC__)
    #define prefetch __builtin_prefetch
    #else
    #define prefetch(address) ((void)0)
    #endif
    """
    void prefetch(const void* address) noexcept nogil
    # Sets out = a + factor b.
    void combine(
        double* out, const double* a, const double* b, double factor, intp size
    ) noexcept nogil
    # Adds some `rows` of a tile (BATCH, TILE), times their `values`.
    void add_tile(
        double* out, const double* tile, const unsigned char* rows, const double* values,
        intp count
    ) noexcept nogil


cdef const double[::1] _floats(values, intp size):
    cdef const double[::1] view = np.ascontiguousarray(values, np.float64)
    if size >= 0 and view.shape[0] != size:
        raise ValueError(f"Expected {size} values, got {view.shape[0]}.")
    return view


cdef const intp[::1] _indices(values, intp size, intp limit):
    """`size` integers from zero up to `limit`, or an error."""
    cdef const intp[::1] view = np.ascontiguousarray(values, np.intp)
    cdef intp i, signs = 0
    if size >= 0 and view.shape[0] != size:
        raise ValueError(f"Expected {size} indices, got {view.shape[0]}.")
    with nogil:
        for i in range(view.shape[0]):
            signs |= view[i] | <intp>(<size_t>limit - 1 - <size_t>view[i])
    if signs < 0:
        raise IndexError(f"An index lies outside 0 to {limit - 1}.")
    return view


def locate(points, double lower, double span, edges, widths, ends, first_cell):
    cdef const double[::1] u = _floats(points, -1), end = _floats(ends, -1)
    cdef intp cells = end.shape[0], size = u.shape[0]
    cdef const double[::1] edge = _floats(edges, cells + 1), width = _floats(widths, cells)
    cdef const intp[::1] first = _indices(first_cell, -1, cells)
    cdef intp i, c, high, middle
    cdef double x, slot, slots = first.shape[0] - 1
    if slots < 0:
        raise ValueError("The look-up table is empty.")
    found, across = np.empty(size, np.intp), np.empty(size)
    cdef intp[::1] cell = found
    cdef double[::1] fraction = across
    with nogil:
        for i in range(size):
            x = (u[i] - lower) / span
            slot = x * slots
            # NaN fails this comparison, and so goes to the first cell.
            slot = slot if slot > 0 else 0
            c = first[<intp>(slot if slot < slots else slots)]
            if x >= end[c] and c < cells - 1:
                c += 1
                high = cells - 1 if x >= end[c] else c
                while c < high:
                    middle = (c + high) >> 1
                    if x >= end[middle]:
                        c = middle + 1
                    else:
                        high = middle
            cell[i] = c
            fraction[i] = (x - edge[c]) / width[c]
    return found, across


def cell_moments(cell, fraction, intp cells, weights):
    cdef const double[::1] f = _floats(fraction, -1)
    cdef const intp[::1] c = _indices(cell, f.shape[0], cells)
    cdef bint weighted = weights is not None
    cdef const double[::1] w = _floats(weights, f.shape[0]) if weighted else f
    found = np.zeros((cells, 3))
    cdef double[:, ::1] sums = found
    cdef double* own
    cdef double weight, x
    cdef intp i
    with nogil:
        for i in range(f.shape[0]):
            own, x, weight = &sums[c[i], 0], f[i], w[i] if weighted else 1.0
            own[0] += weight
            own[1] += weight * x
            own[2] += weight * x * x
    return found.T


def sample(x, double lower, double upper, bint periodic, uint32_t cutoff):
    cdef const double[::1] values = _floats(x, -1)
    cdef intp i, start, count = 0, size = values.shape[0]
    found = np.empty(size)
    cdef double[::1] kept = found, seen = np.full(1 << SEEN_BITS, np.nan)
    cdef double unit, span = upper - lower
    cdef double units[256]
    cdef float nearer[256]
    cdef uint32_t key
    with nogil:
        for start in range(0, size, 256):
            # Apart from the branches below, these loops can use vector instructions.
            for i in range(min(256, size - start)):
                units[i] = (values[start + i] - lower) / span
            if periodic:
                for i in range(min(256, size - start)):
                    units[i] -= floor(units[i])
            for i in range(min(256, size - start)):
                nearer[i] = <float>min(units[i], 1.0 - units[i])
            for i in range(min(256, size - start)):
                memcpy(&key, &nearer[i], 4)
                key *= 0x9E3779B1U
                key = (key ^ (key >> 15)) * 0x85EBCA6BU
                if key <= cutoff:
                    unit = units[i]
                    key = (key >> (32 - SEEN_BITS)) ^ (unit > 0.5)
                    kept[count] = unit
                    count += seen[key] != unit
                    seen[key] = unit
    return found[:count]


cdef struct Strip:
    # Row i has left[i] in column first + cell[i], and any right[i] in the next one.
    const intp* cell
    const double* left
    const double* right
    intp first
    intp cells


cdef class _Rows:
    """A design matrix as pointers, whose columns are known to lie within its width."""

    cdef Strip* strips
    cdef const double[:, ::1] dense
    cdef intp count, size, width, leading
    cdef list views

    def __cinit__(self, matrix):
        cdef const intp[::1] cell
        cdef const double[::1] values
        cdef Strip* last
        self.dense = np.ascontiguousarray(matrix.dense, np.float64)
        self.leading, self.size = self.dense.shape[0], self.dense.shape[1]
        self.width, self.views = matrix.width, []
        if self.leading > self.width:
            raise IndexError("The dense columns exceed the width.")
        cdef intp most = sum([len(part.entries) for part in matrix.parts])
        self.strips = <Strip*>PyMem_Malloc((most + 1) * sizeof(Strip))
        if not self.strips:
            raise MemoryError()
        for part in matrix.parts:
            cell, last = _indices(part.cell, self.size, part.cells), NULL
            self.views.append(cell)
            for first, entry in part.entries:
                if first < 0 or first + part.cells > self.width:
                    raise IndexError("A part's columns exceed the width.")
                values = _floats(entry, self.size)
                self.views.append(values)
                if last != NULL and last.first + 1 == first:
                    last.right, last = &values[0], NULL
                else:
                    last = &self.strips[self.count]
                    last[0] = Strip(&cell[0], &values[0], NULL, first, part.cells)
                    self.count += 1

    def __dealloc__(self):
        PyMem_Free(self.strips)


cdef double _inner(
    const double* a, const double* b, const double* w, intp size
) noexcept nogil:
    """The sum of a b w, or of a b if w is NULL; in four parts, so as not to wait."""
    cdef double sums[4]
    cdef intp i, k
    sums[:] = [0, 0, 0, 0]
    for i in range(0, size - 3, 4):
        for k in range(4):
            sums[k] += a[i + k] * b[i + k] * (w[i + k] if w else 1.0)
    for i in range(size - size % 4, size):
        sums[0] += a[i] * b[i] * (w[i] if w else 1.0)
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


def inner(first, second):
    cdef const double[::1] a = _floats(first, -1), b = _floats(second, a.shape[0])
    cdef double total
    with nogil:
        total = _inner(&a[0], &b[0], NULL, a.shape[0])
    return total


def dot(matrix, coef):
    cdef _Rows rows = _Rows(matrix)
    cdef const double[::1] beta = _floats(coef, rows.width)
    found = np.zeros(rows.size)
    cdef double[::1] total = found
    cdef const double* own
    cdef double factor
    cdef Strip s
    cdef intp i, k
    with nogil:
        for k in range(rows.leading):
            own, factor = &rows.dense[k, 0], beta[k]
            for i in range(total.shape[0]):
                total[i] += factor * own[i]
        for k in range(rows.count):
            s = rows.strips[k]
            own = &beta[s.first]
            if s.right:
                for i in range(total.shape[0]):
                    total[i] += own[s.cell[i]] * s.left[i] + own[s.cell[i] + 1] * s.right[i]
            else:
                for i in range(total.shape[0]):
                    total[i] += own[s.cell[i]] * s.left[i]
    return found


cdef void _add_strip(
    double* out, Strip s, const double* x, const double* w, intp size
) noexcept nogil:
    """Add the strip's transpose times x w, or times x if w is NULL, to a row `out`."""
    cdef intp i
    cdef double value
    out += s.first
    for i in range(size):
        value = x[i] * w[i] if w else x[i]
        out[s.cell[i]] += value * s.left[i]
        if s.right:
            out[s.cell[i] + 1] += value * s.right[i]


def transpose_dot(matrix, vector):
    cdef _Rows rows = _Rows(matrix)
    cdef const double[::1] x = _floats(vector, rows.size)
    found = np.zeros(rows.width)
    cdef double[::1] total = found
    cdef intp k
    with nogil:
        for k in range(rows.leading):
            total[k] = _inner(&rows.dense[k, 0], &x[0], NULL, rows.size)
        for k in range(rows.count):
            _add_strip(&total[0], rows.strips[k], &x[0], NULL, rows.size)
    return found


cdef void _add_pair(
    double* out, intp width, Strip a, Strip b, const double* w, intp size
) noexcept nogil:
    """Add A'WB to a matrix with rows of this `width`."""
    cdef intp i
    cdef double a0, a1, b0, b1
    cdef double* at
    out += a.first * width + b.first
    if a.right and b.right:
        for i in range(size):
            at = out + a.cell[i] * width + b.cell[i]
            a0, a1, b0, b1 = a.left[i], a.right[i], w[i] * b.left[i], w[i] * b.right[i]
            at[0], at[1] = at[0] + a0 * b0, at[1] + a0 * b1
            at += width
            at[0], at[1] = at[0] + a1 * b0, at[1] + a1 * b1
        return
    for i in range(size):
        at = out + a.cell[i] * width + b.cell[i]
        a0, b0 = w[i] * a.left[i], b.left[i]
        at[0] += a0 * b0
        if b.right:
            at[1] += a0 * b.right[i]
        if a.right:
            at[width] += w[i] * a.right[i] * b0


cdef void _add_own(
    double* out, intp width, Strip s, const double* w, intp size
) noexcept nogil:
    """Add the upper triangle of S'WS, with its diagonal halved."""
    cdef intp i
    cdef double left, right, weight
    cdef double* at
    out += s.first * (width + 1)
    for i in range(size):
        at, left, weight = out + s.cell[i] * (width + 1), s.left[i], w[i]
        at[0] += 0.5 * weight * left * left
        if s.right:
            right = s.right[i]
            at[1] += weight * left * right
            at[width + 1] += 0.5 * weight * right * right


cdef void _add_by_cell(
    double* out, intp width, double* cross, double* table, Strip s,
    const double* w, const double* x, const double* vector, intp size,
) noexcept nogil:
    """As `_add_own`, and `_add_strip` for the first column x and for the `vector`, at once.

    The `table` (cells, 8) has each cell's sums side by side, which is faster to add to.
    """
    cdef intp i, c
    cdef double left, right, wl, wr, first, value
    cdef double* at
    memset(table, 0, s.cells * 8 * sizeof(double))
    for i in range(size):
        at, left, right = table + 8 * s.cell[i], s.left[i], s.right[i]
        wl, wr, first, value = w[i] * left, w[i] * right, x[i], vector[i]
        at[0], at[1] = at[0] + wl * left, at[1] + wr * right
        at[2], at[3] = at[2] + wl * first, at[3] + wr * first
        at[4], at[5] = at[4] + left * value, at[5] + right * value
        at[6] += wl * right
    for i in range(s.cells):
        at, c = table + 8 * i, s.first + i
        out[c * (width + 1)] += at[0] / 2
        out[c * (width + 1) + 1] += at[6]
        out[(c + 1) * (width + 1)] += at[1] / 2
        out[c], out[c + 1] = out[c] + at[2], out[c + 1] + at[3]
        cross[c], cross[c + 1] = cross[c] + at[4], cross[c + 1] + at[5]


cdef void _symmetrise(double* half, intp size, intp width) noexcept nogil:
    """Add its transpose to a matrix, in tiles that stay in the cache."""
    cdef intp top, left, i, j
    cdef double value
    for top in range(0, size, 32):
        for left in range(top, size, 32):
            for i in range(top, min(top + 32, size)):
                for j in range(max(left, i), min(left + 32, size)):
                    value = half[i * width + j] + half[j * width + i]
                    half[i * width + j] = half[j * width + i] = value


cdef class GramSum:
    # The sum is this matrix plus its transpose.
    cdef double[:, ::1] half

    def __cinit__(self, intp width):
        self.half = np.zeros((width, width))

    def add(self, matrix, weights, vector):
        cdef _Rows rows = _Rows(matrix)
        cdef const double[::1] view = _floats(weights, rows.size), v = _floats(vector, rows.size)
        found = np.zeros(rows.width)
        cdef double[::1] cross = found, table = np.empty(rows.size + 8)
        cdef bint by_cell
        cdef Strip s
        cdef const double* w = &view[0]
        cdef intp j, k, width = rows.width, size = rows.size
        if self.half is None or width != self.half.shape[0]:
            raise ValueError("The sum is closed, or has another width.")
        cdef double[:, ::1] half = self.half
        cdef double* out = &half[0, 0]
        if rows.leading > FEW_DENSE:
            own = np.asarray(half)[: rows.leading, : rows.leading]
            own += (matrix.dense * weights) @ matrix.dense.T / 2
        with nogil:
            for j in range(rows.leading):
                for k in range(j, rows.leading if rows.leading <= FEW_DENSE else 0):
                    out[j * width + k] += (0.5 if j == k else 1.0) * _inner(
                        &rows.dense[j, 0], &rows.dense[k, 0], w, size
                    )
                cross[j] = _inner(&rows.dense[j, 0], &v[0], NULL, size)
            for j in range(rows.count):
                s = rows.strips[j]
                by_cell = s.right != NULL and rows.leading > 0 and 8 * s.cells <= size
                if by_cell:
                    _add_by_cell(
                        out, width, &cross[0], &table[0], s, w, &rows.dense[0, 0], &v[0], size
                    )
                else:
                    _add_own(out, width, s, w, size)
                    _add_strip(&cross[0], s, &v[0], NULL, size)
                for k in range(by_cell, rows.leading):
                    _add_strip(out + k * width, s, &rows.dense[k, 0], w, size)
                for k in range(j + 1, rows.count):
                    _add_pair(out, width, s, rows.strips[k], w, size)
        return found

    def total(self):
        if self.half is None:
            raise ValueError("The sum is closed.")
        cdef double[:, ::1] half = self.half
        self.half = None
        with nogil:
            _symmetrise(&half[0, 0], half.shape[0], half.shape[0])
        return half.base


def quadratic(matrix, symmetric):
    cdef _Rows rows = _Rows(matrix)
    # Its transpose is the same matrix, and spares a copy if it is stored by columns.
    cdef const double[:, ::1] v = np.ascontiguousarray(
        symmetric.T if symmetric.flags.f_contiguous else symmetric, np.float64
    )
    cdef intp i, j, k, width = rows.width
    if v.shape[0] != width or v.shape[1] != width:
        raise ValueError(f"Expected a square matrix of {width} columns.")
    own = symmetric[: rows.leading, : rows.leading]
    found = np.einsum("ki,ki->i", own.dot(matrix.dense), matrix.dense)
    cdef double[::1] total = found
    cdef const double* at
    cdef const double* x
    cdef double value, factor
    cdef Strip a, b
    with nogil:
        for j in range(rows.count):
            a = rows.strips[j]
            for k in range(rows.leading):
                x = &rows.dense[k, 0]
                for i in range(total.shape[0]):
                    at = &v[k, a.first + a.cell[i]]
                    value = at[0] * a.left[i] + (at[1] * a.right[i] if a.right else 0.0)
                    total[i] += 2 * x[i] * value
            for k in range(j, rows.count):
                b, factor = rows.strips[k], 1.0 if j == k else 2.0
                for i in range(total.shape[0]):
                    at = &v[a.first + a.cell[i], b.first + b.cell[i]]
                    value = a.left[i] * _entries(at, b, i)
                    if a.right:
                        value += a.right[i] * _entries(at + width, b, i)
                    total[i] += factor * value
    return found


cdef inline double _entries(const double* at, Strip s, intp i) noexcept nogil:
    return at[0] * s.left[i] + (at[1] * s.right[i] if s.right else 0.0)


def row_entries(matrix, factors):
    cdef _Rows rows = _Rows(matrix)
    cdef const double[::1] x = _floats(np.broadcast_to(factors, rows.size), rows.size)
    cdef intp i, k, used, each = rows.leading
    for k in range(rows.count):
        each += 2 if rows.strips[k].right else 1
    if rows.width >= 2**31:
        raise ValueError("Expected fewer than 2**31 columns.")
    found = np.empty((rows.size, each)), np.empty((rows.size, each), np.int32)
    cdef double[:, ::1] data = found[0]
    cdef int32_t[:, ::1] columns = found[1]
    cdef Strip* s
    with nogil:
        for i in range(rows.size):
            for k in range(rows.leading):
                data[i, k], columns[i, k] = rows.dense[k, i] * x[i], k
            used = rows.leading
            for k in range(rows.count):
                s = &rows.strips[k]
                data[i, used], columns[i, used] = s.left[i] * x[i], s.first + s.cell[i]
                used += 1
                if s.right:
                    data[i, used], columns[i, used] = s.right[i] * x[i], s.first + s.cell[i] + 1
                    used += 1
    return found


def group_order(group, intp groups):
    cdef const intp[::1] g = _indices(group, -1, groups)
    found = np.empty(g.shape[0], np.intp)
    cdef intp[::1] order = found, starts = np.zeros(groups + 1, np.intp)
    cdef intp i
    with nogil:
        for i in range(g.shape[0]):
            starts[g[i] + 1] += 1
        for i in range(groups):
            starts[i + 1] += starts[i]
        for i in range(g.shape[0]):
            order[starts[g[i]]] = i
            starts[g[i]] += 1
    return found


def add_group_sums(double[:, ::1] out not None, matrix, vector, group):
    cdef _Rows rows = _Rows(matrix)
    cdef const double[::1] x = _floats(vector, rows.size)
    cdef const intp[::1] g = _indices(group, rows.size, out.shape[0])
    cdef intp i, k
    cdef double* at
    cdef Strip s
    if out.shape[1] != rows.width:
        raise ValueError(f"Expected sums of {rows.width} columns.")
    with nogil:
        for k in range(rows.leading):
            for i in range(x.shape[0]):
                out[g[i], k] += x[i] * rows.dense[k, i]
        for k in range(rows.count):
            s = rows.strips[k]
            for i in range(x.shape[0]):
                at = &out[g[i], s.first + s.cell[i]]
                at[0] += x[i] * s.left[i]
                if s.right:
                    at[1] += x[i] * s.right[i]


def run_sums(matrix, vector, starts, double[::1] data not None, int32_t[::1] indices not None):
    cdef _Rows rows = _Rows(matrix)
    cdef const double[::1] x = _floats(vector, rows.size)
    cdef const intp[::1] start = _indices(starts, -1, rows.size + 1)
    cdef intp run, i, k, column, begin, low, high, used = 0, each = rows.leading
    for k in range(rows.count):
        each += 2 if rows.strips[k].right else 1
    if min(data.shape[0], indices.shape[0]) < each * rows.size or rows.width >= 2**31:
        raise ValueError("There is no room for the sums.")
    if not start.shape[0] or (np.diff(starts) <= 0).any():
        raise ValueError("The runs must follow one another.")
    found = np.empty(start.shape[0] - 1, np.intp)
    cdef intp[::1] ends = found
    cdef double[::1] sum_view = np.zeros(rows.width)
    cdef unsigned char[::1] seen_view = np.zeros(rows.width, np.uint8)
    cdef double* sums = &sum_view[0]
    cdef unsigned char* seen = &seen_view[0]
    cdef int32_t* columns = &indices[0]
    cdef Strip s
    with nogil:
        for run in range(ends.shape[0]):
            begin, low, high = used, start[run], start[run + 1]
            for k in range(rows.leading):
                columns[used], seen[k] = k, 1
                sums[k] = _inner(&rows.dense[k, low], &x[low], NULL, high - low)
                used += 1
            for k in range(rows.count):
                s = rows.strips[k]
                for i in range(low, high):
                    # Written always and kept only if new, as no branch could predict that.
                    column = s.first + s.cell[i]
                    columns[used] = column
                    used += 1 - seen[column]
                    seen[column] = 1
                    sums[column] += x[i] * s.left[i]
                    if s.right:
                        columns[used] = column + 1
                        used += 1 - seen[column + 1]
                        seen[column + 1] = 1
                        sums[column + 1] += x[i] * s.right[i]
            for i in range(begin, used):
                column = columns[i]
                data[i] = sums[column]
                sums[column], seen[column] = 0.0, 0
            ends[run] = used
    return found


cdef struct Pair:
    # Two neighbouring entries of a sparse row.
    double left
    double right
    intp column


_PAIR = np.dtype([("left", "f8"), ("right", "f8"), ("column", np.intp)], align=True)


cdef struct Rows:
    # Some rows of a CSR matrix, whose columns begin at `first` among all.
    const intp* starts
    const intp* ends
    const int32_t* columns
    const double* data
    size_t width
    intp first


cdef class _Sparse:
    """The same rows of CSR matrices, side by side. Columns are checked as they are read."""

    cdef Rows* parts
    cdef intp count, width, entries, longest
    cdef list views

    def __cinit__(self, matrices, rows):
        cdef const intp[::1] starts, ends
        cdef const int32_t[::1] columns
        cdef const double[::1] data
        self.parts, self.views = <Rows*>PyMem_Malloc((len(matrices) + 1) * sizeof(Rows)), []
        if not self.parts:
            raise MemoryError()
        for matrix in matrices:
            if matrix.format != "csr" or matrix.shape[1] >= 2**31:
                raise ValueError("Expected a CSR matrix of fewer than 2**31 columns.")
            data = _floats(matrix.data, len(matrix.indices))
            columns = np.ascontiguousarray(matrix.indices, np.int32)
            rows = np.asarray(_indices(rows, -1, matrix.shape[0]))
            starts = _indices(matrix.indptr[rows], -1, data.shape[0] + 1)
            ends = _indices(matrix.indptr[rows + 1], -1, data.shape[0] + 1)
            self.views += [starts, ends, columns, data]
            self.parts[self.count] = Rows(
                &starts[0], &ends[0], &columns[0], &data[0], matrix.shape[1], self.width
            )
            lengths = np.subtract(ends, starts)
            self.entries += lengths.sum()
            self.longest += lengths.max(initial=0)
            self.width += matrix.shape[1]
            self.count += 1

    def __dealloc__(self):
        PyMem_Free(self.parts)


def sparse_products(matrices, rows, weights):
    cdef _Sparse a = _Sparse(matrices, rows)
    cdef const double[::1] w = _floats(weights, len(rows))
    # Tiles win once a twentieth of the entries are filled.
    if 20 * a.entries > a.width * w.shape[0]:
        return _checked(_by_tiles(a, w))
    return _checked(_by_pairs(a, w, a.count))[: a.width, : a.width]


def leading_products(matrices):
    rows, width = matrices[0].shape
    cdef _Sparse a = _Sparse(matrices, np.arange(rows))
    return _checked(_by_pairs(a, np.ones(rows), 1))[:width, : a.width]


cdef _checked(found):
    if found is None:
        raise IndexError("A column lies outside its matrix.")
    return found


cdef _by_pairs(_Sparse a, const double[::1] w, intp leading):
    """A'WA, by the products of each row's entries, taken two neighbours at a time.

    Only its lines for the columns of so many `leading` matrices are complete.
    """
    # One more row and column, since a lone entry is paired with a zero.
    cdef intp r, k, i, j, end, step, left, count, lines, width = a.width + 1
    found = np.zeros((width, width))
    cdef double[:, ::1] out = found
    cdef Pair[::1] pairs = np.empty(a.longest + 1, _PAIR)
    cdef double a0, a1, b0, b1
    cdef double* at
    cdef size_t column
    cdef bint joined
    cdef Rows part
    with nogil:
        for r in range(w.shape[0]):
            count = lines = 0
            for k in range(a.count):
                part = a.parts[k]
                i, end = part.starts[r], part.ends[r]
                while i < end:
                    # Neighbours may come in either order: scipy's products reverse them.
                    step = <intp>part.columns[i + 1] - part.columns[i] if i + 1 < end else 0
                    joined, left = step == 1 or step == -1, i + (step == -1)
                    column = part.columns[left]
                    if column >= part.width or column + joined >= part.width:
                        with gil:
                            return None
                    b1 = part.data[left + step] if joined else 0.0
                    pairs[count] = Pair(part.data[left], b1, part.first + column)
                    count, i = count + 1, i + 1 + joined
                lines = count if k < leading else lines
            for i in range(lines):
                # A pair times itself counts half, since the transpose is added.
                a0, a1 = w[r] * pairs[i].left / 2, w[r] * pairs[i].right / 2
                for j in range(i, count):
                    at = &out[pairs[i].column, pairs[j].column]
                    b0, b1 = pairs[j].left, pairs[j].right
                    at[0], at[1] = at[0] + a0 * b0, at[1] + a0 * b1
                    at += width
                    at[0], at[1] = at[0] + a1 * b0, at[1] + a1 * b1
                    if j == i:
                        a0, a1 = 2 * a0, 2 * a1
        _symmetrise(&out[0, 0], a.width, width)
    return found


cdef _by_tiles(_Sparse a, const double[::1] w):
    """A'WA, as sparse columns times dense tiles, for a batch of rows at a time."""
    cdef intp tiles = (a.width + TILE - 1) // TILE, width = tiles * TILE
    cdef intp batch, r, row, k, i, t, used
    cdef size_t column
    cdef double[:, :, ::1] out = _tiles(tiles, width), block = _tiles(tiles, BATCH)
    # Each column's entries in the batch. The padding spreads them over the cache.
    cdef double[:, ::1] values = np.empty((width, BATCH + 8))
    cdef unsigned char[:, ::1] rows = np.empty((width, BATCH + 64), np.uint8)
    cdef intp[::1] counts = np.zeros(width, np.intp)
    cdef double value
    cdef Rows part
    with nogil:
        for batch in range((w.shape[0] + BATCH - 1) // BATCH):
            for r in range(min(<intp>BATCH, w.shape[0] - batch * BATCH)):
                row = batch * BATCH + r
                for k in range(a.count):
                    part = a.parts[k]
                    # The rows may lie far apart, so ask early for one that is to come.
                    t = min(row + 2, w.shape[0] - 1)
                    for i in range(part.starts[t], part.ends[t], 8):
                        prefetch(part.data + i)
                        prefetch(part.columns + i)
                    for i in range(part.starts[row], part.ends[row]):
                        column, value = part.columns[i], part.data[i]
                        if column >= part.width:
                            with gil:
                                return None
                        column += part.first
                        block[column // TILE, r, column % TILE] += value
                        used = counts[column]
                        if used and rows[column, used - 1] == r:
                            values[column, used - 1] += value * w[row]
                        else:
                            rows[column, used], values[column, used] = r, value * w[row]
                            counts[column] = used + 1
            for t in range(tiles):
                for k in range((t + 1) * TILE):
                    add_tile(
                        &out[t, k, 0], &block[t, 0, 0], &rows[k, 0], &values[k, 0], counts[k]
                    )
                memset(&block[t, 0, 0], 0, BATCH * TILE * sizeof(double))
            counts[:] = 0
    found = np.empty((a.width, a.width))
    cdef double[:, ::1] whole = found
    with nogil:
        for k in range(a.width):
            for i in range(k + 1):
                whole[k, i] = whole[i, k] = out[k // TILE, i, k % TILE]
    return found


cdef _tiles(intp count, intp height):
    """Zeros, placed so that no vector straddles two lines of the cache."""
    room = np.zeros(count * height * TILE + 8)
    room = room[-room.ctypes.data % 64 // 8 :][: count * height * TILE]
    return room.reshape(count, height, TILE)


cdef inline double _distance(double point, double node, bint periodic) noexcept nogil:
    cdef double offset = point - node
    return fabs(offset - rint(offset) if periodic else offset)


def reach(nodes, points, bint periodic, amounts, needed):
    turned = points % 1.0 if periodic else points
    order = np.argsort(turned, kind="stable")
    cdef const double[::1] node = _floats(nodes, -1), point = _floats(points[order], -1)
    cdef const double[:, ::1] amount = np.ascontiguousarray(amounts[:, order], np.float64)
    cdef const double[::1] need = _floats(needed, amount.shape[0])
    cdef const intp[::1] place = np.searchsorted(turned[order], nodes)
    cdef intp k, i, below, above, low, high, size = point.shape[0]
    found = np.zeros((amount.shape[0], node.shape[0]))
    cdef double[:, ::1] out = found
    cdef double total, down, up
    with nogil:
        for k in range(amount.shape[0]):
            for i in range(node.shape[0]):
                # Walk outwards, always to the nearer of the next points on each side.
                below, above, total = place[i] - 1, place[i], 0.0
                while above - below <= size:
                    low = below + size if below < 0 else below
                    high = above - size if above >= size else above
                    down = _distance(point[low], node[i], periodic)
                    up = _distance(point[high], node[i], periodic)
                    if down <= up if periodic or (below >= 0 and above < size) else below >= 0:
                        out[k, i], total, below = down, total + amount[k, low], below - 1
                    else:
                        out[k, i], total, above = up, total + amount[k, high], above + 1
                    if total >= need[k]:
                        break
    return found


def kernel_sums(features, distances, inverse_windows, kernel):
    cdef const double[:, :, ::1] f = np.ascontiguousarray(features, np.float64)
    cdef const double[:, ::1] d = np.ascontiguousarray(distances, np.float64)
    cdef const double[:, ::1] inverse = np.ascontiguousarray(inverse_windows, np.float64)
    cdef intp i, j, b, k, size = f.shape[0], count = inverse.shape[1]
    cdef int power, outer = kernel.outer
    cdef bint squared = kernel.inner == 2
    if (
        f.shape[2] != 8
        or d.shape[0] != size
        or d.shape[1] != f.shape[1]
        or inverse.shape[0] != size
    ):
        raise ValueError("The shapes of the features, distances and windows differ.")
    found = np.empty((size, count, 8))
    cdef double[:, :, ::1] out = found
    cdef double sums[8]
    cdef double base, weight, height = kernel.height
    cdef const double* own
    with nogil:
        for i in range(size):
            for b in range(count):
                sums[:] = [0, 0, 0, 0, 0, 0, 0, 0]
                for j in range(d.shape[1]):
                    base = d[i, j] * inverse[i, b]
                    base = 1 - (base * base if squared else fabs(base))
                    if base > 0:
                        weight, own = base * height, &f[i, j, 0]
                        for power in range(1, outer):
                            weight *= base
                        for k in range(8):
                            sums[k] += weight * own[k]
                for k in range(8):
                    out[i, b, k] = sums[k]
    return found


def kalman_gains(kinds, moves, shocks, double noise):
    cdef const intp[::1] kind = np.ascontiguousarray(kinds, np.intp)
    cdef const double[:, :, ::1] move = np.ascontiguousarray(moves, float)
    cdef const double[:, :, ::1] shock = np.ascontiguousarray(shocks, float)
    cdef intp size = kind.shape[0], order = move.shape[1], i, k, a, b, c
    if moves.shape != shocks.shape or move.shape[2] != order or order < 1:
        raise ValueError("The shapes of the moves and the shocks differ.")
    if size and not 0 <= np.min(kinds) <= np.max(kinds) < move.shape[0]:
        raise IndexError("A row's kind is out of range.")
    gains, variances = np.empty((size, order)), np.empty(size)
    cdef double[:, ::1] gain = gains
    cdef double[::1] variance = variances
    cdef double[:, ::1] covariance = np.zeros((order, order))
    cdef double[:, ::1] half = np.zeros((order, order))
    cdef double total
    with nogil:
        for i in range(size):
            k = kind[i]
            for a in range(order):
                for b in range(order):
                    total = 0
                    for c in range(order):
                        total += move[k, a, c] * covariance[c, b]
                    half[a, b] = total
            for a in range(order):
                for b in range(order):
                    total = 0
                    for c in range(order):
                        total += half[a, c] * move[k, b, c]
                    covariance[a, b] = total + shock[k, a, b]
            variance[i] = max(covariance[0, 0], 0.0) + noise
            for a in range(order):
                half[0, a] = covariance[0, a]
                gain[i, a] = covariance[0, a] / variance[i]
            for a in range(order):
                for b in range(order):
                    covariance[a, b] -= gain[i, a] * half[0, b]
    return gains, variances


def first_order_filter(values, moves, double noise):
    cdef const double[:, ::1] x = np.ascontiguousarray(values, np.float64)
    cdef intp size = x.shape[0], width = x.shape[1], start, count, i, k
    cdef const double[::1] move = _floats(moves, size)
    gram, variances = np.zeros((width, width)), np.empty(size)
    batch = np.empty((4 * BATCH, width))
    cdef double[:, ::1] out = batch
    cdef double[::1] variance = variances, states = np.zeros(width + 1)
    cdef double* state = &states[0]
    cdef double f, gain, inverse, scale, expected, residual, unknown = 0.0
    for start in range(0, size, 4 * BATCH):
        count = min(<intp>(4 * BATCH), size - start)
        with nogil:
            for i in range(start, start + count):
                f = move[i]
                unknown = f * f * unknown + (1 - noise) * (1 - f * f)
                variance[i] = unknown + noise
                inverse = 1 / variance[i]
                gain, scale = unknown * inverse, sqrt(inverse)
                unknown = gain * noise
                for k in range(width):
                    expected = f * state[k]
                    residual = x[i, k] - expected
                    out[i - start, k] = residual * scale
                    state[k] = expected + gain * residual
        gram += batch[:count].T @ batch[:count]
    return gram, variances


def window_products(matrix, times, intp first, intp stop, double reach, double slope):
    cdef intp size = matrix.shape[0], width = matrix.shape[1], i, j, k, oldest = 0, newest = 0
    cdef const double[::1] time = _floats(times, size), data = _floats(matrix.data, -1)
    cdef const intp[::1] column = _indices(matrix.indices, data.shape[0], width)
    cdef const intp[::1] ends = _indices(matrix.indptr, size + 1, data.shape[0] + 1)
    if matrix.format != "csr" or stop > size:
        raise ValueError("Expected a CSR matrix, and rows within it.")
    found = np.zeros((width, width))
    cdef double[:, ::1] out = found
    # With t for slope times the time, the window's weighted sum is level - t total. A row at
    # u counts 1 - u + t times while it lies ahead, and 1 + u - t times from then on.
    cdef double[::1] level = np.zeros(width), total = np.zeros(width), row = np.empty(width)
    cdef intp[::1] held = np.zeros(width, np.intp)
    cdef double t
    with nogil:
        for i in range(stop):
            while newest < size and (newest == i or time[newest] - time[i] < reach):
                t = slope * (time[newest] - time[0])
                for j in range(ends[newest], ends[newest + 1]):
                    k = column[j]
                    held[k] += 1
                    level[k], total[k] = level[k] + (1 - t) * data[j], total[k] - data[j]
                newest += 1
            while oldest < i and time[i] - time[oldest] >= reach:
                t = slope * (time[oldest] - time[0])
                for j in range(ends[oldest], ends[oldest + 1]):
                    k = column[j]
                    held[k] -= 1
                    # A column that has left the window keeps no rounding error.
                    level[k] = level[k] - (1 + t) * data[j] if held[k] else 0.0
                    total[k] = total[k] - data[j] if held[k] else 0.0
                oldest += 1
            t = slope * (time[i] - time[0])
            for j in range(ends[i], ends[i + 1]):
                k = column[j]
                level[k], total[k] = level[k] + 2 * t * data[j], total[k] + 2 * data[j]
            if i >= first:
                combine(&row[0], &level[0], &total[0], -t, width)
                for j in range(ends[i], ends[i + 1]):
                    k = column[j]
                    combine(&out[k, k], &out[k, k], &row[k], data[j], width - k)
    return found
