"""The sink for what a merger writes to the cluster's state topic. Workers write in transactions instead."""

from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager

from operators._core.limits import MEBIBYTE
from streamer._config.config import Config
from streamer._kafka.producer import Message
from streamer._kafka.topic_writer import RETRIABLE_ERRORS, TopicWriter
from streamer._sinks.bounded_queue import BoundedQueue
from streamer._sinks.sink import OnRefusal, Sink, Write

_CAPACITY_BYTES = 256 * MEBIBYTE
"""Room for the largest window that remote write can queue."""


class StateTopicSink(Sink[Message, Message]):
    destination = "state_topic"
    title = "the state topic"
    retriable_errors = RETRIABLE_ERRORS

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.queue = BoundedQueue(_CAPACITY_BYTES)
        self._topic = config.required_cluster.topic

    @staticmethod
    def is_configured(config: Config) -> bool:
        return config.cluster is not None and config.remote_write is not None

    @property
    def target(self) -> str:
        return f"the state topic {self._topic}"

    def add(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.queue.put(message, len(message.key or b"") + len(message.value or b""))

    def encode(self, entry: Message) -> Iterable[Message]:
        return (entry,)

    def connect(self, on_refusal: OnRefusal) -> AbstractAsyncContextManager[Write[Message]]:
        return TopicWriter(self.config.required_kafka, self._topic, on_refusal).connect()
