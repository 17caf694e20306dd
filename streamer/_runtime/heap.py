"""The C library's heap, in which NumPy keeps its arrays."""

import ctypes
import mmap
from contextlib import suppress
from pathlib import Path

from operators._core.time import SECOND
from streamer._runtime.offset_tracker import Clock
from streamer._runtime.timer import IntervalTimer

_TRIM_ABOVE = 0.75
"""A share of `memory_limit`. Below it, free pages are kept, because faulting them in again is slow."""


def release_free_memory() -> None:
    """Return free pages to the system.

    glibc keeps the pages of freed blocks that lie between live ones. Python's own objects cannot reuse them.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


class HeapTrimmer:
    """Keeps free pages from taking the process past `memory_limit`. Changing groups can leave 100 MB of them."""

    def __init__(self, memory_limit: int | None, clock: Clock) -> None:
        self._memory_limit, self._clock = memory_limit, clock
        self._timer = IntervalTimer(SECOND // 2, 0)

    def trim_if_needed(self) -> None:
        if self._memory_limit is not None and self._timer.is_due(started := self._clock()):
            if _resident_bytes() > _TRIM_ABOVE * self._memory_limit:
                release_free_memory()
            self._timer.done(started, self._clock())


def _resident_bytes() -> int:
    """0 on a system without Linux's /proc."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    return 0
