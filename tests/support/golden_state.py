"""A checkpoint and a state topic as each format version wrote them, halfway through a stream.

`python -m tests.support.golden_state` writes those that are missing, and rewrites none. Nothing here may change once
they are released: a later format gets files of its own.
"""

import struct
from contextlib import closing
from pathlib import Path

from streamer._kafka.events import Fetched, PartitionsDiscovered, Position, Seeked
from streamer._runtime.contexts import contexts_of
from streamer._runtime.offset_tracker import DataLoss
from streamer._standalone.checkpoint_store import CheckpointStore
from streamer._standalone.instance import StandaloneInstance
from tests.support.clusters import INPUTS, HandCluster, chunk_of
from tests.support.engines import T0, config_of

GOLDEN = Path(__file__).parent.parent / "golden"
CHECKPOINT, STATE_TOPIC = GOLDEN / "checkpoint-v1.bin", GOLDEN / "state-topic-v1.bin"
STATE_DIR_2, STATE_TOPIC_2 = GOLDEN / "checkpoint-v2", GOLDEN / "state-topic-v2.bin"
"""Stragglers had corrected a window when these were written."""
NOW = T0 + 10**8
HALF = 1500

_USERS = {"type": "distinct", "field": "user", "error": 0.2}
_TUG = {"type": "moment", "k": 2, "algorithm": "tug_of_war", "error": 0.3}
BLOCK = {
    "topics": ["t"],
    "time": {"field": "ts", "lateness": "1s"},
    "window": {"size": "4s", "slide": "2s"},
    "stages": [
        {"explode": {"field": "pages"}},
        {"extract": {"from": "pages", "pattern": "^/(?P<page>.*)"}},
        {"derive": {"name": "site", "from": "site", "lower": True}},
        {"filter": {"field": "bytes", "lt": 990}},
    ],
    "metrics": {
        "count": {"type": "count", "by": ["site"], "max_groups": 2, "weight": "bytes"},
        "fm_plus": _USERS | {"by": ["site"]},
        "proven": _USERS | {"sizing": "proven", "error": 0.5, "confidence": 0.9},
        "hll": _USERS | {"algorithm": "hll"},
        "min_hash": _USERS | {"algorithm": "min_hash"},
        "fm": {"type": "distinct", "field": ["user", "site"], "algorithm": "fm"},
        "f2": _TUG | {"field": "page"},
        "f2_users": _TUG | {"field": "user", "where": {"field": "site", "in": ["a", "b"]}},
        "join": {"type": "join_size", "of": ["f2", "f2_users"]},
        "top": {"type": "heavy_hitters", "field": "page", "top": 2, "counters": 16},
        "majority": {"type": "majority", "field": "site"},
        "f3": {"type": "moment", "field": "page", "k": 3, "samples": 64},
        "entropy": {"type": "entropy", "field": "page", "samples": 64, "algorithm": "key_sample"},
    },
}
TUMBLING = BLOCK | {
    "window": {"size": "2s"},
    "metrics": BLOCK["metrics"] | {"f3": BLOCK["metrics"]["f3"] | {"by": ["site"], "max_groups": 2}},
}
"""Version 1 kept a tumbling reservoir otherwise than later ones do."""
TUMBLING_CHECKPOINT = GOLDEN / "checkpoint-v1-tumbling.bin"
_BYTES = {"field": "bytes", "by": ["site"], "max_groups": 2}
VALUES = BLOCK | {
    "metrics": {
        **{kind: {"type": kind, **_BYTES} for kind in ("quantile", "sum", "mean", "min", "max")},
        "rows": {"type": "count", "emit": "total"},
        "sent": {"type": "sum", "emit": "total", **_BYTES},
        "size": {"type": "histogram", "buckets": [10, 500], **_BYTES},
    }
}
"""The metrics that version 1 did not have."""
VALUES_CHECKPOINT, VALUES_STATE_TOPIC = GOLDEN / "checkpoint-v2-values.bin", GOLDEN / "state-topic-v2-values.bin"
COMPARISONS = BLOCK | {
    "metrics": {
        "scans": {"type": "top_distinct", "field": "page", "distinct": "user", "top": 2, "samples": 64},
        "new": {"type": "new_keys", "field": "user", "since": "2s", "error": 0.3},
        "users": _USERS,
        "pages": _USERS | {"field": "page"},
        "both": {"type": "overlap", "of": ["users", "pages"]},
        "movers": {"type": "movers", "field": "page", "top": 2, "counters": 16},
        "count": {"type": "count", "by": ["page"], "max_groups": 3},
        "f3": {"type": "moment", "field": "user", "k": 3, "samples": 64, "by": ["page"], "max_groups": 3},
    }
}
"""More that version 1 did not have: these metrics, the rows of refused groups, and the reservoir's count cap."""
COMPARISONS_CHECKPOINT = GOLDEN / "checkpoint-v2-comparisons.bin"
COMPARISONS_STATE_TOPIC = GOLDEN / "state-topic-v2-comparisons.bin"
UNSENT = BLOCK | {"metrics": {name: BLOCK["metrics"][name] for name in ("fm_plus", "top")}}
REMOTE_WRITE = {"remote_write": {"url": "http://unused/"}}
UNSENT_CHECKPOINT, UNSENT_STATE_TOPIC = GOLDEN / "checkpoint-v2-unsent.bin", GOLDEN / "state-topic-v2-unsent.bin"
"""The receiver had accepted no window when these were written."""


