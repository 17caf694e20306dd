"""The sink for `remote_write`: each window's samples at its end, and stale markers for the series that have left.

One request is in flight at a time, so each series' samples arrive in order. Delivery is at least once. A receiver that
has later samples refuses a duplicate, and with it the whole request. So a refused request is sent again in halves.
"""

import logging
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

import anyio
import anyio.to_thread

from operators._engine.metric_spec import MetricSpec
from operators._engine.windowing.result import WindowResult
from streamer._config.config import Config
from streamer._sinks.output_queue import Outgoing, SendWhen
from streamer._sinks.remote_write.client import Answer, Client
from streamer._sinks.remote_write.encoding import Samples, samples_of, time_series, with_stale_markers
from streamer._sinks.remote_write.series_queue import SeriesQueue, ends_series
from streamer._sinks.sink import OnRefusal, WindowSink, Write

log = logging.getLogger(__name__)

_REQUEST_SAMPLES = 2000
"""Prometheus's own default."""
_OVERFILL = 10
"""Reading pauses only between fetches, and one from a sparse topic can close days of sliding windows at once."""
PATIENCE_SECONDS = 30
"""How long a backlog waits for a receiver that accepts nothing."""
_LONGEST_RETRY_AFTER, _DUPLICATE_LOG_SECONDS = 20, 600


@dataclass
class Part:
    """Some samples of one window."""

    series: list[bytes]
    may_be_duplicate: bool


class RemoteWriteSink(WindowSink[Part]):
    destination = "remote_write"
    title = "the remote write receiver"
    queue_type = SeriesQueue
    output: SeriesQueue

    def __init__(self, config: Config) -> None:
        assert config.remote_write is not None
        self._options = config.remote_write
        self.send_when = SendWhen.FINAL if self._options.send == "final" else SendWhen.SHOWN
        super().__init__(config)
        self.output.limit = self._limit
        self._encoded: dict[MetricSpec, tuple[WindowResult, Samples]] = {}
        """The latest of each metric, which the next one replaces."""
        self._unanswered_since = math.inf
        self._duplicate_logged_at = -math.inf

    @staticmethod
    def is_configured(config: Config) -> bool:
        return config.remote_write is not None

    @property
    def target(self) -> str:
        url = urlsplit(self._options.url)
        return f"the receiver at {url.netloc}{url.path}"

    def holds_backlog(self, above: float) -> bool:
        return self._is_alive and self.output.size > above * self.queue.capacity

    @property
    def _is_alive(self) -> bool:
        return time.monotonic() - self._unanswered_since < PATIENCE_SECONDS

    def _limit(self) -> int:
        return self.queue.capacity * (_OVERFILL if self._is_alive else 1)

    def explain(self, error: Exception) -> str:
        return getattr(error, "strerror", None) or str(error) or super().explain(error)

    def encode(self, entry: Outgoing) -> Iterator[Part]:
        spec, window, _, replaces = entry
        previous = {} if replaces is None else self._samples(spec, replaces)
        samples = {} if ends_series(window) else self._samples(spec, window)
        series = list(time_series(with_stale_markers(samples, previous), window.end))
        # Every merger of a cluster sends the same samples.
        may_be_duplicate = self.config.cluster is not None or window in self.output.restored
        self.output.restored.discard(window)
        for start in range(0, len(series), _REQUEST_SAMPLES):
            yield Part(series[start : start + _REQUEST_SAMPLES], may_be_duplicate)

    def _samples(self, spec: MetricSpec, window: WindowResult) -> Samples:
        if spec not in self._encoded or self._encoded[spec][0] is not window:
            self._encoded[spec] = window, samples_of(spec, window, self._options.labels)
        return self._encoded[spec][1]

    @asynccontextmanager
    async def connect(self, on_refusal: OnRefusal) -> AsyncIterator[Write[Part]]:
        yield partial(self._write, await anyio.to_thread.run_sync(Client, self._options), on_refusal)

    async def _write(self, client: Client, on_refusal: OnRefusal, parts: list[Part]) -> None:
        while parts:
            count, samples = 1, len(parts[0].series)
            while count < len(parts) and (samples := samples + len(parts[count].series)) <= _REQUEST_SAMPLES:
                count += 1
            await self._write_first(client, on_refusal, parts, count)

    async def _write_first(self, client: Client, on_refusal: OnRefusal, parts: list[Part], count: int) -> None:
        """Send that many parts, and remove them from the list."""
        series = [one for part in parts[:count] for one in part.series]
        answer = await self._post(client, parts[:count], request := b"".join(series))
        if answer.may_accept_a_part and count > 1:
            for half in (count // 2, count - count // 2):
                await self._write_first(client, on_refusal, parts, half)
            return
        if answer.has_same_or_later and parts[0].may_be_duplicate:
            self._log_duplicate()
        elif not answer.is_accepted:
            repeated = ". They may have been sent before" if parts[0].may_be_duplicate and count == 1 else ""
            on_refusal(len(request), f"{answer}{repeated}", count=len(series))
        del parts[:count]

    async def _post(self, client: Client, parts: list[Part], request: bytes) -> Answer:
        self._unanswered_since = min(self._unanswered_since, time.monotonic())
        try:
            answer = await anyio.to_thread.run_sync(client.post, request, abandon_on_cancel=True)
            if answer.is_retriable:
                await anyio.sleep(min(answer.retry_after, _LONGEST_RETRY_AFTER))
                raise ConnectionError(str(answer))
        except OSError:
            for part in parts:
                part.may_be_duplicate = True
            raise
        self._unanswered_since = math.inf
        return answer

    def _log_duplicate(self) -> None:
        if time.monotonic() - self._duplicate_logged_at >= _DUPLICATE_LOG_SECONDS:
            self._duplicate_logged_at = time.monotonic()
            log.info("%s has later samples, from before a retry or a restart, or from another merger", self.target)
