"""The covariance of Z'Wy, from which that of every estimate follows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ssbf_stats._core.gram import GramSum
from ssbf_stats._core.rows import Rows, membership
from ssbf_stats._fitting import families
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._fitting.rowwise import FittedRows
from ssbf_stats._input.checks import check_choice, listing
from ssbf_stats._input.sources import MemorySource, Source
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array

COV_TYPES = ("nonrobust", "asymptotic", "HC0", "HC1", "HC2", "HC3", "cluster")
_CLUSTER_KEYWORDS = ("groups", "use_correction", "df_correction")
_LEVERAGE_POWER = {"HC2": 1, "HC3": 2}


@dataclass(frozen=True)
class Covariance:
    """`meat` is None where it equals scale * Z'WZ. `df` is for t and F tests."""

    kind: str
    df: float
    use_t: bool
    meat: Array | None = None
    clusters: int | None = None


@dataclass(frozen=True)
class CovarianceRequest:
    """Checked before the fit, so that a slip does not cost a long computation."""

    kind: str
    source: Source
    groupings: int = 0
    use_correction: bool = True
    df_correction: bool = True


def request_covariance(
    source: Source, cov_type: Any, cov_kwds: Mapping[str, Any] | None
) -> CovarianceRequest:
    spellings = {kind.lower(): kind for kind in COV_TYPES}
    kind = check_choice(
        "cov_type", spellings.get(str(cov_type).lower(), cov_type), COV_TYPES
    )
    keywords = dict(cov_kwds or {})
    accepted = _CLUSTER_KEYWORDS if kind == "cluster" else ()
    if unknown := [key for key in keywords if key not in accepted]:
        raise ValueError(
            f"Unknown cov_kwds {listing(unknown)}: cov_type={kind!r} takes {listing(accepted) or 'none'}."
        )
    if kind != "cluster":
        return CovarianceRequest(kind, source)
    if (groups := keywords.pop("groups", None)) is None:
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': a column name or a vector}."
        )
    groupings = _groupings(groups)
    if len(groupings) > 2:
        raise ValueError(
            f"Clustering is one-way or two-way, but groups has {len(groupings)} columns."
        )
    return CovarianceRequest(
        kind, source.with_clusters(groupings), len(groupings), **keywords
    )


def _groupings(groups: Any) -> list[Any]:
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
        use_t = bool(fit.blocks) if robust else True
        use_t &= fit.family is None
    if not robust:
        return Covariance(kind, fit.df_resid, use_t)
    fitted = FittedRows.of(fit, leverage=kind in _LEVERAGE_POWER)
    clusters, df = None, fit.df_resid
    if kind == "cluster":
        meat, clusters = _cluster_meat(fitted, request, fit.df_resid)
        df = clusters - 1.0 if request.df_correction else df
    else:
        meat = source.reduce(
            partial(_heteroskedastic, fitted, _LEVERAGE_POWER.get(kind, 0))
        )
        meat = meat * (nobs / fit.df_resid if kind == "HC1" else 1.0)
    meat = fit.layout.to_model(meat)
    if fit.family is not None and not fit.blocks:
        # statsmodels' GLM sandwich has the observed information as its bread.
        observed = source.reduce(partial(_observed_information, fitted))
        swap = np.linalg.solve(fit.layout.to_model(observed), fit.sums.gram)
        meat = swap.T @ meat @ swap
    return Covariance(kind, df, use_t, meat, clusters)


def _heteroskedastic(fitted: FittedRows, power: int, table: Table) -> Array:
    # A smoother is no projection: its leverage can reach one while a residual remains.
    least = 0.1 if fitted.layout.curves else 1e-6
    gram = GramSum(len(fitted.coef))
    for part in fitted.parts(table):
        squares = (part.weights * part.residual) ** 2
        if power:
            squares /= np.maximum(1 - fitted.leverage(part), least) ** power
        gram.add(part.rows, squares)
    return gram.total()


