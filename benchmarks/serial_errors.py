"""AR(1) noise without a trend and with one: false trends, coverage, and the correlation.

gamm's time grows with the cube of the length, so it sees the first samples of the
shortest series only.
"""

import argparse
import warnings

from common import publish, run_r  # isort: skip

import numpy as np
import pandas as pd
from scipy import signal

from ssbf_stats import AdditiveSSBF

SETTINGS = [(rows, rho) for rows in (200, 2000) for rho in (0.0, 0.3, 0.6, 0.8)]


def draw(rows, rho, seed, amplitude):
    """The noise has variance one."""
    shocks = np.random.default_rng([rows, seed]).standard_normal(rows + 100)
    noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[100:]
    truth = amplitude * np.sin(2 * np.pi * np.arange(rows) / rows)
    return pd.DataFrame(
        {"t": np.arange(rows), "truth": truth, "y": truth + noise, "part": seed}
    )


def ours(samples, method):
    for sample in samples:
        results = AdditiveSSBF.from_formula("y ~ s(t)", sample, ar=1).fit(method=method)
        if not sample.truth.any():
            yield {
                "false trends, %": 100.0
                * (results.smooth_tests().pvalue.iloc[0] < 0.05)
            }
            continue
        band = results.component("t", sample.t)
        yield {
            "coverage, %": 100 * sample.truth.between(band.lower, band.upper).mean(),
            "mean rho": results.ar_params.iloc[0],
        }


def gamm(samples):
    stacked = pd.concat(samples, ignore_index=True)
    stacked["part"] = np.repeat(np.arange(len(samples)), len(samples[0]))
    out = run_r("mgcv_gamm.R", {"data": stacked}).join(stacked).dropna()
    for _, own in out.groupby("part"):
        if not own.truth.any():
            yield {"false trends, %": 100.0 * (own.pvalue.iloc[0] < 0.05)}
            continue
        covered = (own.value - own.truth).abs() <= 1.96 * own.se
        yield {"coverage, %": 100 * covered.mean(), "mean rho": own.rho.iloc[0]}


def samples_of(rows, rho, replicates):
    flat = [draw(rows, rho, seed, 0.0) for seed in range(replicates)]
    return flat + [draw(rows, rho, seed, 1.0) for seed in range(replicates // 2)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--gamm", type=int, default=60, help="replicates for gamm")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    table = {}
    for rows, rho in SETTINGS:
        samples = samples_of(rows, rho, arguments.replicates)
        found = {method: ours(samples, method) for method in ("simple", "spline")}
        if rows == 200 and arguments.gamm:
            found["gamm"] = gamm(samples_of(rows, rho, arguments.gamm))
        for program, outcomes in found.items():
            table[rows, rho, program] = pd.DataFrame(outcomes).mean()
            print(
                rows,
                rho,
                program,
                table[rows, rho, program].round(2).to_dict(),
                flush=True,
            )
    publish(
        pd.DataFrame(table).T.rename_axis(["n", "rho", "program"]), "serial_errors", 2
    )
