"""Misra-Gries' counters with the text of each key, and the heaviest of them in order.

An entry's tag numbers its text. Texts are copied once a batch, for the new keys that outlasted it. Those of keys that
have left are dropped when the room runs out, so memory follows the keys held and not the keys seen.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from operators._arrays import Bytes, Floats, Ints, Slots, grown
from operators._kernel import inline, kernel
from operators._packing import DamagedError, State
from operators._texts import Texts
from operators._words import copy_bytes, prefetch
from operators.sketches._counter_kernels import Records
from operators.sketches._counters import Counters
from operators.sketches._stored import require_sound, stored_array

_SPARE = 3
"""The room for texts, as a multiple of what the keys held needed when it was last made."""


class Listing(NamedTuple):
    groups: Ints
    items: list[tuple[int, str]]
    lower: Floats
    upper: Floats
    unlisted_max: Floats


class _Names(NamedTuple):
    data: Bytes
    offsets: Ints
    used: Ints
    """How many texts there are."""


class NamedCounters:
    def __init__(self, size: int, seed: int) -> None:
        self._seed = seed
        self._counters = Counters(size)
        self._names = _Names(np.zeros(0, np.uint8), np.zeros(1, np.int64), np.zeros(1, np.int64))

    def add(self, groups: Slots, group_count: int, keys: Texts, weights: Floats | None) -> None:
        self._counters.add(groups, group_count, keys.hashes(self._seed), weights)
        heads, entries, *_ = self._counters.tables
        if _name_new(heads, entries, keys.data, keys.starts, keys.lengths, self._names):
            return
        places = self._counters.places()
        tags = entries["tag"][places]
        is_named = tags >= 0
        texts, rows = self._texts(tags[is_named]), ~tags[~is_named]
        room = _SPARE * int(texts.lengths.sum() + keys.lengths[rows].sum())
        self._keep(places[is_named], texts.packed())
        data, offsets, used = self._names
        self._names = _Names(grown(data, room), grown(offsets, _SPARE * len(places) + 1), used)
        _name_new(heads, entries, keys.data, keys.starts, keys.lengths, self._names)

    def merged(self, parts: Sequence[tuple[Self, Slots]], group_count: int) -> Self:
        result = type(self)(self._counters.size, self._seed)
        firsts = np.cumsum([0, *(part._names.used[0] for part, _ in parts)])
        counters = [(part._counters, targets) for part, targets in parts]
        result._counters = self._counters.merged(counters, group_count, firsts[:-1].tolist())
        tags = result._counters.tables.entries["tag"]
        if len(tags):
            places = np.full(firsts[-1], -1)  # No two entries have one tag, so this sorts them.
            places[tags] = np.arange(len(tags))
            places = places[places >= 0]
            by_part = np.split(tags[places], np.searchsorted(tags[places], firsts[1:-1]))
            texts = [part._texts(own - first) for (part, _), own, first in zip(parts, by_part, firsts, strict=False)]
            result._keep(places, Texts.concatenated(texts))
        return result

    def listing(self, group_count: int, top: int, *, clear_only: bool) -> Listing:
        """Each group's `top` keys by lower bound, then by text. `clear_only` wants that bound above the floor."""
        heads, entries = self._counters.heads(group_count), self._counters.tables.entries
        places = np.empty(np.minimum(heads["used"], top).sum(), np.int64)
        counts, unlisted_max = np.empty(group_count, np.int64), np.empty(group_count)
        _list(heads, entries, self._names, top, clear_only, places, counts, unlisted_max)
        groups, listed = np.repeat(np.arange(group_count), counts), entries.take(places[: counts.sum()])
        texts = self._texts(listed["tag"]).to_list()
        items = [(group, text or "") for group, text in zip(groups.tolist(), texts, strict=True)]
        with np.errstate(over="ignore"):
            return Listing(groups, items, listed["count"].copy(), listed["count"] + listed["slack"], unlisted_max)

    def shrink(self) -> None:
        self._counters.shrink()
        self._keep(self._counters.places(), self._held())

    def dump(self) -> State:
        texts = self._held()
        return self._counters.dump() | {"texts": texts.data, "text_lengths": texts.lengths}

    def load(self, state: State) -> None:
        self._counters.load(state)
        places = self._counters.places()
        data, lengths = (
            stored_array(state, "texts", np.uint8),
            stored_array(state, "text_lengths", np.int64, len(places)),
        )
        require_sound(((lengths >= 0) & (lengths <= len(data))).all() and lengths.sum() == len(data), "texts")
        texts = Texts(data, np.cumsum(lengths) - lengths, lengths)
        try:
            data.tobytes().decode()
        except UnicodeDecodeError as error:
            raise DamagedError("the sketch's texts are not UTF-8") from error
        require_sound((data[texts.starts[lengths > 0]] & 0xC0 != 0x80).all(), "texts")
        self._keep(places, texts)

    @property
    def group_count(self) -> int:
        return len(self._counters.tables.heads)

    @property
    def nbytes(self) -> int:
        return self._counters.nbytes + sum(array.nbytes for array in self._names)

    @property
    def group_ceiling(self) -> int:
        return self._counters.group_ceiling + 2 * self._counters.size * _SPARE * self._names.offsets.itemsize

    def _texts(self, tags: Ints) -> Texts:
        starts = self._names.offsets[tags]
        return Texts(self._names.data, starts, self._names.offsets[tags + 1] - starts)

    def _held(self) -> Texts:
        return self._texts(self._counters.tables.entries["tag"][self._counters.places()]).packed()

    def _keep(self, places: Ints, packed: Texts) -> None:
        """Hold these texts alone, for the entries at these places."""
        self._counters.tables.entries["tag"][places] = np.arange(len(places))
        self._names = _Names(packed.data.copy(), np.append(packed.starts, len(packed.data)), np.array([len(places)]))


