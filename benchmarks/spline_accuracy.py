"""method="spline" against a known truth: error over mgcv's, coverage and width.

mgcv's figure is the better of k = 10 and k = 30 in each setting.
"""

import warnings

from common import copula, publish, run_r, with_overall  # isort: skip

import numpy as np
import pandas as pd
from scipy import special, stats

from ssbf_stats import AdditiveSSBF

# Four curves each, and the noise's standard deviation.
SUITES = {
    "smooth": (
        [
            lambda x: np.sin(2 * np.pi * x),
            lambda x: np.exp(2 * x) / 3,
            lambda x: 4 * (x - 0.5) ** 2,
            lambda x: x**3,
        ],
        0.5,
    ),
    "Gu and Wahba": (
        [
            lambda x: 2 * np.sin(np.pi * x),
            lambda x: np.exp(2 * x),
            lambda x: 0.2 * x**11 * (10 * (1 - x)) ** 6 + 1e4 * x**3 * (1 - x) ** 10,
            lambda x: 0 * x,
        ],
        2.0,
    ),
    "sharp": (
        [
            lambda x: 2 * special.expit(40 * (x - 0.4)),
            lambda x: np.log(x + 0.02) / 2,
            lambda x: 3 * np.abs(x - 0.35),
            lambda x: 1.5 * np.exp(-(((x - 0.3) / 0.05) ** 2)),
        ],
        0.5,
    ),
    "weak": (
        [
            lambda x: x,
            lambda x: 0 * x,
            lambda x: 0.2 * np.sin(4 * x),
            lambda x: 0.3 * np.sin(14 * x),
        ],
        1.0,
    ),
}
REPLICATES = {200: 30, 2000: 15, 100_000: 3}
NAMES = ["a", "b", "c", "d"]


def draw(suite, design, rows, seed):
    (curves, noise), rng = SUITES[suite], np.random.default_rng([rows, seed])
    x = copula(rng, rows, 4, 0.3)
    x = stats.beta.ppf(x, 1.5, 4) if design == "skewed" else x
    truth = sum(curve(column) for curve, column in zip(curves, x.T, strict=True))
    y = truth + rng.normal(0, noise, rows)
    return pd.DataFrame(x, columns=NAMES).assign(truth=truth, y=y, part=seed)


def mgcv_error(samples):
    stacked, errors = pd.concat(samples, ignore_index=True), []
    for k in (10, 30):
        # Fewer knots than the default 2,000 give the same basis in a tenth of the time.
        knots = ", xt=list(max.knots=300)" * (len(samples[0]) > 300)
        formula = "y ~ " + " + ".join(f"s({name}, k={k}{knots})" for name in NAMES)
        out = run_r(
            "mgcv_fitted.R",
            {"data": stacked.drop(columns="truth")},
            formula,
            "gaussian",
        )
        errors.append(np.sqrt(np.mean((out.fitted - stacked.truth) ** 2)))
    return min(errors)


def measure(suite, sample, method):
    """Mean squared error, and the bands' coverage and width at the data."""
    formula = "y ~ " + " + ".join(f"s({name})" for name in NAMES)
    results = AdditiveSSBF.from_formula(formula, sample).fit(method=method)
    covered, width = [], []
    for name, curve in zip(NAMES, SUITES[suite][0], strict=True):
        band = results.component(name, sample[name][:200])
        truth = curve(band.x) - curve(sample[name]).mean()
        covered.append(truth.between(band.lower, band.upper).mean())
        width.append((band.upper - band.lower).mean())
    error = np.mean((results.fittedvalues - sample.truth) ** 2)
    return error, np.mean(covered), np.mean(width)


def compare(suite, design, rows):
    samples = [draw(suite, design, rows, seed) for seed in range(REPLICATES[rows])]
    simple, spline = (
        np.mean([measure(suite, sample, method) for sample in samples], axis=0)
        for method in ("simple", "spline")
    )
    mgcv = mgcv_error(samples)
    return {
        "simple": np.sqrt(simple[0]) / mgcv,
        "spline": np.sqrt(spline[0]) / mgcv,
        "coverage": spline[1],
        "width over simple's": spline[2] / simple[2],
    }


SETTINGS = [
    (suite, design, rows)
    for suite in SUITES
    for design in ("uniform", "skewed")
    for rows in REPLICATES
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame(
        {"{}, {}, n = {:,}".format(*s): compare(*s) for s in SETTINGS}
    ).T
    table = with_overall(table.rename_axis("setting"))
    table.loc["worst", "coverage"] = table["coverage"].min()
    publish(table, "spline_accuracy")
