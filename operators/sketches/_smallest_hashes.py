"""FM+ while it takes rows: for each sketch, a hash table of the hashes below its theta.

A hash's home is its share of the way from 0 to theta, so a table is all but sorted. When a table of the full size is
crowded, the `size`-th smallest hash becomes the new theta and the larger ones go.
"""

from typing import NamedTuple

import numpy as np

from operators._arrays import Floats, Hashes, Ints, Slots, grown
from operators._kernel import inline, kernel
from operators.sketches._blocks import (
    EMPTY,
    NO_ROOM,
    Blocks,
    block_of,
    claim,
    clear,
    copy,
    no_blocks,
    spare,
    with_groups,
    with_room,
)
from operators.sketches._hash_runs import Runs, starts_of

CELLS_PER_HASH = 3
"""The full size of a table, for each hash that the sketch keeps."""

_LEAST_CELLS = 16
_GROWTH = 4
_ROWS_AT_ONCE = 512
_JUST_UNDER_ONE = 1 - 2.0**-40


class _Heads(NamedTuple):
    counts: Ints
    thetas: Ints
    scales: Floats
    """A hash times this is its home in the table."""


class SmallestHashes:
    def __init__(self, size: int) -> None:
        self._size = size
        self._blocks = no_blocks()
        self._heads = _Heads(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    @classmethod
    def from_runs(cls, size: int, runs: Runs) -> "SmallestHashes":
        tables = cls(size)
        tables._cover(len(runs.counts))
        tables._heads.thetas[:] = runs.thetas
        sketch = 0
        while (sketch := _fill_from(runs, sketch, tables._blocks, tables._heads, size)) < len(runs.counts):
            tables._blocks = with_room(tables._blocks, CELLS_PER_HASH * size)
        return tables

    def add(self, sketches: Slots, sketch_count: int, hashes: Hashes) -> None:
        self._cover(sketch_count)
        row, waiting = 0, np.empty(_ROWS_AT_ONCE, np.int64)
        while (row := _add(sketches, hashes, row, waiting, self._blocks, self._heads, self._size)) < len(hashes):
            self._blocks = with_room(self._blocks, CELLS_PER_HASH * self._size)

    def runs(self) -> Runs:
        counts = np.minimum(self._heads.counts, self._size - 1)
        runs = Runs(np.empty(counts.sum(), np.int64), starts_of(counts), counts, self._heads.thetas.copy())
        _write_runs(self._blocks, np.empty(self._heads.counts.max(initial=0) + 1, np.int64), self._size, runs)
        return runs

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self._blocks, *self._heads))

    def _cover(self, sketch_count: int) -> None:
        counts, thetas, scales = self._heads
        if sketch_count > len(counts):
            self._blocks = with_groups(self._blocks, sketch_count)
            self._heads = _Heads(
                grown(counts, sketch_count), grown(thetas, sketch_count, EMPTY), grown(scales, sketch_count)
            )


@kernel
def _add(sketches: Slots, hashes: Hashes, row: int, waiting: Ints, blocks: Blocks, heads: _Heads, size: int) -> int:
    """Returns the row at which it ran out of room."""
    for first in range(row, len(hashes), len(waiting)):
        some_sketches, some_hashes = sketches[first : first + len(waiting)], hashes[first : first + len(waiting)]
        for index in waiting[: _sift(some_sketches, some_hashes, blocks, heads, waiting)]:
            sketch, value = some_sketches[index], _short(some_hashes[index])
            is_crowded = heads.counts[sketch] >= _capacity(blocks.sizes[sketch])
            if is_crowded and not _make_room(blocks, heads, sketch, size):
                return int(first + index)
            if value < heads.thetas[sketch]:
                heads.counts[sketch] += _place(blocks.cells[block_of(blocks, sketch)], heads.scales[sketch], value)
    return len(hashes)


