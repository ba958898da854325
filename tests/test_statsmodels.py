"""Without smooth terms the model is OLS, WLS or GLM; with them, a statsmodels citizen."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from samples import assert_close, fit
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col

links = sm.families.links


def assert_same_inference(ours, theirs, tolerance):
    assert list(ours.params.index) == list(theirs.params.index)
    for name in (
        "params",
        "bse",
        "pvalues",
        "fittedvalues",
        "llf",
        "aic",
        "scale",
        "df_resid",
        "df_model",
    ):
        assert_close(getattr(ours, name), getattr(theirs, name), tolerance)
    assert_close(ours.conf_int(0.1), theirs.conf_int(0.1), tolerance)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "kind", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "two-way"]
)
def test_equals_least_squares(data, kind, weighted):
    formula, options = "y ~ x1 + z * C(g)", {"cov_type": kind}
    if kind == "cluster":
        options["cov_kwds"] = {"groups": data.firm}
    elif kind == "two-way":
        options = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": np.column_stack([data.firm, data.index % 23])},
        }
    ours = fit(formula, data, {"weights": "w" if weighted else None}, **options)
    theirs = smf.wls(formula, data, weights=data.w if weighted else 1.0).fit(**options)
    assert_same_inference(ours, theirs, 1e-9)
    for name in ("rsquared", "rsquared_adj", "bic", "resid"):
        assert_close(getattr(ours, name), getattr(theirs, name))
    assert_close(ours.t_test("x1 = z").pvalue, theirs.t_test("x1 = z").pvalue)
    assert_close(
        ours.wald_test("x1 = 0, z = 1").pvalue,
        theirs.wald_test("x1 = 0, z = 1", scalar=True).pvalue,
    )
    new = data.drop(columns="w").head()
    expected = theirs.get_prediction(new, weights=np.ones(5)).summary_frame()
    if kind != "cluster":
        assert_close(ours.get_prediction(new).summary_frame(), expected)
    assert list(ours.get_prediction(new).summary_frame()) == list(expected)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + C(g) + z",
        "0 + z + x1",
        "1",
        "C(g, Sum) + x1:z",
        "C(g, Treatment('b')):z + I(x1 > 0.5) * g",
        "C(g, levels=['c', 'a', 'b']) + bs(x1, df=4):I(z > 0) + standardize(z)",
        "C(g, Poly):C(firm % 2):x1:z + center(np.log(center(x2) + 2))",
    ],
)
def test_parametric_terms_follow_patsy(data, terms):
    ours, theirs = fit(f"y ~ {terms}", data), smf.ols(f"y ~ {terms}", data).fit()
    assert_same_inference(ours, theirs, 1e-8)
    assert_close(ours.rsquared, theirs.rsquared)
    assert_close(ours.model.exog, theirs.model.exog)
    assert_close(ours.predict(data.tail(7)), theirs.predict(data.tail(7)))


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "cluster"])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("event", sm.families.Binomial()),
        ("event", sm.families.Binomial(links.Probit())),
        ("visits", sm.families.Poisson()),
        ("visits", sm.families.NegativeBinomial(alpha=0.5)),
        ("cost", sm.families.Gamma(links.Log())),
        ("cost", sm.families.InverseGaussian(links.Log())),
        ("cost", sm.families.Gaussian(links.Log())),
    ],
)
def test_equals_glm(data, response, family, kind):
    formula, options = f"{response} ~ x1 + z + C(g)", {"cov_type": kind}
    if kind == "cluster":
        options["cov_kwds"] = {"groups": data.firm}
        data["w"] = 1.0
    ours = fit(
        formula, data, {"family": family, "weights": "w", "offset": "x2"}, **options
    )
    theirs = smf.glm(
        formula, data, family=family, var_weights=data.w, offset=data.x2
    ).fit(tol=1e-13, **options)
    assert_same_inference(ours, theirs, 2e-6)
    for name in ("deviance", "pearson_chi2", "resid_deviance", "resid_pearson"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-6)
    null = smf.glm(
        f"{response} ~ 1", data, family=family, var_weights=data.w, offset=data.x2
    ).fit()
    assert_close(ours.null_deviance, null.deviance, 1e-6)
    expected = theirs.get_prediction(data, offset=data.x2).summary_frame()
    assert_close(ours.get_prediction(data).summary_frame(), expected, 1e-5)


def test_successes_and_failures(data):
    formula, family = "visits + I(firm + 1) ~ x1 + z", sm.families.Binomial()
    assert_same_inference(
        fit(formula, data, {"family": family}),
        smf.glm(formula, data, family=family).fit(),
        1e-7,
    )


def test_exposure(data):
    family = sm.families.Poisson()
    theirs = smf.glm("visits ~ z", data, family=family, exposure=data.w).fit()
    by_name, by_vector = (
        fit("visits ~ z", data, {"family": family, "exposure": e})
        for e in ("w", data.w)
    )
    assert_same_inference(by_name, theirs, 1e-7)
    assert_close(by_name.predict(data), theirs.fittedvalues)
    assert_close(by_vector.predict(data, exposure=1), theirs.predict(data))
    assert_close(by_vector.predict(data, exposure=data.w), theirs.fittedvalues)


def test_works_with_statsmodels_tools(data, results):
    assert isinstance(results, LikelihoodModelResults)
    assert isinstance(results.model, Model)
    table = str(summary_col([results, smf.ols("y ~ z", data).fit()], stars=True))
    assert f"{results.params['z']:.4f}***" in table
    assert f"{results.rsquared_adj:.4f}" in table
    joint = results.f_test("C(g)[T.b] = 0, C(g)[T.c] = 0")
    assert_close(
        results.wald_test_terms().table.loc["C(g)", "statistic"], joint.statistic
    )
    assert_close(np.sqrt(results.cov_params().loc["z", "z"]), results.bse["z"])
    assert_close(results.model.endog, data.y)
