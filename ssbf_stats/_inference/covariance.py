"""The covariance of Z'Wy, from which that of every estimate follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ssbf_stats._engine.fit import Fit
from ssbf_stats._engine.fitted import FittedRows
from ssbf_stats._engine.gram import GramSum
from ssbf_stats._engine.losses.base import counted
from ssbf_stats._inference.clusters import cluster_meat
from ssbf_stats._input.checks import check_choice, listing
from ssbf_stats._input.sources import Source
from ssbf_stats._input.table import Table
from ssbf_stats._typing import FloatArray, UserInput

COV_TYPES = ("nonrobust", "asymptotic", "HC0", "HC1", "HC2", "HC3", "cluster")
_CLUSTER_KEYWORDS = ("groups", "use_correction", "df_correction")
_LEVERAGE_POWER = {"HC2": 1, "HC3": 2}


@dataclass(frozen=True)
class Covariance:
    """`meat` is None where it equals scale * Z'WZ. `df` is for t and F tests."""

    kind: str
    df: float
    use_t: bool
    meat: FloatArray | None = None
    clusters: int | None = None


@dataclass(frozen=True)
class CovarianceRequest:
    """Checked before the fit, so that a slip does not cost a long computation."""

    kind: str
    source: Source
    ways: int = 0
    use_correction: bool = True
    df_correction: bool = True


def request_covariance(
    source: Source, cov_type: UserInput, cov_kwds: Mapping[str, UserInput] | None
) -> CovarianceRequest:
    spellings = {kind.lower(): kind for kind in COV_TYPES}
    kind = check_choice(
        "cov_type", spellings.get(str(cov_type).lower(), cov_type), COV_TYPES
    )
    keywords = dict(cov_kwds or {})
    accepted = _CLUSTER_KEYWORDS if kind == "cluster" else ()
    if unknown := [key for key in keywords if key not in accepted]:
        raise ValueError(
            f"Unknown cov_kwds {listing(unknown)}: cov_type={kind!r} takes "
            f"{listing(accepted) or 'none'}."
        )
    if kind != "cluster":
        return CovarianceRequest(kind, source)
    if (groups := keywords.pop("groups", None)) is None:
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': a column name or a vector}."
        )
    ways = _ways(groups)
    if len(ways) > 2:
        raise ValueError(
            f"Clustering is one-way or two-way, but groups has {len(ways)} columns."
        )
    return CovarianceRequest(kind, source.with_clusters(ways), len(ways), **keywords)


def _ways(groups: UserInput) -> list[UserInput]:
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    return (
        list(groups)
        if isinstance(groups, list | tuple) and len(groups) <= 2
        else [groups]
    )


def estimate_covariance(
    fit: Fit, request: CovarianceRequest, use_t: bool | None
) -> Covariance:
    kind, source, nobs = request.kind, request.source, fit.sums.nobs
    robust = kind not in ("nonrobust", "asymptotic")
    if use_t is None:
        # statsmodels' own choice wherever it has the same model.
        use_t = bool(fit.components) if robust else True
        use_t &= fit.loss.is_quadratic
    if not robust:
        return Covariance(kind, fit.df_resid, use_t)
    fitted = fit.on_rows(leverage=kind in _LEVERAGE_POWER)
    clusters, df = None, fit.df_resid
    if kind == "cluster":
        correction = fit.df_resid if request.use_correction else None
        meat, clusters = cluster_meat(fitted, source, request.ways, correction)
        df = clusters - 1.0 if request.df_correction else df
    else:
        meat = source.reduce(
            partial(_heteroskedastic, fitted, _LEVERAGE_POWER.get(kind, 0))
        )
        meat = meat * (nobs / fit.df_resid if kind == "HC1" else 1.0)
    # Rounding error counts as noise, or a perfect fit would find effects in it.
    meat = fit.layout.to_model(meat) + fit.sums.rounding / nobs * fit.sums.gram
    if not fit.loss.is_quadratic and not fit.components:
        # statsmodels' GLM sandwich has the observed information as its bread.
        observed = source.reduce(partial(_observed_information, fitted))
        swap = np.linalg.solve(fit.layout.to_model(observed), fit.sums.gram)
        meat = swap.T @ meat @ swap
    return Covariance(kind, df, use_t, meat, clusters)


def _heteroskedastic(fitted: FittedRows, power: int, table: Table) -> FloatArray:
    # A smoother is no projection: its leverage can reach one while a residual remains.
    least = 0.1 if fitted.layout.smooths else 1e-6
    gram = GramSum(len(fitted.coef))
    for part in fitted.chunks(table):
        squares = (part.weights * part.residual) ** 2
        if power:
            squares /= np.maximum(1 - fitted.leverage(part), least) ** power
        gram.add(part.matrix, counted(part.chunk, squares))
    return gram.total()


def _observed_information(fitted: FittedRows, table: Table) -> FloatArray:
    gram = GramSum(len(fitted.coef))
    for part in fitted.chunks(table):
        weights = fitted.loss.observed_weights(part.chunk, part.mean)
        gram.add(part.matrix, counted(part.chunk, weights))
    return gram.total()
