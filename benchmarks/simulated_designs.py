"""Error against a known truth on awkward designs: each bandwidth rule over mgcv."""

import sys

from common import copula, publish, run_r  # isort: skip

import numpy as np
import pandas as pd
from scipy import special

from ssbf_stats import AdditiveSSBF


def wave(x):
    return np.sin(2 * np.pi * x)


def lognormal(u):
    return np.exp(special.ndtri(u))


# Rows, replicates, correlation, how a uniform becomes the covariate, and its curve.
DESIGNS = {
    "uniform": (500, 30, 0.3, lambda u: u, wave),
    "skewed": (500, 30, 0.3, lognormal, np.log1p),
    "skewed, logarithmic": (
        500,
        30,
        0.3,
        lambda u: lognormal(u) ** 1.5,
        lambda x: np.log(x) / 2,
    ),
    "zero-inflated": (500, 30, 0.3, lambda u: np.maximum(u - 0.6, 0) / 0.4, wave),
    "gap": (500, 30, 0.3, lambda u: u + (u > 0.5), wave),
    "one far outlier": (500, 30, 0.3, lambda u: np.append(100, u[1:]), wave),
    "5 distinct values": (500, 30, 0.3, lambda u: np.floor(5 * u), np.sin),
    "correlation 0.99": (500, 30, 0.99, lambda u: u, wave),
    "20 periods": (20_000, 3, 0.3, lambda u: u, lambda x: wave(20 * x)),
}


def draw(design, seed):
    rows, _, correlation, transform, curve = design
    rng = np.random.default_rng(seed)
    u = copula(rng, rows, 3, correlation)
    data = pd.DataFrame(
        {"a": transform(u[:, 0]), "b": u[:, 1], "c": u[:, 2], "part": seed}
    )
    data["truth"] = curve(data.a) + 4 * (data.b - 0.5) ** 2 + data.c
    return data.assign(y=data.truth + 0.5 * rng.standard_normal(rows))


def compare(design, rules):
    """Root mean squared error of the fitted values, pooled over the replicates."""
    samples = [draw(design, seed) for seed in range(design[1])]
    stacked = pd.concat(samples, ignore_index=True)

    def error(predicted):
        return np.sqrt(np.mean((np.asarray(predicted) - stacked.truth) ** 2))

    def mgcv(first):
        frames = {"train": stacked, "test": stacked}
        return error(
            run_r("mgcv_predict.R", frames, f"y ~ {first} + s(b) + s(c)", "gaussian")[
                "predicted"
            ]
        )

    row = {"mgcv RMSE": mgcv("SMOOTH(a)")}
    models = [AdditiveSSBF.from_formula("y ~ s(a) + s(b) + s(c)", s) for s in samples]
    for rule in rules:
        row[rule] = (
            error(pd.concat(m.fit(bw=rule).fittedvalues for m in models))
            / row["mgcv RMSE"]
        )
    row["spline"] = (
        error(pd.concat(m.fit(method="spline").fittedvalues for m in models))
        / row["mgcv RMSE"]
    )
    if design[0] > 10_000:
        row["mgcv, k=150"] = mgcv("s(a, k=150, bs='cr')") / row["mgcv RMSE"]
    return row


if __name__ == "__main__":
    rules = sys.argv[1:] or ["auto", "aicc", "gcv", "pls", "plugin", "plugin++"]
    table = pd.DataFrame(
        {name: compare(design, rules) for name, design in DESIGNS.items()}
    )
    publish(table.T.rename_axis("design"), "simulated_designs")
