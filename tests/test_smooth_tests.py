"""Smooth tests and concurvity against regressions on the rows, and the tests' size."""

import numpy as np
import pandas as pd
import pytest
from lattice import spline_modes
from samples import assert_close, fit
from scipy import linalg, stats

VALUES, ROWS, FIRMS = 13, 520, 20


def panel(seed, signal):
    """Equally spaced values, and errors that are heteroskedastic and shared in firms."""
    rng = np.random.default_rng(seed)
    x, firm = np.arange(ROWS) % VALUES, np.arange(ROWS) // (ROWS // FIRMS)
    z = rng.standard_normal(ROWS) + np.cos(x / 2)
    shared = rng.normal(0, 0.1, FIRMS)[firm] * (x - 6)
    noise = rng.standard_normal(ROWS) * (0.3 + np.abs(x - 6) / 4)
    y = z + signal(x / (VALUES - 1)) + shared + noise
    return pd.DataFrame({"x": x, "z": z, "firm": firm, "y": y})


def contrasts(data):
    """Orthonormal columns: the line, then Demmler-Reinsch modes, adjusted for z."""
    columns = np.column_stack([np.ones(ROWS), data.z, data.x, spline_modes(data.x)[0]])
    return np.linalg.qr(columns)[0][:, 2:]


def ladder(scores, variance, df_resid, robust):
    """The statistic, modes and p-value of docs/method.rst."""
    rungs = sorted({min(2**k, len(scores)) for k in range(7)})
    normals = np.random.default_rng(1).standard_normal((60_000, len(scores)))
    null = ((normals @ np.linalg.cholesky(variance).T) ** 2).cumsum(1)
    rows = []
    for modes in rungs:
        part = variance[:modes, :modes]
        statistic = scores[:modes] @ scores[:modes] / np.trace(part)
        df, denominator = np.trace(part) ** 2 / np.trace(part @ part), df_resid
        if robust:
            # Huynh and Feldt's correction of Satterthwaite's degrees of freedom.
            df = (df_resid * df - 2) / (df_resid - df + 1) * (1 + 1 / df_resid)
            df = np.clip(df, 1, modes)
            denominator = df * df_resid
        weighted = stats.f.sf(statistic, df, denominator) * np.sqrt(modes)
        rows.append((weighted, statistic, modes))
    smallest, statistic, modes = min(rows)
    # Beyond 0.02 the multiplicity is that at 0.02.
    tail = max(smallest, 0.02)
    limits = [np.quantile(null[:, k - 1], 1 - tail / np.sqrt(k)) for k in rungs]
    chance = (null[:, np.array(rungs) - 1] > limits).any(1).mean()
    return statistic, modes, chance * smallest / tail


SIGNALS = {
    "none": lambda u: 0 * u,
    "bend": lambda u: 2 * (u - 0.4) ** 2,
    "ripple": lambda u: 0.3 * np.sin(22 * u),
    # Far in the tail, a p-value is sensitive to its degrees of freedom.
    "strong ripple": lambda u: 2 * np.sin(22 * u),
}


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_ladder_matches_transcription(cov_type, signal):
    data = panel(0, SIGNALS[signal])
    keywords = {"groups": "firm"} if cov_type == "cluster" else None
    results = fit(
        "y ~ s(x) + z",
        data,
        bw=4,
        grid_size=VALUES,
        cov_type=cov_type,
        cov_kwds=keywords,
    )
    basis, df = contrasts(data), results.df_resid
    terms = basis * results.resid.to_numpy()[:, None]
    if cov_type == "nonrobust":
        variance = (results.resid**2).sum() / df * np.eye(VALUES - 1)
    elif cov_type == "HC0":
        variance = terms.T @ terms
    else:
        sums = terms.reshape(FIRMS, -1, VALUES - 1).sum(1)
        variance = sums.T @ sums * FIRMS / (FIRMS - 1) * (ROWS - 1) / df
        df = FIRMS - 1
    found, scores = results.smooth_tests().iloc[0], basis.T @ data.y.to_numpy()
    for suffix, first in [("", 0), ("_linear", 1)]:
        statistic, modes, pvalue = ladder(
            scores[first:], variance[first:, first:], df, cov_type != "nonrobust"
        )
        assert found["statistic" + suffix] == pytest.approx(statistic, rel=1e-6)
        assert found["df" + suffix] == modes
        # Both sides are simulated.
        assert found["pvalue" + suffix] == pytest.approx(pvalue, rel=0.04, abs=0)


