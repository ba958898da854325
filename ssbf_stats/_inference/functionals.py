"""The quantities that users ask for, as rows applied to the coefficient vector."""

import numpy as np

from ssbf_stats._core.norming import norming_weights
from ssbf_stats._fitting.fit import Fit
from ssbf_stats._typing import Array
from ssbf_stats.exceptions import SmoothingWarning, _warn


def level_shifts(fit: Fit, norm: str) -> Array:
    """A row per curve: the constant that `norm` moves from it to the intercept."""
    shifts = np.zeros((len(fit.blocks), len(fit.coef)))
    for k, (curve, block) in enumerate(zip(fit.layout.curves, fit.blocks, strict=True)):
        if norm == "++" or fit.layout.smooths[curve.term].by:
            continue
        weights = norming_weights(block, fit.bandwidths[k], fit.smoothing.kernel, norm)
        if weights is None:
            _warn(
                f"The weights of norm={norm!r} nearly cancel for {curve.label}, so it is "
                "centred on the sample, as with norm='++'.",
                SmoothingWarning,
            )
        else:
            shifts[k, block.columns] = weights
    return shifts


def parameters(fit: Fit, shifts: Array) -> Array:
    coding = fit.design.coding
    rows = np.outer(coding.constant, shifts.sum(0))
    rows[:, : len(coding.names)] = coding.to_params
    return rows


def curve_nodes(fit: Fit, curve: int) -> Array:
    block = fit.blocks[curve]
    return np.eye(block.grid.size, len(fit.coef), block.start)


def curve_with_others_at_means(fit: Fit, curve: int) -> Array:
    """The linear predictor along one curve, every other column at its mean."""
    others = fit.column_means.copy()
    others[fit.blocks[curve].columns] = 0.0
    return curve_nodes(fit, curve) + others


def level_curve(fit: Fit, term: int, level: int) -> Array:
    """One level's curve together with the factor's main effect at that level."""
    design, layout = fit.design, fit.layout
    by = str(layout.smooths[term].by)
    rows = np.zeros((layout.grids[term].size, len(fit.coef)))
    for position, curve in enumerate(layout.curves):
        if (curve.term, curve.level) == (term, level):
            rows += curve_nodes(fit, position)
    main = design.main_effects[by]
    row = design.levels[main].index(design.levels[by][level])
    for piece in design.coding.subterms:
        if piece.factors == [main] and not piece.numbers:
            rows[:, piece.columns] += piece.contrasts[row].toarray()
    return rows
