"""What a sliding reservoir keeps: one log of counts for all its groups and panes.

A cell is one group's rows in one pane. A row whose priority is within its cell's limit is a sample and starts an entry.
Any other row of a sampled key adds one to an entry of its own cell that is no older than the key's latest sample, and
starts one if there is none. A key's entries are chained in order of arrival, so the rows of a window that came with or
after a sample are the sum of the chain from that sample on, over the window's cells.

A shared row is logged twice: once for its group, and once in a cell that is lent to the other group. Lent cells chain
their keys with the other group's, and a window counts either a group's own cells or those that it lent.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from operators._arrays import Bools, Hashes, Ints, Slots
from operators._hashing import combine
from operators._kernel import inline, kernel

Records = NDArray[np.void]

ENTRY = np.dtype([("key", "u8"), ("priority", "i8"), ("count", "i8"), ("cell", "i4"), ("before", "i4")], align=True)
CELL = np.dtype([("group", "u8"), ("pane", "i8"), ("rows", "i8"), ("limit", "i8"), ("lent", "?")], align=True)

NONE = -1
PRIORITY_BITS = 62
UNSAMPLED = 1 << PRIORITY_BITS
"""The priority of an entry that only counts. It is above every limit."""
NO_LIMIT = UNSAMPLED - 1
ENTRIES, CELLS = 0, 1
TABLE_BYTES = 16
"""The most bytes of hash table for each entry or cell that there is room for."""

_LONGEST_SEARCH = 8
"""Entries looked at for one of a row's cell. Past that the row starts another, and pruning adds them up."""
_PANE_STEP = np.uint64(0x9E3779B97F4A7C15)


class Rows(NamedTuple):
    panes: Ints
    groups: Hashes
    lent: Bools
    keys: Hashes
    places: Hashes


class Log(NamedTuple):
    entries: Records
    cells: Records
    latest: Slots
    """A hash table of each key's latest entry."""
    cell_table: Slots
    used: Ints
    """How many entries and how many cells are in use."""

    @classmethod
    def of(cls, entries: Records, cells: Records, used_entries: int, used_cells: int) -> "Log":
        """A log that takes these arrays over. What is not in use is its room to grow."""
        latest, cell_table = (np.full(2 << (len(part) - 1).bit_length(), NONE, np.int32) for part in (entries, cells))
        log = cls(entries, cells, latest, cell_table, np.array([used_entries, used_cells], np.int64))
        if used_cells:
            _index(log)
        return log

    @property
    def used_entries(self) -> Records:
        return self.entries[: self.used[ENTRIES]]

    @property
    def used_cells(self) -> Records:
        return self.cells[: self.used[CELLS]]

    def priorities(self, buckets: Slots, bucket_count: int) -> tuple[Ints, Ints]:
        """The samples' priorities by the bucket of their cell, which may be NONE, and where each bucket starts."""
        priorities, starts = np.empty(self.used[ENTRIES], np.int64), np.zeros(bucket_count + 2, np.int64)
        _sort_into_buckets(self.used_entries, buckets, starts, priorities)
        return priorities[: starts[-1]], starts[:-1]


@inline
def _key_place(log: Log, key: np.uint64) -> np.uint64:
    mask = np.uint64(len(log.latest) - 1)
    place = key & mask
    while log.latest[place] != NONE and log.entries[np.uint32(log.latest[place])]["key"] != key:
        place = (place + np.uint64(1)) & mask
    return place


@inline
def _cell_place(log: Log, group: np.uint64, pane: int, lent: bool) -> np.uint64:
    mask = np.uint64(len(log.cell_table) - 1)
    place = ((group * _PANE_STEP + np.uint64(pane)) * _PANE_STEP >> np.uint64(32)) & mask
    while log.cell_table[place] != NONE:
        cell = log.cells[np.uint32(log.cell_table[place])]
        if cell["group"] == group and cell["pane"] == pane and cell["lent"] == lent:
            break
        place = (place + np.uint64(1)) & mask
    return place


@inline
def write(entries: Records, at: int, key: np.uint64, priority: int, count: int, cell: int, before: int) -> None:
    entry = entries[at]
    entry["key"], entry["priority"], entry["count"], entry["cell"], entry["before"] = key, priority, count, cell, before


@inline
def _count(entries: Records, at: int, cell: int) -> bool:
    """Add a row to its cell's entry, if there is one between this entry and the key's latest sample."""
    for _ in range(_LONGEST_SEARCH):
        entry = entries[np.uint32(at)]
        if entry["cell"] == cell:
            entry["count"] += 1
            return True
        if entry["priority"] != UNSAMPLED:
            break
        at = entry["before"]
    return False


@kernel
def append(log: Log, rows: Rows, first: int, seed: np.uint64) -> int:
    """Log the rows from `first` on until there is no more room. Gives the first that was not logged."""
    used = log.used[ENTRIES]
    for number in range(first, len(rows.keys)):
        row = np.uint64(number)
        group, pane, lent = rows.groups[row], rows.panes[row], rows.lent[row]
        place = _cell_place(log, group, pane, lent)
        at = log.cell_table[place]
        if used == len(log.entries) or (at == NONE and log.used[CELLS] == len(log.cells)):
            log.used[ENTRIES] = used
            return number
        if at == NONE:
            at = log.cell_table[place] = log.used[CELLS]
            log.used[CELLS] += 1
            new = log.cells[at]
            new["group"], new["pane"], new["rows"], new["limit"], new["lent"] = group, pane, 0, NO_LIMIT, lent
        cell = log.cells[np.uint32(at)]
        cell["rows"] += 1
        priority = int(np.int64(combine(rows.places[row], seed) >> np.uint64(64 - PRIORITY_BITS)))
        key = combine(rows.keys[row], np.uint64(0) if lent else group)
        place = _key_place(log, key)
        before = log.latest[place]
        if priority > cell["limit"]:
            if before == NONE or _count(log.entries, before, at):
                continue
            priority = UNSAMPLED
        write(log.entries, used, key, priority, 1, at, before)
        log.latest[place] = used
        used += 1
    log.used[ENTRIES] = used
    return len(rows.keys)


@kernel
def _index(log: Log) -> None:
    for at in range(log.used[CELLS]):
        cell = log.cells[at]
        log.cell_table[_cell_place(log, cell["group"], cell["pane"], cell["lent"])] = at
    for at in range(log.used[ENTRIES]):
        log.latest[_key_place(log, log.entries[at]["key"])] = at


@kernel
def _sort_into_buckets(entries: Records, buckets: Slots, starts: Ints, priorities: Ints) -> None:
    """A counting sort. Bucket b is filled through `starts[b + 1]`, which so comes to be the start of the next."""
    for entry in entries:
        bucket = buckets[entry["cell"]]
        if bucket != NONE:
            starts[bucket + 2] += entry["priority"] != UNSAMPLED
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for entry in entries:
        bucket = buckets[entry["cell"]]
        if bucket != NONE and entry["priority"] != UNSAMPLED:
            priorities[starts[bucket + 1]] = entry["priority"]
            starts[bucket + 1] += 1
