"""The pieces of the saved format give back what they were given, and leak nothing."""

import csv
import datetime
import decimal
import io
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from samples import assert_close, fit
from scipy import sparse
from stored_models import FOLDER

import ssbf_stats
from ssbf_stats._storage import families, labels
from ssbf_stats._storage.values import seal, unseal

links = sm.families.links


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module in ("ssbf_stats.model", "ssbf_stats.results")
        return super().find_class(module, name)


def stored(record):
    state = seal({"record": record})
    assert b"pickle" not in pickle.dumps(state)
    return unseal(PlainUnpickler(io.BytesIO(pickle.dumps(state))).load())[1]["record"]


def test_plain_values():
    record = {
        "numbers": [2**70, 0.1, np.inf, np.nan, np.float32(0.5), True, None],
        "keys": {(1, "a"): b"\0", 2: "\udc80", "$tuple": [()]},
        "arrays": [np.arange(6).reshape(2, 3).T, np.zeros((0, 2), bool), np.array(1.5)],
    }
    np.testing.assert_equal(stored(record), record)
    matrix = sparse.csr_matrix([[0, 1.5], [2, 0], [0, 0]])
    assert_close(stored(matrix).toarray(), matrix.toarray())
    for value in (np.ones(2, np.longdouble), np.array([None]), pd.Timestamp(0)):
        with pytest.raises(TypeError, match="cannot hold"):
            seal({"value": value})


