"""What only large or slow fits do, against the plain way to the same numbers."""

import io
import sys
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, sparse, special

from ssbf_stats import AdditiveSSBF
from ssbf_stats._dependence import gap_pools, nugget, series
from ssbf_stats._engine import driver, progress
from ssbf_stats._linalg import rank
from ssbf_stats._terms import component
from ssbf_stats._terms.surface import term as surface
from ssbf_stats.exceptions import SmoothingWarning, _muted


@pytest.mark.parametrize("whole", [False, True])
def test_pooled_gaps_give_the_likelihoods_peak(monkeypatch, whole):
    rng, size = np.random.default_rng(0), 21_000
    process = signal.lfilter(
        [1], [1, -0.5 if whole else -0.998], rng.normal(size=10**7 // 4)
    )
    at = np.sort(rng.choice(2 * size if whole else len(process), size, replace=False))
    x = rng.normal(size=size)
    data = pd.DataFrame(
        {"t": at, "x": x, "y": x + process[at], "g": np.arange(size) // 5000}
    )
    model = AdditiveSSBF.from_formula("y ~ x", data, ar=1, time="t", groups="g")
    used, whitened = [], gap_pools.GapPools.whitened
    monkeypatch.setattr(
        gap_pools.GapPools, "whitened", lambda *a: used.append(1) or whitened(*a)
    )
    pooled = model.fit()
    monkeypatch.setattr(series, "_MANY_ROWS", np.inf)
    exact = model.fit()
    assert used
    assert_allclose(pooled.llf, exact.llf, rtol=0, atol=1e-3)
    assert_allclose(pooled.bse, exact.bse, rtol=1e-4)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "options", "patience", "shown"),
    [
        (Terminal, {}, 0.0, True),
        (
            type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"}),
            {},
            0.0,
            True,
        ),
        (Terminal, {}, 60.0, False),
        (Terminal, {"verbose": False}, 0.0, False),
        (io.StringIO, {}, 0.0, False),
    ],
)
def test_a_long_fit_shows_its_progress(monkeypatch, stream, options, patience, shown):
    assemble, written = driver.assemble, stream()
    monkeypatch.setattr(driver, "assemble", lambda *a: time.sleep(0.2) or assemble(*a))
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    monkeypatch.setattr(progress, "_INTERVAL", 0.01)
    monkeypatch.setattr(sys, "stderr", written)
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(50, 2)), columns=["x", "y"]
    )
    AdditiveSSBF.from_formula("y ~ x", data).fit(**options)
    text = written.getvalue()
    assert ("s] solving" in text and text.endswith(" \r")) if shown else not text


@pytest.mark.parametrize(
    "text", ["C(g) + z", "0 + C(g)", "z + C(g) + s(x)", "C(g, Sum) + z"]
)
def test_a_large_factor_is_eliminated_without_a_change(monkeypatch, text):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2100, 3)), columns=["x", "y", "z"])
    data["g"] = np.arange(2100) % 420
    data["y"] += np.sin(2 * data["x"]) + data["g"] % 3
    model = AdditiveSSBF.from_formula(f"y ~ {text}", data)
    eliminated = model.fit()
    monkeypatch.setattr(rank, "_MANY_LEVELS", np.inf)
    whole = model.fit()
    assert_allclose(eliminated.params, whole.params, atol=1e-7)
    assert_allclose(eliminated.cov_params(), whole.cov_params(), atol=1e-8)


def test_the_diagonal_block_is_found():
    matrix = np.eye(500)
    matrix[:2] = matrix[:, 490:] = 1.0
    assert rank.diagonal_run(matrix) == slice(2, 490)
    matrix[300, 200] = 1.0
    assert rank.diagonal_run(matrix) == slice(201, 490)


