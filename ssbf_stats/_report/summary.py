"""The tables and notes of ``summary()``."""

import textwrap
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from ssbf_stats._inference.theorem import obstacle
from ssbf_stats._report.markup import WIDTH, TextSummary, TextTable

if TYPE_CHECKING:
    from ssbf_stats.results import AdditiveSSBFResults

_HIGH_CONCURVITY = 0.8
_FEW_CLUSTERS = 30
_METHODS = {
    "simple": "simple SBF",
    "local_linear": "local linear SBF",
    "nadaraya_watson": "Nadaraya-Watson SBF",
}


def summarise(
    results: "AdditiveSSBFResults", alpha: float, title: str | None
) -> TextSummary:
    tables = [_header(results, title), _parametric(results, alpha)]
    if len(results.edf):
        tables.append(_smooth(results))
    notes = [
        textwrap.fill(
            f"[{number}] {note}",
            WIDTH,
            subsequent_indent="    ",
            break_on_hyphens=False,
            break_long_words=False,
        )
        for number, note in enumerate(_notes(results), 1)
    ]
    return TextSummary(tables, "\n".join(["Notes:", *notes]))


def _number(value: float, decimals: int = 4) -> str:
    if value != 0 and not 10.0 ** (1 - decimals) <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.{decimals if abs(value) < 1e3 else 1}f}"


def _pvalue(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.3f}"


def _header(results: "AdditiveSSBFResults", title: str | None) -> TextTable:
    fit, design = results._fit, results._fit.design
    left = [
        ("Dep. Variable:", results.model.endog_names),
        ("Method:", _METHODS[fit.estimator.method]),
        ("Kernel:", fit.estimator.kernel_name),
        ("Boundary:", fit.estimator.boundary),
        ("Norming:", results.norm),
        ("Covariance Type:", results.cov_type),
        ("No. Observations:", str(design.nobs)),
        ("Dropped (missing):", str(design.missing)),
    ]
    if design.weightless:
        left.append(("Dropped (zero weight):", str(design.weightless)))
    left[1:1] = [(f"{caption}:", text) for caption, text in fit.loss.description]
    if fit.loss.is_quadratic:
        right = [
            ("R-squared:", f"{results.rsquared:.3f}"),
            ("Adj. R-squared:", f"{results.rsquared_adj:.3f}"),
        ]
    else:
        right = [
            ("Deviance:", _number(results.deviance, 2)),
            ("Deviance explained:", f"{results.rsquared:.3f}"),
            ("Pearson chi2:", _number(results.pearson_chi2, 2)),
            ("No. Iterations:", str(fit.iterations)),
        ]
    right += [
        ("Log-Likelihood:", f"{results.llf:.2f}"),
        ("AIC:", f"{results.aic:.2f}"),
        ("BIC:", f"{results.bic:.2f}"),
        ("Scale:", _number(results.scale)),
        ("Df Model:", f"{results.df_model:.2f}"),
        ("Df Residuals:", f"{results.df_resid:.2f}"),
    ]
    rows = [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]
    return TextTable(rows, title=title or "Additive Model Results", labels=(0, 2))


def _parametric(results: "AdditiveSSBFResults", alpha: float) -> TextTable:
    statistic = "t" if results.use_t else "z"
    headers = [
        "",
        "coef",
        "std err",
        statistic,
        f"P>|{statistic}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    columns = (
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        *results.conf_int(alpha).T.to_numpy(),
    )
    rows = [
        [
            name,
            _number(coef),
            _number(se),
            f"{t:.3f}" if abs(t) < 1e6 else f"{t:.2e}",
            _pvalue(p),
            _number(low),
            _number(high),
        ]
        for name, coef, se, t, p, low, high in zip(
            results.params.index, *columns, strict=True
        )
    ]
    return TextTable(rows, headers)


def _obstacle(results: "AdditiveSSBFResults") -> str | None:
    fit = results._fit
    return obstacle(fit.design, fit.loss, fit.estimator)


def _smooth(results: "AdditiveSSBFResults") -> TextTable:
    tests = results.smooth_tests()
    columns = {
        "": list(tests.index),
        "bandwidth": [f"{value:.4g}" for value in results.bandwidths],
        "widened": [
            f"{share:.0%}" if share == 0 or share >= 0.005 else "<1%"
            for share in results.widened
        ],
        "edf": [f"{value:.2f}" for value in tests["edf"]],
    }
    if not _obstacle(results):
        columns["Delta"] = [f"{value:.3g}" for value in results.delta[results.norm]]
    columns["P(no effect)"] = list(map(_pvalue, tests["pvalue"]))
    columns["P(linear)"] = list(map(_pvalue, tests["pvalue_linear"]))
    return TextTable(list(zip(*columns.values(), strict=True)), list(columns))


def _notes(results: "AdditiveSSBFResults") -> list[str]:
    fit, notes = results._fit, [_covariance_note(results)]
    if not fit.converged:
        notes.append("The fit did not converge to finite estimates; do not rely on it.")
    if not fit.components:
        return notes
    rules = sorted(set(fit.rules))
    in_days = any(axis.kind != "number" for axis in fit.design.axes.values())
    notes.append(
        f"Bandwidths ({', '.join(rules)}) are kernel half-widths"
        f"{', in days for dates and durations' * in_days}. "
        "'widened' is the share of rows where sparse data needed a wider window."
    )
    if reason := _obstacle(results):
        notes.append(f"No Delta is shown: Theorem 2.1 does not apply with {reason}.")
    concurvity = results.concurvity()["observed"]
    if len(high := concurvity[concurvity > _HIGH_CONCURVITY]):
        listed = ", ".join(f"{label} {value:.2f}" for label, value in high.items())
        notes.append(
            f"High concurvity: {listed}. Other terms can imitate these curves, so "
            "their separate shapes are uncertain."
        )
    return notes


def _covariance_note(results: "AdditiveSSBFResults") -> str:
    clusters = results._inference.covariance.clusters
    if clusters:
        caution = " With so few, intervals tend to be too narrow." * (
            clusters < _FEW_CLUSTERS
        )
        return f"Standard errors are robust to correlation within {clusters:,} clusters.{caution}"
    if results.cov_type.startswith("HC"):
        return f"Standard errors are robust to heteroskedasticity ({results.cov_type})."
    return "Standard errors assume independent errors with the model's variance."
