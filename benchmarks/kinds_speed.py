"""Processor time of each kind of model beside a peer's, on one thread.

Arguments pick the kinds whose names start with them; the table keeps its other lines.
There are 200,000 rows and three curves, unless a name says otherwise.
"""

import sys
import warnings
from functools import cache, partial

from common import DOCS, publish, run_r  # isort: skip

import numpy as np
import pandas as pd
import patsy
from scipy import signal, special
from speed import simulate, timed

from ssbf_stats import AdditiveSSBF

CURVES = "s(x0) + s(x1) + s(x2)"
SPLINES = "bs(x0, df=9) + bs(x1, df=9) + bs(x2, df=9)"


@cache
def frame(rows=200_000):
    """A response for each kind. There are ten rows to a level of g, and 400 to one of h."""
    data, mean = simulate(rows, 3)
    rng, noise = np.random.default_rng(1), data["y"] - mean
    g, h = (rng.integers(rows // each, size=rows) for each in (10, 400))
    effect, other, slope = (0.5 * rng.standard_normal(rows)[at] for at in (g, h, g))
    times = rng.exponential(size=rows).cumsum()
    moves, uneven = 0.6 ** np.diff(times), noise.to_numpy().copy()
    for k, move in enumerate(moves, 1):
        uneven[k] = move * uneven[k - 1] + np.sqrt(1 - move**2) * uneven[k]
    share = special.expit(mean - mean.mean())
    return data.assign(
        g=g,
        h=h,
        time=times,
        serial=mean + signal.lfilter([1], [1, -0.6], noise),
        uneven=mean + uneven,
        count=rng.poisson(np.exp(mean / 2 + effect)),
        bent=data["y"] + np.sin(3 * data["x0"]) * np.cos(4 * data["x1"]),
        crossed=data["y"] + effect + other,
        sloped=data["y"] + effect + slope * data["x2"],
        share=rng.beta(10 * share, 10 * (1 - share)).clip(1e-9, 1 - 1e-9),
        amount=rng.gamma(rng.poisson(np.exp(mean / 4)), np.exp(mean / 4)),
        heavy=mean + rng.standard_t(4, rows),
        event=1.0
        * (rng.uniform(size=rows) < special.expit(mean - mean.mean() + 2 * effect)),
    )


def ours(text, rows=200_000, cov_type="nonrobust", **model):
    data = frame(rows)

    def fit():
        results = AdditiveSSBF.from_formula(text, data, **model).fit(cov_type=cov_type)
        return results.component(0)

    return timed(fit, 3)[0]


def in_r(call, rows=200_000):
    used = [name for name in frame(rows) if name in call]
    return run_r("kinds_speed.R", {"data": frame(rows)[used]}, call)["seconds"][0]


def bam(text, more=""):
    return "bam", partial(in_r, f"bam({text}, data=data, discrete=TRUE{more})")


def lmer(text, rows):
    return "lmer", partial(in_r, f"lmer({text}, data)", rows)


def arima():
    from statsmodels.tsa.arima.model import ARIMA

    data = frame(2000)
    model = ARIMA(data["serial"], patsy.dmatrix(SPLINES, data)[:, 1:], (24, 0, 0))
    return timed(model.fit, 1)[0]


def fepois():
    import pyfixest

    def fit(rows):
        data = frame(rows)
        columns = pd.DataFrame(patsy.dmatrix(SPLINES, data)[:, 1:]).add_prefix("b")
        text = f"count ~ {' + '.join(columns)} | g"
        return pyfixest.fepois(text, columns.join(data[["count", "g"]]))

    fit(2000)  # Its first call compiles.
    return timed(partial(fit, 200_000), 1)[0]


REGULAR = partial(ours, f"serial ~ {CURVES}", ar=1)
# By name: our fit, the peer with its fit, and the ratio aimed at.
KINDS = {
    "ar=1": (REGULAR, bam(f"serial ~ {CURVES}", ", rho=0.6"), 1.0),
    "ar=1, uneven times": (
        partial(ours, f"uneven ~ {CURVES}", ar=1, time="time"),
        ("our regular ar=1", REGULAR),
        3.0,
    ),
    "ar=24, 2,000 rows": (
        partial(ours, f"serial ~ {CURVES}", 2000, ar=24),
        ("ARIMA", arima),
        0.5,
    ),
    "HAC": (
        partial(ours, f"serial ~ {CURVES}", cov_type="HAC"),
        ("our plain fit", partial(ours, f"y ~ {CURVES}")),
        5.0,
    ),
    "Poisson, fe() of 20,000 levels": (
        partial(ours, f"count ~ {CURVES} + fe(g)", family="poisson"),
        ("pyfixest", fepois),
        0.7,
    ),
    "surface and curve": (
        partial(ours, "bent ~ te(x0, x1) + s(x2)"),
        bam("bent ~ te(x0, x1) + s(x2)"),
        0.7,
    ),
    "three interactions": (
        partial(
            ours, text := f"bent ~ {CURVES} + ti(x0, x1) + ti(x0, x2) + ti(x1, x2)"
        ),
        bam(text),
        0.7,
    ),
    "crossed re()": (
        partial(ours, f"crossed ~ {CURVES} + re(g) + re(h)"),
        lmer(f"crossed ~ {SPLINES} + (1 | g) + (1 | h)", 200_000),
        0.15,
    ),
    "random slopes": (
        partial(ours, f"sloped ~ {CURVES} + (1 + x2 | g)"),
        lmer(f"sloped ~ {SPLINES} + (1 + x2 | g)", 200_000),
        0.15,
    ),
    "binary, re() of 20,000 levels": (
        partial(ours, f"event ~ {CURVES} + re(g)", family="binomial"),
        (
            "glmer, stopped unfinished",
            partial(
                in_r,
                f"at_most(glmer(event ~ {SPLINES} + (1 | g), data, binomial, nAGQ=7), 120)",
            ),
        ),
        0.1,
    ),
    **{
        f"family {family}": (
            partial(ours, f"{response} ~ {CURVES}", family=family),
            bam(f"{response} ~ {CURVES}", f", family={theirs}()"),
            0.25,
        )
        for family, response, theirs in [
            ("beta", "share", "betar"),
            ("tweedie", "amount", "tw"),
            ("t", "heavy", "scat"),
        ]
    },
}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    path = DOCS / "results" / "kinds_speed.csv"
    lines = pd.read_csv(path, index_col=0).to_dict("index") if path.exists() else {}
    for name, (fit, (peer, theirs), target) in KINDS.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            seconds, others = fit(), theirs()
            lines[name] = {
                "seconds": seconds,
                "peer": peer,
                "peer's seconds": others,
                "ratio": seconds / others,
                "target": target,
            }
            table = pd.DataFrame.from_dict(
                {k: lines[k] for k in KINDS if k in lines}, "index"
            )
            publish(table.rename_axis("model"), "kinds_speed", 2)
