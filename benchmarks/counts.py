"""Overdispersed counts: alpha against mgcv, tests of true nulls, and new observations."""

import json
import sys

from common import HERE, publish, run_r  # isort: skip

import numpy as np
import pandas as pd
import statsmodels.api as sm
from real_data import formula, load
from scipy import special

from ssbf_stats import AdditiveSSBF

LOG = sm.families.links.Log()
MORE_SETS = {
    "recreation": ("AER::RecreationDemand", "trips", ["costS", "costC"], ["quality"]),
    "ornstein": ("carData::Ornstein", "interlocks", ["assets"], []),
}


def alphas():
    specs = json.loads((HERE / "data" / "real_data_glm.json").read_text())
    specs = {label: s for label, s in specs.items() if s["family"] == "poisson"}
    for label, own in MORE_SETS.items():
        keys = ("source", "response", "smooth", "linear")
        specs[label] = dict(zip(keys, own, strict=True), factors=[])
    rows = {}
    for label, spec in specs.items():
        data, _ = load(spec)
        text = formula(spec, "s", "factor")
        for x in spec["smooth"]:
            text = text.replace(
                f"s({x})", f"s({x},k={min(10, data[x].nunique())},bs='cr')"
            )
        peer = run_r("mgcv_alpha.R", {"data": data}, text.replace(" ", "")).alpha[0]
        model = AdditiveSSBF.from_formula(
            formula(spec), data, family="negativebinomial"
        )
        rows[label] = {"mgcv's alpha": peer} | {
            f"ratio, {method}": model.fit(method=method).alpha / peer
            for method in ("simple", "spline")
        }
    publish(pd.DataFrame(rows).T.rename_axis("data set"), "count_alpha")


def covariates(rng, rows):
    data = pd.DataFrame(rng.uniform(size=(rows, 3)), columns=["x", "u", "v"])
    return data.assign(d=rng.integers(2, size=rows)), np.sin(2 * np.pi * data.x) / 2


def sizes(trials, rows=500):
    """Counts of variance μ + μ², in which u, v and d have no effect."""
    rng, found = np.random.default_rng(15), []
    for _ in range(trials):
        data, signal = covariates(rng, rows)
        data["y"] = rng.poisson(np.exp(1.5 + signal) * rng.exponential(size=rows))
        poisson, mixed = (
            AdditiveSSBF.from_formula("y ~ s(x) + s(u) + s(v) + d", data, family=family)
            for family in ("poisson", "negativebinomial")
        )
        fits = {
            "scale='X2'": poisson.fit(scale="X2"),
            "negative binomial": mixed.fit(),
        }
        for label, results in fits.items():
            tests = results.smooth_tests().iloc[1:]
            pvalues = tests.pvalue, tests.pvalue_linear, results.pvalues["d"]
            found.append([label, *(np.mean(p < 0.05) for p in pvalues)])
    names = ["fit", "curve has no effect", "curve is linear", "coefficient is zero"]
    table = pd.DataFrame(found, columns=names).groupby("fit", sort=False).mean()
    publish(table, "count_tests")


# The family, its scale, the trials, and a draw at the signal s.
FAMILIES = {
    "Gaussian": (None, None, 0, lambda r, s: r.normal(s)),
    "Gaussian, log link": (
        *(sm.families.Gaussian(LOG), None, 0),
        lambda r, s: r.normal(np.exp(2 + s)),
    ),
    "Poisson": ("poisson", None, 0, lambda r, s: r.poisson(np.exp(2 + s))),
    "Poisson, large counts": (
        "poisson",
        None,
        0,
        lambda r, s: r.poisson(np.exp(7 + s)),
    ),
    "quasi-Poisson": (
        *("poisson", "X2", 0),
        lambda r, s: r.poisson(r.gamma(np.exp(3 + s) / 4, 4)),
    ),
    "negative binomial": (
        *("negativebinomial", None, 0),
        lambda r, s: r.poisson(r.gamma(2, np.exp(3 + s) / 2)),
    ),
    "binomial": (
        "binomial",
        None,
        40,
        lambda r, s: r.binomial(40, special.expit(s)) / 40,
    ),
    "quasi-binomial": (
        *("binomial", "X2", 40),
        lambda r, s: r.binomial(40, r.beta(*10 * special.expit([s, -s]))) / 40,
    ),
    "gamma": (sm.families.Gamma(LOG), None, 0, lambda r, s: r.gamma(3, np.exp(s) / 3)),
    "inverse Gaussian": (
        *(sm.families.InverseGaussian(LOG), None, 0),
        lambda r, s: r.wald(np.exp(s), 4),
    ),
    "Tweedie": (
        *(sm.families.Tweedie(var_power=1.5), None, 0),
        lambda r, s: r.gamma(r.poisson(6 * np.exp(s / 2)), np.exp(s / 2) / 6),
    ),
}


def new_observations(trials):
    rng, table = np.random.default_rng(15), {}
    for label, (family, scale, count, draw) in FAMILIES.items():
        for rows in (100, 1000):
            covered = []
            for _ in range(trials * (3 if rows == 100 else 1)):
                (data, signal), (new, fresh) = (
                    covariates(rng, rows),
                    covariates(rng, 40),
                )
                data["y"], weights = draw(rng, signal.to_numpy()), count or None
                model = AdditiveSSBF.from_formula(
                    "y ~ s(x, support=(0, 1)) + d", data, family=family, weights=weights
                )
                predicted = model.fit(scale=scale).get_prediction(new, weights=weights)
                lower, upper = predicted.conf_int(obs=True).T
                y = draw(rng, np.tile(fresh, (250, 1)))
                covered.append(np.mean((lower <= y) & (y <= upper)))
            table.setdefault(label, {})[f"{rows:,} rows"] = np.mean(covered)
    publish(pd.DataFrame(table).T.rename_axis("family"), "new_observations")


if __name__ == "__main__":
    studies = {
        "alpha": alphas,
        "tests": lambda: sizes(500),
        "intervals": lambda: new_observations(15),
    }
    for name in sys.argv[1:] or studies:
        studies[name]()
