"""The compiled loops and their numpy twins, against dense algebra and each other."""

import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from samples import mixed_frame
from scipy import sparse

import ssbf_stats
from ssbf_stats import AdditiveSSBF, _loops
from ssbf_stats._input.reading import design
from ssbf_stats._losses.family import FamilyLoss
from ssbf_stats._losses.logistic import LogisticLoss
from ssbf_stats._rows import group_sums
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._terms.grids.grid import Grid
from ssbf_stats._terms.grids.sketch import SAMPLE_SIZE, Sketch
from ssbf_stats._terms.kernels import KERNELS
from ssbf_stats._terms.protocol import CellColumns

ROWS = 203
CLOSE = {"rtol": 1e-11, "atol": 1e-11}


@pytest.fixture
def compiled():
    return pytest.importorskip("ssbf_stats._loops.compiled")


@pytest.fixture(params=["plain", "compiled"])
def loops(request, monkeypatch):
    module = pytest.importorskip(f"ssbf_stats._loops.{request.param}")
    monkeypatch.setattr(_loops, "active", module)
    return module


def example(leading):
    """Dense columns, dummies, a curve twice over, a surface and a lone column; and Z."""
    rng = np.random.default_rng(leading)
    shapes = [
        (0, 3, [0, 3]),
        (6, 9, [0, 1]),
        (6, 9, [0, 1]),
        (16, 14, [0, 1, 5, 6]),
        (36, 1, [0]),
    ]
    parts = [
        CellColumns(
            rng.integers(0, cells, ROWS),
            cells,
            [(leading + start + k, rng.normal(size=ROWS)) for k in offsets],
        )
        for start, cells, offsets in shapes
    ]
    matrix = DesignMatrix(rng.normal(size=(leading, ROWS)), parts, leading + 37)
    dense = np.hstack([matrix.dense.T, np.zeros((ROWS, 37))])
    for part in parts:
        for first, values in part.entries:
            dense[np.arange(ROWS), first + part.cell] += values
    return matrix, dense, rng


@pytest.mark.parametrize("leading", [0, 2, 7])
def test_products_equal_the_dense_ones(loops, leading):
    matrix, z, rng = example(leading)
    weights, coef = rng.normal(size=ROWS), rng.normal(size=matrix.width)
    gram = _loops.active.GramSum(matrix.width)
    for rows in np.array_split(np.arange(ROWS), 2):
        cross = gram.add(matrix.take(rows), weights[rows], z[rows, -1])
        assert_allclose(cross, z[rows, -1] @ z[rows], **CLOSE)
    expected = z.T * weights @ z
    assert_allclose(gram.total(), expected, **CLOSE)
    assert_allclose(matrix.dot(coef), z @ coef, **CLOSE)
    assert_allclose(matrix.transpose_dot(weights), weights @ z, **CLOSE)
    assert_allclose(matrix.quadratic(expected), np.diag(z @ expected @ z.T), rtol=1e-9)
    assert_allclose(loops.inner(weights, z[:, -1]), weights @ z[:, -1], **CLOSE)


@pytest.mark.parametrize("groups", [3, 90])
@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize("pending", [1, 2**24])
def test_group_sums_equal_the_dense_ones(loops, monkeypatch, groups, in_order, pending):
    monkeypatch.setattr(group_sums, "_PENDING", pending)
    matrix, z, rng = example(2)
    group, vector = rng.integers(0, groups, ROWS), rng.normal(size=ROWS)
    order = group_sums.order_by_group(group, groups)
    assert_array_equal(order, np.argsort(group, kind="stable"))
    sums = group_sums.GroupSum(groups, matrix.width, ROWS, in_order)
    for rows in np.array_split(order if in_order else np.arange(ROWS), 4):
        sums.add(matrix.take(rows), vector[rows], group[rows])
    expected = (np.arange(groups)[:, None] == group) * vector @ z
    found = sums.total(sparse.csr_matrix(z[:2])).toarray()
    assert_allclose(found, np.vstack([expected, z[:2]]), **CLOSE)


@pytest.mark.parametrize("per_row", [2, 30])
def test_sparse_products_allow_repeated_and_unsorted_entries(loops, per_row):
    rng, matrices = np.random.default_rng(0), []
    for width in (101, 0, 30):
        count = per_row * bool(width)
        columns = rng.integers(0, max(width, 1), (400, count))
        columns[::2, 1:2] = np.minimum(columns[::2, :1] + 1, width - 1)
        columns[1::4, 1:2] = np.maximum(columns[1::4, :1] - 1, 0)
        entries = rng.normal(size=columns.size), columns.ravel(), count * np.arange(401)
        matrices.append(sparse.csr_matrix(entries, (400, width)))
    rows, weights = rng.permutation(400)[:300], rng.normal(size=300)
    z = np.hstack([matrix.toarray() for matrix in matrices])[rows]
    found = loops.sparse_products(matrices, rows, weights)
    assert_allclose(found, z.T * weights @ z, **CLOSE)
    z = np.hstack([matrix.toarray() for matrix in matrices])
    assert_allclose(loops.leading_products(matrices), z[:, :101].T @ z, **CLOSE)


