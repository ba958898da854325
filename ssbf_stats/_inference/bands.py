"""Pointwise and simultaneous bands for a curve."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse, special

from ssbf_stats._inference.linear import Inference, Moments
from ssbf_stats._typing import Array

_DRAWS = 10_000
_SEED = 2006
_BATCH = 4096


@dataclass(frozen=True)
class Pointwise:
    """A curve's values and standard errors at some points, and the latter's df."""

    value: Array
    se: Array
    df: Array

    @classmethod
    def at(
        cls, inference: Inference, nodes: Moments, evaluation: sparse.csr_matrix
    ) -> "Pointwise":
        variance, wobble = np.empty((2, evaluation.shape[0]))
        for start in range(0, len(variance), _BATCH):
            at = slice(start, start + _BATCH)
            rows = (evaluation if len(variance) <= _BATCH else evaluation[at]).toarray()
            variance[at] = ((rows @ nodes.covariance) * rows).sum(1)
            wobble[at] = np.abs(rows) @ nodes.wobble / np.abs(rows).sum(1)
        return cls(
            evaluation @ nodes.value,
            np.sqrt(np.maximum(variance, 0.0)),
            inference.df(wobble),
        )

    def limits(self, alpha: float) -> tuple[Array, Array]:
        margin = critical_values(self.df, alpha) * self.se
        return self.value - margin, self.value + margin


def critical_values(df: Array, alpha: float) -> Array:
    """Two-sided t quantiles; interpolated in 1/df, as there may be millions."""
    finite = df[np.isfinite(df)]
    if not len(finite):
        return df
    knots = np.linspace(1 / finite.max(), 1 / finite.min(), 65 if np.ptp(finite) else 1)
    quantiles = np.log(-special.stdtrit(1 / knots, alpha / 2))
    return np.exp(np.interp(1 / df, knots, quantiles))


def gaussian_draws(covariance: Array) -> Array:
    """Seeded draws, a column each, that do not depend on eigenvectors' signs."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return root.astype(np.float32) @ _normals(-(-len(root) // 128) * 128)[: len(root)]


@lru_cache(maxsize=1)
def _normals(rows: int) -> Array:
    return np.random.default_rng(_SEED).standard_normal((rows, _DRAWS), np.float32)


def simultaneous_alpha(
    nodes: Moments, evaluation: sparse.csr_matrix, alpha: float
) -> float:
    """The pointwise level at which the band covers all of these points at once."""
    covariance = evaluation @ (evaluation @ nodes.covariance).T
    se = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    largest = np.abs(gaussian_draws(covariance / se / se[:, None])).max(0)
    level = 2 * special.ndtr(-float(np.quantile(largest, 1 - alpha)))
    # Beyond the reach of the draws, Bonferroni's bound takes over.
    return float(
        np.clip(level, alpha / len(se), alpha)
        if alpha * _DRAWS >= 10
        else alpha / len(se)
    )
