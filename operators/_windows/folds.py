"""How a metric's sketches are kept over its panes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from operators._arrays import Bools, Floats, Hashes, Ints, Slots
from operators._packing import State
from operators._texts import Texts
from operators._windows.roster import Roster
from operators._windows.seating import Lineup
from operators.sketches._bank import Bank, Report
from operators.sketches._reservoir import SlidingReservoir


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
    places: Mapping[int, Slots]
    """For each of its panes, where the pane's slots stand in the lineup."""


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
    """A bank for each pane. A window is the merge of its panes' banks."""

    def __init__(self, blank: Bank, span: int) -> None:
        self.blank = blank
        self._span = span
        self.banks: dict[int, Bank] = {}

    def takes(self, weights: Floats) -> Bools:
        return self.blank.takes(weights)

    def add(self, seated: Seated) -> None:
        for pane, roster, rows, slots in seated.panes:
            if pane not in self.banks:
                self.banks[pane] = self.blank.empty()
            weights = None if seated.weights is None else seated.weights[rows]
            self.banks[pane].update(slots, len(roster.ids), seated.keys.take(rows), weights)

    def merged(self, view: View) -> Bank:
        return self.blank.merged([(self.banks[pane], places) for pane, places in view.places.items()], len(view.lineup))

    def report(self, view: View, confidence: float) -> Report:
        return self.merged(view).report(len(view.lineup), confidence)

    def close(self, last_pane: int) -> None:
        self.banks.pop(last_pane - self._span + 1, None)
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
        return self.blank.group_ceiling * (self._span + open_panes)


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
