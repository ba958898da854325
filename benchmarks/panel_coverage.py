"""Coverage of 95% bands and intervals on simulated panels.

x varies within units and u only between them; d is a treatment given to whole units.
"""

import argparse
import warnings

from common import publish  # isort: skip

import numpy as np
import pandas as pd

from ssbf_stats import AdditiveSSBF

CURVES = {"x": lambda x: np.sin(2 * np.pi * x), "u": lambda u: 4 * (u - 0.4) ** 2}
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
MODELS = {
    "re(unit)": ("y ~ s(x) + s(u) + d + re(unit)", {}),
    "fe(unit) + fe(year), clustered": ("y ~ s(x) + fe(unit) + fe(year)", CLUSTERED),
    "clustered": ("y ~ s(x) + s(u) + d", CLUSTERED),
}


def draw(units, years, seed):
    rng = np.random.default_rng([units, seed])
    unit, year = np.divmod(np.arange(units * years), years)
    data = pd.DataFrame(
        {"unit": unit, "year": year, "d": unit % 2, "u": rng.uniform(size=units)[unit]}
    )
    data["x"] = (rng.uniform(size=len(data)) + 0.3 * rng.uniform(size=units)[unit]) % 1
    noise = rng.normal(0, 0.5, units)[unit] + rng.normal(0, 0.5, len(data))
    data["y"] = CURVES["x"](data.x) + CURVES["u"](data.u) + data.d + noise
    # Unbalanced, as most panels are.
    return data[rng.uniform(size=len(data)) < 0.8].reset_index(drop=True)


def covered(data, formula, options):
    results, found = AdditiveSSBF.from_formula(formula, data).fit(**options), {}
    for name, curve in CURVES.items():
        if f"s({name})" in formula:
            band = results.component(name, data[name][::5])
            truth = curve(band.x) - curve(data[name]).mean()
            found[f"s({name})"] = truth.between(band.lower, band.upper).mean()
    if "d" in results.params:
        lower, upper = results.conf_int().loc["d"]
        found["d"] = float(lower <= 1 <= upper)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=150)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore")
    table = {}
    for units, years in [(50, 10), (300, 5)]:
        samples = [draw(units, years, seed) for seed in range(replicates)]
        for name, (formula, options) in MODELS.items():
            for method in ("simple", "spline"):
                outcomes = [
                    covered(data, formula, {**options, "method": method})
                    for data in samples
                ]
                table[units, name, method] = 100 * pd.DataFrame(outcomes).mean()
    publish(
        pd.DataFrame(table).T.rename_axis(["units", "model", "method"]),
        "panel_coverage",
        1,
    )