def test_scoring_resumes_on_a_finer_grid(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=4000)
    data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1 + 2 * np.sin(50 * x)))})
    model = AdditiveSSBF.from_formula("y ~ s(x)", data, family="poisson")
    resumed = model.fit()
    monkeypatch.setattr(driver, "_on_rows", lambda problem, solution: None)
    anew = model.fit()
    assert resumed._inference.fit.iterations < anew._inference.fit.iterations
    assert_allclose(resumed.fittedvalues, anew.fittedvalues, rtol=0.01)


def test_a_familys_own_parameters_resume_too(monkeypatch):
    rng = np.random.default_rng(0)
    mean = special.expit(np.sin(50 * (x := rng.uniform(size=4000))))
    data = pd.DataFrame({"x": x, "y": rng.beta(40 * mean, 40 * (1 - mean))})
    model = AdditiveSSBF.from_formula("y ~ s(x)", data, family="beta")
    resumed = model.fit()
    monkeypatch.setattr(driver, "_on_rows", lambda problem, solution: None)
    anew = model.fit()
    assert resumed._fit.components[0].size > 51
    assert_allclose(resumed.fittedvalues, anew.fittedvalues, rtol=0.005)
    assert_allclose(resumed.family_params, anew.family_params, rtol=0.005)


@pytest.mark.parametrize("order", [1, 3])
def test_lagged_products_of_sparse_rows(order):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 9)) * (rng.uniform(size=(200, 9)) < 0.3)
    regular = (rng.uniform(size=200) < 0.8) & (np.arange(200) >= order)
    found = series._lagged_products(sparse.csr_matrix(rows), regular, order)
    assert_allclose(found, series._lagged_products(rows, regular, order), atol=1e-12)


def uneven_series(size, correlation_range, nugget=0.0):
    rng = np.random.default_rng(0)
    gaps, x, errors = rng.uniform(0.02, 2, size), *rng.normal(size=(2, size))
    for k, move in enumerate(np.exp(-gaps[1:] / correlation_range), 1):
        errors[k] = move * errors[k - 1] + np.sqrt(1 - move**2) * errors[k]
    y = np.tanh(x) + errors + nugget * rng.normal(size=size)
    return pd.DataFrame({"t": gaps.cumsum(), "x": x, "y": y})


@pytest.mark.parametrize(
    ("text", "correlation_range"), [("s(x)", 2), ("np.tanh(x) + s(t)", 100)]
)
def test_a_long_series_has_the_correlation_of_the_joint_search(
    monkeypatch, text, correlation_range
):
    """Beside a trend, holding the curves' shapes would make the range too short."""
    data = uneven_series(6000, correlation_range)
    data["y"] += ("s(t)" in text) * 5 * np.sin(data["t"] / 300)
    model = AdditiveSSBF.from_formula(f"y ~ {text}", data, ar=1, time="t")
    joint = model.fit()
    monkeypatch.setattr(series, "_MANY_ROWS", 1000)
    found = model.fit()
    assert_allclose(np.log(found.ar_params), np.log(joint.ar_params), rtol=0.005)


def test_a_nugget_is_noticed_in_the_first_rows_of_a_long_series(monkeypatch):
    monkeypatch.setattr(nugget, "_MOST_ROWS", 1000)
    data = uneven_series(3000, 20, nugget=0.7).assign(late=np.arange(3000) > 2000)
    for text in ("y ~ x", "y ~ x + late"):
        with pytest.warns(UserWarning, match="nugget=True"):
            AdditiveSSBF.from_formula(text, data, ar=1, time="t").fit()


@pytest.mark.parametrize(("noise", "nodes"), [(1.0, 11), (0.1, 16)])
def test_a_surface_gets_more_nodes_once_its_cells_would_show(monkeypatch, noise, nodes):
    monkeypatch.setattr(surface, "_COSTLY_NODES", 20)
    monkeypatch.setattr(surface, "_TRIAL_NODES", 11)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(4000, 2)), columns=["x", "z"])
    data["y"] = np.sin(6 * data.x) * data.z + noise * rng.normal(size=4000)
    found = AdditiveSSBF.from_formula("y ~ s(x, z)", data).fit()
    assert found._fit.components[0].size == nodes**2


