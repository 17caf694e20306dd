"""Writes a queue of messages to a topic, at least once and in order, through outages."""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import anyio
import anyio.to_thread
from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from streamer._config.kafka import Kafka
from streamer._kafka.connection import TIMEOUT_SECONDS, Backoff
from streamer._kafka.security import client_arguments

log = logging.getLogger(__name__)

_Entry = TypeVar("_Entry")
_AT_ONCE = 1000


class Message(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]] | None = None
    partition: int | None = None


@asynccontextmanager
async def running(client: Any) -> AsyncIterator[Any]:
    """Start one of aiokafka's clients, and stop it within a second even if every broker is down."""
    try:
        await client.start()
        yield client
    finally:
        with anyio.move_on_after(1, shield=True), suppress(KafkaError, asyncio.CancelledError):
            await client.stop()
        with anyio.move_on_after(0.2, shield=True):
            await (getattr(client, "client", None) or client._client).close()


def report_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A client that fails leaves its error on futures that nobody awaits. We have reported it already, once."""
    if not isinstance(context.get("exception"), KafkaError):
        loop.default_exception_handler(context)


def producer(kafka: Kafka, **options: Any) -> Any:
    return AIOKafkaProducer(**client_arguments(kafka), acks="all", request_timeout_ms=TIMEOUT_SECONDS * 1000, **options)


async def send_all(client: Any, topic: str, messages: Iterable[Message]) -> None:
    """Returns when the brokers have every one."""
    sent = []
    try:
        for key, value, headers, partition in messages:
            sent.append(await client.send(topic, value, key, partition, headers=headers))
    finally:
        answers = asyncio.gather(*sent, return_exceptions=True)
    for answer in await answers:
        if isinstance(answer, BaseException):
            raise answer


async def drain(
    kafka: Kafka, topic: str, queue: deque[_Entry], messages_of: Callable[[_Entry], Iterable[Message]]
) -> None:
    """An entry leaves the queue only when the brokers have all its messages."""
    backoff = Backoff()

    def spell(entries: list[_Entry]) -> list[Message]:
        return [message for entry in entries for message in messages_of(entry)]

    while True:
        try:
            async with running(producer(kafka, compression_type="gzip", linger_ms=5)) as client:
                while True:
                    entries = list(islice(queue.copy(), _AT_ONCE))
                    if not entries:
                        await anyio.sleep(0.2)
                        continue
                    messages = await anyio.to_thread.run_sync(spell, entries)
                    with anyio.fail_after(3 * TIMEOUT_SECONDS):
                        await send_all(client, topic, messages)
                    for _ in entries:
                        queue.popleft()
                    backoff.failures = 0
        except (KafkaError, OSError) as error:
            if not backoff.failures:
                log.error("cannot write to the topic %s (%s). Trying again until it works", topic, type(error).__name__)
            await backoff.wait()
