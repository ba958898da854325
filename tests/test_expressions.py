"""A term is what pandas makes of the user's columns, on any rows that it meets."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from samples import assert_close, assert_same_fit, fit

from ssbf_stats import AdditiveSSBF, SSBFWarning

NUMERIC_DTYPES = [
    *("float64", "float32", "int64", "int16", "uint8", "uint64", "object"),
    *("Float32", "Float64", "Int32", "UInt16", "int64[pyarrow]", "double[pyarrow]"),
]
OPERATIONS = [
    "({} + b)",
    "({} * b)",
    "({} / b)",
    "({} > 0.2)",
    "({} <= 0.3)",
    "({} == b)",
    "np.sqrt({})",
    "np.maximum({}, b)",
    "{}.shift()",
    "{}.fillna(3)",
    "{}.combine_first(b)",
    "{}.where(b > 3)",
    "{}.clip(upper=5)",
    "{}.isna()",
    "{}.rank()",
    "({} / b.mean())",
    "({} > 4).fillna(True)",
    "impute({})",
]


def impute(values):
    return values.fillna(2)


def random_column(rng, dtype, rows):
    column = pd.Series(rng.integers(1, 7, rows))
    if dtype.lower().startswith(("float", "double", "object")):
        column = column / rng.choice([1, 10])
    column = column.astype(dtype)
    if rng.random() < 0.7 and (dtype[0] not in "iu" or "pyarrow" in dtype):
        column = column.mask(rng.random(rows) < 0.15)
    return column


def pandas_value(code, data):
    """As floats, or None if pandas refuses the expression."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            value = eval(code, globals() | dict(data.items()))
    except Exception:
        return None
    return np.array([np.nan if pd.isna(v) else float(v) for v in value])


@pytest.mark.parametrize("dtype", NUMERIC_DTYPES)
def test_random_terms_equal_pandas_and_ols(dtype):
    rng = np.random.default_rng(NUMERIC_DTYPES.index(dtype))
    compared = 0
    for _ in range(14):
        data = pd.DataFrame(
            {
                "a": random_column(rng, dtype, 60),
                "b": random_column(rng, str(rng.choice(NUMERIC_DTYPES)), 60),
                "y": np.where(rng.random(60) < 0.1, np.nan, rng.normal(size=60)),
            }
        ).set_axis(rng.permutation(60))
        code = "a"
        for operation in rng.choice(OPERATIONS, rng.integers(1, 3)):
            code = operation.format(code)
        expected = pandas_value(code, data)
        if expected is None:
            continue
        used = ~np.isnan(expected) & data.y.notna()
        if used.sum() < 9 or np.ptp(expected[used]) < 0.01:
            continue
        results = fit(f"y ~ I({code})", data)
        assert results.resid.index.equals(data.index[used]), code
        # numpy takes roots of int16 in float32, and the term widens such columns.
        assert_close(results.model.exog[:, 1], expected[used], 1e-6)
        theirs = sm.OLS(data.y, sm.add_constant(expected), missing="drop").fit()
        assert_close(results.params, theirs.params, 1e-4)
        assert_close(results.predict(data)[used], theirs.fittedvalues, 1e-4)
        compared += 1
    assert compared >= 5


@pytest.mark.parametrize(
    ("column", "code"),
    [
        (pd.period_range("1700Q1", periods=400, freq="Q-MAR"), "t.dt.quarter"),
        (pd.date_range("2020", periods=400, freq="7h", tz="Asia/Tokyo"), "t.dt.hour"),
        (
            pd.date_range("2020", periods=400, freq="7h", tz="Asia/Tokyo").astype(
                object
            ),
            "t.map(lambda stamp: stamp.hour)",
        ),
        (np.arange(400, dtype="uint64") + np.uint64(2**63), "t % np.uint64(7)"),
        (pd.array([2**60 + 1, 2**60, None, 2**60] * 100), "t % 2"),
        (pd.array([True, None, False, True] * 100), "t.shift()"),
    ],
)
def test_times_and_exact_types(data, column, code):
    data["t"] = pd.Series(column, dtype=column.dtype)
    expected = pandas_value(code, data)
    assert_close(
        fit(f"y ~ I({code})", data).model.exog[:, 1], expected[~np.isnan(expected)]
    )


