"""One instance on ever-new keys and groups: memory must level off, and every scrape must succeed.

`run` does that at full speed. `run_limited` does it with long keys under `memory_limit`, reloads and broker restarts.
"""

import re
import signal
import statistics
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import anyio
import numpy as np
from aiokafka.protocol.produce import ProduceRequest

from benchmarks.faults import judge
from benchmarks.faults.judge import WrongError
from operators._core.arrays import Floats, Ints
from streamer._config.kafka import Kafka
from streamer._kafka.connection import Connection, by_partition
from tests.support import record_batches
from tests.support.broker import Broker, wait_until
from tests.support.daemon import Daemon
from tests.support.engines import T0

_TOPIC, _PARTITIONS = "soak", 4
_BATCH_RECORDS, _RECORDS_PER_MILLISECOND = 8000, 50
_BACKLOG = 1_500_000
_DIGITS = 13
_FIELDS = ("ts", "site", "user", "page", "bytes")
_MOST_GROWTH = 0.05
_RETENTION = {"log.retention.check.interval.ms": 2000, "log.initial.task.delay.ms": 0}

_LIMIT, _KEY_BYTES = 500_000_000, 200
_LONG_BATCH_RECORDS, _LONG_RECORDS_PER_MILLISECOND, _LONG_BACKLOG = 1000, 2, 200_000
_ROUNDS_A_SECOND = 4
_WINDOW, _WEIGHT = 120_000, 7
_RELOAD_SECONDS, _RESTART_SECONDS = 20, 75


