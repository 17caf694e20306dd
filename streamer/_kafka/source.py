"""The Kafka source: it follows the cluster's layout, and keeps a fetcher running for each leader."""

import time
from collections.abc import Awaitable, Callable, Iterable, Set

import anyio
from anyio.abc import TaskGroup

from streamer._config.kafka import Address, Kafka
from streamer._errors import RunError
from streamer._kafka.catalog import FORBIDDEN_TOPIC, UNKNOWN_TOPIC, Catalog, Layout, Leadership
from streamer._kafka.connection import Backoff, BrokerError
from streamer._kafka.events import Event, Position, Present, Unanswered
from streamer._kafka.fetcher import Cursor, Fetcher
from streamer._problems import Problems
from streamer._records import Partition

_LOOK_EVERY_SECONDS = 2.0
_GONE_AFTER_SECONDS = 15.0


class Source:
    """Reads the partitions that it is told to `follow`. `send` may wait, and that is the back-pressure."""

    def __init__(
        self,
        kafka: Kafka,
        named: Set[str],
        matches: Callable[[str], bool] | None,
        send: Callable[[Event], Awaitable[None]],
        problems: Problems,
        *,
        patient: bool = False,
    ) -> None:
        """Unless it is `patient`, it gives up if the brokers refuse our first attempt for a fault of the config."""
        self._patient = patient
        problems.wait("cluster", "starting, and connecting to Kafka")
        self.catalog = Catalog(kafka)
        self._named = named
        self._matches = matches
        self.send = send
        self.problems = problems
        self.cursors: dict[Partition, Cursor] = {}
        self.held: Set[Partition] = frozenset()
        """Partitions that are not to be fetched for now."""
        self._present: frozenset[Partition] | None = None
        self._last_seen: dict[Partition, float] = {}
        self._unknown: dict[str, int] = {}
        self._fetchers: dict[tuple[int, Address], anyio.CancelScope] = {}
        self._look_now, self._looked = anyio.Event(), anyio.Event()

    def follow(self, partition: Partition, position: Position | None, start: int, pause_seconds: float = 0) -> None:
        """Fetch from here on, whatever was fetched before. `start` says where to begin if there is no position."""
        not_before = self.cursors[partition].retry_at if partition in self.cursors else 0
        # A copy, for a fetcher tells by identity that the answer that it waited for is no longer wanted.
        self.cursors[partition] = Cursor(
            position and Position(*position), start, retry_at=max(not_before, time.monotonic() + pause_seconds)
        )
        self.problems.wait(partition, f"connecting to {partition}")

    def drop(self, partition: Partition) -> None:
        self.cursors.pop(partition, None)
        self.problems.clear(partition)

    def led_by(self, node: int) -> dict[Partition, Leadership]:
        partitions = self.catalog.layout.partitions
        return {one: partitions[one] for one in self.cursors if one in partitions and partitions[one].node == node}

    async def look_again(self) -> None:
        looked = self._looked
        self._look_now.set()
        await looked.wait()

    async def run(self) -> None:
        backoff = Backoff()
        try:
            async with anyio.create_task_group() as fetchers:
                while True:
                    looked, self._looked, self._look_now = self._looked, anyio.Event(), anyio.Event()
                    try:
                        await self._look(fetchers)
                    except BrokerError as error:
                        if error.is_ours and self._present is None and not self._patient:
                            raise RunError(str(error)) from None
                        self.problems.report("cluster", f"{error}. Trying again until it works")
                        await backoff.wait()
                        self._look_now.set()
                    else:
                        backoff.failures = 0
                        self.problems.clear("cluster", "Kafka answers")
                    looked.set()
                    await anyio.sleep(0.05)
                    with anyio.move_on_after(_LOOK_EVERY_SECONDS):
                        await self._look_now.wait()
        finally:
            self.catalog.close()

    async def _look(self, fetchers: TaskGroup) -> None:
        layout = await self.catalog.refresh(None if self._matches else self._named)
        await self._check_topics(layout)
        present = self._still_present(one for one in layout.partitions if self._reads(one.topic))
        if present != self._present:
            self._present = present
            await self.send(Present(present))
        leaders = {leadership.node for partition, leadership in layout.partitions.items() if partition in present}
        wanted = {(node, address) for node, address in layout.brokers.items() if node in leaders}
        for leader in self._fetchers.keys() - wanted:
            self._fetchers.pop(leader).cancel()
        for leader in wanted - self._fetchers.keys():
            self._fetchers[leader] = anyio.CancelScope()
            fetchers.start_soon(
                _until_cancelled, self._fetchers[leader], Fetcher(self, leader[0], self.catalog.connect(leader[0]))
            )
        led = {partition for node, _ in wanted for partition in self.led_by(node)}
        if leaderless := sorted(self.cursors.keys() - led):
            if listed := [partition for partition in leaderless if partition in layout.partitions]:
                self.problems.report("leaders", f"no broker leads {', '.join(map(str, listed[:5]))}")
            await self.send(Unanswered(leaderless))
        else:
            self.problems.clear("leaders", "every partition has a leader again")

    def _reads(self, topic: str) -> bool:
        return topic in self._named or bool(self._matches and self._matches(topic))

    async def _check_topics(self, layout: Layout) -> None:
        unknown = {topic: layout.errors.get(topic, UNKNOWN_TOPIC) for topic in self._named - layout.topics}
        for topic, code in unknown.items():
            if code != UNKNOWN_TOPIC and self._present is None:
                # Starting without a topic that has records would give wrong numbers.
                raise BrokerError(await self.catalog.explain(topic, code), is_ours=code == FORBIDDEN_TOPIC)
            if self._unknown.get(topic) != code:
                self.problems.report(topic, f"{await self.catalog.explain(topic, code)} Waiting for it")
        for topic in self._unknown.keys() - unknown.keys():
            self.problems.clear(topic, f"the topic {topic} is there")
        self._unknown = unknown
        if self._named or any(map(self._reads, layout.topics)):
            self.problems.clear("pattern")
        else:
            self.problems.report("pattern", "no topic matches topic_pattern. Waiting for one")

    def _still_present(self, listed: Iterable[Partition]) -> frozenset[Partition]:
        """A broker that has just started may not know a topic yet, so a partition is gone only after a while."""
        now = time.monotonic()
        self._last_seen = dict.fromkeys(self.cursors, now) | self._last_seen | dict.fromkeys(listed, now)
        self._last_seen = {
            partition: seen
            for partition, seen in self._last_seen.items()
            if now - seen < _GONE_AFTER_SECONDS or partition.topic in self._unknown
        }
        return frozenset(self._last_seen)


async def _until_cancelled(scope: anyio.CancelScope, fetcher: Fetcher) -> None:
    with scope:
        await fetcher.run()
