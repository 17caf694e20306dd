"""The daemon's own series. Both the scrape and the reference page are generated from this list."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from typing import NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.openmetrics.exposition import generate_latest as generate_open_metrics
from prometheus_client.registry import Collector

from operators._core.records import Outcome
from operators._core.time import END_OF_TIME, SECOND
from operators._engine.metric_spec import MetricSpec
from operators._engine.windowing.result import WindowResult
from streamer._kafka.events import LOSSES
from streamer._kafka.throttling import THROTTLING
from streamer._runtime.snapshot import Snapshot, WindowStatus
from streamer._runtime.status import Status
from streamer._sinks.window_samples import OWN_HELP, WINDOW_COMPLETE, WINDOW_DUE, WINDOW_END

_Samples = Iterable[tuple[Sequence[object], float]]
_PROCESS = ProcessCollector(registry=None)
_VERSION = version("sketch-streamer")


class Series(NamedTuple):
    name: str
    labels: Sequence[str]
    help: str
    samples: Callable[[Status], _Samples]

    @property
    def kind(self) -> str:
        return "counter" if self.name.endswith("_total") else "gauge"


def _outcomes(status: Status) -> _Samples:
    pipelines = status.snapshot.pipelines
    return [((one.name, outcome.label), one.outcomes[outcome]) for one in pipelines for outcome in Outcome]


def _skipped(status: Status) -> _Samples:
    metrics = [entry for pipeline in status.snapshot.pipelines for entry in pipeline.skipped.items()]
    return [((metric, reason), count) for metric, reasons in metrics for reason, count in reasons.items()]


def _overflowed(status: Status) -> _Samples:
    return [([metric], count) for one in status.snapshot.pipelines for metric, count in one.overflowed.items()]


def _of_shown(value: Callable[[Snapshot, MetricSpec, WindowResult], float]) -> Callable[[Status], _Samples]:
    def samples(status: Status) -> _Samples:
        windows = [(spec, shown.window) for spec, shown in status.snapshot.shown.items()]
        return [([spec.name], value(status.snapshot, spec, window)) for spec, window in windows if window is not None]

    return samples


def _of_windows(value: Callable[[WindowStatus], float]) -> Callable[[Status], _Samples]:
    def samples(status: Status) -> _Samples:
        snapshot = status.snapshot
        return [([spec.name], value(snapshot.pipeline_of(spec).windows[spec.name])) for spec in snapshot.shown]

    return samples


def _of_state(value: Callable[[WindowStatus], float]) -> Callable[[Status], _Samples]:
    """A worker shows no windows, but has state."""
    return lambda status: [
        ([name], value(own)) for one in status.snapshot.pipelines for name, own in one.windows.items()
    ]


def _due(status: Status) -> _Samples:
    snapshot = status.snapshot
    return [([spec.name], spec.due_after(snapshot.pipeline_of(spec).wait or 0) / SECOND) for spec in snapshot.shown]


def _watermarks(status: Status) -> _Samples:
    known = [pipeline for pipeline in status.snapshot.pipelines if abs(pipeline.watermark) < END_OF_TIME // 2]
    return [([pipeline.name], pipeline.watermark / SECOND) for pipeline in known]


def _of_losses(kind: str) -> Callable[[Status], _Samples]:
    def samples(status: Status) -> _Samples:
        # Zeros first, or `increase()` would miss the first loss.
        zeros = {(partition.topic, cause): 0 for partition in status.snapshot.lags for cause in LOSSES}
        counts: dict[tuple[str, str], int] = zeros | getattr(status.snapshot.losses, kind)
        return counts.items()

    return samples


def _if_saved(value: Callable[[Status], float]) -> Callable[[Status], _Samples]:
    return lambda status: [] if status.saved_at is None else [((), value(status))]


OWN_SERIES = [
    Series("streamer_records_total", ("pipeline", "outcome"), "Records read, by outcome", _outcomes),
    Series(
        "streamer_skipped_total",
        ("metric", "reason"),
        "Rows that a metric skipped",
        _skipped,
    ),
    Series(
        "streamer_group_overflow_total",
        ("metric",),
        "Rows that went to the group __other__ for lack of room",
        _overflowed,
    ),
    Series(
        WINDOW_END,
        ("metric",),
        OWN_HELP[WINDOW_END],
        _of_shown(lambda snapshot, spec, window: window.end / SECOND),
    ),
    Series(
        WINDOW_COMPLETE,
        ("metric",),
        OWN_HELP[WINDOW_COMPLETE],
        _of_shown(lambda snapshot, spec, window: snapshot.is_complete(spec)),
    ),
    Series(
        WINDOW_DUE,
        ("metric",),
        OWN_HELP[WINDOW_DUE],
        _due,
    ),
    Series(
        "streamer_window_wait_seconds",
        ("pipeline",),
        "How long after its end a window is shown: the lateness, or more for delays that recur",
        lambda status: [([one.name], one.wait / SECOND) for one in status.snapshot.pipelines if one.wait is not None],
    ),
    Series(
        "streamer_window_missing_ratio",
        ("metric",),
        "The share of rows, or of weight, that a window shown now is expected to lack. Above 0.01 it is incomplete",
        _of_windows(lambda windows: windows.missing),
    ),
    Series(
        "streamer_window_corrections_total",
        ("metric",),
        "Times that stragglers changed a window that had been shown",
        _of_windows(lambda windows: windows.corrections),
    ),
    Series(
        "streamer_window_final_early_total",
        ("metric",),
        "Windows that became final before the grace was over, for lack of memory",
        _of_windows(lambda windows: windows.final_early),
    ),
    Series(
        "streamer_state_bytes",
        ("metric",),
        "The memory that the metric's sketches, groups and keys take",
        _of_state(lambda state: state.state_bytes),
    ),
    Series(
        "streamer_state_budget_bytes",
        (),
        "What memory_limit leaves for the state of all metrics",
        lambda status: [] if status.snapshot.state_budget is None else [((), status.snapshot.state_budget)],
    ),
    Series(
        "streamer_memory_limited",
        ("metric",),
        "1 while the metric sends groups to __other__ to stay under memory_limit",
        _of_state(lambda state: state.is_memory_limited),
    ),
    Series(
        "streamer_watermark_timestamp_seconds", ("pipeline",), "Windows that end by this time are shown", _watermarks
    ),
    Series(
        "streamer_consumer_lag_records",
        ("topic", "partition"),
        "Offsets between what was counted and the last stable offset",
        lambda status: status.snapshot.lags.items(),
    ),
    Series(
        "streamer_kafka_throttle_seconds_total",
        (),
        "The waits that brokers asked for because of a quota, summed over connections",
        lambda status: [((), THROTTLING.seconds)],
    ),
    Series(
        "streamer_log_gaps_total", ("topic", "cause"), "Times that a partition's log lost records", _of_losses("gaps")
    ),
    Series(
        "streamer_lost_offsets_total",
        ("topic", "cause"),
        "Offsets in those gaps, where that is known",
        _of_losses("offsets"),
    ),
    Series(
        "streamer_unsent_dropped_total",
        ("destination",),
        "Messages or samples that a destination refused, or that were dropped because its queue was full",
        lambda status: [([destination], count) for destination, count in status.unsent.items()],
    ),
    Series(
        "streamer_unsent_queue_ratio",
        ("destination",),
        "The share of a destination's queue that is in use. A backlog can take that of remote write above 1",
        lambda status: [([sink.destination], sink.queue.size / sink.queue.capacity) for sink in status.sinks],
    ),
    Series(
        "streamer_checkpoint_timestamp_seconds",
        (),
        "When state was last saved. Nothing is saved while nothing changes",
        _if_saved(lambda status: (status.saved_at or 0) / SECOND),
    ),
    Series(
        "streamer_checkpoint_size_bytes", (), "The size of the last save", _if_saved(lambda status: status.saved_bytes)
    ),
    Series("streamer_checkpoint_failures_total", (), "Saves that failed", lambda status: [((), status.save_failures)]),
    Series(
        "streamer_config_last_reload_successful",
        (),
        "0 if the last SIGHUP left the old config running",
        lambda status: [((), status.reloaded_well)],
    ),
    Series("streamer_ready", (), "1 while /-/ready answers 200", lambda status: [((), not status.problems.messages())]),
    Series("streamer_build_info", ("version",), "Always 1", lambda status: [([_VERSION], 1)]),
]


class _OwnSeries(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        for series in OWN_SERIES:
            kind = CounterMetricFamily if series.kind == "counter" else GaugeMetricFamily
            family = kind(series.name, series.help, labels=series.labels)
            for labels, value in series.samples(self._status):
                family.add_metric([str(label) for label in labels], float(value))
            if family.samples:
                yield family
        yield from _PROCESS.collect()


def render_own_series(status: Status, *, as_open_metrics: bool = False) -> bytes:
    """In OpenMetrics it ends the exposition."""
    generate: Callable[[Collector], bytes] = generate_open_metrics if as_open_metrics else generate_latest
    return generate(_OwnSeries(status))
