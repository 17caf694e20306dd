"""Offsets committed to `kafka.group`, for lag monitors only. They are never read back, and no group is joined."""

import logging
from collections.abc import Mapping

from aiokafka.protocol.commit import OffsetCommitRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest

from streamer._config.kafka import Address, Kafka
from streamer._kafka.catalog import Catalog
from streamer._kafka.connection import Backoff, BrokerError, Connection, by_partition, by_topic, error_name
from streamer._records import Partition

log = logging.getLogger(__name__)

_GROUP, _NO_GENERATION, _BROKERS_RETENTION = 0, -1, -1
_TRIES = 4


class Committer:
    def __init__(self, kafka: Kafka) -> None:
        self._kafka = kafka
        self._catalog = Catalog(kafka)
        self._coordinator: Connection | None = None
        self._failing = False

    async def commit(self, offsets: Mapping[Partition, int]) -> None:
        """A failure is logged once, and changes no estimate."""
        backoff = Backoff()
        while offsets:
            try:
                await self._commit(offsets)
            except BrokerError as error:
                self.close()
                if backoff.failures < _TRIES:
                    await backoff.wait()
                    continue
                if not self._failing:
                    log.warning(
                        "cannot commit offsets to the group %s, so lag monitors will be wrong: %s",
                        self._kafka.group,
                        error,
                    )
                self._failing = True
            else:
                self._failing = False
            return

    async def _commit(self, offsets: Mapping[Partition, int]) -> None:
        if self._coordinator is None:
            found = await self._catalog.ask_any(FindCoordinatorRequest(self._kafka.group, _GROUP))
            self._catalog.close()
            if found.error_code:
                raise BrokerError(error_name(found.error_code))
            self._coordinator = Connection(Address(found.host, found.port), self._kafka)
        topics = by_topic({partition: (offset, "") for partition, offset in offsets.items()})
        request = OffsetCommitRequest(self._kafka.group, _NO_GENERATION, "", _BROKERS_RETENTION, topics)
        for _, answer in by_partition(await self._coordinator.ask(request)):
            if answer["error_code"]:
                raise BrokerError(error_name(answer["error_code"]))

    def close(self) -> None:
        self._catalog.close()
        if self._coordinator:
            self._coordinator.close()
            self._coordinator = None
