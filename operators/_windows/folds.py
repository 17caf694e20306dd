"""How a metric's sketches are kept over its panes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from operators._arrays import Bools, Floats, Hashes, Ints, Slots
from operators._packing import State
from operators._texts import Texts
from operators._windows.roster import Roster, shared_places
from operators._windows.seating import Lineup
from operators.sketches._bank import Bank, Report
from operators.sketches._reservoir import SlidingReservoir

_LEAST_SPAN_FOR_BLOCKS = 9


class PaneRows(NamedTuple):
    pane: int
    roster: Roster
    rows: Ints | slice
    slots: Slots


@dataclass(frozen=True)
class Seated:
    """A batch of rows, in order of arrival, and the pane and slot of each."""

    panes: Sequence[PaneRows]
    keys: Texts
    weights: Floats | None
    places: Callable[[], Hashes]
    """Gives a hash of each row's place in the log."""


class View(NamedTuple):
    """One window."""

    last_pane: int
    lineup: Lineup
    rosters: Mapping[int, Roster]
    """Of its panes that hold a row, in order. All but the last pane are closed."""


class _Part(NamedTuple):
    bank: Bank
    groups: Sequence[int]
    """By slot."""


class Fold(ABC):
    def takes(self, weights: Floats) -> Bools:
        return np.zeros(len(weights), np.bool_)

    @abstractmethod
    def add(self, seated: Seated) -> None: ...

    @abstractmethod
    def report(self, view: View, confidence: float) -> Report: ...

    @abstractmethod
    def close(self, last_pane: int) -> None:
        """This window has been reported. Every window that holds a row is closed, in order."""

    @abstractmethod
    def dump(self) -> State: ...

    @abstractmethod
    def load(self, state: State) -> None: ...

    @property
    @abstractmethod
    def accuracy(self) -> str: ...

    @abstractmethod
    def group_ceiling(self, open_panes: int) -> int:
        """The most bytes for one group while so many panes are still filling."""


class MergingFold(Fold):
    """A bank for each pane. A window is the merge of its panes' banks.

    A long window would merge the same panes at each slide. So the merge of each block of √(2 span) closed panes is
    kept, and that of the blocks in the window's middle, which changes once a block. Blocks are aligned to the epoch, so
    no result depends on what was kept.
    """

    def __init__(self, blank: Bank, span: int) -> None:
        self.blank = blank
        self._span = span
        self.banks: dict[int, Bank] = {}
        self._block = math.isqrt(2 * span) if span >= _LEAST_SPAN_FOR_BLOCKS else span
        self._kept: dict[tuple[int, ...], _Part] = {}

    def takes(self, weights: Floats) -> Bools:
        return self.blank.takes(weights)

    def add(self, seated: Seated) -> None:
        for pane, roster, rows, slots in seated.panes:
            if pane not in self.banks:
                self.banks[pane] = self.blank.empty()
            weights = None if seated.weights is None else seated.weights[rows]
            self.banks[pane].update(slots, len(roster.ids), seated.keys.take(rows), weights)

    def merged(self, view: View) -> Bank:
        return self.blank.merged(self._parts(view), len(view.lineup))

    def report(self, view: View, confidence: float) -> Report:
        return self.blank.merged_for_report(self._parts(view), len(view.lineup)).report(len(view.lineup), confidence)

    def _parts(self, view: View) -> list[tuple[Bank, Slots]]:
        end = view.last_pane // self._block * self._block
        start = end - (self._span // self._block - 1) * self._block
        middle = tuple(pane for pane in view.rosters if start <= pane < end)
        parts = [self._joined(middle, view.rosters)] if middle else []
        parts += [self._joined((pane,), view.rosters) for pane in view.rosters if not start <= pane < end]
        return [(bank, view.lineup.places(groups)) for bank, groups in parts]

    def _joined(self, panes: tuple[int, ...], rosters: Mapping[int, Roster]) -> _Part:
        """One pane, or those of one block, or those of several."""
        if len(panes) == 1:
            return _Part(self.banks[panes[0]], rosters[panes[0]].ids)
        if panes not in self._kept:
            blocks = [tuple(block) for _, block in groupby(panes, lambda pane: pane // self._block)]
            parts = [self._joined(own, rosters) for own in (blocks if len(blocks) > 1 else zip(panes))]
            groups, places = shared_places([part.groups for part in parts])
            moves = [(part.bank, own) for part, own in zip(parts, places, strict=True)]
            self._kept[panes] = _Part(self.blank.merged(moves, len(groups)), groups)
            self._kept[panes].bank.shrink()
        return self._kept[panes]

    def close(self, last_pane: int) -> None:
        oldest = last_pane - self._span + 1
        self.banks.pop(oldest, None)
        self._kept = {panes: part for panes, part in self._kept.items() if panes[0] > oldest}
        if last_pane in self.banks:
            self.banks[last_pane].shrink()

    def dump(self) -> State:
        return {"banks": [[pane, bank.dump()] for pane, bank in self.banks.items()]}

    def load(self, state: State) -> None:
        for pane, saved in state["banks"]:
            self.banks[pane] = self.blank.empty()
            self.banks[pane].load(saved)

    @property
    def accuracy(self) -> str:
        return self.blank.accuracy

    def group_ceiling(self, open_panes: int) -> int:
        kept = self._span // self._block + 2 if self._block < self._span else 0
        return self.blank.group_ceiling * (self._span + open_panes + kept)


class ReservoirFold(Fold):
    """One reservoir across the panes, for a sample must see the later rows of its key whichever pane they fall in."""

    def __init__(self, reservoir: SlidingReservoir) -> None:
        self._reservoir = reservoir

    def add(self, seated: Seated) -> None:
        count = len(seated.keys)
        panes, groups, shared = np.empty(count, np.int64), np.empty(count, np.uint64), np.zeros(count, np.bool_)
        for pane, roster, rows, slots in seated.panes:
            panes[rows], groups[rows] = pane, np.array(roster.ids, np.uint64)[slots]
            if any(roster.shared):
                shared[rows] = np.array(roster.shared)[slots]
        self._reservoir.update(panes, groups, shared if shared.any() else None, seated.keys, seated.places())

    def report(self, view: View, confidence: float) -> Report:
        return self._reservoir.report(view.last_pane, view.lineup.named, confidence)

    def close(self, last_pane: int) -> None:
        self._reservoir.close(last_pane)

    def dump(self) -> State:
        return self._reservoir.dump()

    def load(self, state: State) -> None:
        self._reservoir.load(state)

    @property
    def accuracy(self) -> str:
        return self._reservoir.accuracy

    def group_ceiling(self, open_panes: int) -> int:
        return self._reservoir.group_ceiling * open_panes
