"""A fit and summary from Parquet on two 2 GB workers, beside summing the same columns.

The argument is the number of rows, 3e7 by default. 1e8 take 5 GB in the temporary folder.
"""

import resource
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from common import publish  # isort: skip

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster
from speed import formula, rmse, simulate, timed

from ssbf_stats import AdditiveSSBF

PARTITION = 10**6


def write(seed, folder):
    simulate(PARTITION, 5, seed + 1)[0].to_parquet(
        Path(folder, f"{seed}.parquet"), compression=None, use_dictionary=False
    )


def analyse(data, cov_type):
    results = AdditiveSSBF.from_formula(formula(5), data).fit(cov_type=cov_type)
    results.summary()
    return results


def peak_gigabytes():
    """Of this process; Linux reports kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    partitions = int(float(sys.argv[1]) if sys.argv[1:] else 3e7) // PARTITION
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    test, truth = simulate(10_000, 5)
    table = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**settings, **local) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write, range(partitions), folder=folder))
        data = dd.read_parquet(folder)
        data.max().compute()  # This brings the files into the system's cache.
        for cov_type in ("nonrobust", "HC1"):
            # Once each: straight after itself, a sum can be served from the workers' memory.
            summing, _ = timed(lambda: data.sum().compute(), 1, time.perf_counter)
            seconds, results = timed(
                partial(analyse, data, cov_type), 1, time.perf_counter
            )
            table[cov_type, f"{results.nobs:,.0f}"] = {
                "seconds": seconds,
                "over summing": seconds / summing,
                "worker peak GB": max(client.run(peak_gigabytes).values()),
                "client peak GB": peak_gigabytes(),
                "RMSE x 1000": 1000 * rmse(results.predict(test), truth),
            }
    publish(pd.DataFrame(table).T.rename_axis(["cov_type", "rows"]), "dask_parquet", 2)
