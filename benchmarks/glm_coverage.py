"""Coverage of 95% pointwise bands for other families, with automatic bandwidths."""

import sys

from common import copula, publish  # isort: skip

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

from ssbf_stats import AdditiveSSBF

MODELS = {
    "Binomial": (
        families.Binomial(),
        lambda rng, eta: rng.binomial(1, special.expit(eta)),
    ),
    "Poisson": (families.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta))),
    "Gamma": (
        families.Gamma(families.links.Log()),
        lambda rng, eta: rng.gamma(2, np.exp(eta) / 2),
    ),
    "NegativeBinomial": (
        families.NegativeBinomial(alpha=0.5),
        lambda rng, eta: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
    ),
}


def curves(x):
    return np.column_stack(
        [np.sin(2 * np.pi * x[:, 0]), 4 * (x[:, 1] - 0.5) ** 2, x[:, 2] - 0.5]
    )


def coverage(family, draw, rows, replicates):
    rng, covered = np.random.default_rng(rows), []
    for _ in range(replicates):
        x = copula(rng, rows, 3, 0.5)
        results = AdditiveSSBF(draw(rng, curves(x).sum(1)), x, family=family).fit()
        grid = np.linspace(x.min(0), x.max(0), 21)
        truth = curves(grid) - curves(x).mean(0)
        bands = [results.component(j, grid[:, j]) for j in range(3)]
        covered.append(
            [
                (b.lower <= t) & (t <= b.upper)
                for b, t in zip(bands, truth.T, strict=True)
            ]
        )
    rates = 100 * np.mean(covered, axis=0)
    return [*rates.mean(1), rates.min()]


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 300
    table = {
        (name, rows): coverage(*model, rows, replicates)
        for name, model in MODELS.items()
        for rows in (400, 3000)
    }
    columns = ["sine", "parabola", "line", "worst x"]
    publish(
        pd.DataFrame(table, columns).T.rename_axis(["family", "n"]), "coverage_glm", 1
    )
