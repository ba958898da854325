"""Elapsed time of a fit to 1e7 rows on one thread and on two. BLAS stays on one."""

import os
import time

from common import publish  # isort: skip

import pandas as pd
from growth import fitter
from speed import TEST_ROWS, formula, rmse, simulate, timed


def measure(threads, data, truth):
    # BLAS has read these already, whereas each pass reads them anew.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = str(threads)
    seconds, results = timed(fitter(formula(5), data), 3, time.perf_counter)
    predicted = results.predict(data.head(TEST_ROWS))
    return {"seconds": seconds, "RMSE x 1000": 1000 * rmse(predicted, truth)}, predicted


if __name__ == "__main__":
    sample = simulate(10**7, 5)
    (one, first), (two, second) = (measure(threads, *sample) for threads in (1, 2))
    table = pd.DataFrame({1: one, 2: two}).T.rename_axis("threads")
    table["speed-up"] = one["seconds"] / table["seconds"]
    table["largest difference"] = [0.0, (first - second).abs().max()]
    publish(table, "two_threads")
