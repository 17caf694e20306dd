"""One pipeline at work: its intake, its watermarks and its metrics."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from operators._packing import State
from operators._time import END_OF_TIME, NO_TIME
from operators._windows.feed import Feed
from operators._windows.join import Joined
from operators._windows.metric import LeftOut, Sketched
from operators._windows.watermarks import Watermarks
from operators._windows.window import Window
from streamer._config.plan import Plan
from streamer._engine.closing import close_windows, unclosed_window, with_joins
from streamer._engine.front import Front
from streamer._engine.intake import Taken
from streamer._limits import OPEN_PANES
from streamer._records import Outcome, Partition, Records

MakeMetric = Callable[[Plan, LeftOut], Sketched]


def whole_metric(plan: Plan, left_out: LeftOut, *, exact: bool = False) -> Sketched:
    return Sketched(plan.options, plan.window, OPEN_PANES, left_out, exact=exact)


class Pipeline:
    def __init__(self, front: Front, make: MakeMetric, *, unordered: bool = False) -> None:
        self.front = front
        self.name, self.options, plans = front.name, front.options, front.plans
        time = self.options.time
        self.watermarks: Watermarks[Partition] = Watermarks(time.lateness, time.idle)
        self._unordered = unordered
        self.sketched = {plan: make(plan, front.left_out[plan.name]) for plan in plans if plan.reads_records}
        self.metrics = with_joins(plans, self.sketched)
        self.whole_from = dict.fromkeys(plans, NO_TIME)
        """A metric that is newer than the pipeline's state lacks the records from before this time."""
        self.worst_lateness = 0
        """The lateness that would have kept every late record."""

    def apply(self, partition: Partition, records: Records, taken: Taken, now: int) -> None:
        watermarks = self.watermarks.observe(partition, taken.timed.records, taken.times, now)
        if self._unordered:
            watermarks[:] = NO_TIME
        if len(taken.passed):
            times, watermarks = taken.times[taken.origins], watermarks[taken.origins]
            feed = Feed(taken.passed.columns, times, watermarks, str(partition), records.offsets[taken.passed.records])
            for metric in self.sketched.values():
                late = metric.add(feed)
                if late is not None and late.any():
                    taken.outcomes[taken.passed.records[late]] = Outcome.LATE
                    behind = int((watermarks[late] - times[late]).max()) + self.options.time.lateness
                    self.worst_lateness = max(self.worst_lateness, behind)
                if metric.turned_away:
                    first, last = metric.turned_away
                    self.watermarks.lack(metric.grid.start(first), metric.grid.start(last + 1))
                    metric.turned_away = None
        counts = np.zeros(len(Outcome), np.int64)
        counts[Outcome.PROCESSED] = len(records)
        if taken.outcomes.any():
            counts = np.bincount(taken.outcomes, minlength=len(Outcome))
        self.front.outcomes += counts
        for unreadable in records.unreadable:
            self.front.outcomes[unreadable.outcome] += unreadable.records
        self.front.rejections.note(partition, records, taken, counts, now)

    def close(self, *, empty_too: bool, latest: int | None = None) -> Iterator[tuple[Plan, Window]]:
        """Close what the watermark has passed, in order of the windows' ends.

        Gives each window that holds a row and, with `empty_too`, each metric's latest even if it holds none.
        """
        watermark = self.watermarks.current
        if self._unordered and watermark != END_OF_TIME:
            return
        marks = dict.fromkeys(self.metrics, watermark)
        for plan, window in close_windows(self.metrics, marks, empty_too=empty_too, latest=latest):
            self.front.intake.watch.conclude()
            yield plan, self._judged(plan, window)

    def unclosed(self, plan: Plan, now: int) -> Window | None:
        """What to show of a metric that has no closed window, or is to show the one still filling."""
        last = unclosed_window(plan, self.metrics[plan], now, silent=self.watermarks.silent)
        return None if last is None else self._judged(plan, self.metrics[plan].window(last))

    def _judged(self, plan: Plan, window: Window) -> Window:
        is_whole = window.start >= self.whole_from[plan] and self.watermarks.complete(window.start, window.end)
        return window if is_whole else replace(window, complete=False)

    def dump(self) -> State:
        metrics = {
            plan.fingerprint: {"whole_from": self.whole_from[plan], **metric.dump()}
            for plan, metric in self.sketched.items()
        }
        return {"watermarks": self.watermarks.dump(), "metrics": metrics}

    def load(self, state: State) -> list[Plan]:
        """Take up the saved state of each metric whose meaning is unchanged. Gives the others."""
        self.watermarks.load(state["watermarks"], self.watermarks.partitions)
        fresh = []
        for plan, metric in self.sketched.items():
            if saved := state["metrics"].get(plan.fingerprint):
                metric.load(copy.deepcopy(saved))
                self.whole_from[plan] = saved["whole_from"]
            else:
                self.whole_from[plan] = self.watermarks.highest + 1
                fresh.append(plan)
        for plan, joined in self.metrics.items():
            if isinstance(joined, Joined):
                sides = [side for side, metric in self.sketched.items() if metric in joined.sides]
                self.whole_from[plan] = max(self.whole_from[side] for side in sides)
                joined.closed = max(side.closed for side in joined.sides)
        return fresh
