"""Quantile fits to known curves: the share below them, their bands, and their tests."""

import sys

from common import publish  # isort: skip

import numpy as np
import pandas as pd
from scipy import stats

from ssbf_stats import AdditiveSSBF

GRID = np.linspace(0.025, 0.975, 39)
# The noise, and its scale along x.
NOISES = {
    "skewed": (stats.gamma(2, scale=0.5), lambda x: 0.7 + 0 * x),
    "heteroskedastic": (stats.norm(), lambda x: 0.2 + x),
    "both": (stats.lognorm(0.6), lambda x: 0.3 + 3 * (x - 0.4) ** 2),
}


def draw(rng, rows, noise):
    errors, scale = NOISES[noise]
    data = pd.DataFrame(rng.uniform(size=(rows, 3)), columns=["x", "z", "idle"])
    data["d"] = rng.integers(2, size=rows)
    signal = np.sin(2 * np.pi * data.x) + 4 * (data.z - 0.5) ** 2 + 0.5 * data.d
    return data.assign(y=signal + scale(data.x) * errors.rvs(rows, random_state=rng))


def trial(rng, rows, noise, quantile, method):
    errors, scale = NOISES[noise]
    data, new = draw(rng, rows, noise), draw(rng, 5000, noise)
    model = AdditiveSSBF.from_formula(
        "y ~ s(x) + s(z) + s(idle) + d", data, quantile=quantile
    )
    results = model.fit(method=method)
    truths = {
        "x": lambda x: np.sin(2 * np.pi * x) + scale(x) * errors.ppf(quantile),
        "z": lambda z: 4 * (z - 0.5) ** 2,
    }
    predicted = results.predict(new, extrapolate="constant")
    found = {
        "share below": np.mean(results.resid < 0),
        "share of new rows below": np.mean(new.y < predicted),
    }
    for name, truth in truths.items():
        band = results.component(name, at=GRID.clip(data[name].min(), data[name].max()))
        centred = truth(band.x) - truth(data[name]).mean()
        found[f"band of s({name})"] = np.mean(
            (band.lower <= centred) & (centred <= band.upper)
        )
    lower, upper = results.conf_int().loc["d"]
    true = truths["x"](new.x) + truths["z"](new.z) + 0.5 * new.d
    return found | {
        "interval of d": lower <= 0.5 <= upper,
        "s(idle) rejected": results.smooth_tests().pvalue["s(idle)"] < 0.05,
        "RMSE": np.sqrt(np.mean((predicted - true) ** 2)),
    }


def study(rows, trials, method="simple", quantiles=(0.1, 0.5, 0.9)):
    rng, table = np.random.default_rng(15), {}
    for noise in NOISES:
        for quantile in quantiles:
            runs = [trial(rng, rows, noise, quantile, method) for _ in range(trials)]
            table[noise, quantile] = pd.DataFrame(runs).mean()
    return pd.DataFrame(table).T.rename_axis(["noise", "quantile"])


if __name__ == "__main__":
    publish(study(1000, int(sys.argv[1]) if sys.argv[1:] else 60), "quantile_coverage")
