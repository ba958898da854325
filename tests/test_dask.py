import operator
import os
import pickle
from functools import reduce

import dask
import dask.dataframe as dd
import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from samples import assert_close, fit, mixed_frame
from scipy import stats

from ssbf_stats import AdditiveSSBF
from ssbf_stats._input.reading.value_sample import ValueSample

FORMULA = "y ~ s(x1) + s(np.sqrt(x2), by=g) + center(z)"
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


@pytest.fixture(scope="module")
def frames():
    """Partitions sorted by level and covariate; most lack a level and some are empty."""
    data = mixed_frame(12_000).sort_values(["g", "x1"], ignore_index=True)
    data.loc[::97, "x2"] = np.nan
    lazy = dd.from_pandas(data.assign(row=data.index), npartitions=8)
    return data.drop(range(1500, 4500)), lazy[(lazy.row < 1500) | (lazy.row >= 4500)]


def assert_agree(lazy, eager):
    assert lazy.nobs == eager.nobs
    assert_close(lazy.conf_int(), eager.conf_int(), 1e-6)
    assert_close(
        lazy.components().drop(columns="term"),
        eager.components().drop(columns="term"),
        1e-6,
    )


@pytest.mark.parametrize(
    ("response", "model", "options"),
    [
        ("y", {}, {}),
        ("y", {"weights": "w"}, {"cov_type": "HC3"}),
        ("y", {}, CLUSTER),
        (
            "visits",
            {"family": sm.families.Poisson(), "exposure": "w"},
            {"cov_type": "HC0"},
        ),
    ],
)
def test_agrees_with_memory(frames, response, model, options):
    eager, lazy = (
        fit(response + FORMULA[1:], frame, model, **options) for frame in frames
    )
    assert_agree(lazy, eager)
    assert str(lazy.summary()) == str(eager.summary())


def test_subset_and_categories(frames):
    eager, lazy = (
        fit(
            "y ~ s(x1) + g",
            f.astype({"g": "category"}),
            {"subset": f.z > 0, "weights": 2 * f.w},
        )
        for f in frames
    )
    assert_agree(lazy, eager)


def test_results_per_row_are_lazy(frames):
    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    eager, lazy = (fit(FORMULA, frame) for frame in frames)
    with dask.config.set(scheduler=refuse):
        predicted, residuals = lazy.predict(frames[1]), lazy.resid
        intervals = lazy.get_prediction(frames[1]).summary_frame()
    assert_close(predicted.compute(), eager.predict(frames[0]))
    assert_close(residuals.compute(), eager.resid)
    assert_close(intervals.compute(), eager.get_prediction(frames[0]).summary_frame())
    assert (
        len(lazy.plot_components(partial_residuals=True).axes)
        == len(lazy.plot_diagnostics().axes)
        == 4
    )
    assert_agree(pickle.loads(pickle.dumps(lazy)), eager)


def test_refusals(frames):
    with pytest.raises(ValueError, match="depends on other rows"):
        fit("y ~ s(x1 - x1.mean())", frames[1])
    with pytest.raises(TypeError, match="column name or a Dask Series"):
        fit(FORMULA, frames[1], {"weights": np.ones(9000)})


def test_progress_bar(frames, capsys):
    fit("y ~ s(x1)", frames[1], verbose=True)
    assert "100% Completed" in capsys.readouterr().out


def die_once(partition, trigger):
    try:
        os.remove(trigger)
    except FileNotFoundError:
        return partition
    os._exit(1)


def test_cluster_survives_a_lost_worker(frames, tmp_path, capsys):
    trigger = tmp_path / "trigger"
    lazy = frames[1].map_partitions(
        die_once, str(trigger), meta=dd.utils.make_meta(frames[1])
    )
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster):
        model = AdditiveSSBF.from_formula(FORMULA, lazy)
        trigger.touch()
        results = model.fit(**CLUSTER, verbose=True)
        summed = patsy.Sum(omit="a")  # noqa: F841
        contrasts = "y ~ C(g, Treatment('b')) + z:C(g, summed)"
        coded = fit(contrasts, frames[1])
    assert_close(coded.params, fit(contrasts, frames[0]).params)
    assert not trigger.exists()
    assert "Completed" in capsys.readouterr().out
    assert_agree(results, fit(FORMULA, frames[0], **CLUSTER))


def test_dtypes_that_differ_between_partitions():
    data = mixed_frame(900).assign(k=lambda d: d.firm % 3)
    kinds = ["int64", "float64", "Int16", object]
    parts = [
        data[k::4].astype({"firm": kind, "k": kinds[k % 2]})
        for k, kind in enumerate(kinds)
    ]
    lazy = dd.from_map(lambda k: parts[k], range(4), enforce_metadata=False)
    results = fit("y ~ s(x1) + C(k)", lazy, **CLUSTER)
    eager = fit("y ~ s(x1) + C(k)", data.astype({"k": float}), **CLUSTER)
    assert_agree(results, eager)
    assert results.params.index.equals(eager.params.index)


def test_subset_of_flags(frames):
    eager, lazy = (
        fit("y ~ s(x1)", f.assign(use=(f.z > 0).astype(int)), {"subset": "use"})
        for f in frames
    )
    assert_agree(lazy, eager)


def test_reading_takes_one_pass_and_one_for_all_transforms():
    data, reads = mixed_frame(), []
    lazy = dd.from_map(lambda k: reads.append(k) or data[k::2], range(2), meta=data[:0])
    AdditiveSSBF.from_formula("y ~ s(x1.abs()) + center(z) + standardize(w)", lazy)
    assert sorted(reads) == [0, 0, 1, 1]


def test_a_fit_reads_the_frame_twice_and_has_the_nodes_of_one_in_memory():
    data, reads = mixed_frame(12_000), []
    lazy = dd.from_map(lambda k: reads.append(k) or data[k::2], range(2), meta=data[:0])
    found = fit("y ~ s(x1) + s(x2) + z", lazy)
    assert sorted(reads) == [0, 0, 1, 1]
    assert_agree(found, fit("y ~ s(x1) + s(x2) + z", data))


@pytest.mark.parametrize("distinct", [50, 60_000, 70_000, 300_000])
@pytest.mark.parametrize("origin", [0.0, 1.7e18])
def test_the_sample_of_values_does_not_depend_on_the_partitions(distinct, origin):
    x = origin + 1024.0 * (np.arange(300_000) % distinct)
    whole = ValueSample.of(x).values
    parts = map(ValueSample.of, np.split(x, [0, 10, 50_000, 190_000]))
    assert set(reduce(operator.add, parts).values) == set(whole)
    assert len(whole) == (distinct if distinct < 65_000 else 4096)
    assert stats.ks_2samp(whole, np.unique(x)).statistic < 0.03
