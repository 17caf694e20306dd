"""Fetches from one broker, and sizes each fetch from the results of the earlier ones."""

import time
from collections.abc import Mapping

from operators._core.records import Partition
from streamer._kafka.connection import Connection
from streamer._kafka.fetch_protocol import FetchCommitted, FetchResponse
from streamer._kafka.fetch_size import MAX_BYTES, FetchSize

_BATCH_LENGTH = slice(8, 12)


class FetchClient:
    def __init__(self, connection: Connection, ceiling: int = MAX_BYTES) -> None:
        self.connection = connection
        self._size = FetchSize(ceiling)

    async def fetch(self, wanted: Mapping[Partition, tuple[int, int, int]]) -> FetchResponse:
        return await self.request(wanted)

    def close(self) -> None:
        self.connection.close()

    async def request(
        self, wanted: Mapping[Partition, tuple[int, int, int]], *, rack: str = "", max_bytes: int = MAX_BYTES
    ) -> FetchResponse:
        request = FetchCommitted(wanted, min(self._size.max_bytes, max_bytes), rack)
        response: FetchResponse = await self.connection.request(request)
        first = next((one.data for one in response.partitions if one.data), b"")
        self._size.update(
            request.response_bytes,
            request.transfer_seconds,
            int.from_bytes(first[_BATCH_LENGTH]),
            is_throttled=response.throttle_time_ms > 0,
            now=time.monotonic(),
        )
        return response
