"""Time of a fit with automatic smoothing and one band, beside the peers, on one thread.

Arguments name the peers; the default is all of them.
"""

import sys
import time
from functools import partial

from common import copula, publish, run_r  # isort: skip

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

from ssbf_stats import AdditiveSSBF

SHAPES = [
    lambda x: np.sin(2 * np.pi * x),
    lambda x: 4 * (x - 0.5) ** 2,
    lambda x: np.exp(2 * x) / 3,
    lambda x: x,
]
# Rows, terms and repeats.
SIZES = [(400, 3, 21), (10**4, 5, 21), (10**5, 5, 7), (10**6, 5, 3), (10**5, 20, 3)]
TEST_ROWS = 10_000


def simulate(rows, terms, seed=0):
    """A frame of covariates and y, and the true mean."""
    rng = np.random.default_rng(seed)
    x = copula(rng, rows, terms, 0.3)
    truth = sum(SHAPES[j % 4](x[:, j]) for j in range(terms))
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(terms)])
    return data.assign(y=truth + rng.standard_normal(rows)), truth


def formula(terms):
    return "y ~ " + " + ".join(f"s(x{j})" for j in range(terms))


def ssbf(data, names):
    results = AdditiveSSBF.from_formula(formula(len(names)), data).fit()
    results.component(0)
    return results.predict


def gamrs(data, names):
    from gamrs import Gam

    return Gam(predictors=names, target="y").fit(data[names], data["y"]).predict


def pygam(data, names):
    from pygam import LinearGAM

    fit = LinearGAM().gridsearch(data[names].to_numpy(), data["y"], progress=False)
    return lambda new: fit.predict(new.to_numpy())


def glmgam(data, names):
    from statsmodels.gam.api import BSplines, GLMGam

    splines = BSplines(data[names], df=[10] * len(names), degree=[3] * len(names))
    model = GLMGam(data["y"], np.ones((len(data), 1)), splines, np.ones(len(names)))
    model.fit()
    alpha = model.select_penweight(method="nm", disp=False, maxiter=200)[0]
    fit = GLMGam(data["y"], np.ones((len(data), 1)), splines, alpha).fit()
    return lambda new: np.asarray(fit.fittedvalues)[: len(new)]


# Each program, and the most rows times terms that it is given.
PROGRAMS = {
    "ssbf_stats": (ssbf, np.inf),
    "gamrs": (gamrs, np.inf),
    "pyGAM": (pygam, 5e4),
    "GLMGam": (glmgam, 5e4),
}


def timed(function, repeats, clock=time.process_time):
    """The median processor time, and the last result. Repeats stop after five seconds."""
    return timed_in_turn({"": function}, repeats, clock)[""]


def timed_in_turn(functions, repeats, clock=time.process_time):
    """The same by name. They take turns, so that a change of load meets them all."""
    seconds, results = {name: [] for name in functions}, {}
    for _ in range(repeats):
        for name, function in functions.items():
            if sum(seconds[name]) < 5:
                start = clock()
                results[name] = function()
                seconds[name].append(clock() - start)
    return {
        name: (float(np.median(seconds[name])), results[name]) for name in functions
    }


def rmse(predicted, truth):
    return float(
        np.sqrt(np.mean((np.asarray(predicted) - truth[: len(predicted)]) ** 2))
    )


def bam(data, text, repeats=1, family="gaussian"):
    """Its seconds, and its means at the first rows."""
    frames = {"data": data, "test": data.head(TEST_ROWS)}
    out = run_r("mgcv_speed.R", frames, repeats, text, family)
    return out["seconds"][0], out["predicted"]


def compared(runs, truth):
    """Seconds with ratios, and errors, from each program's seconds and predictions."""
    seconds = {name: run[0] for name, run in runs.items()}
    for peer in ("gamrs", "bam"):
        if peer in runs:
            seconds[f"ours / {peer}"] = seconds["ssbf_stats"] / seconds[peer]
    return seconds, {name: rmse(run[1], truth) for name, run in runs.items()}


def measure(rows, terms, repeats, peers):
    data, truth = simulate(rows, terms)
    names = list(data.columns[:-1])
    programs = {
        name: partial(program, data, names)
        for name, (program, most) in PROGRAMS.items()
        if name in ["ssbf_stats", *peers] and rows * terms <= most
    }
    runs = {
        name: (seconds, predict(data[names].head(TEST_ROWS)))
        for name, (seconds, predict) in timed_in_turn(programs, repeats).items()
    }
    if "bam" in peers:
        runs["bam"] = bam(data, formula(terms), repeats if rows * terms < 1e6 else 1)
    return compared(runs, truth)


def beside_bam(data, truth, text, peers, binomial=False):
    def fit():
        family = sm.families.Binomial() if binomial else None
        results = AdditiveSSBF.from_formula(text, data, family=family).fit()
        results.component(0)
        return results

    seconds, results = timed(fit, 3)
    runs = {"ssbf_stats": (seconds, results.predict(data.head(TEST_ROWS)))}
    if "bam" in peers:
        runs["bam"] = bam(data, text, family="binomial" if binomial else "gaussian")
    return compared(runs, truth)


def binomial(rows, peers):
    data, predictor = simulate(rows, 5)
    truth = special.expit(predictor - predictor.mean())
    data["y"] = 1.0 * (np.random.default_rng(1).random(rows) < truth)
    return beside_bam(data, truth, formula(5), peers, binomial=True)


def surface(rows, peers):
    data, _ = simulate(rows, 5)
    truth = sum(SHAPES[j](data[f"x{j}"].to_numpy()) for j in range(3))
    truth += (np.sin(3 * data["x3"]) * np.cos(4 * data["x4"])).to_numpy()
    data["y"] = truth + np.random.default_rng(1).standard_normal(rows)
    return beside_bam(data, truth, formula(3) + " + te(x3, x4)", peers)


if __name__ == "__main__":
    peers = sys.argv[1:] or ["gamrs", "bam", "pyGAM", "GLMGam"]
    runs = {f"{n:,} x {d}": measure(n, d, repeats, peers) for n, d, repeats in SIZES}
    runs["1,000,000 x 5, binomial"] = binomial(10**6, peers)
    runs["1,000,000 x 3 and a surface"] = surface(10**6, peers)
    for position, name in enumerate(["speed", "speed_error"]):
        table = pd.DataFrame({size: run[position] for size, run in runs.items()}).T
        publish(table.rename_axis("rows x terms"), name, 3 + position)
