"""How time and peak memory grow with the rows, the terms and a factor's levels."""

import io
import tracemalloc

from common import publish  # isort: skip

import numpy as np
import pandas as pd
from speed import formula, simulate, timed

from ssbf_stats import AdditiveSSBF


def measure(task, data):
    """Seconds, and the peak of allocated memory over the size of the columns used."""
    seconds, _ = timed(task, 3 if len(data) < 10**7 else 1)
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "seconds": seconds,
        "peak MB": peak / 1e6,
        "peak / columns": peak / data.memory_usage(index=False).sum(),
    }


def fitter(text, data, **options):
    return lambda: AdditiveSSBF.from_formula(text, data).fit(**options).component(0)


def tasks(rows):
    data, _ = simulate(rows, 5)
    yield "fit", fitter(formula(5), data), data
    if rows < 10**6:
        wide, _ = simulate(rows, 50)
        yield "fit, 50 terms", fitter(formula(50), wide), wide
        return
    results = AdditiveSSBF.from_formula(formula(5), data).fit()
    grouped = data.assign(g=np.random.default_rng(0).integers(0, 1000, rows))
    yield "fit, HC3", fitter(formula(5), data, cov_type="HC3"), data
    yield (
        "fit, 1,000 clusters",
        fitter(formula(5), grouped, cov_type="cluster", cov_kwds={"groups": "g"}),
        grouped,
    )
    yield (
        "prediction intervals",
        lambda: results.get_prediction(data).summary_frame(),
        data,
    )
    if rows == 10**6:
        yield "fit, 1,000 levels", fitter(formula(5) + " + C(g)", grouped), grouped
        yield (
            "plot",
            lambda: results.plot_components(partial_residuals=True).savefig(
                io.BytesIO()
            ),
            data,
        )


if __name__ == "__main__":
    table = {
        (name, f"{rows:,}"): measure(task, data)
        for rows in (10**5, 10**6, 10**7)
        for name, task, data in tasks(rows)
    }
    publish(pd.DataFrame(table).T.rename_axis(["task", "rows"]), "growth", 2)
