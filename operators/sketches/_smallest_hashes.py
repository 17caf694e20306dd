"""FM+ while it takes rows: the sorted runs, and a log of the hashes under theta that have come since.

When the log is about as long as the runs, it is sorted and merged into them, which lowers the thetas. Hash tables cost
several times as much for each new key, in cache misses and mispredicted branches.
"""

import numpy as np

from operators._arrays import Hashes, Ints, Slots, grown
from operators._kernel import inline, kernel
from operators.sketches._blocks import EMPTY, copy
from operators.sketches._hash_runs import Runs, packed, starts_of
from operators.sketches._hash_sort import sort_distinct

LOG_ROW_BYTES = 12
SPARE_ROWS = 96
"""What the log may hold for each sketch beyond the length of the runs, so that small ones are not merged too often."""


class SmallestHashes:
    _runs: Runs
    _log_sketches: Slots
    _log_hashes: Ints
    _logged: int

    def __init__(self, size: int, runs: Runs | None = None) -> None:
        self._size = size
        self._restart(runs or Runs(*(np.zeros(0, np.int64) for _ in Runs._fields)))

    def add(self, sketches: Slots, sketch_count: int, hashes: Hashes) -> None:
        if sketch_count > len(self._runs.counts):
            held, starts, counts, thetas = self._runs
            starts, counts = grown(starts, sketch_count), grown(counts, sketch_count)
            self._runs = Runs(held, starts, counts, grown(thetas, sketch_count, EMPTY))
        new_sketches, new_hashes = np.empty(len(hashes), np.int32), np.empty(len(hashes), np.int64)
        count = _sift(sketches, hashes, self._runs.thetas, new_sketches, new_hashes)
        start, end = self._logged, self._logged + count
        limit = len(self._runs.hashes) + SPARE_ROWS * len(self._runs.counts)
        if end > limit:
            self._absorb((new_sketches[:count], new_hashes[:count]))
            return
        if end > len(self._log_hashes):
            room = min(4 * end, limit)
            self._log_sketches, self._log_hashes = grown(self._log_sketches, room), grown(self._log_hashes, room)
        self._log_sketches[start:end], self._log_hashes[start:end] = new_sketches[:count], new_hashes[:count]
        self._logged = end

    def runs(self) -> Runs:
        if self._logged:
            self._absorb()
        return self._runs

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self._runs, self._log_sketches, self._log_hashes))

    def _restart(self, runs: Runs) -> None:
        self._runs = runs
        self._log_sketches, self._log_hashes, self._logged = np.zeros(0, np.int32), np.zeros(0, np.int64), 0

    def _absorb(self, *more: tuple[Slots, Ints]) -> None:
        logs = [(self._log_sketches[: self._logged], self._log_hashes[: self._logged]), *more]
        counts = np.zeros(len(self._runs.counts), np.int64)
        for sketches, _ in logs:
            _tally(sketches, counts)
        fresh, starts = np.empty(counts.sum(), np.int64), starts_of(counts)
        ends = starts.copy()
        for sketches, hashes in logs:
            _scatter(sketches, hashes, ends, fresh)
        counts = sort_distinct(fresh, starts, counts)
        room = np.minimum(self._runs.counts + counts, self._size).sum()
        result = Runs(np.empty(room, np.int64), starts, counts, self._runs.thetas.copy())
        used = _merge_all(self._runs, fresh, self._size, result)
        # Repeats leave room unused. A little is not worth a copy.
        self._restart(packed(result) if 8 * used < 7 * room else result)


@kernel
def _sift(sketches: Slots, hashes: Hashes, thetas: Ints, new_sketches: Slots, new_hashes: Ints) -> int:
    """Copy out the rows whose short hash is under theta, without a branch to mispredict, and count them."""
    for row in range(len(hashes)):
        new_sketches[row] = np.int64(hashes[row] >> np.uint64(1)) < thetas[np.uint32(sketches[row])]
    count = 0
    for row in range(len(hashes)):
        is_small = new_sketches[row]
        new_sketches[np.uint64(count)], new_hashes[np.uint64(count)] = sketches[row], hashes[row] >> np.uint64(1)
        count += is_small
    return count


@kernel
def _tally(sketches: Slots, counts: Ints) -> None:
    for row in range(len(sketches)):
        counts[np.uint32(sketches[row])] += 1


@kernel
def _scatter(sketches: Slots, hashes: Ints, ends: Ints, scattered: Ints) -> None:
    for row in range(len(sketches)):
        sketch = np.uint32(sketches[row])
        at = ends[sketch]
        ends[sketch] = at + 1
        scattered[np.uint64(at)] = hashes[row]


@kernel
def _merge_all(old: Runs, fresh: Ints, size: int, result: Runs) -> int:
    """The result's starts and counts come in as those of the fresh hashes. Returns the number of hashes kept in all."""
    written = 0
    for sketch in range(len(old.counts)):
        held = old.hashes[old.starts[sketch] : old.starts[sketch] + old.counts[sketch]]
        new = fresh[result.starts[sketch] : result.starts[sketch] + result.counts[sketch]]
        count = _merge(held, new, result.hashes[written : written + size])
        if count == size:
            count -= 1
            result.thetas[sketch] = result.hashes[written + count]
        result.starts[sketch], result.counts[sketch] = written, count
        written += count
    return written


@inline
def _merge(first: Ints, second: Ints, merged: Ints) -> int:
    """The union of two sorted sets, as far as it fits."""
    left = right = count = 0
    while left < len(first) and right < len(second) and count < len(merged):
        one, other = first[np.uint64(left)], second[np.uint64(right)]
        merged[np.uint64(count)] = min(one, other)
        left += one <= other
        right += other <= one
        count += 1
    rest = first[left:] if left < len(first) else second[right:]
    taken = min(len(rest), len(merged) - count)
    copy(rest[:taken], merged[count:])
    return count + taken
