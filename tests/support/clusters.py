"""One instance that owns both partitions of the topic `t`, with a dict for the compacted state topic.

Unless they are `together`, each has a shard of its own, as they would with two workers.
"""

import json

from operators._core.records import Partition
from operators._engine.json_rows import rows_of
from streamer._cluster.instance import ClusterInstance
from streamer._config.role import Role
from streamer._kafka.events import Fetched, FetchedPartition, PartitionsDiscovered, Position, Seeked
from streamer._runtime.contexts import contexts_of
from streamer._runtime.offset_tracker import DataLoss
from tests.support.engines import T0, config_of
from tests.support.record_batches import batch_of

INPUTS, STATE = [Partition("t", 0), Partition("t", 1)], Partition("state", 0)
CHUNK_BYTES = 1 << 19


def chunk_of(partition, offset, events):
    data = batch_of(offset, [json.dumps(event).encode() for event in events]) if events else b""
    return FetchedPartition(partition, offset, Position(offset + len(events)), offset + len(events), data)


class HandCluster:
    def __init__(self, block, topic=(), *, together=False, **blocks):
        self.now, self.topic = T0 + 10**8, dict(topic)
        kafka = {"brokers": "unused", "start": "earliest"}
        config = config_of({"kafka": kafka, "cluster": {"topic": STATE.topic}, "pipelines": {"p": block}, **blocks})
        self.contexts = contexts_of(config)
        self.instance = ClusterInstance(config, self.contexts, lambda: self.now, DataLoss(), Role.BOTH)
        self.instance.chunk_bytes = CHUNK_BYTES
        self.instance.apply(PartitionsDiscovered(frozenset([*INPUTS, STATE])))
        for key, value in self.topic.items():
            self.instance.state_view.apply_record(key, value)
        self.instance.apply(Seeked(STATE, Position(0)))
        self.instance.apply(Fetched([chunk_of(STATE, 0, [])], self.now))
        for partitions in [INPUTS] if together else [[partition] for partition in INPUTS]:
            self.instance.worker.claim(partitions, {0: 0})
            for messages in self.instance.worker.migrations(CHUNK_BYTES).values():
                self.write(messages)
            self.instance.advance()
        for partition in INPUTS:
            self.instance.apply(Seeked(partition, Position(0)))

    def read(self, *events_of_each):
        for partition, events in zip(INPUTS, events_of_each, strict=True):
            self._take(partition, events)
            self.publish()
        self.now += 1000
        self.instance.advance()

    def take(self, *events_of_each):
        """Without publishing."""
        for partition, events in zip(INPUTS, events_of_each, strict=True):
            self._take(partition, events)

    def _take(self, partition, events):
        if shard := self.instance.worker.shard_of.get(partition):
            offset = shard.tracker.positions[partition].offset
            self.instance.apply(Fetched([chunk_of(partition, offset, events)], self.now))
            self.confirm(partition)

    def confirm(self, partition):
        """A second fetch response, a second later, which confirms that the partition has no more records."""
        self.now += 1000
        offset = self.instance.worker.shard_of[partition].tracker.positions[partition].offset
        self.instance.apply(Fetched([chunk_of(partition, offset, [])], self.now))

    def publish(self):
        if publication := self.instance.worker.publish(CHUNK_BYTES, force=True):
            self.write(publication.messages)

    def store_unsent(self):
        """Lets the merger look at its queue twice, and writes what it wants in the state topic."""
        queue = self.instance.results.sinks["state_topic"].queue
        for _ in range(2):
            self.now += 1000
            self.instance.advance()
            self.write([queue.popleft() for _ in range(len(queue))])

    def write(self, messages):
        for key, value, *_ in messages:
            self.instance.state_view.apply_record(key, value)
            self.topic = {other: kept for other, kept in (self.topic | {key: value}).items() if kept is not None}

    def rows(self):
        shown = self.instance.results.shown.items()
        return [row for spec, one in shown for window in one.recent for row in rows_of(spec, window)]
