"""Whether AR(1) errors need a nugget that the model lacks.

Without one, two rows close in time must have nearly the same error. A single close pair
that differs can then drive the estimated correlation to zero, and the errors with it.
"""

from dataclasses import replace

import numpy as np

from ssbf_stats._dependence.reml import Reml
from ssbf_stats._dependence.series import Series
from ssbf_stats._dependence.whitening import DependentRows, Whitened
from ssbf_stats.exceptions import SSBFWarning, _warn

# Twice the log likelihood ratio that is significant at 1%, for a variance.
_SIGNIFICANT = 5.4
# A standard error that is short by more than a fifth deserves a warning as well as a note.
_MISLEADING = 1.25
# With more rows no single pair decides, and curves cannot take up the correlated noise.
_FEW_ROWS = 5000
# Beyond this the check would cost more than the fit. A regular series has no close pairs,
# and is then not checked at all.
_MOST_ROWS = 20_000


def needs_nugget(reml: Reml, whitened: Whitened) -> bool:
    """Compare the restricted likelihoods of the fitted errors with and without a nugget."""
    rows, dependence = reml.rows, reml.rows.dependence
    serial, timeline = dependence.serial, dependence.timeline
    if timeline is None or serial.order > 1 or serial.nugget or serial.given:
        return False
    even, size = timeline.is_nearly_regular, len(timeline.gaps)
    if even and size > _MOST_ROWS:
        return False
    assert isinstance(rows.gathered, Series)
    wider = replace(dependence, serial=replace(serial, nugget=True))
    series = replace(rows.gathered, dependence=wider)
    # The first rows of a long series tell as much, unless a column is zero in all of them.
    for count in dict.fromkeys(
        [size if dependence.groupings else min(size, _MOST_ROWS), size]
    ):
        part = series.head(count) if count < size else series
        raw = replace(rows.raw, nobs=count) if count < size else rows.raw
        other = replace(
            reml, rows=DependentRows(part.dependence, raw, rows.constant, part)
        )
        criterion = other.criterion(whitened, shapes_only=even or size > _FEW_ROWS)
        if np.isfinite((plain := criterion.evaluate(whitened.parameters)).scale):
            break
    start = other.coordinates.point(whitened.parameters)
    best = criterion.minimum(start) if even else criterion.search(start, -3.0)
    found = criterion.evaluate(other.coordinates.parameters(best[:-1]), best[-1])
    without = min(
        plain.deviance, criterion.evaluate(whitened.parameters, best[-1]).deviance
    )
    if without - found.deviance < _SIGNIFICANT:
        return False
    # The columns that are fitted freely: the parametric ones, and each curve's first.
    reduction = criterion.reduction
    free = [*range(reduction.parametric), *(at.start for at in reduction.columns)]
    if (
        factor := np.sqrt(np.max(found.alone[free] / plain.alone[free], initial=0))
    ) > _MISLEADING and not even:
        _warn(
            "Rows that are close in time differ more than AR(1) errors allow, so the "
            f"correlation is underestimated, and standard errors are up to {factor:.1f} times "
            "too small. Pass nugget=True to from_formula, to allow for measurement noise.",
            SSBFWarning,
        )
    return True
