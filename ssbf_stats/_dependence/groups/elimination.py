"""Eliminating the group effects from the sums.

The effects' own equations have the matrix M = D'WD + (L L')⁻¹, with no second term for
fixed effects. It is a bordered matrix, whose blocks are the leading levels. Written as

    M⁻¹ = L (L'D'WDL + J)⁻¹ L',   J = 1 for a random effect and 0 for a fixed one,

it stays finite when a variance is zero (Bates, Mächler, Bolker and Walker 2015). Then
X'V⁻¹X = X'WX - X'WD M⁻¹ D'WX, and log |V| gains log |L'D'WDL + J|.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ssbf_stats._dependence.groups.pooling import Pools
from ssbf_stats._dependence.groups.products import GroupGram, Products
from ssbf_stats._dependence.model import Dependence
from ssbf_stats._linalg.bordered import Bordered, Inverted
from ssbf_stats._linalg.rank import Rank, independent_columns
from ssbf_stats._typing import FloatArray

# Of a fixed effect's weight, the share below which other effects have absorbed it.
_TOLERANCE = 1e-9


class Eliminated(NamedTuple):
    """The sums of X = [Z | y] at some parameters, which is all that the likelihood needs.

    Attributes
    ----------
    gram : (k, k)
        X'V⁻¹X.
    log_determinant : float
        log |V|, plus log |D'V⁻¹D| over any fixed effects.
    absorbed : int
        The degrees of freedom of the fixed effects, less the intercept's.
    schur_root : (rank, L2)
        A factor R of the inverse Schur complement R'R of the further groupings.
    """

    gram: FloatArray
    log_determinant: float
    absorbed: int
    schur_root: FloatArray


def eliminate(
    dependence: Dependence,
    products: Products | Pools,
    root: FloatArray,
    constant: FloatArray,
    for_effects: bool = True,
) -> Eliminated:
    """Eliminate all groupings, first the leading ones. Z @ `constant` is one in every row.

    The `schur_root` costs as much as all the rest, and is left empty unless it is `for_effects`.
    """
    if not dependence.groupings:
        return Eliminated(products.gram, products.log_determinant, 0, np.empty((0, 0)))
    leading, size = dependence.leading, dependence.further_levels
    explained, log_determinant = products.explained(
        root[:leading, :leading], 1.0 * dependence.is_random[:leading]
    )
    gram = products.gram - explained[size:, size:]
    schur_root: FloatArray = np.empty((0, 0))
    rank = 0
    if size:
        schur = _Schur.of(
            dependence, root, products.further_gram, explained[:size, :size]
        )
        scores = schur.scores(products.further_coupling - explained[:size, size:])
        gram, rank = gram - scores.T @ scores, len(scores)
        log_determinant += schur.log_determinant
        schur_root = schur.root() if for_effects else schur_root
    fixed = ~dependence.is_random
    if fixed.any():
        # The effects absorb the intercept. Giving it back makes them average zero.
        totals = products.gram[:, : len(constant)] @ constant
        weight = totals[: len(constant)] @ constant
        gram += np.outer(totals, totals) / weight
        # That counts the intercept a second time in the restricted likelihood.
        log_determinant -= float(np.log(weight))
    absorbed = (dependence.sizes[fixed] - 1).sum() - (size - rank)
    log_determinant += products.log_determinant
    return Eliminated(gram, log_determinant, int(absorbed), schur_root)


@dataclass(frozen=True)
class _Schur:
    """The further groupings' Schur complement S, in the scale of L and of their `lengths`.

    `times` multiplies each level's rows by a matrix over the groupings, such as the `factor` L.
    """

    times: Callable[[FloatArray, FloatArray], FloatArray]
    factor: FloatArray
    lengths: FloatArray
    rank: Rank
    log_determinant: float

    @classmethod
    def of(
        cls,
        dependence: Dependence,
        root: FloatArray,
        gram: FloatArray,
        explained: FloatArray,
    ) -> "_Schur":
        """Factor the further groupings' `gram`, less what is `explained`."""
        leading = dependence.leading
        times = partial(dependence.for_each_level, first=leading)
        is_random = np.repeat(
            dependence.is_random[leading:], dependence.sizes[leading:]
        )
        schur = times(root.T, times(root.T, gram - explained).T)
        schur[np.diag_indices(len(schur))] += is_random
        start, log_determinant = dependence.size - len(gram), 0.0
        for k in np.flatnonzero(~dependence.is_random)[1:]:
            # A constant can move freely between two fixed groupings. This centres the second.
            at = slice(
                dependence.columns[k].start - start, dependence.columns[k].stop - start
            )
            weights = gram.diagonal()[at]
            schur[at, at] += np.outer(weights, weights) / weights.sum()
            log_determinant -= np.log(weights.sum())
        lengths = np.where(is_random, 1.0, np.sqrt(gram.diagonal()))
        if not is_random.all():
            schur = schur / lengths / lengths[:, None]
        rank = independent_columns(schur, _TOLERANCE)
        log_determinant += 2 * float(
            np.log(rank.factor.diagonal() * lengths[rank.kept]).sum()
        )
        return cls(times, root, lengths, rank, log_determinant)

    def scores(self, coupling: FloatArray) -> FloatArray:
        """Return R @ `coupling` (L2, k) without forming the `root` R."""
        scaled = (self.times(self.factor.T, coupling) / self.lengths[:, None])[
            self.rank.kept
        ]
        if not len(scaled):
            return scaled
        return linalg.solve_triangular(
            self.rank.factor, scaled, lower=True, check_finite=False
        )

    def root(self) -> FloatArray:
        """Return R (rank, L2), with R'R = L S⁻¹ L'."""
        kept, size = self.rank.kept, len(self.lengths)
        inverse = np.zeros((len(kept), size))
        if len(kept):
            found = (
                linalg.lapack.dtrtri(self.rank.factor, lower=True)[0]
                / self.lengths[kept]
            )
            # Scattering the columns costs more than inverting them.
            inverse[:, kept if len(kept) < size else slice(None)] = found
        return self.times(self.factor, inverse.T).T


def effects_solver(
    dependence: Dependence, groups: GroupGram, root: FloatArray, schur_root: FloatArray
) -> Bordered:
    """Return the solver of M, from the `schur_root` that `eliminate` found."""
    count = dependence.leading
    factor, _ = groups.inverse_root(
        root[:count, :count], 1.0 * dependence.is_random[:count]
    )
    return from_roots(factor, factor @ groups.between, schur_root)


def from_roots(
    factor: sparse.csr_matrix, between: sparse.csr_matrix, schur_root: FloatArray
) -> Bordered:
    """Return the solver of M from R, R M12 and the Schur complement's root."""
    inside, border = between.shape
    pull = sparse.csr_matrix(factor.T @ between)
    return Bordered(
        np.arange(inside),
        inside + np.arange(border),
        sparse.csr_matrix(factor.T @ factor),
        pull,
        pull,
        Inverted(
            schur_root.T @ schur_root if len(schur_root) else np.zeros((border, border))
        ),
    )
