"""Memory, limits and progress. Times are measured in benchmarks/."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from samples import FORMULA, fit, mixed_frame, wave


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_large_factor_is_never_dense():
    rng, rows = np.random.default_rng(0), 200_000
    x, g, effects = (
        rng.uniform(size=rows),
        rng.integers(0, 1000, rows),
        rng.standard_normal(1000),
    )
    data = {"x": x, "g": g, "y": wave(x) + effects[g] + rng.normal(0, 0.1, rows)}
    results, peak = peak_bytes(lambda: fit("y ~ s(x) + C(g)", data, cov_type="HC3"))
    assert peak < 0.1 * rows * 1000 * 8
    assert np.std(results.params[1:] - effects[1:]) < 0.01


def test_limits_are_stated():
    data = mixed_frame(6000).assign(row=range(6000))
    with pytest.raises(
        ValueError, match=r"C\(row\) has 6,000 levels; the limit is 5,000"
    ):
        fit("y ~ s(x1) + C(row)", data)
    with pytest.raises(ValueError, match=r"limit is 10,000.*grid_size"):
        fit("y ~ s(x1, by=C(firm))", data, grid_size=401)


def test_progress(data, capsys):
    fit(FORMULA, data)
    assert capsys.readouterr().out == ""
    fit(FORMULA, data, verbose=True)
    assert "choosing bandwidths" in capsys.readouterr().out


def test_import_is_light():
    check = "import sys, ssbf_stats; print({'matplotlib', 'dask', 'sklearn'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", check], text=True).strip()
        == "set()"
    )
