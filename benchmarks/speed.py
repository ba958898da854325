"""Time of a fit with automatic smoothing and one band, beside the peers, on one thread."""

import sys
import time

from common import copula, publish, run_r  # isort: skip

import numpy as np
import pandas as pd

from ssbf_stats import AdditiveSSBF

SHAPES = [
    lambda x: np.sin(2 * np.pi * x),
    lambda x: 4 * (x - 0.5) ** 2,
    lambda x: np.exp(2 * x) / 3,
    lambda x: x,
]
# Rows, terms and repeats.
SIZES = [(400, 3, 21), (10**4, 5, 21), (10**5, 5, 7), (10**6, 5, 3), (10**5, 20, 3)]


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
    "pyGAM": (pygam, 5e5),
    "GLMGam": (glmgam, 5e4),
}


def timed(function, repeats):
    """The median time, and the last result. Calls of over ten seconds run once."""
    seconds = []
    while len(seconds) < repeats and sum(seconds) < 10:
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def measure(rows, terms, repeats, peers):
    data, truth = simulate(rows, terms)
    names = list(data.columns[:-1])
    test, seconds, errors = data[names].head(10_000), {}, {}
    for name in ["ssbf_stats", *peers]:
        if name == "bam":
            out = run_r("mgcv_speed.R", {"data": data, "test": test}, repeats)
            seconds[name], predicted = out["seconds"][0], out["predicted"]
        elif rows * terms <= PROGRAMS[name][1]:
            program = PROGRAMS[name][0]
            seconds[name], predict = timed(lambda p=program: p(data, names), repeats)
            predicted = predict(test)
        else:
            continue
        errors[name] = np.sqrt(
            np.mean((np.asarray(predicted) - truth[: len(test)]) ** 2)
        )
    for peer in ("gamrs", "bam"):
        if peer in seconds:
            seconds[f"ours / {peer}"] = seconds["ssbf_stats"] / seconds[peer]
    return seconds, errors


if __name__ == "__main__":
    peers = sys.argv[1:] or ["gamrs", "bam", "pyGAM", "GLMGam"]
    runs = {f"{n:,} x {d}": measure(n, d, repeats, peers) for n, d, repeats in SIZES}
    for position, name in enumerate(["speed", "speed_error"]):
        table = pd.DataFrame({size: run[position] for size, run in runs.items()}).T
        publish(table.rename_axis("rows x terms"), name, 3 + position)
