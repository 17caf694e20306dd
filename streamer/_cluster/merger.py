"""The merger's half of an instance, for one pipeline: windows from the sealed panes of every partition.

A sealed pane never changes, and panes are merged in the order of their partitions, so all mergers give one answer.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from operators._time import NO_TIME
from operators._windows.join import Joined
from operators._windows.panes import Gathered
from operators._windows.window import Window
from streamer._cluster.documents import Holdings, PaneName
from streamer._cluster.ledger import Ledger
from streamer._cluster.overview import Overview
from streamer._config.plan import Plan
from streamer._engine.closing import close_windows, unclosed_window, with_joins
from streamer._records import Partition

log = logging.getLogger(__name__)

_Held = Mapping[Partition, Holdings]


class Merger:
    def __init__(self, plans: Sequence[Plan], ledger: Ledger) -> None:
        self._ledger = ledger
        self.gathered = {plan: Gathered(plan.options, plan.window) for plan in plans if plan.reads_records}
        self._metrics = with_joins(plans, self.gathered)
        self._sources = {
            plan: [
                side
                for side, one in self.gathered.items()
                if one is metric or (isinstance(metric, Joined) and one in metric.sides)
            ]
            for plan, metric in self._metrics.items()
        }
        self._intact_from = dict.fromkeys(self.gathered, NO_TIME)
        """Panes from before this time had expired, or were damaged, when they were wanted."""

    def close(self, overview: Overview, latest: int | None) -> list[tuple[Plan, Window]]:
        held = {plan: overview.holdings(plan) for plan in self.gathered}
        through = {plan: metric.closed for plan, metric in self._metrics.items()}
        for plan in self.gathered:
            if held[plan] and len(held[plan]) == len(overview.reports):
                through[plan] = self._covered(plan, held[plan])
        # A join and its sides close together, and so do two joins that share a side.
        joins = [[plan, *sides] for plan, sides in self._sources.items() if not plan.reads_records]
        for join, *sides in joins * len(joins):
            through |= dict.fromkeys([join, *sides], min(through[side] for side in sides))
        for plan, metric in self.gathered.items():
            if through[plan] > metric.closed:
                self._gather(plan, held[plan], through[plan])
        marks = {
            plan: NO_TIME if last == NO_TIME else self._metrics[plan].grid.start(last + 1)
            for plan, last in through.items()
        }
        closed = close_windows(self._metrics, marks, empty_too=True, latest=latest)
        return [
            (plan, self._judged(plan, window, overview)) for plan, window in closed if self._is_intact(plan, window)
        ]

    def _covered(self, plan: Plan, held: _Held) -> int:
        """The last pane up to which every partition is sealed, and all its panes are here."""
        closed, sealed = self.gathered[plan].closed, min(holdings.closed for holdings in held.values())
        if sealed <= closed:
            return closed
        awaited = [
            pane
            for partition, holdings in held.items()
            for pane, listing in holdings.panes.items()
            if closed < pane <= sealed and not self._ledger.holds(PaneName(partition, plan.fingerprint, pane), listing)
        ]
        return min(awaited, default=sealed + 1) - 1

    def _gather(self, plan: Plan, held: _Held, through: int) -> None:
        metric, kept_from = self.gathered[plan], max(holdings.kept_from for holdings in held.values())
        if kept_from > metric.closed + 1:
            if metric.closed != NO_TIME:
                log.warning(
                    "%s: panes expired before this instance merged them, so it leaves out their windows", plan.name
                )
            self._intact_from[plan] = max(self._intact_from[plan], metric.grid.start(kept_from))
        for pane in sorted(
            {pane for holdings in held.values() for pane in holdings.panes if metric.closed < pane <= through}
        ):
            if not self._adopt(plan, held, pane):
                self._intact_from[plan] = max(self._intact_from[plan], metric.grid.start(pane + 1))

    def _adopt(self, plan: Plan, held: _Held, pane: int) -> bool:
        listed = {partition: holdings.panes[pane] for partition, holdings in held.items() if pane in holdings.panes}
        parts = [self._ledger.pane(PaneName(one, plan.fingerprint, pane), listing) for one, listing in listed.items()]
        if parts and all(parts):
            self.gathered[plan].adopt(pane, list(filter(None, parts)))
        return all(parts)

    def _is_intact(self, plan: Plan, window: Window) -> bool:
        return all(window.start >= self._intact_from[source] for source in self._sources[plan])

    def _judged(self, plan: Plan, window: Window, overview: Overview) -> Window:
        starts = [held.whole_from for source in self._sources[plan] for held in overview.holdings(source).values()]
        is_whole = window.start >= max(starts, default=NO_TIME) and overview.watermarks.complete(
            window.start, window.end
        )
        return window if is_whole else replace(window, complete=False)

    def unclosed(self, overview: Overview, now: int) -> Iterator[tuple[Plan, Window]]:
        """A window that is still filling has each partition as of its last publication."""
        for plan, metric in self._metrics.items():
            last = unclosed_window(plan, metric, now, silent=overview.watermarks.silent)
            held = {source: overview.holdings(source) for source in self._sources[plan]}
            if last is None or any(len(holdings) < len(overview.reports) for holdings in held.values()):
                continue
            if last <= metric.closed or all(self._adopt(source, holdings, last) for source, holdings in held.items()):
                window = metric.window(last)
                if self._is_intact(plan, window):
                    yield plan, self._judged(plan, window, overview)
