"""The cluster-robust covariance of Z'Wy: Σ_c s_c s_c', with s_c cluster c's Z'We."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssbf_stats._engine.design_matrix import DesignMatrix, membership
from ssbf_stats._engine.fitted import FittedRows
from ssbf_stats._engine.losses.base import counted
from ssbf_stats._input.sources import MemorySource, Source
from ssbf_stats._input.table import Table
from ssbf_stats._typing import FloatArray, KeyArray


class ClusterMeat(NamedTuple):
    """The sum of outer products in raw columns, and the number of clusters."""

    meat: FloatArray
    clusters: int


@dataclass(frozen=True)
class _ClusterScores:
    """Sums of the rows' scores by cluster, for clusters that may still grow."""

    keys: KeyArray
    scores: sparse.csr_matrix

    @classmethod
    def of(
        cls, keys: KeyArray, matrix: DesignMatrix, vector: FloatArray
    ) -> "_ClusterScores":
        distinct, group = np.unique(keys, return_inverse=True)
        return cls(distinct, matrix.group_sums(vector, group, len(distinct)))

    @classmethod
    def empty(cls, width: int) -> "_ClusterScores":
        return cls(np.empty(0, np.uint64), sparse.csr_matrix((0, width)))

    def __add__(self, other: "_ClusterScores") -> "_ClusterScores":
        distinct, group = np.unique(
            np.append(self.keys, other.keys), return_inverse=True
        )
        stacked = sparse.vstack([self.scores, other.scores], format="csr")
        return _ClusterScores(distinct, membership(group, len(distinct)) @ stacked)


def _outer_products(scores: sparse.csr_matrix) -> FloatArray:
    """S'S; a dense product is the faster one unless S is very sparse."""
    count, width = scores.shape
    if scores.nnz < count * width / 20:
        return np.asarray((scores.T @ scores).toarray())
    total = np.zeros((width, width))
    for start in range(0, count, 1024):
        dense = scores[start : start + 1024].toarray()
        total += dense.T @ dense
    return total


def cluster_meat(
    fitted: FittedRows, source: Source, ways: int, df_resid: float | None
) -> ClusterMeat:
    """The sum over one or two `ways`, less their overlap (Cameron, Gelbach and Miller).

    Each part is multiplied by G / (G - 1) · (n - 1) / `df_resid`, unless that is None.
    The count is the fewest clusters of any way.
    """
    meat, counts = np.zeros(()), []
    for columns in [[0]] if ways == 1 else [[0], [1], [0, 1]]:
        if isinstance(source, MemorySource):
            part, count = source.reduce(partial(_whole_clusters, fitted, columns))
        else:
            merged = source.reduce(partial(_open_clusters, fitted, columns))
            part, count = _outer_products(merged.scores), len(merged.keys)
        if count < 2:
            raise ValueError(
                "The cluster groups have a single value: clustering needs at least two."
            )
        if df_resid is not None:
            part *= (
                count
                / (count - 1)
                * (fitted.layout.design.frequency_total - 1)
                / df_resid
            )
        meat = meat + (part if len(columns) == 1 else -part)
        counts.append(count)
    return ClusterMeat(meat, min(counts))


def _keys(table: Table, columns: list[int]) -> KeyArray:
    keys = np.asarray(table.extras["clusters"], np.uint64)
    if len(columns) == 1:
        return keys[:, columns[0]]
    return keys[:, 0] * np.uint64(0x9E3779B1) ^ keys[:, 1]


def _scores_in_order(
    fitted: FittedRows, columns: list[int], table: Table
) -> Iterator[_ClusterScores]:
    keys = _keys(table, columns)
    order = np.argsort(keys)
    for part in fitted.chunks(table, order):
        yield _ClusterScores.of(
            keys[order[part.chunk.at]],
            part.matrix,
            counted(part.chunk, part.weights * part.residual),
        )


def _whole_clusters(
    fitted: FittedRows, columns: list[int], table: Table
) -> ClusterMeat:
    """With all rows at hand, each cluster is added and forgotten once it is complete."""
    width = len(fitted.coef)
    meat, count, pending = np.zeros((width, width)), 1, _ClusterScores.empty(width)
    for scores in _scores_in_order(fitted, columns, table):
        pending += scores
        meat += _outer_products(pending.scores[:-1])
        count += len(pending.keys) - 1
        pending = _ClusterScores(pending.keys[-1:], pending.scores[-1:])
    return ClusterMeat(meat + _outer_products(pending.scores), count)


def _open_clusters(
    fitted: FittedRows, columns: list[int], table: Table
) -> _ClusterScores:
    empty = _ClusterScores.empty(len(fitted.coef))
    parts = [empty, *_scores_in_order(fitted, columns, table)]
    stacked = sparse.vstack([part.scores for part in parts], format="csr")
    return empty + _ClusterScores(
        np.concatenate([part.keys for part in parts]), stacked
    )
