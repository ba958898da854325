"""RMSE of a curve with and without a true constraint, over that of the free default.

pyGAM has its penalty from a grid search.
"""

import warnings

from common import publish  # isort: skip

import numpy as np
import pandas as pd
import pygam
from scipy import special

from ssbf_stats import AdditiveSSBF

ROWS, REPLICATES = 200, 30
TRUTHS = {
    "sigmoid": ("increasing", "monotonic_inc", lambda x: special.expit(20 * (x - 0.5))),
    "decay": ("decreasing", "monotonic_dec", lambda x: np.exp(-8 * x)),
    "hockey stick": ("convex", "convex", lambda x: 2 * np.maximum(x - 0.6, 0)),
    "root": ("concave", "concave", np.sqrt),
}


def fitted(data, shape, constraint):
    found = {}
    for method in ("simple", "spline"):
        for name, term in [("free", "s(x)"), ("constrained", f"s(x, shape='{shape}')")]:
            found[method, name] = (
                AdditiveSSBF.from_formula(f"y ~ {term}", data)
                .fit(method=method)
                .fittedvalues
            )
    for name, own in [("free", None), ("constrained", constraint)]:
        model = pygam.LinearGAM(pygam.s(0, constraints=own))
        model.gridsearch(
            data[["x"]].to_numpy(), data.y, lam=np.logspace(-1, 4, 6), progress=False
        )
        found["pyGAM", name] = model.predict(data[["x"]].to_numpy())
    return pd.DataFrame(found)


def compare(shape, constraint, curve):
    errors = []
    for seed in range(REPLICATES):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": rng.uniform(size=ROWS)})
        data["y"] = curve(data.x) + rng.normal(0, 0.3, ROWS)
        errors.append(fitted(data, shape, constraint).sub(curve(data.x), axis=0))
    rmse = np.sqrt((pd.concat(errors) ** 2).mean())
    return (rmse / rmse["simple", "free"]).set_axis(
        [", ".join(key) for key in rmse.index]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame(
        {f"{name} ({own[0]})": compare(*own) for name, own in TRUTHS.items()}
    )
    publish(table.T.rename_axis("truth").drop(columns="simple, free"), "shapes")
