"""A request fails for a lack of progress, not for its length, and fetches are sized to the link."""

from contextlib import closing

import pytest

from operators._core.records import Partition
from streamer._config.kafka import Kafka
from streamer._kafka import connection
from streamer._kafka.fetch_protocol import FetchCommitted, PartitionRequest
from streamer._kafka.fetch_size import MAX_BYTES, FetchSize, fetch_ceiling
from tests.support.broker import HOST
from tests.support.slow_link import played_broker, slow_link

DATA = bytes(range(256)) * 1000


async def fetch_through(monkeypatch, **link):
    monkeypatch.setattr(connection, "TIMEOUT_SECONDS", 1)
    async with played_broker(DATA) as broker, slow_link(broker, **link) as port:
        kafka = Kafka.model_validate({"brokers": f"{HOST}:{port}"})
        request = FetchCommitted({Partition("t", 0): PartitionRequest(0, len(DATA))}, len(DATA))
        with closing(connection.Connection(kafka.brokers[0], kafka)) as opened:
            return request, await opened.request(request)


async def test_an_answer_that_takes_longer_than_the_timeout_arrives(monkeypatch):
    request, answer = await fetch_through(monkeypatch, bytes_per_second=len(DATA) / 2.5)
    assert answer.partitions[0].data == DATA
    assert request.transfer_seconds > connection.TIMEOUT_SECONDS
    assert request.response_bytes > len(DATA)


async def test_an_answer_that_stops_halfway_times_out(monkeypatch):
    with pytest.raises(connection.BrokerTimeoutError):
        await fetch_through(monkeypatch, bytes_per_second=10**7, stalls_after=len(DATA) // 2)


def fetches(size, bytes_per_second, batch_bytes, count=20):
    """Of an endless backlog: the seconds that each took, and the share of its bytes that were in whole batches."""
    for _ in range(count):
        sent = max(size.max_bytes, batch_bytes)
        size.update(sent, sent / bytes_per_second, batch_bytes, is_throttled=False, now=0)
        yield sent / bytes_per_second, 1 - sent % batch_bytes / sent


@pytest.mark.parametrize("batch_bytes", [1000, 100_000, 700_000])
@pytest.mark.parametrize("bytes_per_second", [125_000, 1_250_000, 12_500_000])
def test_fetches_take_about_a_second_and_waste_little_of_the_link(bytes_per_second, batch_bytes):
    for seconds, useful in list(fetches(FetchSize(), bytes_per_second, batch_bytes))[3:]:
        assert 1 / 8 <= seconds <= max(1, batch_bytes / bytes_per_second)
        assert useful >= 7 / 8


@pytest.mark.parametrize("batch_bytes", [1000, 1_000_000, 5_000_000])
def test_a_link_that_becomes_fast_soon_gets_the_largest_fetches(batch_bytes):
    size = FetchSize()
    list(fetches(size, 50_000, batch_bytes))
    assert size.max_bytes <= 50_000
    list(fetches(size, 10**9, batch_bytes, count=6))
    assert size.max_bytes == MAX_BYTES


@pytest.mark.parametrize(("budget", "mebibytes"), [(None, 16), (1 << 30, 16), (64 << 20, 4), (1, 1)])
def test_a_small_memory_limit_keeps_fetches_small(budget, mebibytes):
    size = FetchSize(fetch_ceiling(budget))
    list(fetches(size, 10**9, 1_000_000))
    assert size.max_bytes == mebibytes << 20
