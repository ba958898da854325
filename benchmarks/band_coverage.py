"""Coverage of 95% bands and size of 5% tests, with automatic bandwidths.

Samples are seeded, so both programs see the same ones. The five terms are a sine,
an exponential, a line, nothing, and a sine near the limit of detection; z is
correlated with the first covariate, linearly and not.
"""

import argparse
from functools import partial
from multiprocessing import Pool

from common import DOCS, copula, publish, run_r  # isort: skip

import numpy as np
import pandas as pd
from scipy import special, stats

from ssbf_stats import AdditiveSSBF

SCENARIOS = [
    (200, 0.0, "uniform", "normal"),
    (200, 0.5, "skewed", "heavy"),
    (200, 0.8, "skewed", "heteroskedastic"),
    (200, 0.5, "uniform", "clustered"),
    (1000, 0.8, "skewed", "normal"),
    (1000, 0.8, "uniform", "heavy"),
    (1000, 0.5, "uniform", "heteroskedastic"),
    (1000, 0.0, "skewed", "clustered"),
    (10000, 0.5, "skewed", "normal"),
    (10000, 0.0, "uniform", "heavy"),
    (10000, 0.0, "skewed", "heteroskedastic"),
    (10000, 0.8, "uniform", "clustered"),
]
OPTIONS = {
    "heteroskedastic": {"cov_type": "HC2"},
    "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
}
CLUSTERS = {200: 40, 1000: 50, 10000: 200}
NAMES = [f"x{j}" for j in range(5)]
POINTS, BATCH, SLOPE = 21, 50, 0.5


def curves(x, rows):
    sine = np.sin(2 * np.pi * x)
    weak = 2.5 / np.sqrt(rows) * sine[:, 4]
    return np.column_stack(
        [sine[:, 0], np.exp(2 * x[:, 1]) / 3, x[:, 2], 0 * weak, weak]
    )


def simulate(scenario, replicate):
    """The sample, a grid from each covariate's minimum to its maximum, and the truth."""
    rows, correlation, design, errors = scenario
    rng = np.random.default_rng([SCENARIOS.index(scenario), replicate])
    x, noise = copula(rng, rows, 5, correlation), rng.standard_normal(rows)
    cluster = np.arange(rows) % CLUSTERS[rows]
    if errors == "clustered":
        # Covariates and errors both share 30% of their variance within a cluster.
        shared = special.ndtri(copula(rng, CLUSTERS[rows], 5, correlation))[cluster]
        x = special.ndtr(np.sqrt(0.7) * special.ndtri(x) + np.sqrt(0.3) * shared)
        noise = (
            np.sqrt(0.7) * noise
            + np.sqrt(0.3) * rng.standard_normal(CLUSTERS[rows])[cluster]
        )
    elif errors == "heavy":
        noise = rng.standard_t(4, rows) / np.sqrt(2)
    elif errors == "heteroskedastic":
        noise *= 0.3 + 0.8 * x[:, 0] + 0.5 * x[:, 3]
    if design == "skewed":
        x = stats.beta.ppf(x, 1.5, 5)
    z = x[:, 0] + 0.5 * np.sin(2 * np.pi * x[:, 0]) + 0.5 * rng.standard_normal(rows)
    parts = curves(x, rows)
    data = pd.DataFrame(x, columns=NAMES)
    data = data.assign(z=z, cluster=cluster, y=parts.sum(1) + SLOPE * z + 0.5 * noise)
    grid = np.linspace(x.min(0), x.max(0), POINTS)
    return (
        data,
        pd.DataFrame(grid, columns=NAMES),
        (curves(grid, rows) - parts.mean(0)).T,
    )


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def ssbf(scenario, replicates):
    formula = "y ~ z + " + " + ".join(f"s({name})" for name in NAMES)
    for replicate in replicates:
        data, grid, truth = simulate(scenario, replicate)
        results = AdditiveSSBF.from_formula(formula, data).fit(
            **OPTIONS.get(scenario[3], {})
        )
        pointwise, whole, width = [], [], []
        for j, name in enumerate(NAMES):
            band = results.component(name, grid[name])
            pointwise.append(covers(band, truth[j]))
            width.append((band["upper"] - band["lower"]).median())
            band = results.component(name, simultaneous=True)
            at = np.tile(band[["x"]].to_numpy(), 5)
            level = truth[j, 0] - curves(at, len(data))[0, j]
            whole.append(covers(band, curves(at, len(data))[:, j] + level).all())
        lower, upper = results.conf_int().loc["z"]
        tests = results.smooth_tests()
        yield {
            "pointwise": pointwise,
            "simultaneous": whole,
            "width": np.mean(width),
            "z": lower <= SLOPE <= upper,
            "size, no effect": tests["pvalue"]["s(x3)"] < 0.05,
            "size, linear": tests["pvalue_linear"]["s(x2)"] < 0.05,
            "power": tests["pvalue"]["s(x4)"] < 0.05,
        }


def mgcv(scenario, replicates):
    samples = [simulate(scenario, replicate) for replicate in replicates]
    frames = {
        name: pd.concat(s[k].assign(part=part) for part, s in enumerate(samples)).round(
            7
        )
        for k, name in enumerate(["data", "grid"])
    }
    out = (
        run_r("mgcv_coverage.R", frames).to_numpy().reshape(len(samples), 5, POINTS, 5)
    )
    for (_, _, truth), table in zip(samples, out, strict=True):
        value, se, pvalue, coef, coef_se = table.transpose(2, 0, 1)
        yield {
            "pointwise": np.abs(value - truth) <= 1.96 * se,
            "width": np.median(2 * 1.96 * se, axis=1).mean(),
            "z": abs(coef[0, 0] - SLOPE) <= 1.96 * coef_se[0, 0],
            "size, no effect": pvalue[3, 0] < 0.05,
            "power": pvalue[4, 0] < 0.05,
        }


def run_batch(program, scenario, start):
    return list(program(scenario, range(start, start + BATCH)))


def summarise(outcomes):
    rates = {
        key: 100 * np.mean([o[key] for o in outcomes], axis=0) for key in outcomes[0]
    }
    pointwise, whole = rates.pop("pointwise"), rates.pop("simultaneous", None)
    row = {
        "pointwise": pointwise.mean(),
        "lowest term": pointwise.mean(1).min(),
        "highest term": pointwise.mean(1).max(),
        "worst x": pointwise.min(),
    }
    if whole is not None:
        row.update({"simult., lowest": whole.min(), "simult., highest": whole.max()})
    rates["width x 100"] = rates.pop("width")
    return row | rates


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", choices=["ssbf", "mgcv"])
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--rows",
        type=int,
        nargs="+",
        default=list(CLUSTERS),
        help="redo these sizes only",
    )
    arguments = parser.parse_args()
    program, name = (
        {"ssbf": ssbf, "mgcv": mgcv}[arguments.program],
        f"coverage_{arguments.program}",
    )
    path, table = DOCS / "results" / f"{name}.csv", {}
    if path.exists():
        table = pd.read_csv(path, index_col=[0, 1, 2, 3]).to_dict("index")
    with Pool(arguments.jobs) as pool:
        for scenario in SCENARIOS:
            if scenario[0] in arguments.rows:
                starts = range(0, arguments.replicates, BATCH)
                batches = pool.map(partial(run_batch, program, scenario), starts, 1)
                table[scenario] = summarise([one for batch in batches for one in batch])
                publish(
                    pd.DataFrame(table).T.rename_axis(
                        ["n", "corr.", "design", "errors"]
                    ),
                    name,
                    1,
                )
