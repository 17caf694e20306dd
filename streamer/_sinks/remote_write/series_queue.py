"""A queue for time series, which take one version of each window, in order, and must be told when a series ends.

An entry `replaces` the window that was queued before it. A window without rows is not sent, as `replay` does not print
it. The first of them gets an entry that only ends the series of the window before, and so does one that is dropped.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from operators._core.serialization import State
from operators._core.time import NO_TIME
from operators._engine.metric_spec import MetricSpec
from operators._engine.windowing.result import WindowResult
from operators.sketches._base.bank import Report
from streamer._sinks.bounded_queue import BoundedQueue
from streamer._sinks.output_queue import Outgoing, OutputQueue, SendWhen
from streamer._sinks.window_samples import end_of_next

_ENTRY_ROWS = 20
"""An entry takes as much memory as this many rows, however few it has."""
_NOTHING = Report(np.zeros(0), np.zeros(0), np.zeros(0))


def ends_series(window: WindowResult) -> bool:
    return window.start == window.end


class SeriesQueue(OutputQueue):
    def __init__(
        self, specs: Sequence[MetricSpec], ready: BoundedQueue[Outgoing], send_when: SendWhen, *, has_checkpoints: bool
    ) -> None:
        super().__init__(specs, ready, send_when, has_checkpoints=has_checkpoints)
        self.limit: Callable[[], int] = lambda: ready.capacity
        """An entry that would take `size` above it is dropped."""
        self._latest: dict[MetricSpec, WindowResult] = {}
        """The last window that was queued, while its series have not ended."""
        self.queued_through: dict[MetricSpec, int] = {}
        """The end of the last entry that was queued."""
        self._restored_through: dict[MetricSpec, int] = {}
        self.restored: set[WindowResult] = set()
        """Unsent windows from a checkpoint. They may have been sent after it was written."""

    def add(
        self,
        spec: MetricSpec,
        window: WindowResult,
        *,
        is_new: bool,
        is_final: bool,
        defer: bool = False,
        has_rows: bool = True,
    ) -> None:
        if has_rows:
            super().add(spec, window, is_new=is_new, is_final=is_final)
        elif is_new and self._send_when is SendWhen.SHOWN:
            self._end_series(spec, window.end)

    def mark_final(self, spec: MetricSpec, final_end: int) -> None:
        super().mark_final(spec, final_end)
        self._end_series(spec, final_end)

    def _end_series(self, spec: MetricSpec, through: int) -> None:
        """No other window that ends by this time has rows."""
        if (latest := self._latest.get(spec)) is not None and (end := end_of_next(spec, latest)) <= through:
            empty = replace(latest, start=end, end=end, groups=(), report=_NOTHING)
            self._append(Outgoing(spec, empty, replaces=latest))

    def _enqueue(self, outgoing: Outgoing) -> None:
        spec, window = outgoing.spec, outgoing.window
        if window.end > self._restored_through.get(spec, NO_TIME):
            self._end_series(spec, window.end - 1)
            self._append(outgoing._replace(replaces=self._latest.get(spec)))

    def restore(self, outgoing: Outgoing) -> None:
        """Queue an entry that a cluster has stored. The merger's own windows up to its end are then skipped."""
        self._append(outgoing)
        self._restored_through[outgoing.spec] = outgoing.window.end

    def _append(self, outgoing: Outgoing) -> None:
        spec, window = outgoing.spec, outgoing.window
        if self.size + self._size(outgoing) > self.limit():
            self.ready.count_dropped(window.row_count * (1 + len(spec.bounds)))
            return
        super()._enqueue(outgoing)
        self.queued_through[spec] = window.end
        if ends_series(window):
            self._latest.pop(spec, None)
        else:
            self._latest[spec] = window

    def _size(self, outgoing: Outgoing) -> int:
        return len(outgoing.window) + _ENTRY_ROWS

    def _release(self, outgoing: Outgoing) -> None:
        self.ready.append(outgoing, self._size(outgoing))

    def dump(self) -> State:
        return super().dump() | {
            "latest": [[spec.name, spec.fingerprint, one.dump()] for spec, one in self._latest.items()]
        }

    def load(self, state: State) -> None:
        super().load(state)
        self.restored = {outgoing.window for outgoing in self.ready}
        for name, fingerprint, saved in state["latest"]:
            if spec := self._specs.get((name, fingerprint)):
                self._latest[spec] = WindowResult.load(saved)
