"""Times as people have them: steps, whitening with gaps, nuggets, forecasts and HAC."""

import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import fit
from scipy import signal
from statsmodels.tsa.arima_process import arma_acf

import ssbf_stats
from ssbf_stats import AdditiveSSBF
from ssbf_stats._dependence.serial.autoregression import Correlation, coefficients
from ssbf_stats._dependence.serial.whiteners import whitener
from ssbf_stats._loops import active, plain
from ssbf_stats.exceptions import SSBFWarning

ROWS = 150
START = pd.Timestamp("2021-01-04")
_steps = np.arange(ROWS)
_rng = np.random.default_rng(0)
# The times, and what the summary must call a lag.
DESIGNS = {
    "weekly, one late": (
        START + pd.to_timedelta(7 * _steps + (_steps == 9), "D"),
        "7 days, the median gap",
    ),
    "three days a week": (
        START + pd.to_timedelta(7 * (_steps // 3) + 2 * (_steps % 3), "D"),
        "one day",
    ),
    "business days": (pd.bdate_range(START, periods=ROWS), "one day"),
    "months": (pd.date_range(START, periods=ROWS, freq="MS"), "one month"),
    "quarters": (pd.date_range(START, periods=ROWS, freq="QS"), "3 months"),
    "jittered minutes": (
        START + pd.to_timedelta(60 * _steps + _rng.integers(3, size=ROWS), "s"),
        "minute",
    ),
    "summer time": (
        pd.date_range("2021-03-10", periods=ROWS, freq="6h").tz_localize(
            "Europe/Paris"
        ),
        "6 hours",
    ),
    "visits": (
        START + pd.to_timedelta(_rng.integers(9, 60, ROWS).cumsum(), "D"),
        "the median gap",
    ),
}


def series(times, rho=0.6, noise=0.0):
    rng, size = np.random.default_rng(1), len(times)
    errors = signal.lfilter([1], [1, -rho], rng.normal(size=size))
    x = rng.uniform(size=size)
    return pd.DataFrame(
        {
            "t": times,
            "x": x,
            "y": np.sin(4 * x) + errors + noise * rng.normal(size=size),
        }
    )


def notes(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("design", DESIGNS)
def test_a_lag_is_named_and_no_unit_matters(design):
    times, lag = DESIGNS[design]
    data = series(times, rho=0.8)
    local = data.t.dt.tz_localize(None)
    data["years"] = 1990.5 + (local - local[0]) / pd.Timedelta(days=365.25)
    data["ms"] = (local - local[0]) // pd.Timedelta(milliseconds=1)
    for model, options in [({"ar": 1}, {}), ({}, {"cov_type": "HAC"})]:
        dated, *others = (
            fit("y ~ s(x)", data, model | {"time": t}, **options)
            for t in ("t", "years", "ms")
        )
        assert lag in notes(dated)
        for other in others:
            assert_allclose(other.component(0), dated.component(0), atol=1e-5)
        # HC0, or a correlation of zero, would halve the error.
        assert dated.bse.iloc[0] > 1.3 * fit("y ~ s(x)", data).bse.iloc[0]


@pytest.mark.parametrize("nugget", [0.0, 0.3])
@pytest.mark.parametrize("partials", [[-0.7], [0.8, -0.4], [0.5, 0.0, 0.6]])
@pytest.mark.parametrize("steps", [[1], [1, 1, 2, 7]])
def test_whitening_is_exact(partials, nugget, steps):
    gaps = np.random.default_rng(2).choice(steps, 40).astype(float)
    times = gaps.cumsum().astype(int)
    gaps[[0, 25, 26]] = np.inf
    acf = arma_acf(np.append(1, -coefficients(np.array(partials))), [1], times.max())
    same = np.equal.outer(*[np.isinf(gaps).cumsum()] * 2)
    expected = (1 - nugget) * same * acf[
        np.abs(times - times[:, None])
    ] + nugget * np.eye(40)
    found = whitener(gaps, Correlation(np.array(partials), nugget))
    root = np.linalg.cholesky(expected)
    assert_allclose(found.whiten(root), np.eye(40), atol=1e-10)
    assert_allclose(found.colour(np.eye(40)), root, atol=1e-10)
    assert_allclose(found.precision(expected), np.eye(40), atol=1e-9)
    assert_allclose(found.variances, root.diagonal() ** 2)


def test_both_loops_give_the_same_gains():
    rng = np.random.default_rng(3)
    moves, roots = rng.normal(0, 0.4, (2, 4, 3, 3))
    moves[0] = 0.0
    arguments = rng.integers(4, size=50), moves, roots @ roots.transpose(0, 2, 1), 0.1
    for found, expected in zip(
        active.kalman_gains(*arguments), plain.kalman_gains(*arguments), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize(("size", "nugget"), [(200, False), (200, True), (3000, False)])
def test_gaps_and_forecasts_equal_a_state_space_model(size, nugget):
    rng = np.random.default_rng(4)
    y = (
        3
        + signal.lfilter([1], [1, -0.5, -0.3], rng.normal(size=size))
        + nugget * rng.normal(size=size)
    )
    y[rng.choice(size - 1, 40, replace=False)] = np.nan
    data = pd.DataFrame({"y": y, "t": np.arange(size)})
    results = fit(
        "y ~ 1", data, {"ar_params": [0.5, 0.3], "time": "t", "nugget": nugget}
    )
    noise = results.variance_components.get("nugget", 0.0)
    innovation = (results.scale - noise) * (
        1 - np.array([0.5, 0.3]) @ arma_acf([1, -0.5, -0.3], [1], 3)[1:]
    )
    peer = sm.tsa.SARIMAX(
        y - results.params.iloc[0], order=(2, 0, 0), measurement_error=True
    )
    filtered = peer.filter([0.5, 0.3, noise, innovation])
    # The likelihood is at the scale of maximum likelihood, which has one more df.
    nobs = results.nobs
    assert results.llf == pytest.approx(
        filtered.llf + (nobs * np.log(nobs / (nobs - 1)) - 1) / 2, abs=1e-6
    )
    ours, theirs = (
        results.forecast({"t": size + np.arange(40)}),
        filtered.get_forecast(40),
    )
    assert_allclose(
        ours.predicted_mean - results.params.iloc[0], theirs.predicted_mean, atol=1e-8
    )
    assert_allclose(ours.se_obs**2 - ours.se_mean**2, theirs.var_pred_mean)


def visits():
    """Return 40 patients with six uneven visits each."""
    rng = np.random.default_rng(5)
    day = rng.integers(5, 90, (40, 6)).cumsum(1)
    errors = [
        np.linalg.cholesky(np.exp(-np.abs(t - t[:, None]) / 150)) @ rng.normal(size=6)
        for t in day
    ]
    data = pd.DataFrame(
        {"id": np.arange(240) // 6, "day": day.ravel(), "x": rng.normal(size=240)}
    )
    return data.assign(y=data.x + np.ravel(errors) + 0.5 * rng.normal(size=240))


@pytest.mark.parametrize(
    ("nugget", "expected"),
    # nlme 3.1's gls: the two coefficients, their errors and sigma, with corCAR1(form = ~ day | id)
    # and with corExp(form = ~ day | id, nugget = TRUE).
    [
        (False, [0.060866, 0.94706, 0.1188, 0.047076, 1.1976]),
        (True, [0.071434, 1.0, 0.13737, 0.050184, 1.1908]),
    ],
)
def test_visits_equal_nlme(nugget, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SSBFWarning)
        results = fit(
            "y ~ x",
            visits(),
            {"ar": 1, "time": "day", "groups": "id", "nugget": nugget},
        )
    assert_allclose(
        [*results.params, *results.bse, results.scale**0.5], expected, rtol=1e-3
    )
    assert ("fit with nugget=True" in notes(results)) != nugget


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(t) + x"])
def test_one_close_pair_asks_for_a_nugget_that_repairs_the_fit(formula):
    data = series(pd.date_range(START, periods=300), rho=0.7)
    clean = fit(formula, data, {"ar": 1, "time": "t"})
    assert "nugget" not in notes(clean)
    for seconds in (1, 0):
        again = data[99:100].assign(
            t=data.t[99] + pd.Timedelta(seconds=seconds), y=data.y[99] + 0.3
        )
        both = pd.concat([data, again], ignore_index=True)
        told = (
            pytest.warns(SSBFWarning, match="nugget=True")
            if seconds
            else pytest.raises(ValueError, match="nugget=True")
        )
        with told, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The grid is too coarse")
            fit(formula, both, {"ar": 1, "time": "t"})
        repaired = fit(formula, both, {"ar": 1, "time": "t", "nugget": True})
        assert_allclose(repaired.bse, clean.bse, rtol=0.15)
        assert_allclose(
            *(fit(formula, d, {"time": "t"}, cov_type="HAC").bse for d in (both, data)),
            rtol=0.15,
        )


def test_a_late_date_allows_higher_orders_and_negative_correlation():
    data = series(DESIGNS["weekly, one late"][0], rho=-0.6)
    for order in (1, 2):
        dated, counted = (
            fit("y ~ x", data, {"ar": order, "time": t}) for t in ("t", None)
        )
        assert_allclose(dated.ar_params, counted.ar_params, atol=0.01)
    assert "7 days, to which the times are rounded" in notes(dated)


@pytest.mark.parametrize(
    ("frequency", "code"),
    [
        ("D", "%Y%m%d"),
        ("MS", "%Y%m"),
        ("W-MON", "%G%V"),
        ("h", "%Y%m%d%H"),
        ("MS", "%Y.%m"),
        ("QS", "."),
        ("QS", ""),
    ],
)
def test_date_codes_are_recognised_and_the_remedy_works(frequency, code):
    data = series(pd.date_range("2021", periods=ROWS, freq=frequency))
    text = data.t.dt.strftime(code if "%" in code else f"%Y{code}")
    column = pd.to_numeric(
        text if "%" in code else text + data.t.dt.quarter.astype(str)
    )
    with pytest.warns(SSBFWarning, match="dates written as") as caught:
        fit("y ~ x", data.assign(t=column), {"time": "t"}, cov_type="HAC")
    remedy = str(caught[0].message).partition("Convert them with ")[2][:-1]
    mended = fit(
        "y ~ x",
        data.assign(t=eval(remedy, {"pd": pd, "column": column})),
        {"ar": 1, "time": "t"},
    )
    assert_allclose(mended.bse, fit("y ~ x", data, {"ar": 1}).bse)


@pytest.mark.parametrize("correction", [False, "hac", "cluster"])
def test_groupsum_equals_statsmodels(correction):
    data = series(np.tile(np.arange(30), 5))
    keywords = {"time": data.t.to_numpy(), "maxlags": 3, "use_correction": correction}
    expected = sm.OLS(data.y, sm.add_constant(data.x)).fit(
        cov_type="hac-groupsum", cov_kwds=keywords
    )
    results = fit(
        "y ~ x",
        data.sample(frac=1, random_state=0),
        cov_type="hac-groupsum",
        cov_kwds=keywords | {"time": "t"},
    )
    assert_allclose(results.cov_params(), expected.cov_params())
    assert results.df_resid_inference == 29


def test_dask_may_change_the_order_of_its_rows_in_every_pass():
    data, rng = visits(), np.random.default_rng(6)
    lazy = dd.from_pandas(data, 3).map_partitions(
        lambda part: part.sample(frac=1, random_state=rng), meta=data
    )
    model = {"time": "day", "groups": "id"}
    ours, expected = (
        fit("y ~ s(x)", d, model | {"ar": 1, "nugget": True}) for d in (lazy, data)
    )
    assert_allclose(ours.component(0), expected.component(0), atol=1e-6)
    assert_allclose(ours.leverage.compute().sort_index(), expected.leverage, atol=1e-8)
    new = data.assign(day=data.day + 30)[5::6]
    assert_allclose(
        ours.forecast(new).summary_frame(),
        expected.forecast(new).summary_frame(),
        atol=1e-6,
    )
    for kind in ("HAC", "hac-groupsum"):
        assert_allclose(
            *(fit("y ~ x", d, model, cov_type=kind).bse for d in (lazy, data))
        )


def test_forecasts_by_row_in_a_gap_for_a_new_series_and_after_saving():
    data = series(np.arange(ROWS))
    by_row, by_time = (
        fit("y ~ x", data, {"ar_params": [0.5], "time": t}) for t in (None, "t")
    )
    new = pd.DataFrame({"x": [0.2, np.nan, 0.4], "t": ROWS + np.arange(3)})
    moved = by_row.forecast(new).predicted_mean - by_row.predict(new)
    assert_allclose(moved, by_row.resid.iloc[-1] * np.array([0.5, np.nan, 0.125]))
    file = io.BytesIO()
    by_time.save(file)
    loaded = ssbf_stats.load(io.BytesIO(file.getvalue()))
    assert_allclose(
        loaded.forecast(new).summary_frame(), by_row.forecast(new).summary_frame()
    )
    assert "given, not estimated" in notes(loaded)

    gapped = fit(
        "y ~ x",
        data.drop(70).assign(g="a"),
        {"ar_params": [0.5], "time": "t", "groups": "g"},
    )
    new = data.loc[[70, 70]].assign(g=["a", "b"])
    moved = gapped.forecast(new).predicted_mean - gapped.predict(new)
    assert_allclose(moved, [0.4 * gapped.resid[[69, 71]].sum(), 0.0], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"nugget": True}, "pass ar=1"),
        ({"ar": 1, "nugget": 0.2}, "True or False"),
        ({"ar": 2, "ar_params": [0.5]}, "needs 2 ar_params"),
        ({"ar_params": [0.7, 0.4]}, "not stationary"),
        ({"ar": 0.6}, "pass ar_params="),
    ],
)
def test_wrong_arguments(model, message):
    with pytest.raises(ValueError, match=message):
        AdditiveSSBF.from_formula("y ~ x", series(np.arange(20)), **model)


def test_a_negative_correlation_alternates_on_dates_twice_a_month():
    dates = pd.date_range("2001-01-01", periods=214, freq="SMS")
    noise = np.random.default_rng(0).normal(size=214)
    data = pd.DataFrame({"day": dates, "y": signal.lfilter([1], [1, 0.8], noise)})
    results = AdditiveSSBF.from_formula("y ~ 1", data[:200], ar=1, time="day").fit()
    level, rho = results.params.iloc[0], results.ar_params.iloc[0]
    lags = (dates[200:] - dates[199]).days / 14
    expected = (-1) ** np.arange(1, 15) * (-rho) ** lags * (data.y[199] - level)
    assert_allclose(results.forecast(data[200:]).predicted_mean - level, expected, 1e-8)
