"""Short tables, doubling doses and clumps: error over mgcv's, and coverage of counts."""

import warnings

from common import publish, run_r, with_overall  # isort: skip

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

from ssbf_stats import AdditiveSSBF

REPLICATES = 40


def even(count):
    return lambda rng: np.linspace(0, 1, count)


def scattered(count):
    return lambda rng: np.sort(rng.uniform(size=count))


def doses(count, repeats):
    return lambda rng: np.repeat(
        np.append(0, 0.5 ** np.arange(count - 1)[::-1]), repeats
    )


def clumps(centres, size, width):
    return lambda rng: (
        np.repeat(centres, size) + rng.normal(0, width, size * len(centres))
    )


# The points, the true curve, and the noise's standard deviation.
DESIGNS = {
    "8 even, one period": (even(8), lambda x: np.sin(6 * x), 0.05),
    "10 even, sine": (even(10), lambda x: np.sin(7.2 * x), 0.03),
    "12 even, decay": (even(12), lambda x: np.exp(-5 * x), 0.01),
    "14 even, peak": (even(14), lambda x: np.exp(-((x - 0.4) ** 2) / 0.03), 0.03),
    "15 even, parabola": (even(15), lambda x: 4 * (x - 0.4) ** 2, 0.1),
    "20 even, two periods": (even(20), lambda x: np.sin(12 * x), 0.1),
    "20 even, line": (even(20), lambda x: x, 0.05),
    "30 even, sigmoid": (even(30), lambda x: special.expit(15 * (x - 0.5)), 0.05),
    "16 scattered, sine": (scattered(16), lambda x: np.sin(6 * x), 0.05),
    "30 scattered, root": (scattered(30), np.sqrt, 0.03),
    "7 doses x 3, Emax": (doses(7, 3), lambda x: x / (x + 0.1), 0.04),
    "10 doses x 2, Hill": (doses(10, 2), lambda x: 1 / (1 + (x / 0.05) ** 2), 0.04),
    "12 doses x 1, log": (doses(12, 1), lambda x: np.log(x + 0.002), 0.1),
    "3 clumps of 10": (
        clumps([0.1, 0.45, 0.9], 10, 0.03),
        lambda x: np.sin(6 * x),
        0.1,
    ),
    "5 clumps of 5": (
        clumps([0, 0.15, 0.5, 0.6, 1], 5, 0.01),
        lambda x: np.cos(5 * x),
        0.05,
    ),
}
METHODS = ["simple", "spline"]


def samples_of(design):
    points, curve, noise = design
    for seed in range(REPLICATES):
        rng = np.random.default_rng(seed)
        x = points(rng)
        y = curve(x) + rng.normal(0, noise, len(x))
        yield pd.DataFrame({"x": x, "truth": curve(x), "y": y, "part": seed})


def mgcv_error(stacked):
    """With its default ten basis functions, or as many as there are distinct values."""
    k = min(10, stacked.groupby("part").x.nunique().min())
    out = run_r("mgcv_fitted.R", {"data": stacked}, f"y ~ s(x, k={k})", "gaussian")
    return np.sqrt(np.mean((out.fitted - stacked.truth) ** 2))


def accuracy(design):
    samples = list(samples_of(design))
    row = {"mgcv RMSE": mgcv_error(pd.concat(samples, ignore_index=True))}
    models = [AdditiveSSBF.from_formula("y ~ s(x)", sample) for sample in samples]
    for method in METHODS:
        errors = [
            model.fit(method=method).fittedvalues - sample.truth
            for model, sample in zip(models, samples, strict=True)
        ]
        row[method] = np.sqrt(np.mean(np.square(errors))) / row["mgcv RMSE"]
    return row


def coverage(family, rows, size):
    """Per cent of the true means in their 95% intervals, for groups of this `size`."""
    x, covered = np.linspace(0, 1, rows), {method: [] for method in METHODS}
    for seed in range(REPLICATES):
        rng = np.random.default_rng([rows, seed])
        eta = rng.uniform(0.3, 1.5) * np.sin(rng.uniform(2, 9) * x + rng.uniform(0, 6))
        if family == "binomial":
            mean = special.expit(eta)
            won = rng.binomial(size, mean)
            data, formula = (
                {"x": x, "won": won, "lost": size - won},
                "won + lost ~ s(x)",
            )
            model = AdditiveSSBF.from_formula(
                formula, data, family=sm.families.Binomial()
            )
        else:
            mean = size * np.exp(eta - 2)
            data = {"x": x, "y": rng.poisson(mean)}
            model = AdditiveSSBF.from_formula(
                "y ~ s(x)", data, family=sm.families.Poisson()
            )
        for method in METHODS:
            lower, upper = model.fit(method=method).get_prediction().conf_int().T
            covered[method].append((lower <= mean) & (mean <= upper))
    return {method: 100 * np.mean(hits) for method, hits in covered.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame({name: accuracy(design) for name, design in DESIGNS.items()}).T
    publish(with_overall(table.rename_axis("design"), METHODS), "sparse_designs")
    cases = [
        (family, rows, size)
        for family in ("binomial", "poisson")
        for rows, size in [(8, 50), (8, 2000), (12, 20), (12, 2000), (20, 200)]
    ]
    table = pd.DataFrame({case: coverage(*case) for case in cases}).T
    publish(table.rename_axis(["family", "rows", "group size"]), "grouped_tables", 1)