def _observed_information(fitted: FittedRows, table: Table) -> Array:
    gram = GramSum(len(fitted.coef))
    for part in fitted.parts(table):
        gram.add(
            part.rows, families.observed_weights(fitted.family, part.chunk, part.mean)
        )
    return gram.total()


@dataclass(frozen=True)
class _ClusterScores:
    """Sums of the rows' scores by cluster, for clusters that may still grow."""

    keys: Array
    scores: sparse.csr_matrix

    @classmethod
    def of(cls, keys: Array, rows: Rows, vector: Array) -> "_ClusterScores":
        distinct, group = np.unique(keys, return_inverse=True)
        return cls(distinct, rows.group_sums(vector, group, len(distinct)))

    @classmethod
    def empty(cls, width: int) -> "_ClusterScores":
        return cls(np.empty(0, np.uint64), sparse.csr_matrix((0, width)))

    def __add__(self, other: "_ClusterScores") -> "_ClusterScores":
        distinct, group = np.unique(
            np.append(self.keys, other.keys), return_inverse=True
        )
        stacked = sparse.vstack([self.scores, other.scores], format="csr")
        return _ClusterScores(distinct, membership(group, len(distinct)) @ stacked)


def _outer_products(scores: sparse.csr_matrix) -> Array:
    count, width = scores.shape
    if scores.nnz < count * width / 20:
        return np.asarray((scores.T @ scores).toarray())
    total = np.zeros((width, width))
    for start in range(0, count, 1024):
        dense = scores[start : start + 1024].toarray()
        total += dense.T @ dense
    return total


def _cluster_meat(
    fitted: FittedRows, request: CovarianceRequest, df_resid: float
) -> tuple[Array, int]:
    """Cameron, Gelbach and Miller's sum over the groupings, less their overlap."""
    source, meat, counts = request.source, np.zeros(()), []
    for columns in [[0]] if request.groupings == 1 else [[0], [1], [0, 1]]:
        if isinstance(source, MemorySource):
            part, count = source.reduce(partial(_whole_clusters, fitted, columns))
        else:
            merged = source.reduce(partial(_open_clusters, fitted, columns))
            part, count = _outer_products(merged.scores), len(merged.keys)
        if count < 2:
            raise ValueError(
                "The cluster groups have a single value: clustering needs at least two."
            )
        if request.use_correction:
            part *= count / (count - 1) * (fitted.layout.design.nobs - 1) / df_resid
        meat = meat + (part if len(columns) == 1 else -part)
        counts.append(count)
    return meat, min(counts)


def _keys(table: Table, columns: list[int]) -> Array:
    keys = table.extras["clusters"]
    return (
        keys[:, columns[0]]
        if len(columns) == 1
        else keys[:, 0] * np.uint64(0x9E3779B1) ^ keys[:, 1]
    )


def _scores_in_order(
    fitted: FittedRows, columns: list[int], table: Table
) -> Iterator[_ClusterScores]:
    keys = _keys(table, columns)
    order = np.argsort(keys)
    for part in fitted.parts(table, order):
        yield _ClusterScores.of(
            keys[order[part.chunk.at]], part.rows, part.weights * part.residual
        )


def _whole_clusters(
    fitted: FittedRows, columns: list[int], table: Table
) -> tuple[Array, int]:
    """With all rows at hand, each cluster is added and forgotten once it is complete."""
    width = len(fitted.coef)
    meat, count, pending = np.zeros((width, width)), 1, _ClusterScores.empty(width)
    for scores in _scores_in_order(fitted, columns, table):
        pending += scores
        meat += _outer_products(pending.scores[:-1])
        count += len(pending.keys) - 1
        pending = _ClusterScores(pending.keys[-1:], pending.scores[-1:])
    return meat + _outer_products(pending.scores), count


def _open_clusters(
    fitted: FittedRows, columns: list[int], table: Table
) -> _ClusterScores:
    empty = _ClusterScores.empty(len(fitted.coef))
    parts = [empty, *_scores_in_order(fitted, columns, table)]
    stacked = sparse.vstack([part.scores for part in parts], format="csr")
    return empty + _ClusterScores(
        np.concatenate([part.keys for part in parts]), stacked
    )
