"""Does every automatically built model give finite numbers, and a band around its curve?

A curve counts as outside where the estimate lies outside the band around the corrected
curve, before that band is extended. A band of the default is wide if it is over three times
the spline's anywhere on the default grid, and both fits converged. --lean fits those two
kinds alone, and keeps the table's other lines. --plots writes some beside mgcv's curves.
"""

import argparse
import warnings
from collections import Counter
from itertools import islice

from common import DOCS, publish, run_r  # isort: skip

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm
from public_models import models

from ssbf_stats import AdditiveSSBF

FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gaussian": None,
}


def variants(built):
    """By kind: the formula, and the arguments of the model and of the fit."""
    formula, covariates = built.formula(), built.covariates
    yield "default", formula, {}, {}
    yield "spline", formula, {}, {"method": "spline"}
    # One more kind of term for each set, in turn.
    turn = len(built.data) % 4
    if turn == 0 and len(covariates) > 1:
        yield "surface", formula.replace("s(x0) + s(x1)", "s(x0, x1)"), {}, {}
    elif turn == 1:
        sign = built.data.x0.corr(built.data.y) > 0
        shape = "increasing" if sign else "decreasing"
        yield "shape", formula.replace("s(x0)", f"s(x0, shape='{shape}')"), {}, {}
    elif turn == 2:
        yield "re()", formula + " + re(I(x0.rank(method='first') // 6))", {}, {}
    else:
        yield "ar=1", formula, {"ar": 1}, {}


def examine(results, data):
    """Counts for one fit."""
    found = Counter(fits=1)
    predicted = results.get_prediction().summary_frame()
    numbers = [results.bse, results.edf, predicted[["mean", "mean_se"]]]
    widths = [predicted.mean_ci_upper - predicted.mean_ci_lower]
    for label in results.edf.index:
        table = results.component(label, data)
        numbers.append(table)
        widths.append(table.upper - table.lower)
        # One end was not extended, and gives the half-width.
        margin = np.minimum(
            table.upper - table.corrected, table.corrected - table.lower
        )
        outside = (table.bias.abs() > margin * (1 + 1e-9)).mean() > 0.25
        found.update({"curves": 1, "outside": int(outside)})
    found["handed over"] += int((results.penalised > 0.999).sum())
    str(results.summary())
    found["NaN"] += any(np.isnan(np.asarray(own, float)).any() for own in numbers)
    found["zero width"] += bool(results.converged) and min(map(min, widths)) <= 0
    return found


def wide_bands(default, spline):
    """Count the bands that are compared, and those that are wide."""
    found = Counter()
    for label in default.edf.index if default.converged and spline.converged else ():
        at = default.component(label).x
        ours, theirs = (
            fit.component(label, at).eval("upper - lower") for fit in (default, spline)
        )
        found.update(compared=1, wide=int((ours > 3 * theirs).any()))
    return found


def draw(fits, path):
    figure, panels = plt.subplots(6, 5, figsize=(16, 15), layout="constrained")
    for axes, (built, results) in zip(panels.ravel(), fits, strict=False):
        data = built.data.assign(part=0)
        along = data.iloc[[0] * 101].assign(
            x0=np.linspace(data.x0.min(), data.x0.max(), 101)
        )
        test = pd.concat(
            [along, along.iloc[[0] * len(data)].assign(x0=data.x0.to_numpy())]
        )
        mean = run_r(
            "mgcv_predict.R",
            {"train": data, "test": test},
            built.formula("SMOOTH"),
            built.family,
        ).predicted
        linear = (
            FAMILIES[built.family].predict(mean)
            if FAMILIES[built.family]
            else mean.to_numpy()
        )
        results.plot_components("s(x0)", ax=axes)
        axes.plot(along.x0, linear[:101] - linear[101:].mean(), "C3--")
        axes.set(
            title=f"{built.name} (n = {len(data)})",
            xlabel=built.original["x0"],
            ylabel="",
        )
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=160)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--plots", help="a file for thirty plots; mgcv's curves are dashed"
    )
    parser.add_argument("--lean", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    totals, drawn = {}, []
    for built in islice(models(arguments.seed), arguments.sets):
        fits = {}
        for kind, formula, model, options in islice(
            variants(built), 2 if arguments.lean else None
        ):
            try:
                family = FAMILIES[built.family]
                results = AdditiveSSBF.from_formula(
                    formula, built.data, family=family, **model
                ).fit(**options)
            except ValueError as error:
                found = Counter(refused=1)
                print(f"{built.name}, {kind}: {error}")
            else:
                found, fits[kind] = examine(results, built.data), results
                drawn += [(built, results)] * (kind == "default" and len(drawn) < 30)
            if found["outside"] or found["NaN"] or found["zero width"]:
                print(f"{built.name}, {kind}: {dict(found)}", flush=True)
            totals.setdefault(kind, Counter()).update(found)
        if {"default", "spline"} <= fits.keys():
            totals["default"].update(
                found := wide_bands(fits["default"], fits["spline"])
            )
            if found["wide"]:
                print(f"{built.name}: {dict(found)}", flush=True)
    columns = ["fits", "refused", "NaN", "zero width", "curves", "outside"]
    table = pd.DataFrame(totals).T.reindex(columns=columns).fillna(0).astype(int)
    table["outside, %"] = 100 * table["outside"] / table["curves"]
    table.loc["default", "handed over whole, %"] = (
        100 * totals["default"]["handed over"] / totals["default"]["curves"]
    )
    table.loc["default", "wide, %"] = (
        100 * totals["default"]["wide"] / totals["default"]["compared"]
    )
    if arguments.lean:
        others = pd.read_csv(DOCS / "results" / "sweep.csv", index_col=0).drop(
            table.index
        )
        table = pd.concat([table, others])
    publish(table.rename_axis("model"), "sweep", 1)
    if arguments.plots:
        draw(drawn, arguments.plots)
