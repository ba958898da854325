"""Seconds and peak memory for a fit and its summary, for models near the limits.

Each model runs in a process of its own, whose growth in resident memory is the peak.
"""

import multiprocessing
import resource
import time
import warnings

from common import publish  # isort: skip

import numpy as np
import pandas as pd

from ssbf_stats import AdditiveSSBF

# The formula, the rows, the levels of g and of h, and the model's and the fit's arguments.
MODELS = {
    "200 levels of by=, 4,400 columns": ("y ~ s(x, by=C(g))", 100_000, 200, 1, {}, {}),
    "a factor of 5,000 levels": ("y ~ s(x) + C(g)", 100_000, 5000, 1, {}, {}),
    "grid_size=2001": ("y ~ s(x)", 100_000, 1, 1, {}, {"grid_size": 2001}),
    "a surface of 41 x 41 nodes": ("y ~ s(x, z)", 100_000, 1, 1, {}, {"grid_size": 41}),
    "fe() of 1,000,000 levels, 3,000,000 rows": (
        "y ~ s(x) + fe(g)",
        3_000_000,
        1_000_000,
        1,
        {},
        {},
    ),
    "fe() of 100,000 and of 5,000 levels": (
        "y ~ s(x) + fe(g) + fe(h)",
        1_000_000,
        100_000,
        5000,
        {},
        {},
    ),
    "ar=1, 2,000,000 rows": ("y ~ s(x) + s(z)", 2_000_000, 1, 1, {"ar": 1}, {}),
}


def measure(formula, rows, first, second, model, options):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(rows, 2)), columns=["x", "z"])
    data = data.assign(g=np.arange(rows) % first, h=rng.integers(second, size=rows))
    data["y"] = np.sin(6 * data.x) + rng.standard_normal(rows)
    before, start = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        time.perf_counter(),
    )
    AdditiveSSBF.from_formula(formula, data, **model).fit(**options).summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return {"seconds": time.perf_counter() - start, "GB": peak * 1024 / 1e9}


if __name__ == "__main__":
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        table = {name: pool.apply(measure, model) for name, model in MODELS.items()}
    publish(pd.DataFrame(table).T.rename_axis("model"), "limits", 1)
