"""``use_t``, ``use_correction`` and ``df_correction``, against statsmodels and by hand."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from samples import assert_close, fit, mixed_frame
from scipy import stats

FIRMS = 8


@pytest.fixture(scope="module")
def panel():
    data = mixed_frame(400)
    return data.assign(firm=data.firm % FIRMS, year=data.index % 11)


def assert_same_tests(ours, theirs):
    assert ours.use_t == theirs.use_t
    assert_close(ours.bse, theirs.bse, 1e-6)
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-4)
    assert_close(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-6)
    restriction = "x2 = 0.8, z = 0.5"
    assert_close(
        ours.wald_test(restriction).pvalue,
        theirs.wald_test(restriction, scalar=True).pvalue,
        1e-6,
    )


@pytest.mark.parametrize("use_t", [None, True, False])
@pytest.mark.parametrize("use_correction", [True, False])
@pytest.mark.parametrize("df_correction", [True, False])
@pytest.mark.parametrize("groups", ["firm", ["year", "firm"]], ids=str)
def test_clustered_least_squares(panel, groups, df_correction, use_correction, use_t):
    options = {
        "cov_type": "cluster",
        "cov_kwds": {
            "groups": panel[groups].to_numpy(),
            "use_correction": use_correction,
            "df_correction": df_correction,
        },
        "use_t": use_t,
    }
    ours = fit("y ~ x2 + z", panel, **options)
    assert_same_tests(ours, smf.ols("y ~ x2 + z", panel).fit(**options))
    assert ours.df_resid_inference == (FIRMS - 1 if df_correction else len(panel) - 3)


@pytest.mark.parametrize("use_t", [None, True, False])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_use_t_without_clusters(panel, cov_type, use_t):
    data, family = panel[:30], sm.families.Poisson()
    options = {"cov_type": cov_type, "use_t": use_t}
    assert_same_tests(
        fit("y ~ x2 + z", data, **options), smf.ols("y ~ x2 + z", data).fit(**options)
    )
    assert_same_tests(
        fit("visits ~ x2 + z", data, {"family": family}, **options),
        smf.glm("visits ~ x2 + z", data, family=family).fit(tol=1e-12, **options),
    )


def clustered(data, use_t=None, **keywords):
    return fit(
        "y ~ s(x1) + z",
        data,
        bw=0.25,
        cov_type="cluster",
        cov_kwds={"groups": "firm", **keywords},
        use_t=use_t,
    )


def test_small_sample_factor_with_a_curve(panel):
    default, raw = clustered(panel), clustered(panel, use_correction=False)
    factor = np.sqrt(FIRMS / (FIRMS - 1) * (len(panel) - 1) / default.df_resid)
    assert_close(default.bse, factor * raw.bse)
    assert_close(default.component(0).se, factor * raw.component(0).se)


@pytest.mark.parametrize("df_correction", [True, False])
def test_reference_distribution_with_a_curve(panel, df_correction):
    results = clustered(panel, df_correction=df_correction)
    law = stats.t(FIRMS - 1 if df_correction else results.df_resid)
    assert results.use_t
    assert_close(results.conf_int()[1], results.params + law.isf(0.025) * results.bse)
    effects = results.marginal_effects()
    assert_close(effects.upper, effects.effect + law.isf(0.025) * effects.se)
    # A band's variance rests on fewer rows, so it never has more degrees of freedom.
    band = results.component(0)
    assert ((band.upper - band.corrected) / band.corrected_se > law.isf(0.025)).all()


def test_use_t_can_be_turned_off_with_a_curve(panel):
    results = clustered(panel, use_t=False)
    margin = stats.norm.isf(0.025) * results.bse
    assert_close(results.conf_int()[1], results.params + margin)
