"""One instance at full speed on ever-new keys and groups: memory must stay flat, and every scrape must succeed."""

import re
import statistics
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import anyio
import numpy as np
from aiokafka.protocol.produce import ProduceRequest

from benchmarks.faults import judge
from benchmarks.faults.judge import WrongError
from streamer._config.kafka import Kafka
from streamer._kafka.connection import Connection, by_partition
from tests.support import record_batches
from tests.support.broker import Broker
from tests.support.daemon import Daemon
from tests.support.engines import T0

_TOPIC, _PARTITIONS = "soak", 4
_BATCH_RECORDS, _RECORDS_PER_MILLISECOND = 8000, 50
_BACKLOG = 1_500_000
_DIGITS = 13
_FIELDS = ("ts", "site", "user", "page", "bytes")
_MOST_GROWTH = 0.05


class _Batches:
    """Records of one width, so that NumPy can write the digits of a whole batch at once."""

    def __init__(self) -> None:
        value = ("{" + ",".join(f'"{name}":"{"#" * _DIGITS}"' for name in _FIELDS) + "}").encode()
        template = b"".join(record_batches.record(delta, value) for delta in range(_BATCH_RECORDS))
        starts = np.array([found.start() for found in re.finditer(b"#" * _DIGITS, template)])
        self._payload = np.frombuffer(template, np.uint8).copy()
        self._slots = np.lib.stride_tricks.sliding_window_view(self._payload, _DIGITS, writeable=True), starts
        self._groups_of_four = np.array([list(f"{number:04}".encode()) for number in range(10_000)], np.uint8)
        self._chance = np.random.default_rng(1)
        self.count = 0

    def next(self) -> bytes:
        serial, draw = np.arange(self.count, self.count + _BATCH_RECORDS), self._chance.random(_BATCH_RECORDS)
        self.count += _BATCH_RECORDS
        times = T0 + serial // _RECORDS_PER_MILLISECOND
        columns = [
            times,
            serial // 5000 + (draw * 150).astype(int),
            serial,
            serial // 1000 + (1 / (draw + 1e-6)).astype(int),
            serial % 1000,
        ]
        numbers = np.stack(columns, axis=1).reshape(-1, 1)
        digits = self._groups_of_four[numbers // 10 ** np.array([12, 8, 4, 0]) % 10_000].reshape(-1, 16)
        windows, starts = self._slots
        windows[starts] = digits[:, -_DIGITS:]
        return record_batches.raw_batch(0, _BATCH_RECORDS, self._payload.tobytes())


def run(folder: Path, seconds: float) -> Counter[str]:
    with Broker({"log.retention.check.interval.ms": 2000, "log.initial.task.delay.ms": 0}, quick=False) as broker:
        broker.create_topic(
            _TOPIC, _PARTITIONS, retention_bytes=400 << 20, segment_bytes=100 << 20, file_delete_delay_ms=0
        )
        pipelines = judge.pipelines(_TOPIC)
        by_site = {"by": ["site"], "max_groups": 200}
        pipelines["p"]["metrics"] = {
            name: metric | by_site if name in ("count", "hll", "fm_plus", "top", "f3") else metric
            for name, metric in judge.METRICS.items()
        }
        config = {"kafka": {"brokers": broker.address, "start": "earliest"}, "state": {}, "pipelines": pipelines}
        with Daemon(folder, config) as daemon:
            memory, behind = anyio.run(_drive, daemon.until_ready(), Kafka.model_validate(config["kafka"]), seconds)
            records = daemon.value("streamer_records_total")
            if records != daemon.value("streamer_records_total", outcome="processed"):
                raise WrongError("some records were not processed")
    tenth = max(len(memory) // 10, 1)
    warm, last = statistics.median(memory[tenth : 2 * tenth]), statistics.median(memory[-tenth:])
    if last > warm * (1 + _MOST_GROWTH):
        raise WrongError(f"memory grew from {warm / 1e6:.0f} MB to {last / 1e6:.0f} MB")
    return Counter(
        {
            "records": int(records),
            "scrapes": len(memory),
            "scrapes that found a backlog": behind,
            "MB in the second tenth of the run": round(warm / 1e6),
            "MB in the last tenth": round(last / 1e6),
        }
    )


async def _drive(daemon: Daemon, kafka: Kafka, seconds: float) -> tuple[list[float], int]:
    """Keeps a backlog before the daemon, and scrapes it once a second. A scrape that fails raises."""
    batches, memory, behind, deadline = _Batches(), [], 0, time.monotonic() + seconds
    with closing(Connection(kafka.brokers[0], kafka)) as connection:
        while (began := time.monotonic()) < deadline:
            text = daemon.exposition()
            counted = sum(map(float, re.findall(r"^streamer_records_total\S* (\S+)$", text, re.MULTILINE)))
            memory += map(float, re.findall(r"^process_resident_memory_bytes (\S+)$", text, re.MULTILINE))
            behind += counted < batches.count
            while batches.count - counted < _BACKLOG and time.monotonic() < began + 1:
                topics = [(_TOPIC, [(partition, batches.next()) for partition in range(_PARTITIONS)])]
                for partition, answer in by_partition(await connection.ask(ProduceRequest(None, 1, 10_000, topics))):
                    if answer["error_code"]:
                        raise RuntimeError(f"{partition} refused a batch with error {answer['error_code']}")
            await anyio.sleep(max(began + 1 - time.monotonic(), 0))
    return memory, behind