def test_points_are_located_in_crowded_cells_and_beyond_the_ends(loops):
    edges = np.append(0, np.geomspace(1e-7, 1, 40))
    inside = np.append(np.geomspace(1e-8, 0.999, 500), edges[:-1])
    grid = Grid(0.0, 1.0, edges)
    cell, fraction = grid.locate(inside)
    assert_array_equal(cell, np.searchsorted(edges, inside, side="right") - 1)
    assert_allclose(edges[cell] + fraction * np.diff(edges)[cell], inside, rtol=1e-14)
    with np.errstate(invalid="ignore"):
        cell, fraction = grid.locate(
            np.array([np.nan, -np.inf, -3, 1, 3, 1e300, np.inf])
        )
    assert list(cell[1:]) == [0, 0, 39, 39, 39, 39]
    assert 0 <= cell[0] < 40
    assert np.isnan(fraction[0])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("distinct", [50, 3000, 20_000, 10**9])
def test_the_sketch_has_the_values_of_the_least_hashes(loops, periodic, distinct):
    x = np.random.default_rng(0).integers(0, distinct, 70_000) / distinct
    x = 5 + 2 * x - 4 * periodic * (x < 0.5)
    values = np.unique((x - 5) / 2 % 1)
    keys = _loops.plain.hashes(values)
    expected = values[keys <= np.sort(keys)[: SAMPLE_SIZE + 1][-1]]
    assert_array_equal(Sketch.of(x, 5, 7, periodic).values, expected)


@pytest.mark.parametrize("periodic", [False, True])
def test_reach_is_the_least_distance_that_collects_enough(loops, periodic):
    rng = np.random.default_rng(0)
    nodes, points = np.linspace(0, 1, 12), rng.uniform(-0.02, 1.02, 30)
    amounts = rng.integers(0, 3, (3, 30)) * 1.0
    needed = np.array([1, 7, amounts[2].sum()])
    distance = np.abs(points - nodes[:, None])
    distance = np.minimum(distance, np.abs(1 - distance)) if periodic else distance
    expected = [
        [min(r for r in row if own[row <= r].sum() >= enough) for row in distance]
        for own, enough in zip(amounts, needed, strict=True)
    ]
    assert_allclose(loops.reach(nodes, points, periodic, amounts, needed), expected)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=list(KERNELS))
def test_kernel_sums(loops, kernel):
    rng = np.random.default_rng(0)
    features, distances = rng.normal(size=(9, 9, 8)), rng.uniform(-1, 1, (9, 9))
    inverse = rng.uniform(0.5, 5, (9, 4))
    weights = kernel(distances[:, None] * inverse[:, :, None])
    found = loops.kernel_sums(features, distances, inverse, kernel)
    assert_allclose(found, np.einsum("ibj,ijk->ibk", weights, features), **CLOSE)


@pytest.mark.parametrize(
    ("cell", "first"), [(-1, 0), (3, 0), (2**62, 0), (0, 1), (0, -1)]
)
def test_compiled_loops_refuse_columns_outside_the_matrix(compiled, cell, first):
    ones = np.ones(1)
    part = CellColumns(np.array([cell]), 3, [(first, ones)])
    matrix = DesignMatrix(np.empty((0, 1)), [part], 3)
    for call in (
        lambda: compiled.dot(matrix, np.ones(3)),
        lambda: compiled.transpose_dot(matrix, ones),
        lambda: compiled.quadratic(matrix, np.eye(3)),
        lambda: compiled.GramSum(3).add(matrix, ones, ones),
        lambda: compiled.add_group_sums(np.zeros((1, 3)), matrix, ones, [0]),
    ):
        with pytest.raises(IndexError):
            call()


