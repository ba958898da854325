"""The model as an ordinary regression on smooth modes, for tests and concurvity."""

from typing import NamedTuple

import numpy as np

from ssbf_stats._engine.algebra import Reduction, symmetric_inverse
from ssbf_stats._engine.fit import Fit
from ssbf_stats._typing import FloatArray

# Keeps the modes of curves that imitate each other exactly from being singular.
_RIDGE = 1e-9


class ModeRegression:
    """Component j has `offered[j]` modes of its own, and `nuisance[j]` when adjusted for.

    `gram` (R, R) and `cross` (R,) are the sums in that basis, whose functions have
    unit length over the data.
    """

    def __init__(self, fit: Fit, offered: list[int], nuisance: list[int]) -> None:
        self._parametric = start = fit.layout.starts[0]
        bases, self._own, self._adjusting = [], [], [np.arange(start)]
        for component, most, usual in zip(
            fit.components, offered, nuisance, strict=True
        ):
            gram, free = fit.sums.own(component.columns), component.free
            modes = component.modes(gram).basis[:, : max(most, usual)]
            bases.append(
                np.hstack([free / np.sqrt(np.diag(free.T @ gram @ free)), modes])
            )
            columns = start + np.arange(bases[-1].shape[1])
            self._own.append(columns[: free.shape[1] + most])
            self._adjusting.append(columns[: free.shape[1] + usual])
            start += len(columns)
        self.reduction = Reduction(self._parametric, bases)
        self.gram = self.reduction.gram(fit.sums.gram)
        self.cross = self.reduction.project(fit.sums.cross)

    def adjusted(self, position: int) -> FloatArray:
        """The component's basis functions less what other terms explain, (own, R)."""
        own = self._own[position]
        others = np.concatenate(
            [c for k, c in enumerate(self._adjusting) if k != position + 1]
        )
        gram = self.gram[np.ix_(others, others)]
        gram[np.diag_indices(len(gram))] *= 1 + _RIDGE * (others >= self._parametric)
        functions = np.zeros((len(own), len(self.gram)))
        functions[:, own] = np.eye(len(own))
        functions[:, others] = -self.gram[np.ix_(own, others)] @ symmetric_inverse(gram)
        return functions


def nuisance_modes(fit: Fit) -> list[int]:
    """Enough modes that no component leaves a bias behind, in at most half the df."""
    wanted = np.maximum(1.5 * fit.edf, 0) + 3
    room = (fit.sums.nobs - fit.layout.starts[0]) / 2 - len(fit.components)
    return list(map(int, np.floor(wanted * np.clip(room / wanted.sum(), 0, 1))))


class Concurvity(NamedTuple):
    """The share that other terms explain: of the fitted function, and at worst."""

    observed: float
    worst: float


def concurvity(fit: Fit) -> list[Concurvity]:
    """For each component, 1 - f'Af / f'Gf, with A its Gram block once adjusted."""
    if not fit.components:
        return []
    modes = nuisance_modes(fit)
    regression, found = ModeRegression(fit, modes, modes), []
    for position, component in enumerate(fit.components):
        adjusted, basis = (
            regression.adjusted(position),
            regression.reduction.bases[position],
        )
        left, gram = (
            adjusted @ regression.gram @ adjusted.T,
            fit.sums.own(component.columns),
        )
        if component.centred:
            # The constant that a main effect carries is no concurvity.
            basis = basis - gram.sum(0) @ basis / gram.sum()
        whole = basis.T @ gram @ basis
        shape = np.linalg.solve(whole, basis.T @ gram @ fit.coef[component.columns])
        observed = shape @ left @ shape / max(shape @ whole @ shape, 1e-300)
        worst = np.linalg.eigvals(np.linalg.solve(whole, left)).real.min()
        found.append(Concurvity(*np.clip([1 - observed, 1 - worst], 0.0, 1.0)))
    return found
