"""What the state topic holds: a report for each input partition, and the panes that the report lists.

Each is a document, cut into chunks so that any size fits. A chunk's key is a JSON array: `["report", topic, partition,
chunk]` or `["pane", topic, partition, fingerprint, pane, chunk]`. Its value is the document's version (u64), its number
of chunks (u32) and a part of its packed bytes. A worker writes a report and the panes that changed in one transaction.

Reports go to the topic's first partition, which every instance reads. Panes go to another, the partition's shelf.
"""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import orjson

from operators._packing import DamagedError, State, pack, unpack
from operators._time import NO_TIME
from streamer._kafka.producer import Message
from streamer._records import Partition

MAGIC, VERSION = b"SSCL", 1
REPORTS = 0
_HEAD = struct.Struct("<QI")


class ReportName(NamedTuple):
    partition: Partition

    def key(self, chunk: int) -> bytes:
        return orjson.dumps(["report", *self.partition, chunk])


class PaneName(NamedTuple):
    partition: Partition
    fingerprint: str
    pane: int

    def key(self, chunk: int) -> bytes:
        return orjson.dumps(["pane", *self.partition, self.fingerprint, self.pane, chunk])


Name = ReportName | PaneName


class Chunk(NamedTuple):
    version: int
    total: int
    part: memoryview


def parse_key(key: bytes | None) -> tuple[Name, int] | None:
    """None for a key that this release does not write."""
    try:
        match orjson.loads(key or b""):
            case ["report", str(topic), int(number), int(chunk)]:
                return ReportName(Partition(topic, number)), chunk
            case ["pane", str(topic), int(number), str(fingerprint), int(pane), int(chunk)]:
                return PaneName(Partition(topic, number), fingerprint, pane), chunk
    except orjson.JSONDecodeError:
        pass
    return None


def parse_value(value: bytes) -> Chunk:
    if len(value) < _HEAD.size:
        raise DamagedError("a chunk is cut off")
    version, total = _HEAD.unpack_from(value)
    return Chunk(version, total, memoryview(value)[_HEAD.size :])


def chunks_of(name: Name, version: int, state: State, shelf: int, chunk_bytes: int) -> list[Message]:
    packed = memoryview(pack(MAGIC, VERSION, state))
    starts = range(0, len(packed), chunk_bytes)
    head = _HEAD.pack(version, len(starts))
    return [
        Message(name.key(at), head + packed[start : start + chunk_bytes], None, shelf)
        for at, start in enumerate(starts)
    ]


def tombstones(name: Name, chunks: range, shelf: int) -> Iterator[Message]:
    return (Message(name.key(chunk), None, None, shelf) for chunk in chunks)


def is_whole(chunks: Mapping[int, Chunk], version: int) -> bool:
    first = chunks.get(0)
    return first is not None and all(at in chunks and chunks[at].version == version for at in range(first.total))


def opened(chunks: Mapping[int, Chunk]) -> State:
    """Its arrays are read-only. A bank copies those that it keeps."""
    return unpack(MAGIC, VERSION, b"".join(chunks[at].part for at in range(chunks[0].total)), copy=False)


class Listing(NamedTuple):
    """A pane, as a report lists it."""

    version: int
    chunks: int
    first_offset: int
    next_offset: int
    """It holds its rows of the offsets from `first_offset` up to this one, and no others."""


@dataclass
class Holdings:
    """What the topic holds of one metric for one partition."""

    closed: int = NO_TIME
    """The last sealed pane. It and those before it never change again."""
    whole_from: int = NO_TIME
    kept_from: int = NO_TIME
    """Panes before this one have expired."""
    panes: dict[int, Listing] = field(default_factory=dict)
    met: dict[Partition, int] = field(default_factory=dict)
    """For each partition that was added later and has no report yet: `closed` when this one heard of it."""

    def dump(self) -> State:
        panes = np.array([[pane, *listing] for pane, listing in self.panes.items()], np.int64)
        return vars(self) | {"panes": panes, "met": list(self.met.items())}

    @classmethod
    def load(cls, state: State) -> "Holdings":
        panes = {pane: Listing(*listing) for pane, *listing in state["panes"].tolist()}
        met = {Partition(*partition): closed for partition, closed in state["met"]}
        return cls(state["closed"], state["whole_from"], state["kept_from"], panes, met)


@dataclass
class Report:
    version: int
    chunks: int
    shelf: int
    known: Mapping[str, int]
    """How many partitions of each topic its worker knew of."""
    caught_up: bool
    reading: State
    """The position and the watermarks."""
    metrics: Mapping[str, Holdings]
    """By fingerprint."""

    def knows(self, partition: Partition) -> bool:
        return partition.number < self.known.get(partition.topic, 0)

    def dump(self) -> State:
        metrics = {fingerprint: holdings.dump() for fingerprint, holdings in self.metrics.items()}
        return {
            "shelf": self.shelf,
            "known": self.known,
            "caught_up": self.caught_up,
            "reading": self.reading,
            "metrics": metrics,
        }

    @classmethod
    def load(cls, state: State, head: Chunk) -> "Report":
        metrics = {fingerprint: Holdings.load(saved) for fingerprint, saved in state["metrics"].items()}
        return cls(
            head.version, head.total, state["shelf"], state["known"], state["caught_up"], state["reading"], metrics
        )
