"""Seeded data and shorthands that the tests share."""

import numpy as np
import pandas as pd
from scipy import special

from ssbf_stats import AdditiveSSBF

FORMULA = "y ~ s(x1) + s(x2) + z + C(g)"


def fit(formula, data, model=None, **options):
    return AdditiveSSBF.from_formula(formula, data, **(model or {}), eval_env=1).fit(
        **options
    )


def uniforms(rng, rows, columns, correlation=0.4):
    common = np.sqrt(correlation) * rng.standard_normal((rows, 1))
    x = special.ndtr(
        common + np.sqrt(1 - correlation) * rng.standard_normal((rows, columns))
    )
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(columns)])


def wave(x):
    return np.sin(2 * np.pi * x)


def mixed_frame(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    data = uniforms(rng, rows, 2).assign(
        z=rng.standard_normal(rows),
        g=rng.choice(["a", "b", "c"], rows),
        w=rng.uniform(0.5, 2, rows),
        firm=rng.integers(0, 40, rows),
    )
    mean = wave(data.x1) + data.x2**2 + 0.5 * data.z + (data.g == "b")
    return data.assign(
        y=mean + 0.3 * rng.standard_normal(rows),
        event=rng.binomial(1, special.expit(mean - 0.5)),
        visits=rng.poisson(np.exp(mean / 2)),
        cost=rng.gamma(5, np.exp(mean / 3) / 5),
    )


def assert_close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(
        np.asarray(actual, float),
        np.asarray(expected, float),
        rtol=tolerance,
        atol=tolerance,
    )


def assert_same_fit(first, second, tolerance=1e-7):
    assert_close(first.fittedvalues, second.fittedvalues, tolerance)
    assert_close(first.edf, second.edf, tolerance)
    assert_close(first.bse[1:], second.bse[1:], tolerance)