def test_what_pandas_refuses_is_tried_on_plain_columns(data):
    data.loc[3, "w"] = np.nan
    clean = fit("y ~ np.log(w) + np.where(w > 1, 1, 0)", data.dropna())
    for dtype in ("Float64", object):
        held = data.astype({"w": dtype})
        assert_same_fit(fit("y ~ np.log(w) + np.where(w > 1, 1, 0)", held), clean)
    assert fit("y ~ np.where(w > 1, 1, 0)", data.convert_dtypes()).nobs == 399
    assert fit("y ~ np.log(w.where(w == w, 1))", data.astype({"w": object})).nobs == 400


def test_unsigned_wrap_is_not_silent(data):
    data["k"] = data.firm.astype("uint8")
    with pytest.warns(SSBFWarning, match=r"wraps around.*'k' is unsigned"):
        assert_close(fit("y ~ I(k - 5)", data).model.exog[:, 1], data.k - 5)


@pytest.mark.parametrize(
    "term",
    [
        "center(z)",
        "standardize(z)",
        "bs(z, df=4)",
        "te(cr(z, 3), cr(w, 3)) - 1",
        "center(bs(z, df=3))",
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_transforms_on_data_with_gaps(data, term, lazy):
    data.loc[[data.z.idxmax(), 5], "y"] = np.nan
    theirs = smf.ols(f"y ~ {term}", data).fit()
    # patsy cannot take gaps in a transform's own column, so it does not see this row.
    gappy = pd.concat([data, pd.DataFrame({"y": [1.0]}, [400])])
    ours = fit(f"y ~ {term}", dd.from_pandas(gappy, npartitions=3) if lazy else gappy)
    assert_close(ours.params, theirs.params, 1e-7)
    assert_close(ours.predict(gappy), [*theirs.predict(data), np.nan], 1e-7)


def test_transform_of_dates_in_another_unit(data):
    data["when"] = pd.date_range("2020", periods=400, unit="s").where(data.index != 3)
    results = pickle.loads(pickle.dumps(fit("y ~ standardize(when)", data)))
    days = fit("y ~ standardize(day)", data.assign(day=data.index).dropna())
    assert_close(results.params, days.params)
    finer = data.dropna().astype({"when": "datetime64[ns]"})
    assert_close(results.predict(finer), days.fittedvalues)


def logarithm(values):
    return np.log(values)


@pytest.mark.parametrize(
    "term",
    [
        "np.log(diff)",
        "I(diff ** 0.5)",
        "np.log(diff).shift()",
        "logarithm(diff)",
        "center(np.sqrt(diff))",
        "C(np.sqrt(diff) // 1)",
        "I(visits / visits + w)",
    ],
)
def test_undefined_values_are_refused(data, term):
    with pytest.raises(ValueError, match="is undefined in row"):
        fit(f"y ~ {term}", data.assign(diff=data.z))


@pytest.mark.parametrize(
    "term",
    [
        "np.log(z.where(z > 0))",
        "np.log(z).where(z > 0)",
        "np.where(z > 0, np.log(z), np.nan)",
        "pd.cut(z, [0, 1, 9])",
    ],
)
def test_deliberate_gaps_are_dropped(data, term):
    assert fit(f"y ~ {term}", data).nobs == (data.z > 0).sum()


@pytest.mark.parametrize(
    "term",
    [
        "s((x1 - x1.mean()) / x1.std())",
        "I(x1 / np.max(x1))",
        "I(x1 > x1.median())",
        "I(x1 - x1.sum() / len(x1))",
        "I(x1 * np.ones(len(x1)))",
        "I((when - when.min()).dt.days)",
        "x1.clip(*np.percentile(x1, [5, 95]))",
        "pd.cut(x1, x1.quantile([0, 0.5, 1]), include_lowest=True)",
        "I(x1 - g.map(x1.groupby(g).mean()))",
        "bs(x1, knots=[x1.median()])",
    ],
)
def test_summaries_are_those_of_the_model(data, term):
    data["when"] = pd.date_range("2020", periods=400, tz="Europe/Paris")
    results = fit(f"y ~ {term}", data)
    loaded = pickle.loads(pickle.dumps(results))
    for rows in (data[data.x1 > 0.7], data.tail(1)):
        assert_close(loaded.predict(rows), results.fittedvalues[rows.index])
    lazy = dd.from_pandas(data, npartitions=5)
    assert_close(results.predict(lazy).compute(), results.fittedvalues)


def demean(values):
    return values - values.mean()


def winsorise(values):
    return values.clip(upper=values.quantile(0.995))


WHOLE_COLUMN = [
    "x1.rank()",
    "pd.qcut(x1, 3, labels=False)",
    "x1.shift()",
    "x1.cumsum()",
    "demean(x1)",
    "winsorise(x1)",
    "x1.groupby(g).transform('mean')",
    "I(x1 / len(x1))",
    "g.astype('category').cat.codes",
]


@pytest.mark.parametrize("term", WHOLE_COLUMN)
def test_other_whole_column_terms_warn_on_new_rows(data, term):
    results = pickle.loads(pickle.dumps(fit(f"y ~ {term}", data)))
    assert_close(results.predict(data).dropna(), results.fittedvalues)
    with pytest.warns(SSBFWarning, match=r"depends on other rows.*center\(\)"):
        results.predict(data.head(30))
    with pytest.raises(ValueError, match="depends on other rows"):
        results.predict(dd.from_pandas(data, npartitions=2))


def test_a_dependence_that_only_new_rows_show(data):
    def fill(values):
        return values.fillna(values.mean())

    results = fit("y ~ fill(x1)", data)
    with pytest.warns(SSBFWarning, match="depends on other rows"):
        results.predict({"x1": [0.2, np.nan, 0.4]})


@pytest.mark.parametrize(
    "term", [*WHOLE_COLUMN, "I(x1 / x1.max())", "I(x1 > x1.median())", "demean(block)"]
)
def test_whole_column_terms_are_refused_on_dask(data, term):
    # Sorted, and with a column that is constant in each partition.
    data = data.sort_values("x1", ignore_index=True).assign(block=np.arange(400) // 100)
    with pytest.raises(ValueError, match="depends on other rows"):
        fit(f"y ~ {term}", dd.from_pandas(data, npartitions=4))


@pytest.mark.parametrize(
    "term",
    ["np.vectorize(lambda v: v * v)(z)", "g.str.upper()", "I(z - data.z.mean())"],
)
def test_row_by_row_terms_are_accepted_on_dask(data, term):
    lazy = dd.from_pandas(data.assign(row=data.index), npartitions=4)
    results = fit(f"y ~ {term}", lazy[lazy.row >= 100])
    assert_close(results.resid.compute(), fit(f"y ~ {term}", data[100:]).resid)


@pytest.mark.parametrize(
    ("terms", "constant"),
    [
        ("cr(x1, df=4)", 1),
        ("two + z", 1),
        ("x1 + I(1 - x1) + z", 1),
        ("g:cr(x1, df=3)", 1),
        ("x1 + z", 0),
        ("I(z + 1e4)", 0),
    ],
)
def test_implicit_constant(data, terms, constant):
    data["two"] = 2.0
    ours, theirs = (
        fit(f"y ~ 0 + {terms}", data),
        smf.ols(f"y ~ 0 + {terms}", data).fit(),
    )
    assert ours.model.k_constant == theirs.k_constant == constant
    for name in ("params", "bse", "rsquared", "df_model"):
        assert_close(getattr(ours, name), getattr(theirs, name))


def test_smooth_beside_an_implicit_constant(data):
    ours, usual = (
        fit("y ~ 0 + two + z + s(x1)", data.assign(two=2.0)),
        fit("y ~ z + s(x1)", data),
    )
    assert_same_fit(ours, usual)
    assert_close(ours.params * [2, 1], usual.params)


def test_contrast_matrices(data):
    for matrix in ([[1, 0], [0, 1], [-1, -2]], np.array([[1.0], [0], [-1]])):  # noqa: B007
        formula = "y ~ C(g, matrix) * z"
        assert_close(fit(formula, data).params, smf.ols(formula, data).fit().params)


def test_a_thousand_terms():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 1002))).add_prefix("x")
    formula = "x0 ~ " + " + ".join(data.columns[1:]) + " - x7 + x3:(x1 + x2 + x4)"
    names = AdditiveSSBF.from_formula(formula, data).exog_names
    assert names == [
        "Intercept",
        *data.columns[1:].drop("x7"),
        "x3:x1",
        "x3:x2",
        "x3:x4",
    ]
