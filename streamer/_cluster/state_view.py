"""The state topic as far as this instance has read it."""

import logging
from collections.abc import Callable, Set

from operators._core.records import Partition
from operators._core.serialization import DamagedError, NewerVersionError, State
from operators._core.time import NO_TIME
from streamer._cluster import documents
from streamer._cluster.documents import REPORTS, PaneEntry, PaneName, PartitionReport, ReportName, UnsentName
from streamer._errors import RunError
from streamer._kafka.batches.reader import read_batches
from streamer._kafka.events import EARLIEST, FetchedPartition, Seeked
from streamer._runtime.offset_tracker import FetchCommands, FetchFrom

log = logging.getLogger(__name__)

_NO_CONTENTS = documents.DocumentChunk(0, 0, memoryview(b""))


class StateTopicView:
    """Panes are kept as bytes, and only while `wants` says so. Most versions of an open pane are never unpacked."""

    def __init__(self, topic: str, commands: FetchCommands, wants: Callable[[PaneName], bool]) -> None:
        self._topic = topic
        self._commands = commands
        self._wants = wants
        self.reports: dict[Partition, PartitionReport] = {}
        self.too_new: set[Partition] = set()
        """Partitions whose report a later release wrote."""
        self.groups: frozenset[tuple[str, str]] = frozenset()
        """Each input topic with each consumer group that has written state for it."""
        self.hold_requested_at = NO_TIME
        """When a merger last asked the workers to hold their backlog."""
        self.unsent: dict[UnsentName, dict[int, documents.DocumentChunk]] = {}
        self.keeps_unsent = False
        self._keeps_unsent_contents = True
        self._report_chunks: dict[ReportName, dict[int, documents.DocumentChunk]] = {}
        self._panes: dict[PaneName, dict[int, documents.DocumentChunk]] = {}
        self._offsets: dict[int, int | None] = {}
        """For each partition that is followed, the next offset once it is known."""
        self._ever_caught_up: set[int] = set()
        self.lags: dict[Partition, int] = {}
        self.changes = 0

    def follow_only(self, numbers: Set[int]) -> None:
        for number in numbers - self._offsets.keys():
            self._read_from_the_start(number)
        for number in self._offsets.keys() - numbers:
            del self._offsets[number]
            self._ever_caught_up.discard(number)
            self._commands.follow[Partition(self._topic, number)] = None
            self.lags.pop(Partition(self._topic, number), None)

    def _read_from_the_start(self, number: int) -> None:
        self._offsets[number] = None
        self._commands.follow[Partition(self._topic, number)] = FetchFrom(None, EARLIEST)

    @property
    def has_caught_up(self) -> bool:
        return bool(self._offsets) and self._offsets.keys() <= self._ever_caught_up

    @property
    def has_every_report(self) -> bool:
        return REPORTS in self._ever_caught_up

    def has_read(self, number: int, end: int) -> bool:
        offset = self._offsets.get(number)
        return offset is not None and offset >= end

    def apply_seek(self, seeked: Seeked) -> None:
        if seeked.loss in ("recreated", "truncated"):
            raise RunError(
                f"the state topic {self._topic} was {seeked.loss}. Stopping; a restart uses its current contents"
            )
        number = seeked.partition.number
        if number in self._offsets and self._offsets[number] == seeked.previous_offset:
            self._offsets[number] = seeked.position.offset

    def read(self, chunk: FetchedPartition) -> None:
        number = chunk.partition.number
        offset = self._offsets.get(number)
        if offset is None:
            return
        if chunk.offset > offset:
            self._read_from_the_start(number)  # The chunk is from before this partition was dropped and followed again.
            return
        if chunk.after.offset > offset:
            for records in read_batches(chunk.data, offset, chunk.aborted, keys=True, headers=()):
                for unreadable in records.unreadable:
                    log.error("%s offset %d is unreadable: %s", chunk.partition, unreadable.offset, unreadable.reason)
                for row in range(len(records)):
                    self.apply_record(records.keys[row] if records.keys else None, records.values[row])
            self._offsets[number] = chunk.after.offset
        self.lags[chunk.partition] = max(chunk.end - chunk.after.offset, 0)
        if chunk.after.offset >= chunk.end and number not in self._ever_caught_up:
            self._ever_caught_up.add(number)
            self.changes += 1

    def apply_record(self, key: bytes | None, value: bytes | None) -> None:
        parsed = documents.parse_key(key)
        if parsed is None:
            if group := documents.parse_group_key(key):
                self.groups |= {group}
            elif key == documents.HOLD_KEY:
                self.hold_requested_at = documents.parse_hold(value)
            return
        name, at = parsed
        try:
            chunk = None if value is None else documents.parse_value(value)
            if isinstance(name, UnsentName):
                self._apply_unsent_chunk(name, at, chunk)
                return
            if isinstance(name, ReportName):
                self._apply_report_chunk(name, at, chunk)
            elif chunk and self._wants(name):
                self._panes.setdefault(name, {})[at] = chunk
            elif name in self._panes:
                self._panes[name].pop(at, None)
        except DamagedError as error:
            log.error("the state of %s in %s is damaged, and is skipped: %s", name[0], self._topic, error)
        self.changes += 1

    def _apply_unsent_chunk(self, name: UnsentName, at: int, chunk: documents.DocumentChunk | None) -> None:
        if chunk and self.keeps_unsent:
            self.unsent.setdefault(name, {})[at] = chunk if self._keeps_unsent_contents else _NO_CONTENTS
        elif name in self.unsent:
            self.unsent[name].pop(at, None)
            if not self.unsent[name]:
                del self.unsent[name]

    def forget_unsent_contents(self) -> None:
        """From now on, `unsent` only says which chunks the topic has."""
        self._keeps_unsent_contents = False
        self.unsent = {name: dict.fromkeys(chunks, _NO_CONTENTS) for name, chunks in self.unsent.items()}

    def _apply_report_chunk(self, name: ReportName, at: int, chunk: documents.DocumentChunk | None) -> None:
        if chunk is None:
            if at == 0:
                self.reports.pop(name.partition, None)
                self.too_new.discard(name.partition)
            return
        chunks = self._report_chunks.setdefault(name, {})
        chunks[at] = chunk
        if documents.is_complete(chunks, chunk.version):
            del self._report_chunks[name]
            try:
                self.reports[name.partition] = PartitionReport.load(chunks)
                self.too_new.discard(name.partition)
            except NewerVersionError:
                self.too_new.add(name.partition)

    def contains(self, name: PaneName, entry: PaneEntry) -> bool:
        return documents.is_complete(self._panes.get(name, {}), entry.version)

    def pane(self, name: PaneName, entry: PaneEntry) -> State | None:
        """None if neither that version nor a later one is here, or it is damaged."""
        try:
            return documents.unpack_document(self._panes[name]) if self.contains(name, entry) else None
        except (DamagedError, NewerVersionError) as error:
            log.error("a pane of %s in %s cannot be read: %s", name.partition, self._topic, error)
            return None

    def prune(self) -> None:
        self._panes = {name: chunks for name, chunks in self._panes.items() if chunks and self._wants(name)}
