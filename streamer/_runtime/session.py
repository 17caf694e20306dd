"""The tasks around the engine while one config is active: the part that standalone and cluster modes share."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import anyio
import anyio.to_thread
from anyio.abc import TaskGroup

from operators._core.records import Partition
from operators._core.time import SECOND, wall_clock
from operators._engine.context import PipelineContext
from streamer._config.config import Config
from streamer._kafka.events import Event, Fetched, PartitionsDiscovered
from streamer._kafka.fetch_size import fetch_ceiling
from streamer._kafka.fetcher import FETCH_INTERVAL_SECONDS
from streamer._kafka.source import STARTING, KafkaSource
from streamer._runtime.fetch_schedule import CAUGHT_UP_FETCH_INTERVAL
from streamer._runtime.heap import HeapTrimmer
from streamer._runtime.offset_tracker import FetchCommands
from streamer._runtime.results import ResultStore
from streamer._runtime.snapshot import Snapshot
from streamer._runtime.status import Status
from streamer._sinks.delivery import Delivery
from streamer._sinks.sink import HOLD_BACKLOG_ABOVE

_Result = TypeVar("_Result")

_EVENTS_QUEUED, _EVENTS_AT_ONCE = 1, 64
_TICK_SECONDS = CAUGHT_UP_FETCH_INTERVAL / SECOND + 2 * FETCH_INTERVAL_SECONDS
_FLUSH_SECONDS = 2.0
_BACKPRESSURE_SECONDS = 1.0


class Instance(Protocol):
    """The logic that a session drives. It does no I/O, and its methods are called in the engine's thread."""

    commands: FetchCommands
    results: ResultStore

    @property
    def is_behind(self) -> bool:
        """Whether Kafka has more for it than it has read."""

    def apply(self, event: Event) -> None: ...

    def advance(self) -> None:
        """Called at every tick if no event arrives."""

    def snapshot(self) -> Snapshot: ...