@kernel
def _name_new(heads: Records, entries: Records, data: Bytes, starts: Ints, lengths: Ints, names: _Names) -> bool:
    """Copy the texts of the new entries, which are the last of their groups. False if the room ran out."""
    for head in heads:
        first = end = head["start"] + head["used"]
        while first > head["start"] and entries[first - 1]["tag"] < 0:
            first -= 1
            prefetch(data, starts[~entries[first]["tag"]])
            prefetch(lengths, ~entries[first]["tag"])
        for entry in entries[first:end]:
            row, tag = ~entry["tag"], names.used[0]
            at = names.offsets[tag]
            if tag + 1 == len(names.offsets) or at + lengths[row] > len(names.data):
                return False
            copy_bytes(data, starts[row], lengths[row], names.data, at)
            names.offsets[tag + 1], names.used[0], entry["tag"] = at + lengths[row], tag + 1, tag
    return True


@kernel
def _list(
    heads: Records,
    entries: Records,
    names: _Names,
    top: int,
    clear_only: bool,
    places: Ints,
    counts: Ints,
    unlisted_max: Floats,
) -> None:
    """Each group's list is a heap, with the entry that is listed last at its root, until it is sorted in place."""
    done = 0
    for group in range(len(heads)):
        head, heap = heads[group], places[done:]
        count, most = 0, head["floor"]
        for at in range(head["start"], head["start"] + head["used"]):
            left_out = at
            if entries[at]["count"] > head["floor"] or not clear_only:
                if count < top:
                    _rise(heap, count, at, entries, names)
                    count += 1
                    continue
                if _precedes(at, heap[0], entries, names):
                    left_out = heap[0]
                    _sink(heap, count, at, entries, names)
            most = max(most, entries[left_out]["count"] + entries[left_out]["slack"])
        for last in range(count - 1, 0, -1):
            moved, heap[last] = heap[last], heap[0]
            _sink(heap, last, moved, entries, names)
        counts[group], unlisted_max[group] = count, most
        done += count


@inline
def _rise(heap: Ints, hole: int, place: int, entries: Records, names: _Names) -> None:
    while hole and _precedes(heap[(hole - 1) // 2], place, entries, names):
        heap[hole] = heap[(hole - 1) // 2]
        hole = (hole - 1) // 2
    heap[hole] = place


@kernel
def _sink(heap: Ints, count: int, place: int, entries: Records, names: _Names) -> None:
    """Put an entry in place of the root."""
    hole = 0
    while 2 * hole + 1 < count:
        child = 2 * hole + 1
        if child + 1 < count and _precedes(heap[child], heap[child + 1], entries, names):
            child += 1
        if not _precedes(place, heap[child], entries, names):
            break
        heap[hole], hole = heap[child], child
    heap[hole] = place


@inline
def _precedes(first: int, second: int, entries: Records, names: _Names) -> bool:
    one, other = entries[first], entries[second]
    if one["count"] != other["count"]:
        return bool(one["count"] > other["count"])
    left, left_end = names.offsets[one["tag"]], names.offsets[one["tag"] + 1]
    right, right_end = names.offsets[other["tag"]], names.offsets[other["tag"] + 1]
    while left < left_end and right < right_end and names.data[left] == names.data[right]:
        left, right = left + 1, right + 1
    return bool(right < right_end and (left == left_end or names.data[left] < names.data[right]))
