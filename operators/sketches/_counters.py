"""Counts by key hash for many groups, in bounded room. Misra-Gries, Boyer-Moore and key_sample are all made of it.

A group that reaches twice `size` keys is cut to `size` at most, which costs O(1) a row in the long run. The cut is
Misra and Gries' unless `by_hash`: the floor rises to the next largest upper bound, which takes as much from more than
`size` counters, so the floor never passes the total weight over `size + 1`. With `by_hash` the smallest hashes stay and
the gate falls, so what remains is a sample of the keys with their exact counts.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from operators._arrays import Floats, Hashes, Ints, Slots, grown
from operators._packing import State
from operators.sketches._counter_kernels import (
    CELLS_PER_ENTRY,
    ENTRY,
    FREE,
    HEAD,
    Records,
    Tables,
    add_part,
    add_rows,
    cut,
    find,
    move,
    next_room,
)
from operators.sketches._stored import require_sound, stored_array

OPEN_GATE = 2**63 - 1
MAX_SIZE = 2**22

_MERGE_ROOM = 4
"""A merge works with this many times the size, so that its own cuts lose little and its memory is bounded."""
_ONES = np.zeros(0)


class Counters:
    def __init__(self, size: int, *, gate: int = OPEN_GATE, by_hash: bool = False) -> None:
        self.size, self._gate, self._by_hash = size, gate, by_hash
        self.tables = _tables(np.zeros(0, HEAD), 0, indexed=True)

    def empty(self) -> Self:
        return type(self)(self.size, gate=self._gate, by_hash=self._by_hash)

    def heads(self, group_count: int) -> Records:
        """Those of the first groups, whether or not they have had rows."""
        known = self.tables.heads
        if group_count <= len(known):
            return known[:group_count]
        heads = grown(known, group_count)
        heads["gate"][len(known) :] = self._gate
        return heads

    def places(self, group_count: int | None = None) -> Ints:
        """Where the entries of the first groups are, group by group."""
        heads = self.tables.heads[:group_count]
        used = heads["used"]
        return np.repeat(heads["start"] - _starts(used), used) + np.arange(used.sum())

    def rows(self, group_count: int) -> tuple[Ints, Records]:
        """The entries of the first groups, and the group of each."""
        used = self.tables.heads["used"][:group_count]
        return np.repeat(np.arange(len(used)), used), self.tables.entries.take(self.places(group_count))

    def bounds(self, groups: Ints, hashes: Ints) -> tuple[Floats, Floats]:
        """The count and the slack of keys that pass the gate. An absent one has 0 and the floor."""
        self._open(int(groups.max(initial=-1)) + 1)
        places = np.empty(len(groups), np.int64)
        find(self.tables, groups, np.ascontiguousarray(hashes), places)
        counts, slacks, found = np.zeros(len(groups)), self.tables.heads["floor"][groups], places != FREE
        entries = self.tables.entries.take(places[found])
        counts[found], slacks[found] = entries["count"], entries["slack"]
        return counts, slacks

    def add(self, groups: Slots, group_count: int, hashes: Hashes, weights: Floats | None) -> None:
        self._open(group_count)
        weights, row = _ONES if weights is None else weights, 0
        while True:
            ranks = np.empty(min(2 * self.size, len(self.tables.entries)))
            row = add_rows(self.tables, self.size, self._by_hash, ranks, groups, hashes, weights, row)
            if row == len(groups):
                return
            rooms = self.tables.heads["room"].copy()
            rooms[groups[row]] = next_room(int(rooms[groups[row]]), 2 * self.size)
            self._lay_out(rooms, min(2 * int(rooms.sum()), 2 * self.size * len(rooms)), indexed=True)

    def merged(self, parts: Sequence[tuple[Self, Slots]], group_count: int, tags: Sequence[int] = ()) -> Self:
        """Lower bounds add and so do upper bounds, where a group that lacks a key gives its floor.

        Each part's tags are raised by its number in `tags`.
        """
        result, size = self.empty(), _MERGE_ROOM * self.size
        heads, floors, rooms = result.heads(group_count), np.zeros(group_count), np.zeros(group_count, np.int64)
        maps = [_map(targets, len(part.tables.heads), group_count) for part, targets in parts]
        if parts:
            sources, targets = _joined([part.tables.heads for part, _ in parts]), np.concatenate(maps)
            floors += np.bincount(targets, sources["floor"], group_count)
            np.add.at(rooms, targets, sources["used"])
            np.minimum.at(heads["gate"], targets, sources["gate"])
        result.tables = result.tables._replace(heads=heads)
        rooms = np.minimum(rooms, 2 * size)
        result._lay_out(rooms, int(rooms.sum()), indexed=True)
        ranks = np.empty(rooms.max(initial=0))
        for at, (part, _) in enumerate(parts):
            add_part(result.tables, size, self._by_hash, ranks, part.tables, maps[at], tags[at] if tags else 0)
        for group in np.flatnonzero(result.tables.heads["used"] >= 2 * self.size).astype(np.int32):
            cut(result.tables, group, 2 * self.size - 1, self._by_hash, ranks)
        result.shrink()
        heads, entries = result.tables.heads, result.tables.entries
        with np.errstate(over="ignore"):
            heads["floor"] += floors
            entries["slack"] = np.maximum(entries["slack"] + np.repeat(floors, heads["used"]), 0)
        return result

    def shrink(self) -> None:
        used = self.tables.heads["used"]
        self._lay_out(used, int(used.sum()), indexed=False)

    def dump(self) -> State:
        heads, entries = self.tables.heads, self.tables.entries.take(self.places())
        state = {"used": heads["used"], "hashes": entries["hash"], "counts": entries["count"]}
        if self._by_hash:
            return state | {"gates": heads["gate"]}
        return state | {"floors": heads["floor"], "slacks": entries["slack"]}

    def load(self, state: State) -> None:
        """The entries are tagged 0, 1, 2 and so on."""
        used = stored_array(state, "used", np.int64)
        require_sound(((used >= 0) & (used < 2 * self.size)).all(), "numbers of keys")
        heads, hashes = self.heads(len(used)), stored_array(state, "hashes", np.int64, used.sum())
        entries = np.zeros(len(hashes), ENTRY)
        heads["start"], heads["used"], heads["room"] = _starts(used), used, used
        entries["hash"], entries["tag"] = hashes, np.arange(len(hashes))
        entries["count"] = stored_array(state, "counts", np.float64, len(hashes))
        if self._by_hash:
            heads["gate"] = stored_array(state, "gates", np.int64, len(used))
        else:
            heads["floor"] = stored_array(state, "floors", np.float64, len(used))
            entries["slack"] = stored_array(state, "slacks", np.float64, len(hashes))
        gates = heads["gate"]
        require_sound((gates >= 0).all() and ((hashes >= 0) & (hashes <= np.repeat(gates, used))).all(), "hashes")
        require_sound((entries["count"] > 0).all(), "counts")
        require_sound((entries["slack"] >= 0).all() and (heads["floor"] >= 0).all(), "bounds")
        self.tables = Tables(heads, entries, np.zeros(0, np.int32), np.array([len(entries)]))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.tables)

    @property
    def group_ceiling(self) -> int:
        return HEAD.itemsize + 2 * self.size * (ENTRY.itemsize + 4 * CELLS_PER_ENTRY)

    def _open(self, group_count: int) -> None:
        if group_count > len(self.tables.heads):
            self.tables = self.tables._replace(heads=self.heads(group_count))
        if len(self.tables.entries) and not len(self.tables.cells):
            self._lay_out(self.tables.heads["room"], len(self.tables.entries), indexed=True)

    def _lay_out(self, rooms: Ints, length: int, *, indexed: bool) -> None:
        """Move the groups to new arrays of this length, end to end in blocks of these sizes."""
        heads = self.tables.heads.copy()
        heads["start"], heads["room"] = _starts(rooms), rooms
        moved = _tables(heads, length, indexed=indexed)
        move(self.tables, self.tables.heads["start"].copy(), moved)
        self.tables = moved


def summed_lengths(parts: Sequence[tuple[Ints, Slots]], group_count: int) -> Ints:
    """The rows of each group of a merge."""
    lengths = np.zeros(group_count, np.int64)
    for part, targets in parts:
        np.add.at(lengths, targets[: len(part)], part)
    return lengths


def counted_lengths(lengths: Ints, groups: Slots, group_count: int) -> Ints:
    """The rows of each group after a batch."""
    lengths = grown(lengths, group_count)
    return lengths + np.bincount(groups, minlength=len(lengths))


def _tables(heads: Records, length: int, *, indexed: bool) -> Tables:
    cells = np.empty(CELLS_PER_ENTRY * length if indexed else 0, np.int32)
    return Tables(heads, np.empty(length, ENTRY), cells, np.array([heads["room"].sum()]))


def _starts(sizes: Ints) -> Ints:
    return np.cumsum(sizes) - sizes


def _joined(heads: Sequence[Records]) -> Records:
    """NumPy would compare the fields of each pair of arrays, which takes longer than the copy."""
    return np.concatenate([part.view(np.int64) for part in heads]).view(HEAD)


def _map(targets: Slots, source_count: int, group_count: int) -> Slots:
    targets = np.array(targets[:source_count], np.int32)
    if len(targets) < source_count or (source_count and not 0 <= targets.min() <= targets.max() < group_count):
        raise ValueError("a part's map must send each of its groups to one of the merge")
    return targets
