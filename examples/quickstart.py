"""Mathematics scores in 303 Californian school districts (statsmodels' star98 data)."""

import statsmodels.api as sm

from ssbf_stats import AdditiveSSBF

data = sm.datasets.star98.load_pandas().data
data["passed"] = 100 * data.NABOVE / (data.NABOVE + data.NBELOW)

formula = "passed ~ s(LOWINC) + s(PCTAF) + s(PERSPENK) + AVYRSEXP"
results = AdditiveSSBF.from_formula(formula, data).fit()
print(results.summary())
results.plot_components(ci=True, partial_residuals=True).savefig("components.png")
print("\nThe plot is in components.png")
