"""A metric at work: rows go into its panes, and windows come out."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from operators._arrays import Bools, Hashes, Ints
from operators._metrics.options import MetricOptions
from operators._packing import State
from operators._time import END_OF_TIME, NO_TIME
from operators._windows.feed import Feed, Pieces
from operators._windows.folds import PaneRows, Seated, View
from operators._windows.grid import WindowOptions
from operators._windows.roster import OTHER, Labels
from operators._windows.seating import Lineup, Seating
from operators._windows.tally import Tally
from operators._windows.window import Window
from operators.sketches._bank import Report

SKIP_REASONS = ("where", "late", "missing_field", "bad_weight", "too_many_panes")


@dataclass
class LeftOut:
    """Counts of one metric's rows."""

    skipped: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(SKIP_REASONS, 0)))
    overflowed: int = 0
    """Rows that went to the other group."""


class Windows:
    """The windows of one metric, each known by its last pane, and how far they have closed."""

    def __init__(self, options: MetricOptions, shape: WindowOptions) -> None:
        self.options = options
        self.grid = shape.grid()
        self.span = shape.span
        self.closed = NO_TIME
        """The last pane that has closed, and with it the window that it ends."""

    def last_ended_by(self, watermark: int) -> int:
        if abs(watermark) > END_OF_TIME // 2:
            return END_OF_TIME if watermark > 0 else NO_TIME
        return self.grid.pane(watermark) - 1

    def holding_rows(self) -> set[int]:
        """The open windows that hold a row."""
        raise NotImplementedError

    def window(self, last: int) -> Window:
        """An open window as it stands, or an empty one."""
        raise NotImplementedError

    def close(self, last: int) -> None:
        """Let go of a window that held rows. Windows close in order."""

    def _window(self, view: View, has_other: bool, report: Report, exact: list[float] | None) -> Window:
        groups: list[Labels | None] = [*view.lineup.labels, *[None] * has_other] if self.options.by else [()]
        if self.options.whole:
            lower, upper = np.floor(report.lower), np.ceil(report.upper)
            report = replace(report, estimate=np.rint(report.estimate), lower=lower, upper=upper)
        start, end = self.grid.start(view.last_pane - self.span + 1), self.grid.start(view.last_pane + 1)
        return Window(start, end, groups, report, exact)


class Sketched(Windows):
    def __init__(
        self,
        options: MetricOptions,
        shape: WindowOptions,
        max_panes: int,
        left_out: LeftOut,
        *,
        exact: bool = False,
        span: int | None = None,
    ) -> None:
        super().__init__(options, shape)
        self.span = span or shape.span
        self.fold = options.fold(self.span)
        self.seating = Seating(self.span, options.max_groups)
        self.tally = Tally() if exact else None
        self._left_out = left_out
        self.turned_away: tuple[int, int] | None = None
        """The first and the last pane whose rows were skipped because too many were open."""
        self._max_panes = max_panes

    def add(self, feed: Feed) -> Bools | None:
        """Gives the rows that were late, if any were."""
        options = self.options
        cut = feed.cut(self.grid, self.closed)
        late = cut.late
        keys = feed.keys(options.key_fields)
        weights = None if options.weight_field is None else feed.columns[options.weight_field]
        keep = np.ones(len(feed), np.bool_)
        if options.where:
            self._require(keep, options.where.holds(feed.columns), "where")
        if late is not None:
            late = late & keep
            self._require(keep, ~late, "late")
        if options.key_fields:
            self._require(keep, keys.present(), "missing_field")
        if weights is not None:
            self._require(keep, weights.present(), "missing_field")
            self._require(keep, self.fold.takes(weights.numbers()), "bad_weight")
        if len(self.seating.windows) + min(cut.reach + self.span, len(feed) * self.span) > self._max_panes:
            self._require(keep, self._has_room(np.broadcast_to(cut.panes, len(feed)), keep), "too_many_panes")
        if keep.any():
            rows: Ints | slice = slice(0, len(feed)) if keep.all() else np.flatnonzero(keep)
            if options.key_fields:
                keys.hashes(options.seed)  # On the whole column, so that other metrics find them there.
            seated = Seated(
                self._seat(feed, rows, cut.pieces(rows)),
                keys.take(rows),
                None if weights is None else weights.numbers()[rows],
                lambda: feed.places[rows],
            )
            self.fold.add(seated)
            if self.tally:
                self.tally.add(seated)
        return late

    def _require(self, keep: Bools, passes: Bools, reason: str) -> None:
        if not passes.all():
            self._left_out.skipped[reason] += int(np.count_nonzero(keep & ~passes))
            keep &= passes

    def _has_room(self, panes: Ints, keep: Bools) -> Bools:
        """Rows whose pane is open or can be opened. The earliest panes are taken first."""
        room = self._max_panes - len(self.seating.windows)
        new = np.array([pane for pane in np.unique(panes[keep]).tolist() if pane not in self.seating.rosters], np.int64)
        windows_opened = np.cumsum(np.minimum(np.diff(new, prepend=NO_TIME), self.span))
        refused = new[windows_opened > room]
        if len(refused):
            first, last = self.turned_away or (END_OF_TIME, NO_TIME)
            self.turned_away = (min(first, int(refused[0])), max(last, int(refused[-1])))
        return ~np.isin(panes, refused)

    def _seat(self, feed: Feed, rows: Ints | slice, pieces: Pieces) -> list[PaneRows]:
        by = list(self.options.by.values())
        feed_rows = feed.numbers[rows]
        groups: Hashes | None = feed.groups(by)[rows] if by else None

        def labels_of(members: Ints, chosen: Ints) -> list[Labels]:
            return feed.labels(by, members[chosen])

        seated = []
        for pane, members in pieces:
            if groups is None:
                slots = np.full(len(feed_rows[members]), OTHER, np.int32)
            else:
                slots = self.seating.seat(pane, groups[members], partial(labels_of, feed_rows[members]))
                self._left_out.overflowed += len(slots) - int(np.count_nonzero(slots))
            seated.append(PaneRows(pane, self.seating.roster(pane), members, slots))
        return seated

    def holding_rows(self) -> set[int]:
        return set(self.seating.windows)

    def view(self, last: int, lineup: Lineup) -> View:
        return View(last, lineup, self.seating.panes_of(last))

    def has_other(self, view: View) -> bool:
        overflowed = any(roster.overflowed for roster in view.rosters.values())
        return overflowed or not view.lineup.names_all(self.seating.seats(view.last_pane).keys())

    def window(self, last: int) -> Window:
        view = self.view(last, Lineup.of(self.seating.seats(last)))
        report, exact = self.fold.report(view, self.options.confidence), None
        if self.tally:
            counts = self.tally.counts(view)
            subjects = report.items if report.items is not None else [(group, None) for group in range(len(counts))]
            exact = [self.options.exact(counts[group], item) for group, item in subjects]
        return self._window(view, self.has_other(view), report, exact)

    def close(self, last: int) -> None:
        self.seating.close(last)
        self.fold.close(last)
        if self.tally:
            self.tally.forget(last - self.span + 1)

    def dump(self) -> State:
        return {"closed": self.closed, "seating": self.seating.dump(), "fold": self.fold.dump()}

    def load(self, state: State) -> None:
        self.closed = state["closed"]
        self.seating.load(state["seating"])
        self.fold.load(state["fold"])
