"""Tables with a row per curve."""

from collections.abc import Callable
from dataclasses import astuple

import numpy as np
import pandas as pd
from scipy import special

from ssbf_stats._inference import effects, hypotheses, regression
from ssbf_stats._inference.bands import critical_values
from ssbf_stats._input.checks import check_alpha, check_choice
from ssbf_stats._input.sources import Source
from ssbf_stats._results.curves import Curves


def bandwidths(curves: Curves) -> pd.Series:
    pairs = zip(curves.fit.blocks, curves.fit.bandwidths, strict=True)
    # Rounding returns a given bandwidth as it was typed, after rescaling twice.
    values = [
        float(f"{block.grid.span * bandwidth:.15g}") for block, bandwidth in pairs
    ]
    return pd.Series(values, curves.labels, float, "bandwidth")


def widened(curves: Curves) -> pd.Series:
    pairs = zip(curves.fit.blocks, curves.fit.bandwidths, strict=True)
    return pd.Series(
        [block.widened_share(h) for block, h in pairs], curves.labels, float, "widened"
    )


def smooth_tests(curves: Curves) -> pd.DataFrame:
    outcomes = hypotheses.smooth_tests(curves.inference)
    rows = [
        (edf, *astuple(a), *astuple(b))
        for edf, (a, b) in zip(curves.fit.edf, outcomes, strict=True)
    ]
    names = ["statistic", "df", "pvalue"]
    return pd.DataFrame(
        rows,
        curves.labels,
        ["edf", *names, *(f"{n}_linear" for n in names)],
        dtype=float,
    )


def concurvity(curves: Curves) -> pd.DataFrame:
    table = regression.concurvity(curves.fit) if curves.fit.blocks else np.empty((0, 2))
    return pd.DataFrame(table, curves.labels, ["observed", "worst"], dtype=float)


def marginal_effects(
    curves: Curves, source: Callable[[], Source], alpha: float, which: str
) -> pd.DataFrame:
    on_mean = check_choice("which", which, ("mean", "linear")) == "mean"
    needs_rows = on_mean and curves.fit.family is not None and curves.fit.blocks
    effect, se = effects.average_slopes(
        curves.inference, source() if needs_rows else None
    )
    df = curves.inference.df(np.zeros(len(effect)))
    margin = critical_values(df, check_alpha(alpha)) * se
    columns = {
        "effect": effect,
        "se": se,
        "statistic": effect / se,
        "pvalue": 2 * special.stdtr(df, -np.abs(effect / se)),
        "lower": effect - margin,
        "upper": effect + margin,
    }
    return pd.DataFrame(columns, curves.labels)
