"""Objects from the caller's scope that a formula uses, in a form that can be saved."""

import importlib
import pickle
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from ssbf_stats.exceptions import SSBFWarning, _warn


@dataclass(frozen=True)
class Captured:
    """A module (by name), a pickle, or neither if the object could not be stored.

    It is revived only when a prediction needs it, so a saved fit always opens.
    """

    name: str
    module: str | None = None
    payload: bytes | None = None
    live: list[Any] = field(default_factory=list, compare=False, repr=False)

    @classmethod
    def of(cls, name: str, value: Any) -> "Captured":
        module = value.__name__ if isinstance(value, ModuleType) else None
        return cls(name, module, live=[value])

    def get(self) -> Any:
        if not self.live:
            try:
                if self.module:
                    self.live.append(importlib.import_module(self.module))
                else:
                    self.live.append(pickle.loads(self.payload or b""))
            except Exception as error:
                raise ValueError(
                    f"The formula uses {self.name!r}, which could not be restored. "
                    f"Supply it: ssbf_stats.load(path, scope={{{self.name!r}: ...}})."
                ) from error
        return self.live[0]

    def __getstate__(self) -> dict[str, Any]:
        payload = self._serialise() if self.live and not self.module else self.payload
        return {
            "name": self.name,
            "module": self.module,
            "payload": payload,
            "live": [],
        }

    def _serialise(self) -> bytes | None:
        try:
            # Unlike pickle, it stores functions of a script or notebook by value.
            serialiser = importlib.import_module("cloudpickle")
        except ImportError:
            serialiser = pickle
        try:
            payload: bytes | None = serialiser.dumps(self.live[0])
        except Exception:
            payload = None
        in_script = getattr(self.live[0], "__module__", None) == "__main__"
        if payload is None or (in_script and serialiser is pickle):
            _warn(
                f"{self.name!r} in the formula is not stored with the fit. To predict "
                "in another process, install cloudpickle before saving, or call "
                f"ssbf_stats.load(path, scope={{{self.name!r}: ...}}).",
                SSBFWarning,
            )
        return payload
