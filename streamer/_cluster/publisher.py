"""Follows the worker's assignments: it claims the partitions of each, and commits their publications in order."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn, Protocol

import anyio
from aiokafka.errors import KafkaError

from operators._core.records import Partition
from streamer._cluster.instance import ClusterInstance
from streamer._cluster.membership import Assignment
from streamer._cluster.worker import Publication
from streamer._kafka.connection import BrokerError
from streamer._kafka.producer import Message
from streamer._runtime.session import Wakeup, until

_FLUSH_SECONDS = 3.0


class _Writer(Protocol):
    async def fence(self) -> Mapping[int, int]: ...

    async def commit(self, publication: Publication) -> None: ...

    async def migrate(self, partition: Partition, messages: Sequence[Message]) -> None: ...


class Publisher:
    def __init__(
        self,
        instance: ClusterInstance,
        in_engine: Callable[[Callable[[], Any]], Awaitable[Any]],
        writer_for: Callable[[Assignment], _Writer],
        failed: Callable[[Exception], None],
        retry_seconds: float,
    ) -> None:
        """`instance` is called only through `in_engine`."""
        self._instance = instance
        self._in_engine = in_engine
        self._writer_for = writer_for
        self._failed = failed
        self._retry_seconds = retry_seconds
        self.has_claimed = False
        """Whether the partitions of an assignment are claimed."""
        self._assignment: Assignment | None = None
        self._scope = anyio.CancelScope()
        self._reassigned, self._has_work = Wakeup(), Wakeup()
        self._flushes = self._flushed = 0

    def assign(self, assignment: Assignment | None) -> None:
        self._assignment = assignment
        self._scope.cancel()
        self._reassigned.set()

    def wake(self) -> None:
        """Something is due."""
        self._has_work.set()

    async def flush(self) -> None:
        """Publish what has been read, so that the next owner need not read it again."""
        self._flushes += 1
        self.wake()
        await until(lambda: self._flushed == self._flushes or not self.has_claimed, _FLUSH_SECONDS)

    async def run(self) -> None:
        while True:
            await self._reassigned.wait()
            if self._assignment and self._assignment.partitions:
                with anyio.CancelScope() as self._scope:
                    await self._own_with_retries(self._assignment)
                await self._release()

    async def _own_with_retries(self, assignment: Assignment) -> NoReturn:
        while True:
            try:
                await self._own(assignment)
            except (KafkaError, BrokerError, OSError) as error:
                self._failed(error)
            await self._release()
            # Long enough to learn of a rebalance. Otherwise, after a pause, we would fence the new owner.
            await anyio.sleep(self._retry_seconds)

    async def _own(self, assignment: Assignment) -> NoReturn:
        writer = self._writer_for(assignment)
        await self._in_engine(partial(self._claim, assignment, await writer.fence()))
        while True:
            await self._has_work.wait()
            flushes = self._flushes
            migrations, publication = await self._in_engine(partial(self._publish, is_flush=flushes > self._flushed))
            for partition, messages in migrations.items():
                await writer.migrate(partition, messages)
            if publication:
                await writer.commit(publication)
            self._flushed = flushes

    def _claim(self, assignment: Assignment, ends: Mapping[int, int]) -> None:
        self._instance.worker.claim(assignment.partitions, ends)
        self._instance.advance()
        self.has_claimed = True

    def _publish(self, *, is_flush: bool) -> tuple[Mapping[Partition, Sequence[Message]], Publication | None]:
        worker, chunk_bytes = self._instance.worker, self._instance.chunk_bytes
        return worker.migrations(chunk_bytes), worker.publish(chunk_bytes, force=is_flush)

    async def _release(self) -> None:
        self.has_claimed = False
        await self._in_engine(self._instance.worker.release)