@inline
def _sift(sketches: Slots, hashes: Hashes, blocks: Blocks, heads: _Heads, waiting: Ints) -> int:
    """List the rows that are under theta and not in their home already.

    Neither loop branches, so nothing is mispredicted, and the second fetches many homes into the cache at once.
    """
    small = 0
    for row in range(len(hashes)):
        waiting[np.uint64(small)] = row
        small += _short(hashes[row]) < heads.thetas[np.uint32(sketches[row])]
    new = 0
    for index in range(small):
        at = np.uint64(waiting[index])
        sketch, value = np.uint32(sketches[at]), _short(hashes[at])
        waiting[np.uint64(new)] = at
        new += blocks.cells[np.uint64(blocks.starts[sketch] + int(value * heads.scales[sketch]))] != value
    return new


@inline
def _short(value: np.uint64) -> int:
    return int(np.int64(value >> np.uint64(1)))


@inline
def _capacity(cells: int) -> int:
    return cells * 5 >> 3


@inline
def _place(table: Ints, scale: float, value: int) -> bool:
    """Whether the hash is new."""
    at = int(value * scale)
    found = table[np.uint64(at)]
    while (found != EMPTY) & (found != value):
        at = at + 1 if at + 1 < len(table) else 0
        found = table[np.uint64(at)]
    table[np.uint64(at)] = value
    return bool(found == EMPTY)


@inline
def _cells_for(count: int, size: int) -> int:
    """The smallest table that takes more than `count` hashes, or else the full size."""
    cells = CELLS_PER_HASH * size
    while cells // _GROWTH >= _LEAST_CELLS and _capacity(cells // _GROWTH) > count:
        cells //= _GROWTH
    return cells


@kernel
def _make_room(blocks: Blocks, heads: _Heads, sketch: int, size: int) -> bool:
    old = blocks.cells[block_of(blocks, sketch)]
    if len(old) < CELLS_PER_HASH * size:
        if not claim(blocks, sketch, _cells_for(heads.counts[sketch], size)):
            return False
        _refill(blocks.cells[block_of(blocks, sketch)], heads, sketch, old[: _squeeze(old, old)])
        return True
    start = spare(blocks, size)
    if start == NO_ROOM:
        return False
    _sort_smallest(old[: _squeeze(old, old)], size)
    heads.thetas[sketch] = old[size - 1]
    kept = blocks.cells[start : start + size - 1]
    copy(old[: size - 1], kept)
    clear(old)
    _refill(old, heads, sketch, kept)
    return True


@kernel
def _refill(table: Ints, heads: _Heads, sketch: int, hashes: Ints) -> None:
    scale = len(table) / heads.thetas[sketch] * _JUST_UNDER_ONE
    heads.scales[sketch], heads.counts[sketch] = scale, len(hashes)
    for value in hashes:
        _place(table, scale, value)


@inline
def _squeeze(table: Ints, hashes: Ints) -> int:
    """Copy the table's hashes to the front of `hashes`, which needs one cell more, and count them."""
    count = 0
    for at in range(len(table)):
        value = table[at]
        hashes[np.uint64(count)] = value
        count += value != EMPTY
    return count


@kernel
def _sort_smallest(hashes: Ints, size: int) -> None:
    """Bring the `size` smallest to the front in order. An insertion sort, since they are almost in order."""
    for index in range(1, len(hashes)):
        value, at = hashes[index], min(index, size)
        while at > 0 and hashes[np.uint64(at - 1)] > value:
            hashes[np.uint64(at)] = hashes[np.uint64(at - 1)]
            at -= 1
        hashes[np.uint64(at)] = value


@kernel
def _write_runs(blocks: Blocks, scratch: Ints, size: int, runs: Runs) -> None:
    for sketch in range(len(runs.counts)):
        count = _squeeze(blocks.cells[block_of(blocks, sketch)], scratch)
        _sort_smallest(scratch[:count], size)
        copy(scratch[: runs.counts[sketch]], runs.hashes[runs.starts[sketch] :])
        if count >= size:
            runs.thetas[sketch] = scratch[size - 1]


@kernel
def _fill_from(runs: Runs, first: int, blocks: Blocks, heads: _Heads, size: int) -> int:
    """Returns the sketch at which it ran out of room."""
    for sketch in range(first, len(runs.counts)):
        start, count = runs.starts[sketch], runs.counts[sketch]
        if count:
            if not claim(blocks, sketch, _cells_for(count, size)):
                return sketch
            _refill(blocks.cells[block_of(blocks, sketch)], heads, sketch, runs.hashes[start : start + count])
    return len(runs.counts)
