"""The interface of a sink. To add one, subclass `WindowSink` or `RejectionSink` and list the class in `table.py`."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import ClassVar, Generic, Protocol, TypeVar

from operators._engine.rejections import Rejection
from streamer._config.config import Config
from streamer._limits import UNSENT_DEAD_LETTER_BYTES, UNSENT_ROWS
from streamer._sinks.bounded_queue import BoundedQueue
from streamer._sinks.output_queue import Outgoing, OutputQueue, SendWhen

_Entry = TypeVar("_Entry")
_Message = TypeVar("_Message")

HOLD_BACKLOG_ABOVE = 0.05
"""The share of a queue from which a backlog waits."""

Write = Callable[[list[_Message]], Awaitable[None]]
"""Sends the messages in order. If it raises, it must first remove from the list those that were sent or refused."""


class OnRefusal(Protocol):
    def __call__(self, size: int, reason: str, is_shortened: bool = False, count: int = 1) -> None:
        """Report `count` messages of `size` bytes in all that are refused, and whether one goes without content."""


class Sink(ABC, Generic[_Entry, _Message]):
    """It encodes and writes. Retries, logs and counts are the job of `delivery.py`. Its constructor does no I/O."""

    destination: ClassVar[str]
    """Its label in `streamer_unsent_dropped_total`, and its key in a checkpoint."""
    title: ClassVar[str]
    """Its name on the status page, such as "the output topic"."""
    retriable_errors: ClassVar[tuple[type[Exception], ...]] = (OSError,)
    """The errors that mean an outage. Any other stops the daemon."""

    queue: BoundedQueue[_Entry]

    def __init__(self, config: Config) -> None:
        self.config = config
        self.outage: str | None = None
        """Why the last write failed, until one works."""

    @staticmethod
    @abstractmethod
    def is_configured(config: Config) -> bool: ...

    @property
    def target(self) -> str:
        """Its name in the log, such as "the topic results"."""
        return self.title

    @property
    def has_backpressure(self) -> bool:
        """Whether reading should pause briefly to let the queue drain."""
        return False

    def holds_backlog(self, above: float) -> bool:
        """Whether reading should pause, given the share of the queue that may be in use."""
        return False

    def explain(self, error: Exception) -> str:
        """One of `retriable_errors`, for the log."""
        return type(error).__name__

    @abstractmethod
    def encode(self, entry: _Entry) -> Iterable[_Message]:
        """Called in a worker thread."""

    @abstractmethod
    def connect(self, on_refusal: OnRefusal) -> AbstractAsyncContextManager[Write[_Message]]:
        """Called again after each outage. Call `on_refusal` for each message that is refused permanently."""


class WindowSink(Sink[Outgoing, _Message]):
    """Receives windows. A standalone instance saves the unsent ones in its checkpoint."""

    send_when: SendWhen
    queue_type: ClassVar[type[OutputQueue]] = OutputQueue
    capacity_rows: ClassVar[int] = UNSENT_ROWS

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.queue = BoundedQueue(self.capacity_rows)
        has_checkpoints = config.state is not None and not config.cluster
        self.output = self.queue_type(config.window_specs, self.queue, self.send_when, has_checkpoints=has_checkpoints)


class RejectionSink(Sink[Rejection, _Message]):
    """Receives rejected records. The unsent ones are not saved."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.queue = BoundedQueue(UNSENT_DEAD_LETTER_BYTES)

    @abstractmethod
    def add(self, rejection: Rejection) -> None:
        """Put it in the queue, with its size in bytes. Called in the engine's thread."""
