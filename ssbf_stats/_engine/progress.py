"""What a fit tells of its steps while it runs."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from shutil import get_terminal_size
from typing import TextIO

Report = Callable[[str], None]

# In seconds: how long a fit runs before it shows that unasked, and how often it does then.
_PATIENCE, _INTERVAL = 3.0, 0.5
# The line that is being shown. Several fits of one call share it, and so share its clock.
_SHOWN: ContextVar[Report | None] = ContextVar("shown", default=None)


def silent(message: str) -> None:
    """Report to nobody."""


@contextmanager
def progress(verbose: bool | None) -> Iterator[Report]:
    """Yield what the steps are reported to.

    If `verbose`, each is printed. If that is None, a long fit shows its present step on one
    line of the standard error stream, provided that somebody is watching it.
    """
    start = time.perf_counter()

    def stamped(message: str) -> str:
        return f"[{time.perf_counter() - start:6.1f} s] {message}"

    if verbose:
        yield lambda message: print(stamped(message), flush=True)
        return
    if verbose is not None or not _is_watched(stream := sys.stderr):
        yield silent
        return
    if outer := _SHOWN.get():
        yield outer
        return
    steps, done = ["starting"], threading.Event()

    def show() -> None:
        wait, width = _PATIENCE, 0
        # A stream that was closed is no reason to stop a fit.
        with suppress(OSError, ValueError):
            while not done.wait(wait):
                line = stamped(steps[-1])[: get_terminal_size().columns - 1]
                wait, width = _INTERVAL, max(width, len(line))
                # With the cursor in front, a warning overwrites the line.
                print(f"\r{line:{width}}\r", end="", file=stream, flush=True)
            if width:
                print(f"\r{'':{width}}\r", end="", file=stream, flush=True)

    # A single step can be long, so the clock has a thread of its own.
    clock = threading.Thread(target=show, daemon=True)
    try:
        clock.start()
    except RuntimeError:  # The process may have no further thread.
        yield steps.append
        return
    token = _SHOWN.set(steps.append)
    try:
        yield steps.append
    finally:
        _SHOWN.reset(token)
        done.set()
        clock.join()


def _is_watched(stream: TextIO | None) -> bool:
    """Tell a terminal or a notebook. Fits in other threads would overwrite each other's lines."""
    if stream is None or threading.current_thread() is not threading.main_thread():
        return False
    if type(stream).__module__.startswith("ipykernel"):
        return True
    with suppress(AttributeError, OSError, ValueError):
        return stream.isatty()
    return False
