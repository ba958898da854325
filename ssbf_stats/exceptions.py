"""Warnings that ssbf_stats issues. Errors are ``ValueError`` or ``TypeError``."""

import sys
import warnings
from types import FrameType

from statsmodels.tools import sm_exceptions

__all__ = [
    "ConvergenceWarning",
    "ExtrapolationWarning",
    "SSBFWarning",
    "SeparationWarning",
    "SmoothingWarning",
]


class SSBFWarning(UserWarning):
    """Base class of the package's warnings."""


class ExtrapolationWarning(SSBFWarning):
    """A smooth term was evaluated outside its support."""


class SmoothingWarning(SSBFWarning):
    """A bandwidth or norming could not be applied as asked."""


class ConvergenceWarning(SSBFWarning, sm_exceptions.ConvergenceWarning):
    """Local scoring stopped before it converged."""


class SeparationWarning(SSBFWarning, sm_exceptions.PerfectSeparationWarning):
    """Some responses are predicted perfectly, so an estimate is infinite."""


def _warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the call stack that is outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("ssbf_stats.", "functools")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
