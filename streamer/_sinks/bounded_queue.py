"""The queue of what a sink has not sent yet."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Generic, TypeVar

_Entry = TypeVar("_Entry")


class BoundedQueue(Generic[_Entry]):
    """Bounded by the total size of its entries. The engine's thread fills it, and the event loop drains it."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.size = 0
        """In the same unit as `capacity`, such as rows or bytes."""
        self._entries: deque[tuple[_Entry, int]] = deque()
        self._lock = threading.Lock()
        self._dropped = 0

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[_Entry]:
        return iter(self.peek())

    def put(self, entry: _Entry, size: int, messages: int = 1) -> None:
        """Never blocks. An entry that does not fit is dropped, and its `messages` are counted."""
        if self.size + size <= self.capacity:
            self.append(entry, size)
        else:
            self.count_dropped(messages)

    def append(self, entry: _Entry, size: int) -> None:
        """For a caller that has applied a limit of its own."""
        with self._lock:
            self._entries.append((entry, size))
            self.size += size

    def peek(self, limit: int | None = None, size: float = math.inf) -> list[_Entry]:
        """The oldest entries, until they have reached that size. They stay in the queue."""
        entries = []
        with self._lock:
            for entry, own_size in islice(self._entries, limit):
                entries.append(entry)
                if (size := size - own_size) < 0:
                    break
        return entries

    def popleft(self) -> _Entry:
        with self._lock:
            entry, size = self._entries.popleft()
            self.size -= size
        return entry

    def count_dropped(self, messages: int) -> None:
        self._dropped += messages

    def take_dropped(self) -> int:
        """The number of messages dropped since the last call."""
        dropped, self._dropped = self._dropped, 0
        return dropped
