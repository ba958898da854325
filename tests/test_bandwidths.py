import numpy as np
import pandas as pd
import pytest
from samples import FORMULA, assert_close, assert_same_fit, fit, uniforms, wave

from ssbf_stats import SmoothingWarning


@pytest.mark.parametrize(
    ("formula", "bw"),
    [
        (FORMULA, [0.2, 0.3]),
        (FORMULA, {"s(x2)": 0.3, "x1": 0.2}),
        (FORMULA, pd.Series({"s(x2)": 0.3, "s(x1)": 0.2})),
        ("y ~ s(x1, bw=0.2) + s(x2) + z + C(g)", 0.3),
        ("y ~ s(x1, bw=0.9) + s(x2, bw=0.6 / 2) + z + C(g)", {"x1": 0.2}),
    ],
)
def test_ways_to_give_bandwidths(data, formula, bw):
    assert fit(formula, data, bw=bw).bandwidths.to_dict() == {
        "s(x1)": 0.2,
        "s(x2)": 0.3,
    }


def test_selected_bandwidths_reproduce_the_fit(data, results):
    assert_same_fit(fit(FORMULA, data, bw=results.bandwidths), results)


@pytest.mark.parametrize("rule", ["aicc", "gcv"])
def test_criterion_is_minimised(data, rule):
    def criterion(results):
        edf, n = results.df_model + 1, results.nobs
        penalty = (
            2 * (edf + 1) / (n - edf - 2)
            if rule == "aicc"
            else -2 * np.log(1 - edf / n)
        )
        return np.log((results.resid**2).sum()) + penalty

    searched = min(
        criterion(fit("y ~ s(x1)", data, bw=h)) for h in np.geomspace(0.06, 1, 30)
    )
    assert criterion(fit("y ~ s(x1)", data, bw=rule)) < searched + 2e-4


@pytest.mark.parametrize(
    ("rule", "roughness"), [("plugin", 12), ("plugin++", 3), ("auto", 3), ("pls", 3)]
)
def test_rules_find_the_optimal_bandwidth(rule, roughness):
    """For x³ on a uniform design, m''² integrates to 12, or to 3 about its mean."""
    found = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        data = uniforms(rng, 20_000, 2, 0.0)
        data["y"] = data.x1**3 + wave(data.x2) / 10 + rng.normal(0, 0.1, len(data))
        found.append(fit("y ~ s(x1) + s(x2)", data, bw=rule).bandwidths.iloc[0])
    optimal = (0.01 * 5 / 7 * 49 / (20_000 * roughness)) ** 0.2
    assert np.median(found) == pytest.approx(
        optimal, rel=0.1 if rule == "plugin" else 0.3
    )


@pytest.mark.parametrize("rule", ["auto", "aicc", "gcv", "pls", "plugin", "plugin++"])
def test_no_rule_flattens_a_clear_curve(rule):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = uniforms(rng, 500, 2)
        data["y"] = wave(data.x1) + 4 * (data.x2 - 0.5) ** 2 + rng.normal(0, 0.5, 500)
        assert (fit("y ~ s(x1) + s(x2)", data, bw=rule).bandwidths < [0.25, 0.7]).all()


def designs(rng, n):
    u = rng.uniform(size=n)
    return {
        "skewed": (np.exp(rng.standard_normal(n)), lambda x: np.log1p(x)),
        "zero-inflated": (u * (rng.uniform(size=n) > 0.7), wave),
        "gap": (u + 3 * (u > 0.5), wave),
        "outlier": (np.append(u[1:], 1e6), lambda x: wave(np.minimum(x, 1))),
        "five values": (rng.integers(0, 5, n), lambda x: (-1.0) ** x),
        "three values": (rng.choice([0, 1, 10], n), lambda x: 1.0 * (x == 1)),
    }


@pytest.mark.parametrize("name", designs(np.random.default_rng(), 2))
def test_awkward_covariates(name):
    rng = np.random.default_rng(4)
    x, curve = designs(rng, 1000)[name]
    other = rng.uniform(size=1000)
    truth = curve(x) + other**2
    results = fit(
        "y ~ s(x) + s(other)",
        {"x": x, "other": other, "y": truth + rng.normal(0, 0.3, 1000)},
    )
    assert np.sqrt(np.mean((results.fittedvalues - truth) ** 2)) < 0.065
    assert np.isfinite(results.components().drop(columns="term")).all().all()
    assert results.smooth_tests().pvalue.max() < 1e-6


def test_grid_is_refined_for_a_fast_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=20_000)
    data = {"x": x, "y": wave(20 * x) + rng.standard_normal(len(x))}
    assert np.std(fit("y ~ s(x)", data).fittedvalues - wave(20 * x)) < 0.11
    with pytest.warns(SmoothingWarning, match=r"too coarse.*s\(x\).*grid_size"):
        fit("y ~ s(x)", data, bw=0.01, grid_size=51)


def test_widened_windows_are_visible(data):
    data["x2"] = np.exp(4 * data.x2**4)
    results = fit(FORMULA, data, bw=[0.2, 1.5])
    windows = results.windows("x2")
    assert results.widened["s(x1)"] == 0 < results.widened["s(x2)"]
    assert_close(windows.half_width[~windows.widened], 1.5)
    assert (windows.half_width[windows.widened] > 1.5).all()
    assert_close(
        windows.rows[windows.widened].sum() / len(data), results.widened["s(x2)"]
    )