class Session(ABC):
    _hold_above = HOLD_BACKLOG_ABOVE

    def __init__(
        self,
        config: Config,
        contexts: Sequence[PipelineContext],
        status: Status,
        instance: Instance,
        *,
        retry_forever: bool,
        extra_topics: Sequence[str] = (),
    ) -> None:
        """`extra_topics` are topics to watch besides those of the pipelines."""
        self._config, self._kafka = config, config.required_kafka
        self._status = status
        self._engine_lock = anyio.Lock(fast_acquire=True)
        self._logic, self._sinks = instance, instance.results.sinks
        self._heap = HeapTrimmer(config.memory_limit, wall_clock)
        self._advanced_at = -_TICK_SECONDS
        self._paused: Mapping[Partition, str] = {}
        self._send, self._receive = anyio.create_memory_object_stream[Event](_EVENTS_QUEUED)
        named = {topic for pipeline in config.pipelines.values() for topic in pipeline.topics} | {*extra_topics}
        matches = config.reads if any(pipeline.topic_pattern for pipeline in config.pipelines.values()) else None
        self._source = KafkaSource(
            self._kafka,
            named,
            matches,
            self._send.send,
            status.problems,
            retry_forever=retry_forever,
            fetch_ceiling=fetch_ceiling(config.state_budget),
        )
        status.problems.wait("partitions", STARTING)
        for context in contexts:
            context.preprocessor.decoder.fetch_schemas_in_background()
        self._sinks.subscribe_to_rejections(contexts)

    @abstractmethod
    async def _prepare(self) -> None:
        """What must be done before the source starts."""

    @abstractmethod
    def _after_engine_call(self) -> None:
        """On the event loop, after each call into the engine's thread and before the next."""

    @abstractmethod
    def _start(self, reading: TaskGroup, writing: TaskGroup) -> None:
        """Start the subclass's tasks. Those in `writing` keep running during `_finish`."""

    @abstractmethod
    async def _finish(self) -> None:
        """Save what can be saved, within a few seconds. No more records arrive."""

    async def run(self, stop: anyio.Event) -> None:
        """After a failure nothing is saved, because the engine may have stopped in the middle of a batch."""
        with self._send, self._receive:
            async with anyio.create_task_group() as writing:
                self._start_sinks(writing)
                async with anyio.create_task_group() as reading:
                    for task in (self._read, self._consume_events, self._tick):
                        reading.start_soon(task)
                    self._start(reading, writing)
                    await stop.wait()
                    reading.cancel_scope.cancel()
                await self._finish()
                await until(lambda: not any(sink.queue for sink in self._sinks), _FLUSH_SECONDS)
                writing.cancel_scope.cancel()

    async def _read(self) -> None:
        await self._prepare()
        await self._source.run()

    def _start_sinks(self, writing: TaskGroup) -> None:
        self._status.sinks = list(self._sinks)
        for sink in self._sinks:
            writing.start_soon(Delivery(sink, partial(self._status.count_refused, sink.destination)).run)

    async def _in_engine(self, work: Callable[[], _Result]) -> _Result:
        """Work that has begun is finished even if the caller is cancelled."""

        def call() -> _Result:
            result = work()
            for sink in self._sinks:
                self._status.dropped[sink.destination] += sink.queue.take_dropped()
            self._status.snapshot = self._logic.snapshot()
            self._heap.trim_if_needed()
            return result

        async with self._engine_lock:
            self._logic.results.scraped = self._status.scrapers.version_seen_by_all(wall_clock())
            result = await anyio.to_thread.run_sync(call)
            self._apply_commands(self._logic.commands)
            self._after_engine_call()
        return result

    async def _consume_events(self) -> None:
        async for event in self._receive:
            events = _coalesced([event, *self._waiting_events()])
            await self._in_engine(partial(self._apply_all, events))
            if any(isinstance(one, PartitionsDiscovered) for one in events):
                self._status.problems.clear("partitions")  # Each is now awaited under its own name.
            await self._wait_for_sinks()

    async def _wait_for_sinks(self) -> None:
        if full := [sink for sink in self._sinks if sink.has_backpressure]:
            await until(lambda: not any(sink.queue for sink in full), _BACKPRESSURE_SECONDS)
        if self._is_held(self._hold_above):
            above = self._hold_above if self._logic.is_behind else 1
            await until(lambda: not self._is_held(above), math.inf)

    def _is_held(self, above: float) -> bool:
        return any(sink.holds_backlog(above) for sink in self._sinks)

    def _waiting_events(self) -> Iterator[Event]:
        with suppress(anyio.WouldBlock):
            for _ in range(_EVENTS_AT_ONCE):
                yield self._receive.receive_nowait()

    def _apply_all(self, events: Sequence[Event]) -> None:
        for event in events:
            self._logic.apply(event)
        self._advanced_at = time.monotonic()

    async def _tick(self) -> None:
        """Each event advances the engine too."""
        while True:
            if time.monotonic() - self._advanced_at >= _TICK_SECONDS:
                await self._in_engine(self._logic.advance)
            await anyio.sleep(_TICK_SECONDS)

    def _apply_commands(self, commands: FetchCommands) -> None:
        for partition, follow in commands.follow.items():
            if follow is None:
                self._source.drop(partition)
            else:
                self._source.follow(partition, *follow)
        commands.follow.clear()
        self._source.held, self._source.paused_until = commands.held, commands.paused_until
        problems = self._status.problems
        for partition in self._paused.keys() - commands.paused.keys():
            problems.clear(("paused", partition), f"{partition} is read again")
        for partition, why in commands.paused.items():
            problems.report(("paused", partition), f"{why}. Reading is paused")
        self._paused = dict(commands.paused)


def _coalesced(events: Sequence[Event]) -> list[Event]:
    """Join the responses of several brokers, so that the engine processes them in one pass."""
    coalesced = [events[0]]
    for event in events[1:]:
        last = coalesced[-1]
        if (
            isinstance(last, Fetched)
            and isinstance(event, Fetched)
            and _partitions(last).isdisjoint(_partitions(event))
        ):
            coalesced[-1] = Fetched([*last.chunks, *event.chunks], min(last.asked, event.asked))
        else:
            coalesced.append(event)
    return coalesced


def _partitions(fetched: Fetched) -> set[Partition]:
    return {chunk.partition for chunk in fetched.chunks}


async def until(condition: Callable[[], bool], seconds: float) -> None:
    """Poll a condition that another thread makes true, for at most this long."""
    with anyio.move_on_after(seconds):
        while not condition():  # noqa: ASYNC110
            await anyio.sleep(0.02)


class Wakeup:
    """Wakes one task. Any number of calls to `set` while it works cause one more round."""

    def __init__(self) -> None:
        self._event = anyio.Event()

    def set(self) -> None:
        self._event.set()

    async def wait(self) -> None:
        await self._event.wait()
        self._event = anyio.Event()

    async def run_on_wakeup(self, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            await self.wait()
            await work()
