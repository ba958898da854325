"""Additive regression by simple smooth backfitting, in the style of statsmodels.

Start with `AdditiveSSBF.from_formula`. The public classes are in `model`, `results`,
`centiles` and `sklearn`, and the warnings in `exceptions`. Names with an underscore are
private: `_typing` has the type aliases, `_memory` the process's limits, and the manual's page
on the architecture describes the folders.
"""

from ssbf_stats._report.tables.intervals import PredictionResults
from ssbf_stats.centiles import QuantileCurves
from ssbf_stats.exceptions import (
    ConvergenceWarning,
    ExtrapolationWarning,
    SeparationWarning,
    SmoothingWarning,
    SSBFWarning,
)
from ssbf_stats.model import AdditiveSSBF
from ssbf_stats.results import AdditiveSSBFResults, load

__version__ = "0.1.0"

__all__ = [
    "AdditiveSSBF",
    "AdditiveSSBFResults",
    "ConvergenceWarning",
    "ExtrapolationWarning",
    "PredictionResults",
    "QuantileCurves",
    "SSBFWarning",
    "SeparationWarning",
    "SmoothingWarning",
    "load",
]
