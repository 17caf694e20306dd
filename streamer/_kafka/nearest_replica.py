"""Fetches that take their records from the replica in our rack (KIP-392), and everything else from the leader.

A follower may lag or be disconnected, so its offsets cannot prove that a partition is read to its end. Every fetch
therefore goes to the leader first. It checks the leader epoch and returns the offsets and a preferred read replica.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping

import anyio

from operators._core.records import Partition
from streamer._kafka.connection import BrokerError, BrokerTimeoutError, Connection, error_name
from streamer._kafka.fetch_client import FetchClient
from streamer._kafka.fetch_protocol import FetchResponse, PartitionData
from streamer._kafka.fetch_size import MAX_BYTES

log = logging.getLogger(__name__)

_LAG_SECONDS = 5.0
"""How long a follower may have no record for us while the leader has some."""
_FALLBACK_SECONDS = 300.0

_Wanted = Mapping[Partition, tuple[int, int, int]]


class NearestReplicaClient(FetchClient):
    def __init__(
        self, leader: Connection, rack: str, connect: Callable[[int], Connection], ceiling: int = MAX_BYTES
    ) -> None:
        super().__init__(leader, ceiling)
        self._ceiling = ceiling
        self._rack = rack
        self._connect = connect
        self._followers: dict[int, FetchClient] = {}
        self._lagging_since: dict[Partition, float] = {}
        self._leader_only_until = 0.0

    async def fetch(self, wanted: _Wanted) -> FetchResponse:
        if time.monotonic() >= self._leader_only_until:
            response = await self.request(wanted, rack=self._rack)
            try:
                return await self._with_records(response, wanted) if response.read_replicas else response
            except BrokerError as error:
                log.warning("%s. Reading from the leader for %.0f min", error, _FALLBACK_SECONDS / 60)
                self._leader_only_until = time.monotonic() + _FALLBACK_SECONDS
                self._close_followers()
        return await self.request(wanted)

    def close(self) -> None:
        super().close()
        self._close_followers()

    def _close_followers(self) -> None:
        self._lagging_since = {}
        while self._followers:
            self._followers.popitem()[1].close()

    async def _with_records(self, response: FetchResponse, wanted: _Wanted) -> FetchResponse:
        ends = {one.partition: one.end for one in response.partitions if not one.error_code}
        by_follower: dict[int, dict[Partition, tuple[int, int, int]]] = defaultdict(dict)
        for partition, entry in wanted.items():
            if partition in ends and partition in response.read_replicas:
                if ends[partition] < 0:
                    raise BrokerError(f"the leader of {partition} names a replica, but returns no offsets")
                if ends[partition] > entry[0]:
                    by_follower[response.read_replicas[partition]][partition] = entry
        responses = await self._ask_followers(by_follower)
        from_followers = {one.partition: one for follower in responses for one in follower.partitions}
        self._check_lag(
            {
                partition: one
                for partition, one in from_followers.items()
                if one.end <= wanted[partition][0] or one.error_code
            }
        )
        return FetchResponse(
            response.error_code,
            [_merged(one, from_followers.get(one.partition)) for one in response.partitions],
            max(one.throttle_time_ms for one in (response, *responses)),
            replica_ends={partition: one.end for partition, one in from_followers.items()},
        )

    async def _ask_followers(self, by_follower: Mapping[int, _Wanted]) -> list[FetchResponse]:
        responses: list[FetchResponse] = []
        failures: list[BrokerError] = []

        async def fetch_from(node: int) -> None:
            try:
                response = await self._ask_follower(node, by_follower[node], self._ceiling // len(by_follower))
            except BrokerError as error:
                failures.append(error)
            else:
                responses.append(response)

        async with anyio.create_task_group() as tasks:
            for node in by_follower:
                tasks.start_soon(fetch_from, node)
        if failures:
            raise failures[0]
        return responses

    async def _ask_follower(self, node: int, wanted: _Wanted, max_bytes: int) -> FetchResponse:
        if node not in self._followers:
            self._followers[node] = FetchClient(self._connect(node))
        try:
            response = await self._followers[node].request(wanted, max_bytes=max_bytes)
        except BrokerTimeoutError:
            raise
        except BrokerError:
            # Brokers drop idle connections, and this one is idle for as long as the partitions are.
            response = await self._followers[node].request(wanted, max_bytes=max_bytes)
        if response.error_code:
            raise BrokerError(f"broker {node} refuses to fetch: {error_name(response.error_code)}")
        return response

    def _check_lag(self, lagging: Mapping[Partition, PartitionData]) -> None:
        """A follower learns of new records and of a new leader epoch a moment after the leader."""
        now = time.monotonic()
        self._lagging_since = {partition: self._lagging_since.get(partition, now) for partition in lagging}
        for partition, since in self._lagging_since.items():
            if now - since >= _LAG_SECONDS:
                code = lagging[partition].error_code
                raise BrokerError(
                    f"the nearest replica of {partition} {f'says {error_name(code)}' if code else 'lags'}"
                )


def _merged(leader: PartitionData, follower: PartitionData | None) -> PartitionData:
    if follower is None or follower.error_code:
        return leader
    return leader._replace(aborted=follower.aborted, data=follower.data)
