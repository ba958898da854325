"""Checks of arguments, with messages that say what is accepted."""

import difflib
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

import numpy as np


def listing(items: Iterable[Any], limit: int = 12) -> str:
    shown = [repr(plain(item)) for item in items]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def plain(value: Any) -> Any:
    """A numpy number or string as the Python one, which prints as users write it."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def suggestion(name: Any, known: Iterable[Any]) -> str:
    close = difflib.get_close_matches(str(name), [str(k) for k in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(argument: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"Unknown {argument} {value!r}: use one of {listing(choices)}."
            + suggestion(value, choices)
        )
    return value


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_alpha(alpha: Any) -> float:
    if not is_number(alpha) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie strictly between 0 and 1, got {alpha!r}; "
            "use 0.05 for 95% intervals."
        )
    return float(alpha)
