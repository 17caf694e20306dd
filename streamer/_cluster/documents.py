"""What the state topic holds: a report for each input partition, and the panes that the report lists.

Each is a document, split into chunks so that any size fits. A chunk's key is a JSON array: `["report", topic,
partition, chunk]`, `["pane", topic, partition, fingerprint, pane, chunk]`, or the same with `"stragglers"` for the rows
that arrived for earlier panes while that pane was the first unsealed one (their generation). Its value is the
document's version (u64), its number of chunks (u32) and a part of its packed bytes. A report and the documents that
changed are written in one transaction.

A pane that is stored under a partition may hold rows of others (`pane_writer.py`). Totals are part of the
reports (`totals_view.py`).

Reports go to the topic's first partition, which every instance reads. Panes go to another: the input partition's
`state_partition`.

The first partition also has the key `["group", topic, group]`, with an empty value, for each consumer group whose
workers have written state for an input topic.

With remote write, mergers add two kinds of keys to the first partition, outside of transactions (`unsent_windows.py`).
`["unsent", metric, fingerprint, end, chunk]` is a document with a window that the receiver has not accepted yet, and
the window before it. `["hold"]` has the wall clock (i64) at which a merger last asked the workers to wait.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import orjson

from operators._core.records import Partition
from operators._core.serialization import DamagedError, State, pack, unpack, version_of
from operators._core.time import END_OF_TIME, NO_TIME
from operators._engine.groups.weights import GroupWeights
from operators._engine.migration import from_version_1
from operators._engine.windowing.metric_windows import Shortfall
from streamer._kafka.producer import Message

MAGIC, VERSION = b"SSCL", 2
REPORTS = 0
PANE, STRAGGLERS = KINDS = "pane", "stragglers"
HOLD_KEY = orjson.dumps(["hold"])
_HEADER, _TIME = struct.Struct("<QI"), struct.Struct("<q")


class ReportName(NamedTuple):
    partition: Partition

    def key(self, chunk: int) -> bytes:
        return orjson.dumps(["report", *self.partition, chunk])


class PaneName(NamedTuple):
    partition: Partition
    fingerprint: str
    pane: int
    kind: str = PANE

    def key(self, chunk: int) -> bytes:
        return orjson.dumps([self.kind, *self.partition, self.fingerprint, self.pane, chunk])


class UnsentName(NamedTuple):
    metric: str
    fingerprint: str
    end: int

    def key(self, chunk: int) -> bytes:
        return orjson.dumps(["unsent", *self, chunk])


Name = ReportName | PaneName | UnsentName


class DocumentChunk(NamedTuple):
    version: int
    total: int
    part: memoryview


def parse_key(key: bytes | None) -> tuple[Name, int] | None:
    """None for a key that is not that of a document."""
    try:
        match orjson.loads(key or b""):
            case ["report", str(topic), int(number), int(chunk)]:
                return ReportName(Partition(topic, number)), chunk
            case [str(kind), str(topic), int(number), str(fingerprint), int(pane), int(chunk)] if kind in KINDS:
                return PaneName(Partition(topic, number), fingerprint, pane, kind), chunk
            case ["unsent", str(metric), str(fingerprint), int(end), int(chunk)]:
                return UnsentName(metric, fingerprint, end), chunk
    except orjson.JSONDecodeError:
        pass
    return None


def group_message(topic: str, group: str) -> Message:
    return Message(orjson.dumps(["group", topic, group]), b"", None, REPORTS)


def parse_group_key(key: bytes | None) -> tuple[str, str] | None:
    """The input topic and the group, or None for any other key."""
    with suppress(orjson.JSONDecodeError):
        match orjson.loads(key or b""):
            case ["group", str(topic), str(group)]:
                return topic, group
    return None


def hold_message(time: int | None) -> Message:
    """None ends the hold."""
    return Message(HOLD_KEY, None if time is None else _TIME.pack(time), None, REPORTS)


def parse_hold(value: bytes | None) -> int:
    return int(_TIME.unpack(value)[0]) if value and len(value) == _TIME.size else NO_TIME


def parse_value(value: bytes) -> DocumentChunk:
    if len(value) < _HEADER.size:
        raise DamagedError("a chunk is cut off")
    version, total = _HEADER.unpack_from(value)
    return DocumentChunk(version, total, memoryview(value)[_HEADER.size :])


def chunks_of(name: Name, version: int, state: State, state_partition: int, chunk_bytes: int) -> list[Message]:
    packed = memoryview(pack(MAGIC, VERSION, state))
    starts = range(0, len(packed), chunk_bytes)
    header = _HEADER.pack(version, len(starts))
    return [
        Message(name.key(at), header + packed[start : start + chunk_bytes], None, state_partition)
        for at, start in enumerate(starts)
    ]


def tombstones(name: Name, chunks: Iterable[int], state_partition: int) -> Iterator[Message]:
    return (Message(name.key(chunk), None, None, state_partition) for chunk in chunks)


def is_complete(chunks: Mapping[int, DocumentChunk], version: int) -> bool:
    """In this version or a later one, which has all its rows and more."""
    first = chunks.get(0)
    if first is None or first.version < version:
        return False
    return all(at in chunks and chunks[at].version == first.version for at in range(first.total))


def _joined(chunks: Mapping[int, DocumentChunk]) -> bytes:
    return b"".join(chunks[at].part for at in range(chunks[0].total))


def unpack_document(chunks: Mapping[int, DocumentChunk]) -> State:
    """Its arrays are read-only. A sketch bank copies those that it keeps."""
    return unpack(MAGIC, VERSION, _joined(chunks), copy=False)


def parts_of(name: PaneName, document: State) -> list[tuple[int, State]]:
    """Each pane that the document has rows of, with its state."""
    return [(name.pane, document)] if name.kind == PANE else [(pane, state) for pane, state in document["panes"]]


class PaneEntry(NamedTuple):
    """A pane, as a report lists it."""

    version: int
    chunks: int


@dataclass
class Manifest:
    """What the topic holds of one metric for one partition."""

    closed: int = NO_TIME
    """The last sealed pane. Its documents and those before it never change again."""
    final: int = NO_TIME
    """The last window that takes no more rows."""
    complete_from: int = NO_TIME
    kept_from: int = NO_TIME
    """Documents before this pane have expired."""
    entries: dict[tuple[int, str], PaneEntry] = field(default_factory=dict)
    """By pane and kind."""
    closed_at_discovery: dict[Partition, int] = field(default_factory=dict)
    """For each partition that was added later and has no report yet: `closed` when this one discovered it."""
    shortfalls: Sequence[Shortfall] = ()
    unreadable: Sequence[int] = ()
    first_pane: int = END_OF_TIME
    """For a metric with a history: the earliest pane for which a worker has had rows."""
    heaviest: GroupWeights | None = None
    """The groups with the most rows lately at the worker. Every worker reserves room for them."""

    def dump(self) -> State:
        listed: dict[str, list[tuple[int, int, int]]] = {PANE: [], STRAGGLERS: []}
        for (pane, kind), entry in self.entries.items():
            listed[kind].append((pane, *entry))
        return {
            "closed": self.closed,
            "final": self.final,
            "whole_from": self.complete_from,
            "kept_from": self.kept_from,
            "panes": listed[PANE],
            "stragglers": listed[STRAGGLERS],
            "met": list(self.closed_at_discovery.items()),
            "shortfalls": self.shortfalls,
            "unreadable": self.unreadable,
            **({} if self.first_pane == END_OF_TIME else {"first_pane": self.first_pane}),
            **({} if self.heaviest is None else {"heaviest": list(self.heaviest)}),
        }

    @classmethod
    def load(cls, state: State) -> "Manifest":
        kinds = {PANE: state["panes"], STRAGGLERS: state["stragglers"]}
        return cls(
            state["closed"],
            state["final"],
            state["whole_from"],
            state["kept_from"],
            {(pane, kind): PaneEntry(*one) for kind, listed in kinds.items() for pane, *one in listed},
            {Partition(*partition): closed for partition, closed in state["met"]},
            [Shortfall(*saved) for saved in state["shortfalls"]],
            state["unreadable"],
            state.get("first_pane", END_OF_TIME),
            GroupWeights(*state["heaviest"]) if "heaviest" in state else None,
        )


class NamedGroups(NamedTuple):
    """The groups that a total exports under their own labels. None is ever removed."""

    groups: frozenset[int] = frozenset()
    is_full: bool = False
    version: int = 0


class StoredTotals(NamedTuple):
    since: int
    """When a worker first had this metric for the partition."""
    version: int = 0
    """That of the last report whose worker had this metric."""
    contents: State | None = None
    named: NamedGroups | None = None

    def dump(self) -> State:
        named = self.named and [np.array(sorted(self.named.groups), np.uint64), *self.named[1:]]
        return {"since": self.since, "version": self.version, "contents": self.contents, "named": named}

    @classmethod
    def load(cls, state: State) -> "StoredTotals":
        named = state["named"] and NamedGroups(frozenset(state["named"][0].tolist()), *state["named"][1:])
        return cls(state["since"], state["version"], state["contents"], named)


@dataclass
class PartitionReport:
    version: int
    """0 until it is first written."""
    chunks: int
    state_partition: int
    known: Mapping[str, int]
    """How many partitions of each topic its worker knew of."""
    caught_up: bool
    tracker: State
    """The position and the watermarks."""
    metrics: dict[str, Manifest]
    """By fingerprint."""
    format: int = VERSION
    """The format version in which it was read."""
    totals: dict[str, StoredTotals] = field(default_factory=dict)
    """By fingerprint."""

    def counts(self, fingerprint: str) -> bool:
        """Whether the worker that wrote it had this total."""
        return fingerprint in self.totals and self.totals[fingerprint].version == self.version

    @property
    def has_open_panes(self) -> bool:
        return any(pane > manifest.closed for manifest in self.metrics.values() for pane, _ in manifest.entries)

    def copy(self) -> "PartitionReport":
        metrics = {
            fingerprint: replace(
                manifest, entries=dict(manifest.entries), closed_at_discovery=dict(manifest.closed_at_discovery)
            )
            for fingerprint, manifest in self.metrics.items()
        }
        return replace(self, metrics=metrics, totals=dict(self.totals))

    def dump(self) -> State:
        metrics = {fingerprint: manifest.dump() for fingerprint, manifest in self.metrics.items()}
        return {
            "shelf": self.state_partition,
            "known": self.known,
            "caught_up": self.caught_up,
            "reading": self.tracker,
            "metrics": metrics,
            "totals": {fingerprint: stored.dump() for fingerprint, stored in self.totals.items()},
        }

    @classmethod
    def load(cls, chunks: Mapping[int, DocumentChunk]) -> "PartitionReport":
        packed, header = _joined(chunks), chunks[0]
        state, format = unpack(MAGIC, VERSION, packed), version_of(packed)
        if format == 1:
            state = _from_version_1(state)
        metrics = {fingerprint: Manifest.load(saved) for fingerprint, saved in state["metrics"].items()}
        stored = state["shelf"], state["known"], state["caught_up"], state["reading"]
        totals = {fingerprint: StoredTotals.load(saved) for fingerprint, saved in state.get("totals", {}).items()}
        return cls(header.version, header.total, *stored, metrics, format, totals)


def report_messages(partition: Partition, report: PartitionReport, chunk_bytes: int) -> list[Message]:
    """Also updates `report.chunks`."""
    name, before = ReportName(partition), report.chunks
    chunks = chunks_of(name, report.version, report.dump(), REPORTS, chunk_bytes)
    report.chunks = len(chunks)
    return [*chunks, *tombstones(name, range(len(chunks), before), REPORTS)]


def _from_version_1(report: State) -> State:
    """Panes are the same in both versions."""
    return report | {
        "reading": report["reading"] | {"pipelines": from_version_1(report["reading"]["pipelines"]), "absent": []},
        "metrics": {name: _manifest_from_version_1(saved) for name, saved in report["metrics"].items()},
    }


def _manifest_from_version_1(saved: State) -> State:
    """Its entries had a range of offsets too."""
    panes = [entry[:3] for entry in saved["panes"].tolist()]
    return saved | {"final": saved["closed"], "panes": panes, "stragglers": [], "shortfalls": [], "unreadable": []}
