"""A metric in two halves, for a cluster: `Paned` fills one partition's panes, and `Gathered` makes windows of all."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from operators._arrays import Hashes, Ints
from operators._metrics.options import MetricOptions
from operators._packing import State
from operators._windows.feed import Feed, Pieces
from operators._windows.folds import MergingFold, PaneRows
from operators._windows.grid import WindowOptions
from operators._windows.metric import LeftOut, Sketched
from operators._windows.roster import OTHER, Labels, Roster, shared_places
from operators._windows.seating import Seating, Seats


class _Merging(Sketched):
    @property
    def _merging(self) -> MergingFold:
        if not isinstance(self.fold, MergingFold):
            raise TypeError("only sketches that merge can be kept in parts")
        return self.fold


class Paned(_Merging):
    """Each pane stands alone: it seats its own groups, and leaves memory when it is sealed."""

    def __init__(self, options: MetricOptions, shape: WindowOptions, max_panes: int, left_out: LeftOut) -> None:
        super().__init__(options, shape, max_panes, left_out, span=1)
        self._changed: set[int] = set()
        self._trimmed: set[tuple[int, bool]] = set()
        """Panes that a sibling trimmed since the last `changes`, and whether it had sealed them. Once is enough."""

    def _seat(self, feed: Feed, rows: Ints | slice, pieces: Pieces) -> list[PaneRows]:
        seated = super()._seat(feed, rows, pieces)
        self._changed.update(part.pane for part in seated)
        return seated

    def seal(self, watermark: int) -> None:
        """No further row goes into a pane that has ended by then."""
        self.closed = max(self.closed, self.last_ended_by(watermark))

    def trim(self, siblings: Sequence["Paned"]) -> None:
        """Before `changes`: leave out what the merge with these other partitions is sure to drop. Each is trimmed too.

        Their rows need not be stored yet, for if they are lost they are read again. A running window would miss them.
        """
        for pane, is_sealed in {(pane, pane <= self.closed) for pane in self._changed} - self._trimmed:
            holders = [self, *(other for other in siblings if pane in other.seating.rosters)]
            if len(holders) > 1 and (is_sealed or self.options.emit != "running"):
                rosters = [holder.seating.rosters[pane] for holder in holders]
                groups, places = shared_places([roster.ids for roster in rosters])
                banks = [holder._merging.banks[pane] for holder in holders]
                self._merging.blank.trim(list(zip(banks, places, strict=True)), len(groups))
                for holder in holders:
                    holder._trimmed.add((pane, is_sealed))

    def changes(self) -> dict[int, State]:
        """The panes that took rows since the last call. Pack them before the next update."""
        changes = {}
        for pane in sorted(self._changed):
            bank = self._merging.banks[pane]
            if pane <= self.closed:
                bank.shrink()
            changes[pane] = {"roster": self.seating.rosters[pane].dump(), "bank": bank.dump()}
        self._changed.clear()
        self._trimmed.clear()
        for pane in sorted(pane for pane in self.seating.rosters if pane <= self.closed):
            self.close(pane)
        return changes

    def resume(self, pane: int, state: State) -> None:
        roster = self.seating.rosters[pane] = Roster.load(state["roster"])
        self.seating.windows[pane] = dict(zip(roster.ids[1:], roster.labels[1:], strict=True))
        self._merging.banks[pane] = self._merging.blank.empty()
        self._merging.banks[pane].load(state["bank"])

    def dump(self) -> State:
        return {"closed": self.closed}

    def load(self, state: State) -> None:
        self.closed = state["closed"]


class Gathered(_Merging):
    def __init__(self, options: MetricOptions, shape: WindowOptions) -> None:
        super().__init__(options, shape, 0, LeftOut())
        self.seating = _SeatingAfterwards(self.span, options.max_groups)

    def adopt(self, pane: int, parts: Sequence[State]) -> None:
        """Take the merge of these parts as the pane. The same parts in the same order give the same pane anywhere."""
        blank, rosters = self._merging.blank, [Roster.load(part["roster"]) for part in parts]
        union = Roster.union(rosters)
        banks = [blank.empty() for _ in parts]
        for bank, part in zip(banks, parts, strict=True):
            bank.load(part["bank"])
        ids: list[Hashes] = [np.array(roster.ids, np.uint64) for roster in rosters]
        places = [np.maximum(union.look_up(own)[0], 0) for own in ids]
        self.seating.roster(pane)
        self.seating.rosters[pane] = union
        merge = blank.merged
        if self.span == 1:  # The pane is the window, so it is known already which groups go to the other.
            seats, merge = self.seating.seats(pane), blank.merged_for_report
            is_named = np.array([seats.get(group) is not None for group in union.ids])
            places = [np.where(is_named[own], own, OTHER) for own in places]
        self._merging.banks[pane] = merge(list(zip(banks, places, strict=True)), len(union.ids))


class _SeatingAfterwards(Seating):
    """Of the groups that a window holds whole, it names those that are in the most panes."""

    def seats(self, last: int) -> Seats:
        rosters = self.panes_of(last).values()
        overflowed = [roster for roster in rosters if roster.overflowed]
        labels: dict[int, Labels] = {}
        presence: Counter[int] = Counter()
        for roster in rosters:
            labels.update(zip(roster.ids[1:], roster.labels[1:], strict=True))
            presence.update(roster.ids[1:])
        whole = [group for group in labels if not any(roster.may_have_refused(group) for roster in overflowed)]
        named = sorted(whole, key=lambda group: (-presence[group], group))[: self._max_groups]
        return dict.fromkeys(labels) | {group: labels[group] for group in named}
