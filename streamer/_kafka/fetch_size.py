"""How many bytes to ask one broker for, so that a fetch fits the link and the quota. Times are monotonic."""

import math

from operators._core.limits import MEBIBYTE

MAX_BYTES = 16 * MEBIBYTE
_MIN_BYTES, _FIRST_BYTES = 16 * 1024, MEBIBYTE
_TRANSFER_SECONDS = 1.0
_MAX_GROWTH = 4
_QUOTA_WINDOW_SECONDS = 10.0
"""A broker refuses a response that would exceed the quota over about this long, so large fetches leave it unused."""
_FETCHES_PER_WINDOW = 16
_THROTTLE_MEMORY_SECONDS = 60.0
_MIN_BATCHES = 8
_FETCHES_IN_BUDGET = 16


def fetch_ceiling(state_budget: int | None) -> int:
    """While the daemon catches up it holds several responses and their columns, so a small limit needs small ones."""
    return MAX_BYTES if state_budget is None else max(min(state_budget // _FETCHES_IN_BUDGET, MAX_BYTES), _FIRST_BYTES)


class FetchSize:
    def __init__(self, ceiling: int = MAX_BYTES) -> None:
        self._ceiling = ceiling
        self.max_bytes = self._link_bytes = _FIRST_BYTES
        self._recent_bytes = self._responded_at = 0.0
        """What was received in about the last quota window: a sum that decays exponentially."""
        self._throttled_at = -math.inf
        self._batch_bytes = 0

    def update(self, size: int, seconds: float, batch_bytes: int, *, is_throttled: bool, now: float) -> None:
        """A response took `seconds` from its first byte to its last.

        `batch_bytes` is the size of one of its batches.
        """
        fitting = size * _TRANSFER_SECONDS / max(seconds, 1e-6)
        # The time of a small response says little about the link.
        if seconds > _TRANSFER_SECONDS or size >= self.max_bytes // _MAX_GROWTH:
            self._link_bytes = int(min(fitting, _MAX_GROWTH * max(self._link_bytes, size), self._ceiling))
        self._recent_bytes = size + self._recent_bytes * math.exp((self._responded_at - now) / _QUOTA_WINDOW_SECONDS)
        self._responded_at, self._batch_bytes = now, batch_bytes or self._batch_bytes
        if is_throttled:
            self._throttled_at = now
        limit = self._link_bytes
        if now - self._throttled_at < _THROTTLE_MEMORY_SECONDS:
            limit = min(limit, int(self._recent_bytes / _FETCHES_PER_WINDOW))
        if limit < min(_MIN_BATCHES * self._batch_bytes, self._ceiling):
            # A response ends in a partial batch, which is sent again. But its first batch is always complete.
            limit = min(limit, self._batch_bytes // 2)
        self.max_bytes = max(limit, _MIN_BYTES)