PARIS = pd.date_range("2020-10-25 01:00", periods=4, freq="h", tz="Europe/Paris")
INDEXES = {
    "repeated hour": PARIS,
    "offset": PARIS.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5))),
    "durations": pd.to_timedelta([1, 2], "ns"),
    **{
        f: pd.period_range("2001", periods=2, freq=f)
        for f in ("Q-MAR", "W-TUE", "2M", "Y", "h")
    },
    "intervals": pd.interval_range(0, 1.0, 2, closed="left"),
    "categories": pd.CategoricalIndex(["b", None], ["b", "a"], ordered=True, name="k"),
    "objects": pd.Index(
        [datetime.date(2020, 1, 2), decimal.Decimal("1.10"), (1, "a"), datetime.time(3)]
    ),
    "nested": pd.MultiIndex.from_arrays([PARIS, list("abab")], names=[("t", 1), None]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_indexes_and_levels(name):
    index = INDEXES[name]
    loaded = labels.index_from_record(stored(labels.index_to_record(index)))
    assert list(map(str, loaded)) == list(map(str, index))
    assert (type(loaded), loaded.names) == (type(index), index.names)
    levels = list(index.dropna())
    restored = labels.label_from_record(stored(labels.label_to_record(levels)))
    assert list(map(type, restored)) == list(map(type, levels))
    assert list(map(str, restored)) == list(map(str, levels))


def test_zones_of_dateutil():
    zone = pd.DatetimeTZDtype(tz="dateutil/Europe/Paris").tz
    assert labels.zone_to_record(zone) == "Europe/Paris"


def test_every_stock_link():
    means = np.array([0.2, 0.6])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kinds = [
            k
            for k in vars(links).values()
            if isinstance(k, type) and issubclass(k, links.Link)
        ]
        given = [k() for k in kinds if k not in (links.Link, links.CDFLink)]
        given += [links.nbinom(0.3), links.NegativeBinomial(2.0), links.Power(0.3)]
    for link in given:
        family = sm.families.Tweedie(link, var_power=1.3, eql=True, check_link=False)
        loaded = families.family_from_record(stored(families.family_to_record(family)))
        assert (type(loaded.link), loaded.eql) == (type(link), True)
        assert_close(loaded.link(means), link(means))
        assert_close(loaded.variance(means), means**1.3)


def test_a_family_that_was_altered():
    family = sm.families.Poisson()
    family.variance = sm.families.varfuncs.Power(1.5)
    loaded = families.family_from_record(families.family_to_record(family))
    assert_close(loaded.variance(np.array([4.0])), [8])


def test_damage_anywhere_is_refused(data):
    file = io.BytesIO()
    fit("y ~ s(x1) + g", data[:40], grid_size=5, bw=0.6).save(file)
    whole = file.getvalue()
    for start in range(0, len(whole) - 16, 37):
        zeroed = whole[:start] + bytes(16) + whole[start + 16 :]
        for damaged in {zeroed, whole[:start]} - {whole}:
            with pytest.raises(ValueError, match="damaged"):
                ssbf_stats.load(io.BytesIO(damaged))


def test_format_1_with_pytz_opens_without_it(monkeypatch):
    if int(pd.__version__.split(".")[0]) >= 3:
        monkeypatch.setitem(sys.modules, "pytz", None)
    results = ssbf_stats.load(FOLDER / "format_1_pytz.pickle")
    when, k = pd.date_range("2020-03-01", periods=40, tz="Europe/Paris"), np.arange(40)
    quarter = pd.period_range("2019Q1", periods=3, freq="Q-MAR")[k % 3]
    new = {"when": when, "shift": when[k % 2], "quarter": quarter, "z": np.cos(k)}
    # That format did not keep the mean in I(z - z.mean()).
    with pytest.warns(ssbf_stats.SSBFWarning, match="depends on other rows"):
        predicted = results.predict(new)
    expected = [0.09227529249996477, -0.11339858866885867, 0.2297398659151466]
    assert_close(predicted[[0, 20, 39]], expected)
    assert str(results.resid.index[-1]) == "2020-04-08 18:00:00-04:00"
    loaded = PlainUnpickler(io.BytesIO(pickle.dumps(results))).load()
    assert_close(loaded.fittedvalues, predicted)


@pytest.mark.parametrize(
    "form", [lambda d: d, lambda d: d.to_dict("list"), lambda d: d.to_records()]
)
def test_no_frame_is_saved_without_rows(data, form):
    frame = form(data.assign(email="secret"))

    def centred(x):
        return x - np.mean(frame["x1"])

    results = fit("y ~ s(centred(x1)) + I(z - np.mean(frame['z']))", data)
    whole = pickle.loads(pickle.dumps(results))
    for saved in (results, whole):
        file = io.BytesIO()
        with pytest.warns(ssbf_stats.SSBFWarning, match="'centred'.*refers to data"):
            saved.save(file, remove_data=True)
        assert b"secret" not in file.getvalue()
        loaded = ssbf_stats.load(io.BytesIO(file.getvalue()), {"centred": centred})
        assert_close(loaded.predict(data), whole.predict(data))


def test_csv_holds_no_formula(data):
    names = ["=1+1", "-2+3", " @x", "a;=cmd()", "+z"]
    columns = data[["x2", "z", "w", "firm", "visits"]].set_axis(names, axis=1)
    results = ssbf_stats.AdditiveSSBF(-data.y, data.x1, columns).fit()
    rows = {
        row[0]: row
        for row in csv.reader(io.StringIO(results.summary().as_csv()))
        if row
    }
    assert rows.keys() >= {"'=1+1", "'-2+3", "' @x", "a;'=cmd()", "'+z"}
    assert float(rows["'-2+3"][1]) == pytest.approx(results.params["-2+3"], abs=1e-3)
    assert results.params["-2+3"] < 0


class Floor:
    """A stateful transform of the user's own."""

    lowest = np.inf

    def memorize_chunk(self, x, z):
        self.lowest = min(self.lowest, (x + z).min())

    def memorize_finish(self):
        pass

    def transform(self, x, z):
        return x + z - self.lowest


@pytest.mark.parametrize("remove_data", [False, True])
def test_own_transform_of_two_columns(data, remove_data):
    floor = patsy.stateful_transform(Floor)  # noqa: F841
    data.loc[2, "x1"] = data.loc[4, "z"] = np.nan
    file = io.BytesIO()
    fit("y ~ floor(x1, z=z)", data).save(file, remove_data)
    total = data.x1 + data.z
    expected = fit("y ~ total", data.assign(total=total - total.min()))
    loaded = ssbf_stats.load(io.BytesIO(file.getvalue()))
    assert_close(loaded.params, expected.params)
    assert_close(loaded.predict(data[5:9]), expected.fittedvalues.loc[5:8])
