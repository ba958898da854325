"""Which terms the data cannot tell apart.

Smoothers pass constants and lines unchanged, so the backfitting equations are
singular exactly when those parts and the parametric columns are collinear.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ssbf_stats._core.blocks import Block
from ssbf_stats._typing import Array

_TOLERANCE = 1e-11


class Collinearity(Exception):
    """`culprit` is a combination of `others`; curves count on after the columns."""

    def __init__(self, culprit: int, others: list[int]) -> None:
        super().__init__(culprit, others)
        self.culprit, self.others = culprit, others


def project(matrix: Array, blocks: Sequence[Block], bases: Sequence[Array]) -> Array:
    """B.T @ matrix, where B keeps the parametric columns and gives curves `bases`."""
    parametric = matrix[: blocks[0].start] if blocks else matrix
    curves = [b.T @ matrix[k.columns] for k, b in zip(blocks, bases, strict=True)]
    return np.concatenate([parametric, *curves])


def project_gram(gram: Array, blocks: Sequence[Block], bases: Sequence[Array]) -> Array:
    return project(project(gram, blocks, bases).T, blocks, bases)


def identify(
    gram: Array, blocks: Sequence[Block], may_carry_level: Sequence[bool]
) -> list[Block]:
    """Uncentre the curves whose level no other term carries; refuse collinearity."""
    blocks = list(blocks)
    _check(gram, blocks)
    for position in np.flatnonzero(may_carry_level):
        trial = blocks.copy()
        trial[position] = replace(blocks[position], centred=False)
        try:
            _check(gram, trial)
        except Collinearity:
            continue
        blocks = trial
    overlaps = _overlaps(gram, blocks)
    return [
        replace(b, overlap=float(r2)) for b, r2 in zip(blocks, overlaps, strict=True)
    ]


def _overlaps(gram: Array, blocks: list[Block]) -> Array:
    if len(blocks) < 2:
        return np.zeros(len(blocks))
    ranks = [(np.cumsum(b.share) - b.share / 2 - 0.5)[:, None] for b in blocks]
    small = project_gram(gram, blocks, ranks)[-len(blocks) :, -len(blocks) :]
    small += 1e-9 * np.diag(small.diagonal())
    return 1 - 1 / (np.linalg.inv(small).diagonal() * small.diagonal())


def _check(gram: Array, blocks: list[Block]) -> None:
    bases = [block.free for block in blocks]
    small = project_gram(gram, blocks, bases)
    parametric = len(small) - sum(basis.shape[1] for basis in bases)
    owner = np.repeat(
        np.arange(parametric + len(blocks)),
        [1] * parametric + [basis.shape[1] for basis in bases],
    )
    norms = np.sqrt(np.maximum(np.diag(small), 1e-300))
    small = small / norms / norms[:, None]
    factor, failed_at = linalg.lapack.dpotrf(small, lower=True)
    pivots = np.diag(factor)[: failed_at - 1 if failed_at else None] ** 2
    weak = np.flatnonzero(pivots < _TOLERANCE)
    if not failed_at and not len(weak):
        return
    first = int(weak[0]) if len(weak) else failed_at - 1
    combination = np.linalg.solve(small[:first, :first], small[:first, first])
    others = set(owner[:first][np.abs(combination) > 1e-4].tolist()) - {owner[first]}
    raise Collinearity(int(owner[first]), sorted(others))
