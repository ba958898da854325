"""Cross-validated pinball loss and fitting time on public data, over gamrs' fit_quantile.

gamrs runs with its defaults, and with its quick preset "fast_oos". Its figures are kept
in BENCHMARK_CACHE if that is set; leave it unset for timings.
"""

import json
import os
import pickle
import sys
import time
import warnings
from pathlib import Path

from common import HERE, publish, with_overall  # isort: skip

import numpy as np
import pandas as pd
from real_data import load

from ssbf_stats import AdditiveSSBF, ExtrapolationWarning

QUANTILES, FOLDS = (0.1, 0.5, 0.9), 5
# Both programs get the smooth terms alone.
SETS = [
    *("mcycle", "airquality", "prestige", "ethanol", "faithful", "gagurine"),
    *("cps1985", "salaries", "un", "penguins", "sacramento", "caschools"),
]


def specifications():
    files = ("real_data", "more_real_data", "held_out_data")
    texts = [(HERE / "data" / f"{name}.json").read_text() for name in files]
    return {label: spec for text in texts for label, spec in json.loads(text).items()}


def ours(spec, train, test, quantile, method="simple"):
    formula = f"{spec['response']} ~ " + " + ".join(f"s({x})" for x in spec["smooth"])
    model = AdditiveSSBF.from_formula(formula, train, quantile=quantile)
    return model.fit(method=method).predict(test).to_numpy()


def gamrs(spec, train, test, quantile, preset=None):
    from gamrs import CrTerm, fit_quantile

    names = spec["smooth"]
    terms = [CrTerm(j, k=min(10, train[x].nunique())) for j, x in enumerate(names)]
    x, y = train[names].to_numpy(float), train[spec["response"]].to_numpy(float)
    fit = fit_quantile(x, y, quantile, terms=terms, preset=preset)
    return np.ravel(fit.predict(test[names].to_numpy(float)))


def validate(program, spec, **options):
    """The pinball loss at each quantile, and the processor time of all fits."""
    data, fold = load(spec)
    fold, y = fold % FOLDS, data[spec["response"]].to_numpy(float)
    losses, start = [], time.process_time()
    for quantile in QUANTILES:
        residual = np.empty(len(y))
        for k in range(FOLDS):
            found = program(spec, data[fold != k], data[fold == k], quantile, **options)
            residual[fold == k] = y[fold == k] - found
        losses.append(np.mean(residual * (quantile - (residual < 0))))
    return np.array(losses), time.process_time() - start


def peer(label, spec, preset):
    if not (cache := os.environ.get("BENCHMARK_CACHE")):
        return validate(gamrs, spec, preset=preset)
    path = Path(cache, f"gamrs_quantile_{label}_{preset}.pickle")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(validate(gamrs, spec, preset=preset)))
    return pickle.loads(path.read_bytes())


def compare(label, spec):
    losses, seconds = validate(ours, spec)
    spline, _ = validate(ours, spec, method="spline")
    default, quick = peer(label, spec, None), peer(label, spec, "fast_oos")
    ratios = dict(zip(QUANTILES, losses / default[0], strict=True))
    return {f"loss at {q}": ratio for q, ratio in ratios.items()} | {
        "loss": overall(losses / default[0]),
        "loss of method='spline'": overall(spline / default[0]),
        "time": seconds / default[1],
        "loss over fast_oos": overall(losses / quick[0]),
        "time over fast_oos": seconds / quick[1],
    }


def overall(ratios):
    return np.exp(np.log(ratios).mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", ExtrapolationWarning)
    specs = specifications()
    rows = {label: compare(label, specs[label]) for label in sys.argv[1:] or SETS}
    table = pd.DataFrame(rows).T.rename_axis("data set")
    publish(with_overall(table), "quantile_real_data", 2)
