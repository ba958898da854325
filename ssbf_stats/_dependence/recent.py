"""A few latest results, for a search that varies its parameters one at a time."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class Recent(Generic[_Value]):
    """Keeps the results for so many keys, and forgets the oldest first."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, _Value] = {}

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Return the result for this `key`, and `compute` it only if it is not kept."""
        if key not in self._values:
            if len(self._values) == self._size:
                del self._values[next(iter(self._values))]
            self._values[key] = compute()
        return self._values[key]