def test_clustered_null_is_rejected_at_the_nominal_rate():
    options = {"bw": 4, "cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    pvalues = [
        fit("y ~ s(x) + z", panel(seed, SIGNALS["none"]), **options)
        .smooth_tests()
        .pvalue.iloc[0]
        for seed in range(80)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def assert_ladder(results, term, scores):
    variance = results.scale * np.eye(len(scores))
    statistic, modes, pvalue = ladder(scores, variance, results.df_resid, False)
    found = results.smooth_tests().iloc[term]
    assert found.statistic == pytest.approx(statistic, rel=1e-5)
    assert found.df == modes
    assert found.pvalue == pytest.approx(pvalue, rel=0.05, abs=0)


@pytest.mark.parametrize(("rows", "modes"), [(40, 4), (130, 10), (840, 64)])
def test_one_mode_per_twelve_rows_from_4_to_64(rows, modes):
    """The signal is in the last mode on offer, and in the next."""
    x = np.arange(rows) % 140
    shapes = spline_modes(x)[0]
    y = 14 * shapes[:, modes - 1 : modes + 1].sum(1)
    y += np.random.default_rng(0).standard_normal(rows)
    results = fit("y ~ s(x)", {"x": x, "y": y}, bw=rows / 2, grid_size=x.max() + 1)
    line = (x - x.mean()) / np.linalg.norm(x - x.mean())
    assert_ladder(results, 0, np.column_stack([line, shapes[:, :modes]]).T @ y)


@pytest.fixture(scope="module")
def related():
    """A fit of two related curves, each one's modes, and what it is adjusted for."""
    data = panel(1, SIGNALS["bend"])
    steps = np.random.default_rng(0).integers(0, 7, ROWS)
    data["u"] = (data.x + steps) % VALUES
    data["y"] += 0.2 * np.sin(data.u / 2)
    results = fit("y ~ s(x) + s(u) + z", data, bw=[4, 6], grid_size=VALUES)
    bases = [
        np.column_stack([v - v.mean(), spline_modes(v)[0]]) for v in (data.x, data.u)
    ]
    usual = [
        b[:, : 1 + int(1.5 * k + 3)] for b, k in zip(bases, results.edf, strict=True)
    ]
    others = [np.column_stack([np.ones(ROWS), data.z, b]) for b in usual[::-1]]
    return data, results, bases, usual, others


@pytest.mark.parametrize("term", [0, 1])
def test_ladder_is_adjusted_for_the_other_curve(related, term):
    data, results, bases, _, others = related
    basis = np.linalg.qr(np.hstack([others[term], bases[term]]))[0]
    assert_ladder(results, term, basis[:, 1 - VALUES :].T @ data.y.to_numpy())


@pytest.mark.parametrize("term", [0, 1])
def test_concurvity_is_a_squared_correlation(related, term):
    data, results, _, usual, others = related
    own, other = linalg.orth(usual[term]), linalg.orth(others[term])
    curve = own @ own.T @ results.component(term, data[["x", "u"][term]]).estimate
    observed = ((other.T @ curve) ** 2).sum() / (curve @ curve)
    worst = linalg.svdvals(other.T @ own)[0] ** 2
    assert_close(results.concurvity().iloc[term], [observed, worst], 1e-6)


@pytest.mark.parametrize("frequency", [1, 3, 11])
def test_periodic_modes_are_those_of_a_fourier_prior(frequency):
    rng = np.random.default_rng(0)
    hour = rng.integers(0, 24, ROWS)
    y = 0.4 * np.sin(np.pi * frequency * hour / 12 + 1) + rng.standard_normal(ROWS)
    k = np.arange(1, 13)
    waves = np.hstack(
        [f(np.pi * np.outer(hour, k) / 12) / k**2 for f in (np.cos, np.sin)]
    )
    modes = np.linalg.svd(waves - waves.mean(0), full_matrices=False)[0][:, :23]
    formula = "y ~ s(hour, periodic=True, support=(0, 24))"
    assert_ladder(
        fit(formula, {"hour": hour, "y": y}, bw=5, grid_size=24), 0, modes.T @ y
    )
