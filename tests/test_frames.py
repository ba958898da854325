"""Frames as people have them give the clean frame's result."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from samples import FORMULA, assert_close, assert_same_fit, fit

from ssbf_stats import AdditiveSSBF, SSBFWarning

GAPS = {"y": 3, "x1": 10, "z": 20, "g": 30, "firm": 40, "flag": 50}
WITH_INTEGERS = (
    "y ~ s(x1) + s(firm) + center(z) + g + flag + C(firm % 3 == 0) + C(visits)"
)


def with_gaps(data, backend):
    data = data.assign(flag=data.x2 > 0.5).convert_dtypes(dtype_backend=backend)
    for column, row in {**GAPS, "visits": 60}.items():
        data.loc[row, column] = pd.NA
    return data


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: with_gaps(d, "numpy_nullable"),
        lambda d: with_gaps(d, "pyarrow"),
        lambda d: with_gaps(d, "numpy_nullable").astype(object),
        lambda d: pl.from_pandas(with_gaps(d, "pyarrow")),
    ],
    ids=["nullable", "arrow", "object", "polars"],
)
def test_missing_values_in_any_dtype(data, convert):
    clean = fit(
        WITH_INTEGERS, data.assign(flag=data.x2 > 0.5).drop([*GAPS.values(), 60])
    )
    results = fit(WITH_INTEGERS, convert(data))
    assert_same_fit(results, clean)
    assert list(results.params.index) == list(clean.params.index)
    assert ["Dropped (missing):", "7"] in [
        row[:2] for row in results.summary().tables[0].data
    ]
    assert results.predict(convert(data)).isna().sum() == 6


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.assign(g=pd.Categorical(d.g, ["unused", "a", "b", "c"])),
        lambda d: d.assign(x1=d.x1.map(Decimal)),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.set_index(["firm", "w"]),
        lambda d: d.assign(s=1, C=2, np=3),
        lambda d: {name: column.to_numpy() for name, column in d.items()},
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(),
        lambda d: pl.from_pandas(d).with_columns(
            pl.col("g").cast(pl.Enum(["a", "b", "c"]))
        ),
    ],
)
def test_containers(data, results, convert):
    other = fit(FORMULA, convert(data))
    assert_same_fit(other, results)
    assert_close(other.predict(convert(data)), results.fittedvalues)


def test_large_offsets(data, results):
    shifted = fit(
        FORMULA, data.assign(x1=data.x1 + 1e9, z=data.z + 1e9, y=data.y + 1e9)
    )
    assert_close(shifted.fittedvalues - 1e9, results.fittedvalues, 1e-5)
    assert_close(shifted.bse[1:], results.bse[1:], 1e-6)


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        ({"x1": "s", "g": "C"}, "y ~ s(s) + s(x2) + z + C(C)"),
        (
            {"y": "prix (€)", "x1": "âge réel", "g": "a+b"},
            "Q('prix (€)') ~ s(Q('âge réel')) + s(x2) + z + C(Q('a+b'))",
        ),
    ],
)
def test_awkward_names(data, results, names, formula):
    renamed = fit(formula, data.rename(columns=names))
    assert_same_fit(renamed, results)
    assert_close(renamed.component(names["x1"]), results.component("x1"))


def test_boolean_response(data):
    assert_same_fit(
        fit("y ~ s(x1)", data.assign(y=data.y > 1)),
        fit("y ~ s(x1)", data.assign(y=1.0 * (data.y > 1))),
    )


def test_narrow_integers_do_not_overflow(data):
    assert_same_fit(
        fit("y ~ s(firm**2)", data.astype({"firm": "int8"})),
        fit("y ~ s(firm**2)", data),
    )


def test_names_from_the_callers_scope(data, results):
    def halve(x):
        return x / 2

    outside, width = data.pop("z").to_numpy(), results.bandwidths["s(x1)"] / 2  # noqa: F841
    local = AdditiveSSBF.from_formula(
        "y ~ s(halve(x1), bw=width) + s(x2) + outside + C(g)", data
    ).fit()
    assert_same_fit(local, results)
    assert local.edf.index[0] == "s(halve(x1))"


def test_lags_and_filled_gaps(data):
    data.loc[5, "y"] = data.loc[9, "z"] = np.nan
    expected = fit(
        "y ~ s(lag) + z", data.assign(lag=data.x1.shift(), z=data.z.fillna(0))
    )
    assert_same_fit(fit("y ~ s(x1.shift()) + z.fillna(0)", data), expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.dt.tz_localize("Asia/Tokyo"),
        lambda d: d.dt.date,
        lambda d: d.dt.to_period("D"),
        lambda d: d.astype("timestamp[ms][pyarrow]"),
        lambda d: d - d.min(),
    ],
    ids=["naive", "zoned", "date objects", "periods", "arrow", "durations"],
)
def test_dates_and_durations(data, convert):
    data["day"] = (data.x1 * 1000).round()
    data["when"] = convert(pd.Timestamp("2020-01-01") + pd.to_timedelta(data.day, "D"))
    data.loc[4, ["day", "when"]] = None
    dated, plain = (
        fit("y ~ s(when)", data, bw=pd.Timedelta(days=150)),
        fit("y ~ s(day)", data, bw=150),
    )
    assert_same_fit(dated, plain)
    assert_close(dated.predict(data), plain.predict(data))
    table = dated.component("when")
    assert table.x.dtype.kind in "Mm"
    assert_close(
        dated.component("when", table.x).estimate, plain.component("day").estimate, 1e-7
    )
    assert (
        dated.plot_components(partial_residuals=True)
        .axes[0]
        .get_xlabel()
        .startswith("when")
    )


@pytest.mark.parametrize(
    "form",
    [lambda s: s.name, lambda s: s, lambda s: s.to_numpy(), lambda s: s.sort_values()],
)
def test_weights_subset_and_groups_stay_aligned(data, form):
    data = data.sample(frac=1, random_state=0).assign(use=lambda d: d.x2 > 0.1)
    data.loc[::17, "x1"], data.loc[3, "w"], data.loc[8, "w"] = np.nan, np.nan, 0.0
    kept = data[data.use & (data.w > 0)].dropna()
    expected = fit(
        FORMULA, kept, {"weights": "w"}, cov_type="cluster", cov_kwds={"groups": "firm"}
    )
    model = {"weights": form(data.w), "subset": form(data.use)}
    for groups in (form(data.firm), kept.firm.to_numpy()):
        results = fit(
            FORMULA, data, model, cov_type="cluster", cov_kwds={"groups": groups}
        )
        assert_same_fit(results, expected)
        assert results.resid.index.equals(kept.index)


def test_subset_of_labels(data):
    assert_same_fit(
        fit(FORMULA, data, {"subset": data.index[50:]}), fit(FORMULA, data[50:])
    )


def test_data_is_neither_changed_nor_watched(data, results):
    original = data.copy()
    model = AdditiveSSBF.from_formula(FORMULA, data)
    later = model.fit()
    pd.testing.assert_frame_equal(data, original)
    data.loc[:, ["x1", "y"]] = 0.5
    assert_close(later.resid, results.resid)
    assert_same_fit(model.fit(), results)


def test_spreadsheet_files(data, results):
    def read(text, **options):
        return pd.read_csv(io.StringIO(text), **options)

    continental = data.to_csv(sep=";", decimal=",", index=False) + ";" * 9 + "\n"
    assert_same_fit(fit(FORMULA, read(continental, sep=";", decimal=",")), results)
    with pytest.raises(ValueError, match=r"'y' is not numeric.*\d,\d.*decimal=','"):
        fit(FORMULA, read(continental, sep=";"))
    with pytest.raises(ValueError, match="pass sep="):
        fit(FORMULA, read(data.to_csv(sep=";", index=False)))
    with pytest.raises(ValueError, match=r"' x1 '.*str\.strip"):
        fit(FORMULA, read(data.to_csv().replace("x1", " x1 ")))


def test_polars_lazy_frame(data, results):
    lazy = pl.from_pandas(data).lazy()
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    assert_same_fit(fit(FORMULA, lazy, **cluster), fit(FORMULA, data, **cluster))
    assert_close(results.predict(lazy), results.fittedvalues)


def test_stata_file(data):
    data.loc[:3, "firm"], data.loc[5, "g"] = 999, ""
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels={"firm": {999: "refused"}})
    stata = pd.read_stata(io.BytesIO(file.getvalue()))
    for term in ("firm", "s(firm)", "s(x1, by=firm)"):
        with pytest.raises(ValueError, match=r"value labels 'refused'.*to_numeric"):
            fit(f"y ~ {term}", stata)
    assert len(fit("y ~ C(firm)", stata).params) == 41
    stata["firm"] = pd.to_numeric(stata.firm.astype(object), errors="coerce")
    with pytest.warns(SSBFWarning, match="'g' has blank text"):
        results = fit("y ~ s(firm) + g", stata)
    assert_same_fit(results, fit("y ~ s(firm) + g", data.drop([0, 1, 2, 3, 5])))
    assert list(results.predict(stata[4:7]).isna()) == [False, True, False]
    assert fit("y ~ C(g, levels=['', 'a', 'b', 'c'])", stata).nobs == 400


def test_levels_that_look_alike(data):
    data["g"] = data.g.replace("a", "Orl\u00e9ans")
    with pytest.raises(ValueError, match=r"two Unicode spellings.*normalize"):
        fit("y ~ g", data.replace("b", "Orle\u0301ans"))
    with pytest.warns(SSBFWarning, match="differ only in case"):
        assert len(fit("y ~ g", data.replace("b", "ORL\u00c9ANS")).params) == 3


def test_a_level_that_looks_like_a_number(data):
    results = fit("y ~ g", data.replace("a", "1"))
    assert_close(results.predict({"g": ["1"]}), data.y[data.g == "a"].mean())


def test_micro_sign(data, results):
    micro, mu = "\u00b5g", "\u03bcg"
    for typed, columns in [
        (micro, {"x1": micro}),
        (mu, {"x1": micro}),
        (micro, {"x1": micro, "w": mu}),
    ]:
        formula = FORMULA.replace("x1", f"1 * {typed}")
        assert_same_fit(fit(formula, data.rename(columns=columns)), results)


@pytest.mark.parametrize("dtype", [int, float, "Int8", "boolean", object])
def test_subset_of_flags(data, dtype):
    data = data.assign(use=(data.z > 0).astype(dtype)).set_axis(np.arange(400) % 20)
    for subset in ("use", data.use, data.use.to_numpy()):
        assert fit("y ~ x1", data, {"subset": subset}).nobs == (data.z > 0).sum()
    with pytest.raises(ValueError, match="'firm' must hold True and False"):
        fit("y ~ x1", data, {"subset": "firm"})


def test_arrays_are_matched_by_position(data):
    smooth = data[["x2", "x1"]]
    linear = pd.DataFrame({"z2": data.z, "const": 1.0, "z1": data.w})
    results = AdditiveSSBF(data.y, smooth, linear).fit()
    for exog, exog_linear in [
        (smooth.to_numpy(), linear.to_numpy()),
        (smooth[["x1", "x2"]], linear.to_numpy()),
        (smooth.to_numpy().tolist(), linear[["z1", "z2"]]),
        (np.c_[smooth, data.z, data.w], None),
        (pd.DataFrame(smooth.to_numpy())[[1, 0]], linear),
        (data.join(linear), None),
    ]:
        assert_close(
            results.predict(exog, exog_linear=exog_linear), results.fittedvalues
        )
    with pytest.raises(ValueError, match=r"Expected 4 columns.*got 2"):
        results.predict(smooth.to_numpy())


@pytest.mark.parametrize(("role", "neutral"), [("offset", 0), ("exposure", 1)])
def test_a_vector_that_new_rows_lack(data, role, neutral):
    results = fit("visits ~ z", data, {"family": sm.families.Poisson(), role: data.w})
    with pytest.warns(SSBFWarning, match=f"{role} was a vector"):
        assert_close(results.predict(data), results.predict(data, **{role: neutral}))
    assert_close(results.predict(data, **{role: data.w}), results.fittedvalues)
