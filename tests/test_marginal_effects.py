"""Average marginal effects against analytic slopes and finite differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import assert_close, fit
from scipy import stats

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
}
SLOPES = {"a": 0.9, "b": -0.5}


def exact_table(family):
    """Noise-free means of two unequal groups, whose predictors are lines in x."""
    x = np.linspace(0, 2, 11)
    cells = pd.DataFrame({"x": np.tile(x, 2), "g": np.repeat(["a", "b"], len(x))})
    data = cells.loc[cells.index.repeat(np.where(cells.g == "a", 20, 12))]
    data = data.rename_axis("cell").reset_index()
    data["slope"] = data.g.map(SLOPES).astype(float)
    data["eta"] = 0.4 + data.slope * data.x
    return data.assign(y=family.fitted(data.eta.to_numpy()), w=10 + 5 * data.x)


def by_level(data, family):
    return fit("y ~ s(x, by=g)", data, {"family": family, "weights": "w"}, bw=0.9)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_each_level_is_averaged_over_its_own_rows(name):
    family = FAMILIES[name]
    data = exact_table(family)
    results = by_level(data, family)
    data["effect"] = data.slope * family.link.inverse_deriv(data.eta.to_numpy())
    expected = [np.average(d.effect, weights=d.w) for _, d in data.groupby("g")]
    assert_close(results.marginal_effects().effect, expected, 1e-6)
    on_link = results.marginal_effects(which="linear")
    assert_close(on_link.effect, list(SLOPES.values()), 1e-6)


def test_least_squares_slopes_by_level():
    family = FAMILIES["gaussian"]
    effects = by_level(exact_table(family), family).marginal_effects()
    assert_close(effects.effect, list(SLOPES.values()))


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_delta_method_matches_finite_differences(name):
    """The variance is the sum over cells of (d effect / d mean)² var(mean)."""
    family, step = FAMILIES[name], 1e-4
    data = exact_table(family)
    results = by_level(data, family)
    assert not results.widened.any()
    effects, variance = results.marginal_effects(), 0.0
    for cell, rows in data.groupby("cell"):
        moved = by_level(data.assign(y=data.y + step * (data.cell == cell)), family)
        gradient = (moved.marginal_effects().effect - effects.effect) / step
        variance += gradient**2 * family.variance(rows.y.to_numpy())[0] / rows.w.sum()
    np.testing.assert_allclose(effects.se, np.sqrt(variance), rtol=2e-3)


@pytest.mark.parametrize("response", ["y", "visits"])
def test_pvalues_and_intervals_are_two_sided(data, response):
    model = {"family": FAMILIES["poisson"]} if response == "visits" else {}
    results = fit(f"{response} ~ s(x1) + s(w)", data, model, bw=[0.3, 0.6])
    law = stats.norm() if model else stats.t(results.df_resid)
    table = results.marginal_effects(alpha=0.1)
    assert table.pvalue.max() > 0.01
    assert_close(table.statistic, table.effect / table.se)
    assert_close(table.pvalue, 2 * law.sf(np.abs(table.statistic)))
    assert_close(table.lower, table.effect - law.isf(0.05) * table.se)
    assert_close(table.upper, table.effect + law.isf(0.05) * table.se)
