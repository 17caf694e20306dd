"""The Kafka source: it tracks the cluster's metadata, and keeps a fetcher running for each leader."""

import math
import time
from collections.abc import Awaitable, Callable, Mapping, Set

import anyio
from anyio.abc import TaskGroup

from operators._core.records import Partition
from streamer._config.kafka import Address, Kafka
from streamer._errors import RunError
from streamer._kafka.connection import Backoff, BrokerError
from streamer._kafka.events import Event, FetchFailed, PartitionsDiscovered, Position
from streamer._kafka.fetch_client import FetchClient
from streamer._kafka.fetch_size import MAX_BYTES
from streamer._kafka.fetcher import Fetcher, FetchState
from streamer._kafka.metadata.client import FORBIDDEN_TOPIC, UNKNOWN_TOPIC, ClusterMetadata, Leadership, MetadataClient
from streamer._kafka.metadata.poller import MetadataPoller
from streamer._kafka.nearest_replica import NearestReplicaClient
from streamer._problems import Problems

STARTING = "starting, and connecting to Kafka"
_REFRESH_SECONDS = 2.0
_REMOVAL_DELAY_SECONDS = 15.0
_FORBIDDEN_REMOVAL_DELAY_SECONDS = 300.0


class KafkaSource:
    """Reads the partitions that are assigned with `follow`. `send` may block, which provides backpressure."""

    def __init__(
        self,
        kafka: Kafka,
        named: Set[str],
        matches: Callable[[str], bool] | None,
        send: Callable[[Event], Awaitable[None]],
        problems: Problems,
        *,
        retry_forever: bool = False,
        fetch_ceiling: int = MAX_BYTES,
    ) -> None:
        """Without `retry_forever`, it fails if the brokers refuse the first attempt because of a config error."""
        self._retry_forever = retry_forever
        self._rack, self._fetch_ceiling = kafka.rack, fetch_ceiling
        problems.wait("cluster", STARTING)
        self.metadata_client = MetadataClient(kafka)
        self._poller = MetadataPoller(kafka, self.metadata_client, self._request_refresh)
        self._named = named
        self._matches = matches
        self.send = send
        self.problems = problems
        self.fetch_states: dict[Partition, FetchState] = {}
        self.held: Set[Partition] = frozenset()
        """Paused partitions. They are not fetched, but their lag is measured."""
        self.paused_until: Mapping[Partition, int] = {}
        """Timed pauses: partitions that are paused until a wall-clock time. Their lag is not measured."""
        self._present: frozenset[Partition] | None = None
        self._missing_since: dict[Partition, float] = {}
        self._leaders: Mapping[Partition, Leadership] = {}
        self._unknown: dict[str, int] = {}
        self._fetchers: dict[tuple[int, Address], anyio.CancelScope] = {}
        self._refresh_requested, self._refreshed = anyio.Event(), anyio.Event()

    def follow(self, partition: Partition, position: Position | None, start: int, pause_seconds: float = 0) -> None:
        """Assigns the partition and seeks to `position`. Without a position, `start` is the offset reset strategy."""
        not_before = self.fetch_states[partition].retry_at if partition in self.fetch_states else 0
        # A copy, because a fetcher compares positions by identity to detect that a pending response is obsolete.
        self.fetch_states[partition] = FetchState(
            position and Position(*position), start, retry_at=max(not_before, time.monotonic() + pause_seconds)
        )
        self.problems.wait(partition, f"connecting to {partition}")

    def drop(self, partition: Partition) -> None:
        self.fetch_states.pop(partition, None)
        self.problems.clear(partition)

    def led_by(self, node: int) -> dict[Partition, Leadership]:
        partitions = self.metadata_client.metadata.partitions
        return {one: partitions[one] for one in self.fetch_states if one in partitions and partitions[one].node == node}

    def is_metadata_confirmed(self) -> bool:
        return self._poller.selector.is_confirmed

    def _request_refresh(self) -> None:
        self._refresh_requested.set()

    async def refresh_metadata(self) -> None:
        refreshed = self._refreshed
        self._request_refresh()
        await refreshed.wait()

    async def run(self) -> None:
        backoff = Backoff()
        try:
            async with anyio.create_task_group() as tasks:
                while True:
                    refreshed, self._refreshed, self._refresh_requested = self._refreshed, anyio.Event(), anyio.Event()
                    try:
                        await self._refresh(tasks)
                    except BrokerError as error:
                        if error.is_config_error and self._present is None and not self._retry_forever:
                            raise RunError(str(error)) from None
                        self.problems.report("cluster", f"{error}. Trying again until it works")
                        await backoff.wait()
                        self._refresh_requested.set()
                    else:
                        backoff.failures = 0
                        self.problems.clear("cluster", "Kafka answers")
                    refreshed.set()
                    await anyio.sleep(0.05)
                    with anyio.move_on_after(_REFRESH_SECONDS):
                        await self._refresh_requested.wait()
        finally:
            self._poller.close()

    async def _refresh(self, tasks: TaskGroup) -> None:
        expected = {*self._named, *(partition.topic for partition in self._present or ())}
        metadata = await self._poller.refresh(tasks, expected, all_topics=self._matches is not None)
        present = self._still_present(metadata)
        await self._check_topics(metadata, present)
        if present != self._present:
            self._present = present
            await self.send(PartitionsDiscovered(present))
        metadata = self.metadata_client.metadata  # A cross-check may have changed it while we waited.
        leaders = {leadership.node for partition, leadership in metadata.partitions.items() if partition in present}
        wanted = {(node, address) for node, address in metadata.brokers.items() if node in leaders}
        for leader in self._fetchers.keys() - wanted:
            self._fetchers.pop(leader).cancel()
        for leader in wanted - self._fetchers.keys():
            self._fetchers[leader] = anyio.CancelScope()
            tasks.start_soon(_until_cancelled, self._fetchers[leader], self._fetcher(leader[0]))
        await self._check_leaders(metadata)

    def _fetcher(self, node: int) -> Fetcher:
        connect, ceiling = self.metadata_client.connect, self._fetch_ceiling
        if self._rack:
            return Fetcher(self, node, NearestReplicaClient(connect(node), self._rack, connect, ceiling))
        return Fetcher(self, node, FetchClient(connect(node), ceiling))

    async def _check_leaders(self, metadata: ClusterMetadata) -> None:
        """Producers need time to find a new leader, so the time without records does not count as idleness."""
        before, self._leaders = self._leaders, metadata.partitions
        listed = {one: metadata.partitions[one] for one in self.fetch_states if one in metadata.partitions}
        if leaderless := sorted(one for one, leadership in listed.items() if leadership.node not in metadata.brokers):
            self.problems.report("leaders", f"no broker leads {', '.join(map(str, leaderless[:5]))}")
        else:
            self.problems.clear("leaders", "every partition has a leader again")
        unreadable = {*leaderless, *(self.fetch_states.keys() - listed.keys())}
        for partition in unreadable:
            self.fetch_states[partition].validated_for = None
        moved = {one for one, leadership in listed.items() if before.get(one, leadership) != leadership}
        if unanswered := sorted(unreadable | moved):
            await self.send(FetchFailed(unanswered))

    def _reads(self, topic: str) -> bool:
        return topic in self._named or bool(self._matches and self._matches(topic))

    async def _check_topics(self, metadata: ClusterMetadata, present: Set[Partition]) -> None:
        unknown = {topic: metadata.errors.get(topic, UNKNOWN_TOPIC) for topic in self._named - metadata.topics}
        unknown |= {one.topic: FORBIDDEN_TOPIC for one in present if metadata.errors.get(one.topic) == FORBIDDEN_TOPIC}
        for topic, code in unknown.items():
            if code != UNKNOWN_TOPIC and self._present is None:
                # Starting without a topic that has records would produce wrong numbers.
                raise BrokerError(await self._poller.explain(topic, code), is_config_error=code == FORBIDDEN_TOPIC)
            if self._unknown.get(topic) != code:
                why = await self._poller.explain(topic, code)
                self.problems.report(topic, f"{why}{'' if why.endswith(('.', '?')) else '.'} Waiting for it")
        for topic in self._unknown.keys() - unknown.keys():
            self.problems.clear(topic, f"the topic {topic} is there" if topic in metadata.topics else None)
        self._unknown = unknown
        if self._named or unknown or any(map(self._reads, metadata.topics)):
            self.problems.clear("pattern")
        else:
            self.problems.report("pattern", "no topic matches topic_pattern. Waiting for one")

    def _still_present(self, metadata: ClusterMetadata) -> frozenset[Partition]:
        now = time.monotonic()
        listed = {partition for partition in metadata.partitions if self._reads(partition.topic)}
        missing = {*self.fetch_states, *(self._present or ())} - listed
        self._missing_since = {partition: self._missing_since.get(partition, now) for partition in missing}
        return frozenset(listed).union(
            one for one, since in self._missing_since.items() if now - since < self._removal_delay(one.topic, metadata)
        )

    def _removal_delay(self, topic: str, metadata: ClusterMetadata) -> float:
        """How long a partition that is missing from the metadata still keeps the windows open."""
        if topic in self._named and topic in metadata.errors:
            return math.inf
        if metadata.errors.get(topic) == FORBIDDEN_TOPIC:
            # It probably still gets records. But a topic that was deleted with its ACLs returns this error forever.
            return _FORBIDDEN_REMOVAL_DELAY_SECONDS
        return _REMOVAL_DELAY_SECONDS  # A broker that has just started may not know a topic yet.


async def _until_cancelled(scope: anyio.CancelScope, fetcher: Fetcher) -> None:
    with scope:
        await fetcher.run()
