"""Section 3 of Mammen and Park (2006): Table 1 and Figures 1 and 2, and two checks
of the theory on the same model: the oracle property, and the predicted bias."""

from common import DOCS, publish  # isort: skip

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import integrate

from ssbf_stats import AdditiveSSBF

NAMES = ["x1", "x2", "x3"]
FORMULA = "y ~ " + " + ".join(f"s({name}, support=(0, 1))" for name in NAMES)
GRID = pd.DataFrame(dict.fromkeys(NAMES, np.linspace(0, 1, 101)))
POWERS, SIGNS, NOISE = np.array([2, 3, 4]), np.array([1, 1, -1]), 0.1
# Integrated MSE times 1000 as printed in the paper's Table 1.
PRINTED = {
    (0.0, "simple"): [0.3305, 0.3849, 0.3798],
    (0.0, "local_linear"): [0.3552, 0.4097, 0.4176],
    (0.5, "simple"): [0.3771, 0.3808, 0.3927],
    (0.5, "local_linear"): [0.4024, 0.4107, 0.4301],
}


def curves(x):
    return SIGNS * np.asarray(x) ** POWERS


def covariates(rng, rows, correlation):
    covariance = 0.5 * (correlation + (1 - correlation) * np.eye(3))
    x = rng.multivariate_normal([0.5] * 3, covariance, 10 * rows + 500)
    return x[((x >= 0) & (x <= 1)).all(1)][:rows]


def sample(rng, rows, correlation):
    x = covariates(rng, rows, correlation)
    return pd.DataFrame(x, columns=NAMES).assign(
        y=curves(x).sum(1) + rng.normal(0, NOISE, rows)
    )


def population(correlation, rows):
    """The curves' means, and the bandwidths (3.1) for this many rows."""
    x = covariates(np.random.default_rng(0), 500_000, correlation)
    roughness = np.mean((POWERS * (POWERS - 1) * x ** (POWERS - 2)) ** 2, axis=0)
    return curves(x).mean(0), (NOISE**2 * 5 / 7 * 49 / (rows * roughness)) ** 0.2


def on_grid(results):
    return results.predict_terms(GRID).to_numpy()[:, 1:]


def table_one(correlation, figure_number):
    means, bandwidths = population(correlation, 400)
    rng = np.random.default_rng(figure_number)
    models = [
        AdditiveSSBF.from_formula(FORMULA, sample(rng, 400, correlation))
        for _ in range(500)
    ]
    figure, axes = plt.subplots(
        3, 3, figsize=(9, 7), sharex=True, sharey="row", layout="constrained"
    )
    rows = {}
    for method, style in [("simple", "-"), ("local_linear", "--")]:
        errors = np.array(
            [on_grid(m.fit(bw=bandwidths, method=method)) for m in models]
        )
        errors -= curves(GRID) - means
        bias, variance = errors.mean(0), errors.var(0)
        for j in range(3):
            parts = [bias[:, j] ** 2, variance[:, j], bias[:, j] ** 2 + variance[:, j]]
            totals = 1000 * integrate.trapezoid(parts, GRID.x1)
            printed = PRINTED[correlation, method][j]
            rows[correlation, f"m{j + 1}", method] = [
                *totals,
                printed,
                totals[2] / printed,
            ]
            for panel, values in zip(axes[:, j], [bias[:, j], *parts[1:]], strict=True):
                panel.plot(GRID.x1, values, style, label=method.replace("_", " "))
            axes[0, j].set_title(f"$m_{j + 1}$")
            axes[2, j].set_xlabel(f"$x_{j + 1}$")
    for panel, label in zip(
        axes[:, 0], ["bias", "variance", "mean squared error"], strict=True
    ):
        panel.set_ylabel(label)
    axes[1, 0].legend(frameon=False)
    figure.savefig(DOCS / "images" / f"paper_figure_{figure_number}.png", dpi=90)
    columns = ["squared bias", "variance", "MSE", "printed MSE", "ratio"]
    return pd.DataFrame(rows, columns).T.sort_index()


def oracle_ratio(rows):
    """MSE over that of a local linear fit that knows the other components."""
    rng, squares = np.random.default_rng(rows), np.zeros((2, 3))
    bandwidths = population(0.5, rows)[1]
    for _ in range(200):
        data = sample(rng, rows, 0.5)
        parts = curves(data[NAMES])
        truth = curves(GRID) - parts.mean(0)
        fit = AdditiveSSBF.from_formula(FORMULA, data).fit(bw=bandwidths)
        squares[0] += ((on_grid(fit) - truth) ** 2).sum(0)
        for j, name in enumerate(NAMES):
            alone = data.assign(y=data.y - parts.sum(1) + parts[:, j])
            fit = AdditiveSSBF.from_formula(
                f"y ~ s({name}, support=(0, 1))", alone
            ).fit(bw=bandwidths[j])
            squares[1, j] += ((on_grid(fit)[:, 0] - truth[:, j]) ** 2).sum()
    return squares[0] / squares[1]


def bias_check():
    """Mean error of the second component, and its two estimates, times 1000."""
    rng, at, rows = np.random.default_rng(3), np.array([0, 0.05, 0.5, 0.95, 1]), {}
    for _ in range(200):
        data = sample(rng, 10_000, 0.5)
        fit = AdditiveSSBF.from_formula(FORMULA, data).fit(bw=0.15, grid_size=101)
        for norm in ["tilde", "+", "++"]:
            renormed = fit.renorm(norm)
            table = renormed.component("x2", at)
            error = table.estimate - (at**3 - np.mean(data.x2**3))
            theorem = renormed.bias_terms("x2", at).bias
            for source, values in [
                ("simulated", error),
                ("component", table.bias),
                ("bias_terms", theorem),
            ]:
                rows.setdefault((norm, source), []).append(values)
    means = {key: 1000 * np.mean(values, axis=0) for key, values in rows.items()}
    return pd.DataFrame(means, [f"x = {x:g}" for x in at]).T.rename_axis(
        ["norm", "source"]
    )


if __name__ == "__main__":
    table = pd.concat([table_one(0.0, 1), table_one(0.5, 2)])
    publish(table.rename_axis(["corr.", "curve", "method"]), "paper_table_1", 4)
    ratios = {rows: oracle_ratio(rows) for rows in (100, 400, 1600, 6400, 25_600)}
    publish(pd.DataFrame(ratios, ["m1", "m2", "m3"]).T.rename_axis("n"), "oracle")
    publish(bias_check(), "bias", 2)