def _short_columns(serial: Ints, draw: Floats) -> list[Ints]:
    sites, pages = serial // 5000 + (draw * 150).astype(int), serial // 1000 + (1 / (draw + 1e-6)).astype(int)
    return [T0 + serial // _RECORDS_PER_MILLISECOND, sites, serial, pages, serial % 1000]


def _long_columns(serial: Ints, draw: Floats) -> list[Ints]:
    """Half of the records are of 100 sites that stay, and each of the others is of a new one."""
    sites = np.where(draw < 0.5, (draw * 200).astype(int), 100 + serial)
    return [T0 + serial // _LONG_RECORDS_PER_MILLISECOND, sites, serial, serial, np.full(len(serial), _WEIGHT)]


class _Batches:
    """Records of one width, so that NumPy can write the digits of a whole batch at once."""

    def __init__(self, records: int, columns: Callable[[Ints, Floats], list[Ints]], key_bytes: int = _DIGITS) -> None:
        self._records, self._columns = records, columns
        texts = {name: ("#" * _DIGITS).rjust(key_bytes if name in ("site", "page") else 0, "k") for name in _FIELDS}
        value = ("{" + ",".join(f'"{name}":"{text}"' for name, text in texts.items()) + "}").encode()
        template = b"".join(record_batches.record(delta, value) for delta in range(records))
        starts = np.array([found.start() for found in re.finditer(b"#" * _DIGITS, template)])
        self._payload = np.frombuffer(template, np.uint8).copy()
        self._slots = np.lib.stride_tricks.sliding_window_view(self._payload, _DIGITS, writeable=True), starts
        self._groups_of_four = np.array([list(f"{number:04}".encode()) for number in range(10_000)], np.uint8)
        self._chance = np.random.default_rng(1)
        self.count = 0

    def next(self) -> bytes:
        serial, draw = np.arange(self.count, self.count + self._records), self._chance.random(self._records)
        self.count += self._records
        numbers = np.stack(self._columns(serial, draw), axis=1).reshape(-1, 1)
        digits = self._groups_of_four[numbers // 10 ** np.array([12, 8, 4, 0]) % 10_000].reshape(-1, 16)
        windows, starts = self._slots
        windows[starts] = digits[:, -_DIGITS:]
        return record_batches.raw_batch(0, self._records, self._payload.tobytes())


def run(folder: Path, seconds: float) -> Counter[str]:
    with Broker(_RETENTION, quick=False) as broker:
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
            outcomes = daemon.samples("streamer_records_total")  # In one scrape, as the daemon is still reading.
            records = sum(one.value for one in outcomes)
            if any(one.value for one in outcomes if one.labels["outcome"] != "processed"):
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
    batches, memory, behind, deadline = _Batches(_BATCH_RECORDS, _short_columns), [], 0, time.monotonic() + seconds
    with closing(Connection(kafka.brokers[0], kafka)) as connection:
        while (began := time.monotonic()) < deadline:
            text = daemon.exposition()
            counted = sum(map(float, re.findall(r"^streamer_records_total\S* (\S+)$", text, re.MULTILINE)))
            memory += map(float, re.findall(r"^process_resident_memory_bytes (\S+)$", text, re.MULTILINE))
            behind += counted < batches.count
            while batches.count - counted < _BACKLOG and time.monotonic() < began + 1:
                await _produce(connection, batches)
            await anyio.sleep(max(began + 1 - time.monotonic(), 0))
    return memory, behind


async def _produce(connection: Connection, batches: _Batches) -> None:
    topics = [(_TOPIC, [(partition, batches.next()) for partition in range(_PARTITIONS)])]
    for partition, answer in by_partition(await connection.request(ProduceRequest(None, 1, 10_000, topics))):
        if answer["error_code"]:
            raise RuntimeError(f"{partition} refused a batch with error {answer['error_code']}")


def run_limited(folder: Path, seconds: float) -> Counter[str]:
    by_site = {"by": ["site"]}
    metrics = {
        "count": {"type": "count", **by_site, "max_groups": 100_000},
        "bytes": {"type": "count", "weight": "bytes", **by_site, "max_groups": 20_000},
        "users": {"type": "distinct", "field": "user", "algorithm": "hll", "error": 0.1, **by_site, "max_groups": 500},
        "top": {"type": "heavy_hitters", "field": "page", "top": 3, "counters": 64, **by_site, "max_groups": 50},
    }
    times = {"field": "ts", "lateness": "1s", "grace": "2m", "idle": "never"}
    block = {"topics": [_TOPIC], "time": times, "window": {"size": f"{_WINDOW}ms", "slide": "10s"}, "metrics": metrics}
    with Broker(_RETENTION) as broker:
        broker.create_topic(
            _TOPIC, _PARTITIONS, retention_bytes=200 << 20, segment_bytes=50 << 20, file_delete_delay_ms=0
        )
        kafka = {"brokers": broker.address, "start": "earliest"}
        config = {"kafka": kafka, "state": {}, "memory_limit": f"{_LIMIT // 10**6}MB", "pipelines": {"p": block}}
        with Daemon(folder, config) as daemon:
            soak = _LimitedSoak(daemon.until_ready(), broker, Kafka.model_validate(kafka))
            anyio.run(soak.drive, seconds)
            return soak.verdict()


class _LimitedSoak:
    def __init__(self, daemon: Daemon, broker: Broker, kafka: Kafka) -> None:
        self._daemon, self._broker, self._kafka = daemon, broker, kafka
        self._batches = _Batches(_LONG_BATCH_RECORDS, _long_columns, _KEY_BYTES)
        self._memory: list[float] = []
        self._checked: dict[str, set[int]] = {"p_count": {T0}, "p_bytes": {T0}}
        """The ends of the windows whose totals were right."""
        self._counts: Counter[str] = Counter()

    async def drive(self, seconds: float) -> None:
        start = time.monotonic()
        while (elapsed := (began := time.monotonic()) - start) < seconds:
            if elapsed > (self._counts["broker restarts"] + 1) * _RESTART_SECONDS:
                self._broker.restart()
                wait_until(lambda: len(self._broker.leaders(_TOPIC)) == _PARTITIONS, "the topic's leaders")
                self._counts["broker restarts"] += 1
            if elapsed > (self._counts["reloads"] + 1) * _RELOAD_SECONDS:
                self._daemon.signal(signal.SIGHUP)
                self._counts["reloads"] += 1
            if self._batches.count - self._scrape() < _LONG_BACKLOG:
                with closing(Connection(self._kafka.brokers[0], self._kafka)) as connection:
                    for _ in range(_ROUNDS_A_SECOND):
                        await _produce(connection, self._batches)
            await anyio.sleep(max(began + 1 - time.monotonic(), 0))

    def _scrape(self) -> float:
        """Checks the peak and the totals on show. Gives the records that have been counted."""
        text, status = self._daemon.exposition(), Path(f"/proc/{self._daemon.process.pid}/status").read_text()

        def values(series: str) -> list[float]:
            return [float(value) for value in re.findall(rf"^{series}(?:{{.*}})? (\S+)$", text, re.MULTILINE)]

        peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
        if peak > _LIMIT:
            raise WrongError(f"memory reached {peak / 1e6:.0f} MB, after {len(self._memory)} scrapes")
        self._memory += values("process_resident_memory_bytes")
        self._counts["MB at the peak"] = round(peak / 1e6)
        self._counts["scrapes that found memory short"] += any(values("streamer_memory_limited"))
        for metric, weight in (("p_count", 1), ("p_bytes", _WEIGHT)):
            for seconds in values(f'streamer_window_end_timestamp_seconds{{metric="{metric}"}}'):
                end, total = round(seconds * 1000), sum(values(metric))
                if total != (exact := min(max(end - T0, 0), _WINDOW) * _LONG_RECORDS_PER_MILLISECOND * weight):
                    raise WrongError(f"{metric} adds up to {total:,.0f} in the window to {end}, not to {exact:,}")
                self._checked[metric].add(end)
        return sum(values("streamer_records_total"))

    def verdict(self) -> Counter[str]:
        daemon, records = self._daemon, self._batches.count
        daemon.until(lambda: self._scrape() >= records, "the last records")
        if {daemon.value("streamer_records_total", **only) for only in ({}, {"outcome": "processed"})} != {records}:
            raise WrongError("some records were not processed exactly once")
        for metric, ends in self._checked.items():
            last = T0 + records // _LONG_RECORDS_PER_MILLISECOND
            if any(later - earlier > _WINDOW for earlier, later in pairwise([*sorted(ends), last])):
                raise WrongError(f"some records of {metric} are in no window that was checked")
        if not self._counts["scrapes that found memory short"] or not daemon.value(
            "streamer_config_last_reload_successful"
        ):
            raise WrongError("memory was never short, or a reload failed, so the run shows nothing")
        quarter = max(len(self._memory) // 4, 1)
        warm, last_quarter = (
            statistics.median(self._memory[quarter : 2 * quarter]),
            statistics.median(self._memory[-quarter:]),
        )
        if last_quarter > warm * (1 + _MOST_GROWTH):
            raise WrongError(f"memory grew from {warm / 1e6:.0f} MB to {last_quarter / 1e6:.0f} MB")
        figures = {
            "records": records,
            "exact totals": sum(len(ends) - 1 for ends in self._checked.values()),
            "MB in the second quarter of the run": round(warm / 1e6),
            "MB in the last": round(last_quarter / 1e6),
        }
        return Counter(figures) + self._counts
