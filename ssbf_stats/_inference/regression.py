"""The model as an ordinary regression on smooth modes, for tests and concurvity."""

import numpy as np

from ssbf_stats._core.identification import project, project_gram
from ssbf_stats._core.modes import smooth_modes
from ssbf_stats._core.solver import symmetric_inverse
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._typing import Array

_RIDGE = 1e-9


class ModeRegression:
    """Each curve has `offered[j]` modes of its own, and `nuisance[j]` when adjusted for."""

    def __init__(self, fit: Fit, offered: list[int], nuisance: list[int]) -> None:
        self.fit, self.bases, self._own = fit, [], []
        start = fit.layout.starts[0]
        self._adjusting = [np.arange(start)]
        for block, most, usual in zip(fit.blocks, offered, nuisance, strict=True):
            gram = fit.sums.gram[block.columns, block.columns]
            modes = smooth_modes(block, gram)[0][:, : max(most, usual)]
            free = block.free / np.sqrt(np.diag(block.free.T @ gram @ block.free))
            self.bases.append(np.hstack([free, modes]))
            columns = start + np.arange(self.bases[-1].shape[1])
            self._own.append(columns[: free.shape[1] + most])
            self._adjusting.append(columns[: free.shape[1] + usual])
            start += len(columns)
        self.gram = self.reduce(fit.sums.gram)
        self.cross = project(fit.sums.cross, fit.blocks, self.bases)

    def reduce(self, matrix: Array) -> Array:
        return project_gram(matrix, self.fit.blocks, self.bases)

    def adjusted(self, curve: int) -> Array:
        """Rows that give the curve's basis functions, less what other terms explain."""
        own = self._own[curve]
        others = np.concatenate(
            [c for k, c in enumerate(self._adjusting) if k != curve + 1]
        )
        gram = self.gram[np.ix_(others, others)]
        gram[np.diag_indices(len(gram))] *= 1 + _RIDGE * (
            others >= self.fit.layout.starts[0]
        )
        rows = np.zeros((len(own), len(self.gram)))
        rows[:, own] = np.eye(len(own))
        rows[:, others] = -self.gram[np.ix_(own, others)] @ symmetric_inverse(gram)
        return rows


def nuisance_modes(fit: Fit) -> list[int]:
    """Enough modes that no curve leaves a bias behind, in at most half the df."""
    wanted = np.maximum(1.5 * fit.edf, 0) + 3
    room = (fit.sums.nobs - fit.layout.starts[0]) / 2 - len(fit.blocks)
    return np.floor(wanted * np.clip(room / wanted.sum(), 0, 1)).astype(int).tolist()


def concurvity(fit: Fit) -> Array:
    """Per curve, the share that other terms explain: of the fitted curve, and at worst."""
    modes = nuisance_modes(fit)
    regression = ModeRegression(fit, modes, modes)
    table = np.empty((len(modes), 2))
    for curve, block in enumerate(fit.blocks):
        rows, basis = regression.adjusted(curve), regression.bases[curve]
        left = rows @ regression.gram @ rows.T
        gram = fit.sums.gram[block.columns, block.columns]
        if block.centred:
            # The level that a main effect carries is no concurvity.
            basis = basis - gram.sum(0) @ basis / gram.sum()
        whole = basis.T @ gram @ basis
        shape = np.linalg.solve(whole, basis.T @ gram @ fit.coef[block.columns])
        observed = shape @ left @ shape / max(shape @ whole @ shape, 1e-300)
        table[curve] = (
            1 - observed,
            1 - np.linalg.eigvals(np.linalg.solve(whole, left)).real.min(),
        )
    return np.clip(table, 0.0, 1.0)
