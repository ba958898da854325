"""The cluster-robust covariance of Z'Wy: Σ_c s_c s_c', with s_c cluster c's scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ssbf_stats._inference.covariance.scores import Scores
from ssbf_stats._input.data.labels import look_up
from ssbf_stats._input.reading.sources import MemorySource, Source
from ssbf_stats._input.reading.table import Table
from ssbf_stats._rows.group_sums import (
    GroupSum,
    are_few,
    distinct_keys,
    membership,
    outer_products,
)
from ssbf_stats._rows.passes import counted
from ssbf_stats._typing import FloatArray, KeyArray


class ClusterMeat(NamedTuple):
    """The sum of outer products, and the number of clusters."""

    meat: FloatArray
    clusters: int


@dataclass(frozen=True)
class _ClusterScores:
    """Sums of the rows' scores by cluster, for clusters that may still grow."""

    keys: KeyArray
    scores: sparse.csr_matrix

    @classmethod
    def empty(cls, width: int) -> "_ClusterScores":
        return cls(np.empty(0, np.uint64), sparse.csr_matrix((0, width)))

    def __add__(self, other: "_ClusterScores") -> "_ClusterScores":
        distinct, group = np.unique(
            np.append(self.keys, other.keys), return_inverse=True
        )
        stacked = sparse.vstack([self.scores, other.scores], format="csr")
        return _ClusterScores(distinct, membership(group, len(distinct)) @ stacked)


def cluster_parts(scores: Scores, source: Source, ways: int) -> list[ClusterMeat]:
    """For each of one or two `ways`, and then for their intersection.

    The two-way covariance is the first two less the third (Cameron, Gelbach and Miller).
    """
    parts = []
    for columns in [[0]] if ways == 1 else [[0], [1], [0, 1]]:
        if isinstance(source, MemorySource):
            part = source.reduce(partial(_whole_clusters, scores, columns))
        else:
            merged = source.reduce(partial(_open_clusters, scores, columns))
            part = ClusterMeat(
                outer_products(scores.cleared(merged.scores)), len(merged.keys)
            )
        if part.clusters < 2:
            raise ValueError(
                "The cluster groups have a single value: clustering needs at least two."
            )
        parts.append(ClusterMeat(scores.to_model(part.meat), part.clusters))
    return parts


def _keys(table: Table, columns: list[int]) -> KeyArray:
    keys = np.asarray(table.extras["clusters"], np.uint64)
    if len(columns) == 1:
        return keys[:, columns[0]]
    return keys[:, 0] * np.uint64(0x9E3779B1) ^ keys[:, 1]


def _scores_in_order(
    scores: Scores, columns: list[int], table: Table
) -> Iterator[_ClusterScores]:
    keys = _keys(table, columns)
    distinct = distinct_keys(keys)
    if are_few(len(distinct), scores.raw_width, len(keys)):
        index = pd.Index(distinct)
        sums = GroupSum(len(distinct), scores.raw_width, len(keys), in_order=False)
        for part, matrix, weighted in scores.chunks(table):
            cluster = look_up(index, keys[part.chunk.at])
            sums.add(matrix, counted(part.chunk, weighted), cluster)
        yield _ClusterScores(distinct, sums.total())
        return
    order = np.argsort(keys)
    for part, matrix, weighted in scores.chunks(table, order):
        ordered = keys[order[part.chunk.at]]
        first = np.append(True, ordered[1:] != ordered[:-1])
        sums = GroupSum(int(first.sum()), matrix.width, len(ordered), in_order=True)
        sums.add(matrix, counted(part.chunk, weighted), first.cumsum() - 1)
        yield _ClusterScores(ordered[first], sums.total())


def _whole_clusters(scores: Scores, columns: list[int], table: Table) -> ClusterMeat:
    """With all rows at hand, each cluster is added and forgotten once it is complete."""
    meat, count, pending = np.zeros(()), 1, _ClusterScores.empty(scores.raw_width)
    for chunk_scores in _scores_in_order(scores, columns, table):
        pending = pending + chunk_scores if len(pending.keys) else chunk_scores
        meat = meat + outer_products(scores.cleared(pending.scores), left_out=1)
        count += len(pending.keys) - 1
        pending = _ClusterScores(pending.keys[-1:], pending.scores[-1:])
    return ClusterMeat(meat + outer_products(scores.cleared(pending.scores)), count)


def _open_clusters(scores: Scores, columns: list[int], table: Table) -> _ClusterScores:
    empty = _ClusterScores.empty(scores.raw_width)
    parts = [empty, *_scores_in_order(scores, columns, table)]
    stacked = sparse.vstack([part.scores for part in parts], format="csr")
    return empty + _ClusterScores(
        np.concatenate([part.keys for part in parts]), stacked
    )
