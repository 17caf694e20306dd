"""Keeps a merger's queue for remote write in the state topic, as a standalone instance keeps it in its checkpoint.

A window that is sent at once is never stored: after a crash it is merged again, for its panes outlast it by six
session timeouts. Once one has waited for a second, the whole queue is stored, in its order. Every merger sends the same
windows, so any that has sent one deletes it, and one that starts queues what is stored before its own.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence

from operators._core.limits import MEBIBYTE
from operators._core.serialization import DamagedError, NewerVersionError
from operators._core.time import NO_TIME, SECOND
from operators._engine.metric_spec import MetricSpec
from operators._engine.windowing.result import WindowResult
from streamer._cluster import documents
from streamer._cluster.documents import REPORTS, DocumentChunk, UnsentName
from streamer._cluster.state_view import StateTopicView
from streamer._kafka.producer import Message
from streamer._runtime.offset_tracker import Clock
from streamer._runtime.timer import IntervalTimer
from streamer._sinks.output_queue import Outgoing
from streamer._sinks.remote_write.sink import RemoteWriteSink
from streamer._sinks.sink import HOLD_BACKLOG_ABOVE
from streamer._sinks.state_topic import StateTopicSink

log = logging.getLogger(__name__)

_BYTES_AT_ONCE = 16 * MEBIBYTE
_VERSION = 0
"""All mergers write the same bytes, so their chunks may be mixed."""


class UnsentWindows:
    def __init__(
        self,
        specs: Sequence[MetricSpec],
        remote_write: RemoteWriteSink,
        state_topic: StateTopicSink,
        state_view: StateTopicView,
        clock: Clock,
    ) -> None:
        self._specs = {(spec.name, spec.fingerprint): spec for spec in specs}
        self._remote_write, self._queue = remote_write, remote_write.output
        self._state_topic, self._state_view, self._clock = state_topic, state_view, clock
        self._timer = IntervalTimer(SECOND, 0, max_cooldown=2 * SECOND)
        self._is_restored = self._holds_workers = False
        self._waiting: set[UnsentName] = set()
        """Those that were queued at the last look."""
        self._written: set[UnsentName] = set()
        """Those of them that this merger has written or restored. If one is gone, another merger has sent it."""
        state_view.keeps_unsent = True

    def advance(self, chunk_bytes: int) -> None:
        """Call it once the topic's first partition has been read, and before any window is merged."""
        if not self._is_restored:
            self._restore()
        if not self._timer.is_due(started := self._clock()):
            return
        holds_workers = self._remote_write.holds_backlog(HOLD_BACKLOG_ABOVE)
        if holds_workers or self._holds_workers:
            self._state_topic.add([documents.hold_message(started if holds_workers else None)])
        self._holds_workers = holds_workers
        queued = {_name_of(outgoing): outgoing for outgoing in self._queue.ready}
        if self._state_topic.queue.size < _BYTES_AT_ONCE:
            self._state_topic.add(self._deletions(queued))
        if not self._waiting.isdisjoint(queued):
            self._store(queued, chunk_bytes)
        self._waiting = {*queued}
        self._written &= self._waiting
        self._timer.done(started, self._clock())

    def _store(self, queued: Mapping[UnsentName, Outgoing], chunk_bytes: int) -> None:
        for name, (_, window, _, replaces) in queued.items():
            if self._state_topic.queue.size >= _BYTES_AT_ONCE:
                break
            if name not in self._written:
                self._written.add(name)
                state = {"window": window.dump(), "replaces": None if replaces is None else replaces.dump()}
                self._state_topic.add(documents.chunks_of(name, _VERSION, state, REPORTS, chunk_bytes))

    def _deletions(self, queued: Mapping[UnsentName, Outgoing]) -> Iterator[Message]:
        """Of those that have left this merger's queue. The others may be of a merger that is further ahead."""
        through = {(spec.name, spec.fingerprint): end for spec, end in self._queue.queued_through.items()}
        for name in [*self._state_view.unsent]:
            if name.end <= through.get((name.metric, name.fingerprint), NO_TIME) and name not in queued:
                yield from self._tombstones(name)

    def _tombstones(self, name: UnsentName) -> Iterator[Message]:
        return documents.tombstones(name, self._state_view.unsent.pop(name), REPORTS)

    def _restore(self) -> None:
        """As with a checkpoint, the rows of a metric that was changed or removed are counted as dropped."""
        stored = self._state_view.unsent
        for name in sorted(stored, key=lambda name: name.end):
            spec = self._specs.get((name.metric, name.fingerprint))
            window, replaces = _unpacked(name, stored[name])
            if spec is None:
                self._queue.ready.count_dropped(0 if window is None else window.row_count)
                self._state_topic.add(self._tombstones(name))
            elif window is not None:
                self._queue.restore(Outgoing(spec, window, replaces=replaces))
                self._written.add(name)
        self._state_view.forget_unsent_contents()
        self._is_restored = True


def _name_of(outgoing: Outgoing) -> UnsentName:
    return UnsentName(outgoing.spec.name, outgoing.spec.fingerprint, outgoing.window.end)


def _unpacked(name: UnsentName, chunks: Mapping[int, DocumentChunk]) -> tuple[WindowResult | None, WindowResult | None]:
    """A crash may have left some chunks only. Then the window was being deleted, or its panes are still there."""
    if not documents.is_complete(chunks, _VERSION):
        return None, None
    try:
        state = documents.unpack_document(chunks)
    except (DamagedError, NewerVersionError) as error:
        log.error("an unsent window of %s in the state topic cannot be read, and is skipped: %s", name.metric, error)
        return None, None
    return WindowResult.load(state["window"]), state["replaces"] and WindowResult.load(state["replaces"])