def events(partition):
    """Arithmetic, since a random generator's output may change between releases."""
    return [
        {
            "ts": T0 + 4 * row + row * row % 900,
            "site": "AAAABBC"[(row + partition) % 7],
            "user": row * row % 1009 + partition,
            "pages": [f"/{1000 // (1 + row * 37 % 1000)}"],
            "bytes": row * 13 % 1000,
        }
        for row in range(2 * HALF)
    ]


def new_instance(block=BLOCK, **blocks):
    kafka = {"brokers": "unused", "start": "earliest", "output_topic": "out"}
    config = config_of({"kafka": kafka, "state": {}, "pipelines": {"p": block}, **blocks})
    return StandaloneInstance(config, contexts_of(config), lambda: NOW, DataLoss())


def read_half(instance, half):
    instance.apply(PartitionsDiscovered(frozenset(INPUTS)))
    for partition in INPUTS:
        if half == 0:
            instance.apply(Seeked(partition, Position(0)))
        instance.apply(Fetched([chunk_of(partition, half * HALF, events(partition.number)[half * HALF :][:HALF])], NOW))
    return instance


def halves(half):
    return [events(partition.number)[half * HALF :][:HALF] for partition in INPUTS]


def read_more(instance, *events_of_each):
    for partition, more in zip(INPUTS, events_of_each, strict=True):
        offset = instance._tracker.positions[partition].offset
        instance.apply(Fetched([chunk_of(partition, offset, more)], NOW))
    return instance


STRAGGLERS = [events(2)[:40], events(3)[:40]]
CLOSERS = [[events(0)[0] | {"ts": T0 + 10**7}] * 2000] * 2
"""After these, every earlier window is final."""


def read_state_topic(path=STATE_TOPIC):
    """The file has each key and each value after its length (u32)."""
    data, parts = path.read_bytes(), []
    while data:
        (length,) = struct.unpack_from("<I", data)
        parts.append(data[4 : 4 + length])
        data = data[4 + length :]
    return dict(zip(parts[::2], parts[1::2], strict=True))


def _write_state_topic(path, topic):
    path.write_bytes(b"".join(struct.pack("<I", len(part)) + part for pair in topic.items() for part in pair))


if __name__ == "__main__":
    if not STATE_DIR_2.exists():
        with closing(CheckpointStore(STATE_DIR_2)) as store:
            store.save(read_more(read_half(new_instance(), 0), *STRAGGLERS).checkpoint(force=True).files)
        (STATE_DIR_2 / "lock").unlink()
    if not STATE_TOPIC_2.exists():
        cluster = HandCluster(BLOCK, together=True)
        cluster.read(*halves(0))
        cluster.read(*STRAGGLERS)
        _write_state_topic(STATE_TOPIC_2, cluster.topic)
    for block, checkpoint, state_topic in (
        (VALUES, VALUES_CHECKPOINT, VALUES_STATE_TOPIC),
        (COMPARISONS, COMPARISONS_CHECKPOINT, COMPARISONS_STATE_TOPIC),
    ):
        if not checkpoint.exists():
            instance = read_half(new_instance(block), 0)
            instance.saved(instance.checkpoint(force=True))
            checkpoint.write_bytes(b"".join(instance.packed()))
        if not state_topic.exists():
            cluster = HandCluster(block)
            cluster.read(*halves(0))
            _write_state_topic(state_topic, cluster.topic)
    if not UNSENT_CHECKPOINT.exists():
        UNSENT_CHECKPOINT.write_bytes(b"".join(read_half(new_instance(UNSENT, **REMOTE_WRITE), 0).packed()))
    if not UNSENT_STATE_TOPIC.exists():
        cluster = HandCluster(UNSENT, **REMOTE_WRITE)
        cluster.read(*halves(0))
        cluster.store_unsent()
        _write_state_topic(UNSENT_STATE_TOPIC, cluster.topic)