def test_compiled_loops_refuse_bad_groups_lengths_and_sparse_columns(compiled):
    matrix, _, _ = example(1)
    ones = np.ones(ROWS)
    with pytest.raises(IndexError):
        compiled.group_order([0, 2], 2)
    with pytest.raises(IndexError):
        compiled.cell_moments([-1], [0.5], 2, None)
    with pytest.raises(ValueError, match="Expected 203"):
        compiled.transpose_dot(matrix, ones[1:])
    with pytest.raises(ValueError, match="no room"):
        compiled.run_sums(matrix, ones, [0, ROWS], np.empty(9), np.empty(9, np.int32))
    for width, column in [(3, 3), (3, -1), (300, 300), (300, -1)]:
        broken = sparse.csr_matrix(np.eye(1, width))
        broken.indices[0] = column
        with pytest.raises(IndexError):
            compiled.sparse_products([broken], [0], [1.0])


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        (
            "y ~ s(x1, by=g) + s(x2, periodic=True, support=(0, 1)) + z:g",
            {"weights": "w"},
            {"cov_type": "HC3"},
        ),
        ("y ~ s(x1, x2)", {}, {"grid_size": 9}),
        ("visits ~ s(x1) + re(firm)", {"family": sm.families.Poisson()}, {}),
        ("event ~ s(x1) + z", {"family": sm.families.Binomial(), "weights": "w"}, {}),
        (
            "y ~ s(x1) + fe(firm) + fe(g)",
            {},
            {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::ssbf_stats.SmoothingWarning")
def test_both_kinds_of_loops_give_one_fit(
    compiled, monkeypatch, formula, model, options
):
    monkeypatch.setattr(design, "CHUNK_ROWS", 256)
    data, found = mixed_frame(600), []
    for module in (compiled, _loops.plain):
        monkeypatch.setattr(_loops, "active", module)
        results = AdditiveSSBF.from_formula(formula, data, **model).fit(**options)
        frame = results.get_prediction(data.head(50)).summary_frame()
        found.append([results.bse, results.edf, results.llf, results.leverage, frame])
    for fast, plain in zip(*found, strict=True):
        assert_allclose(fast, plain, rtol=1e-6, atol=1e-8)


def test_import_is_light_and_the_environment_selects_numpy():
    script = """
import sys
import statsmodels.base.model, statsmodels.genmod.families, statsmodels.iolib.summary
forced = set(sys.modules)
import ssbf_stats
heavy = ("matplotlib", "dask", "distributed", "sklearn", "polars", "scipy.signal",
         "scipy.optimize", "scipy.stats", "statsmodels.api")
print([name for name in set(sys.modules) - forced if name.startswith(heavy)])
print([name for name in heavy[:4] if name in sys.modules])
print(ssbf_stats._loops.active.__name__)
"""
    root = os.path.dirname(os.path.dirname(ssbf_stats.__file__))
    environment = os.environ | {"SSBF_STATS_COMPILED": "0", "PYTHONPATH": root}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=environment, text=True
    )
    assert printed.split() == ["[]", "[]", "ssbf_stats._loops.plain"]


def test_the_compiled_loops_are_used_where_they_were_built():
    built = find_spec("ssbf_stats._loops.compiled") is not None
    wanted = built and os.environ.get("SSBF_STATS_COMPILED") != "0"
    assert _loops.active.__name__.endswith("compiled" if wanted else "plain")


@pytest.mark.parametrize("proportions", [False, True])
def test_the_short_logistic_step_equals_statsmodels(proportions):
    rng = np.random.default_rng(0)
    predictor = np.append(rng.normal(0, 3, 96), [-800, -40, 40, 800])
    y = rng.integers(0, 2 + proportions, 100) / (1 + proportions)
    y[-4:], weights, frequency = [1, 0, 0, 1], *rng.uniform(1, 3, (2, 100))
    chunk = design.Chunk(slice(0, 100), {}, weights, 0.0, y, None, frequency)
    loss, short = (kind(sm.families.Binomial()) for kind in (FamilyLoss, LogisticLoss))
    mean = loss.mean(predictor)
    expected = loss.family.deviance(y, mean, weights * frequency)
    assert_allclose(short.deviance(chunk, mean), expected)
    assert_allclose(short.working(chunk, mean), loss.working(chunk, mean), rtol=1e-12)


@pytest.mark.parametrize("noise", [1e-14, 0.3, 1.0])
def test_first_order_filter(loops, noise):
    rng = np.random.default_rng(0)
    times, values = rng.uniform(0.1, 2, 700).cumsum(), rng.normal(size=(700, 5))
    times[300:] += 1e4
    matrix = (1 - noise) * np.exp(-np.abs(times - times[:, None])) + noise * np.eye(700)
    moves = np.exp(-np.diff(times, prepend=-np.inf))
    gram, variances = loops.first_order_filter(values, moves, noise)
    assert_allclose(gram, values.T @ np.linalg.solve(matrix, values), atol=1e-8)
    assert_allclose(variances, np.linalg.cholesky(matrix).diagonal() ** 2, rtol=1e-9)


@pytest.mark.parametrize(("reach", "slope"), [(7.0, 1 / 7), (3.499, 0.0), (1.0, 1.0)])
def test_window_products(loops, reach, slope):
    rng = np.random.default_rng(1)
    times = 1e6 + rng.choice([0.25, 1.0, 9.0], ROWS, p=[0.3, 0.6, 0.1]).cumsum()
    columns = rng.integers(0, 30, 4 * ROWS)  # Some come twice in a row.
    rows = sparse.csr_matrix(
        (rng.normal(size=4 * ROWS), columns, 4 * np.arange(ROWS + 1))
    )
    distance, scores = times[:, None] - times, rows.toarray()
    weights = (1 - slope * np.abs(distance)) * (np.abs(distance) < reach)
    found = loops.window_products(rows, times, 20, 150, reach, slope)
    assert_allclose(
        found, np.triu(scores[20:150].T @ weights[20:150] @ scores), **CLOSE
    )