def test_a_fit_that_is_short_of_modes_is_warned_of_and_more_nodes_help(monkeypatch):
    monkeypatch.setattr(component, "_CHEAP_MODES", 10)
    x = np.random.default_rng(0).uniform(size=3000)
    data = pd.DataFrame({"x": x, "y": np.floor(20 * x) % 2})
    model, found = AdditiveSSBF.from_formula("y ~ s(x)", data), {}
    for size in (80, 160):
        with pytest.warns(UserWarning, match="Raise grid_size"):
            found[size] = model.fit(method="spline", grid_size=size)
        assert 0.4 * size < found[size].edf.iloc[0] < 0.5 * size + 1
    assert found[160].ssr < 0.7 * found[80].ssr


def test_a_column_that_a_large_factor_holds_is_refused():
    data = pd.DataFrame({"g": np.arange(2100) % 420, "y": np.sin(np.arange(2100))})
    with pytest.raises(ValueError, match=r"z is collinear with .*C\(g\)"):
        AdditiveSSBF.from_formula("y ~ C(g) + z", data.assign(z=data.g**2)).fit()


def test_quantiles_that_are_quick_one_by_one_share_a_clock(monkeypatch):
    started, thread = [], progress.threading.Thread
    monkeypatch.setattr(
        progress.threading, "Thread", lambda **k: started.append(1) or thread(**k)
    )
    monkeypatch.setattr(sys, "stderr", Terminal())
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(50, 2)), columns=["x", "y"]
    )
    model = AdditiveSSBF.from_formula("y ~ x", data)
    model.fit_quantiles([0.3, 0.7])
    model.fit()
    assert len(started) == 2


def test_a_surfaces_band_holds_the_error_of_its_cells():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(5000, 2)), columns=["x", "z"])
    truth = np.sin(3 * data.x) * np.cos(4 * data.z)
    data["y"] = truth + 0.005 * rng.normal(size=5000)
    with _muted(SmoothingWarning):
        found = AdditiveSSBF.from_formula("y ~ s(x, z)", data).fit(grid_size=12)
    lower, upper = found.get_prediction().conf_int().T
    assert 0.92 < np.mean((lower < truth) & (truth < upper)) < 0.995


@pytest.mark.parametrize("quantile", [None, 0.5])
def test_a_splines_band_holds_the_error_of_its_cells(quantile):
    rng = np.random.default_rng(0)
    truth = 1e4 * np.sin(4 * (x := rng.uniform(size=1000)))
    data = pd.DataFrame({"x": x, "y": truth + rng.normal(size=1000)})
    found = AdditiveSSBF.from_formula("y ~ s(x)", data, quantile=quantile).fit(
        method="spline"
    )
    lower, upper = found.get_prediction().conf_int().T
    assert 0.9 < np.mean((lower < truth) & (truth < upper)) < 0.995
    if quantile is None:
        # The errors between nodes cancel in the mean, which is what the intercept is.
        assert_allclose(found.bse, np.sqrt(found.scale / 1000), rtol=0.01)


def test_tails_too_long_for_a_curves_detail_are_warned_of_and_the_remedy_works():
    rng = np.random.default_rng(0)
    x = np.append(rng.standard_cauchy(20_000), [-1e5, 1e5])
    truth = np.sin(3 * np.arcsinh(x))
    data = pd.DataFrame({"x": x, "y": truth + 0.3 * rng.normal(size=len(x))})
    with pytest.warns(SmoothingWarning, match=r"s\(np.arcsinh\(x\)\)"):
        AdditiveSSBF.from_formula("y ~ s(x)", data).fit()
    found = AdditiveSSBF.from_formula("y ~ s(np.arcsinh(x))", data).fit()
    assert np.std(found.fittedvalues - truth) < 0.03
