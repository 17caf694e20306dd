"""Free pages are returned only near `memory_limit`, and not at every batch."""

import pytest

from operators._core.time import SECOND
from streamer._runtime import heap


@pytest.mark.parametrize(("limit", "trims"), [(None, 0), (1 << 50, 0), (1 << 20, 2)])
def test_the_heap_is_trimmed_twice_a_second_near_the_limit(limit, trims, monkeypatch):
    calls, now = [], 100 * SECOND
    monkeypatch.setattr(heap, "release_free_memory", lambda: calls.append(now))
    trimmer = heap.HeapTrimmer(limit, lambda: now)
    for _ in range(10):
        trimmer.trim_if_needed()
        now += SECOND // 10
    assert len(calls) == trims
