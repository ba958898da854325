"""How much memory this process can still get, as far as the system tells."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

# A container's limit, under version 2 and version 1 of Linux's control groups.
_GROUP_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)

# Bytes that are not worth asking the system about.
_SURELY_AVAILABLE = 1e8


def available_memory() -> float:
    """In bytes; infinite where no limit is known."""
    limits, mapped, resident = [np.inf], 0, 0
    with suppress(OSError, ValueError, AttributeError):
        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        mapped, resident = (
            page * int(n) for n in Path("/proc/self/statm").read_text().split()[:2]
        )
    for path in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    room = min(limits) - resident
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (cap := resource.getrlimit(kind)[0]) > 0:
                room = min(room, cap - mapped)
    return float(room)


def shortfall(needed: float) -> str | None:
    """For a message, what `needed` bytes come to beside the available; None if they fit."""
    if needed > _SURELY_AVAILABLE and needed > (room := available_memory()):
        return f"about {needed / 1e9:.1f} GB, and {room / 1e9:.1f} GB are available"
    return None
