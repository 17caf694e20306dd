"""The worker role of an instance: it takes partitions over, reads them, and decides what to publish."""

import logging
import zlib
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import partial
from typing import NamedTuple

from operators._core.limits import MEBIBYTE
from operators._core.records import Partition
from operators._core.time import NO_TIME, SECOND
from operators._engine.context import PipelineContext
from operators._engine.metric_spec import MetricSpec
from operators._engine.runner import PipelineRunner
from streamer._cluster.documents import REPORTS, VERSION, Manifest, PaneName, PartitionReport, report_messages
from streamer._cluster.pipeline_reports import PipelineReports
from streamer._cluster.shard import Shard
from streamer._cluster.state_view import StateTopicView
from streamer._cluster.totals_view import TotalsView
from streamer._config.config import Config
from streamer._kafka.events import EARLIEST, Fetched, FetchFailed, Seeked
from streamer._kafka.producer import Message
from streamer._runtime.offset_tracker import Clock, DataLoss, FetchCommands
from streamer._runtime.start_offsets import start_of
from streamer._runtime.watermark_alignment import PipelineProgress, max_drift, too_far_ahead, too_far_ahead_within

log = logging.getLogger(__name__)

_PANES_AHEAD = 16
"""More than a standalone instance allows, because the other partitions' reports arrive about a second late."""
_HOLD_FOR = 15 * SECOND
"""A merger repeats its request to hold the backlog every few seconds, so an older one is of a merger that is gone."""
_MAX_PUBLICATION_BYTES = 32 * MEBIBYTE
"""A publication of this size includes no further shard."""


class Publication(NamedTuple):
    """To be written in one transaction. If that fails, or may have, all partitions must be claimed again."""

    messages: Sequence[Message]
    offsets: Mapping[Partition, int]


def size_of(messages: Iterable[Message]) -> int:
    return sum(len(message.value or b"") for message in messages)


class Worker:
    def __init__(
        self,
        config: Config,
        contexts: Sequence[PipelineContext],
        clock: Clock,
        losses: DataLoss,
        commands: FetchCommands,
        state_view: StateTopicView,
        pipeline_reports: Mapping[str, PipelineReports],
        totals_views: Mapping[MetricSpec, TotalsView],
    ) -> None:
        self._config = config
        self._contexts = contexts
        self._totals_views = totals_views
        self._clock = clock
        self._losses = losses
        self._commands = commands
        self._state_view = state_view
        self.shards: list[Shard] = []
        """Those that were published longest ago come first."""
        self.shard_of: dict[Partition, Shard] = {}
        self.claims: dict[Partition, Mapping[int, int]] = {}
        self._migrating: set[Partition] = set()
        self._present: Set[Partition] = frozenset()
        self._first_present: Set[Partition] | None = None
        self._pipeline_reports = pipeline_reports
        self._touched: set[Shard] = set()
        """Those that have had an event since they were last advanced."""
        self._needed: dict[str, deque[tuple[int, int]]] = {spec.fingerprint: deque() for spec in config.window_specs}
        """For each metric, pairs of an `_expiry_clock` and the oldest pane that any window has needed since then."""
        self._held_since: int | None = None
        self._held_for = 0

    def claim(self, partitions: Iterable[Partition], ends: Mapping[int, int]) -> None:
        """Earlier owners are fenced, and all that they wrote lies before `ends` in the state topic's partitions."""
        self.claims |= dict.fromkeys(partitions, ends)

    def release(self) -> None:
        """All partitions. What was read since the last publication is dropped."""
        self._commands.follow |= dict.fromkeys(self.shard_of)
        self._commands.paused.clear()
        self.shards, self.shard_of, self.claims, self._migrating, self._touched = [], {}, {}, set(), set()

    @property
    def pane_partitions(self) -> set[int]:
        """Those that must be read to restore the claimed partitions."""
        reports = filter(None, map(self._state_view.reports.get, self.claims))
        return {report.state_partition for report in reports if report.has_open_panes}

    def wants(self, name: PaneName) -> bool:
        """Any pane that may still be open, because the next claim may reuse the same read of a state partition."""
        report = self._state_view.reports.get(name.partition)
        manifest = report.metrics.get(name.fingerprint) if report else None
        return bool(self.claims) and (manifest is None or name.pane > manifest.closed)

    def on_partitions_discovered(self, present: Set[Partition]) -> None:
        self._present, self._first_present = present, self._first_present or present
        for shard in self.shards:
            shard.on_partitions_discovered(present)
        self._touched.update(self.shards)

    def apply(self, event: Seeked | Fetched | FetchFailed) -> None:
        for shard, own in self._by_shard(event):
            shard.tracker.apply(own)
            self._touched.add(shard)

    def _by_shard(
        self, event: Seeked | Fetched | FetchFailed
    ) -> Iterable[tuple[Shard, Seeked | Fetched | FetchFailed]]:
        if isinstance(event, Seeked):
            return [(self.shard_of[event.partition], event)] if event.partition in self.shard_of else []
        if isinstance(event, FetchFailed):
            return [
                (shard, event) for shard in self.shards if not shard.engine.readers.keys().isdisjoint(event.partitions)
            ]
        chunks = defaultdict(list)
        for chunk in event.chunks:
            chunks[self.shard_of.get(chunk.partition)].append(chunk)
        return [(shard, Fetched(own, event.asked)) for shard, own in chunks.items() if shard]

    def _expiry_clock(self) -> int:
        """It stands still while a merger holds the backlog, because that merger may be behind the state topic."""
        return (self._clock() if self._held_since is None else self._held_since) - self._held_for

    def on_reports_changed(self) -> None:
        now = self._expiry_clock()
        for shard in self.shards:
            self._update_peers(shard)
            for writer in shard.totals_writers.values():
                writer.apply_named_groups()
        for spec in self._config.window_specs:
            reports, needed = self._pipeline_reports[spec.pipeline_name], self._needed[spec.fingerprint]
            if (manifests := reports.manifests(spec)) and all(reports.by_partition.values()):
                first = min(one.final for one in manifests.values()) - spec.kept_panes + 1
                if not needed or first > needed[-1][1]:
                    needed.append((now, first))
            while len(needed) > 1 and now - needed[1][0] >= self._config.required_cluster.grace:
                needed.popleft()

    def _update_peers(self, shard: Shard) -> None:
        for runner in shard.engine.windowed:
            reports = self._pipeline_reports[runner.name]
            runner.watermarks.peers = reports.watermarks.without(shard.partitions)
            for spec, metric in runner.window_operators.items():
                metric.limiter.heaviest_of_workers = partial(reports.heaviest_groups, spec)

    def advance(self) -> None:
        if self.claims:
            self._restore_claims()
        for shard in self._touched:
            shard.advance()
        self._touched.clear()
        self._commands.held = self._too_far_ahead()
        now = self._clock()
        if abs(now - self._state_view.hold_requested_at) < _HOLD_FOR:
            self._held_since = self._held_since or now
            self._commands.held |= {partition for partition, lag in self.lags.items() if lag}
        elif self._held_since is not None:
            self._held_for, self._held_since = self._held_for + now - self._held_since, None

    def _readable_claims(self) -> list[Partition]:
        """Those whose latest report, if there is one, has been read and understood."""
        state_view = self._state_view
        return [
            partition
            for partition, ends in self.claims.items()
            if partition in self._present
            and partition not in state_view.too_new
            and state_view.has_read(REPORTS, ends[REPORTS])
        ]

    def _restore_claims(self) -> None:
        by_topic, reports = defaultdict(list), self._state_view.reports
        for partition in self._readable_claims():
            by_topic[partition.topic].append(partition)
        for topic, partitions in by_topic.items():
            if not all(self._is_restorable(one, reports[one]) for one in partitions if one in reports):
                continue
            # Until the others have discovered a new partition, windows may close without it.
            others = [report for spec in self._specs_of(topic) for report in self._reports_on(spec)]
            known = min((report.known.get(topic, 0) for report in others), default=None)
            if ready := [one for one in partitions if one in reports or known is None or one.number < known]:
                self._start_shard(ready)

    def _is_restorable(self, partition: Partition, report: PartitionReport) -> bool:
        end = self.claims[partition].get(report.state_partition, 0)
        return report.format == VERSION and (
            not report.has_open_panes or self._state_view.has_read(report.state_partition, end)
        )

    def _specs_of(self, topic: str) -> list[MetricSpec]:
        return [spec for spec in self._config.window_specs if spec.reads_records and spec.pipeline.reads(topic)]

    def _reports_on(self, spec: MetricSpec) -> list[PartitionReport]:
        reports = [report for partition, report in self._state_view.reports.items() if partition in self._present]
        return [report for report in reports if spec.fingerprint in report.metrics]

    def _start_shard(self, partitions: Sequence[Partition]) -> None:
        topic, config = partitions[0].topic, self._config
        others = {
            spec.fingerprint: [report.metrics[spec.fingerprint] for report in self._reports_on(spec)]
            for spec in self._specs_of(topic)
        }
        reports = {one: self._state_view.reports.get(one) or self._first_report(one, others) for one in partitions}
        shard = Shard(
            reports, self._contexts, self._clock, self._commands, self._losses, config.save_interval, self._totals_views
        )
        shard.restore_panes(self._state_view)
        start = self._start_of(topic)
        for partition, report in reports.items():
            was_added = any(manifest.closed != NO_TIME for manifest in report.metrics.values())
            shard.tracker.follow(
                partition, EARLIEST if was_added or partition not in (self._first_present or ()) else start
            )
            self.shard_of[partition] = shard
            del self.claims[partition]
        shard.on_partitions_discovered(self._present)
        self._update_peers(shard)
        self.shards.append(shard)
        self._touched.add(shard)
        log.debug("took over %s", ", ".join(map(str, shard.partitions)))

    def _start_of(self, topic: str) -> int:
        """For a partition without a report. A topic without windows is read from when its totals began."""
        start = start_of(self._config, self._config.required_kafka.start, topic, self._clock())
        if start == EARLIEST or self._specs_of(topic):
            return start
        views = [view for spec, view in self._totals_views.items() if spec.pipeline.reads(topic)]
        return min((view.since for view in views if view.since is not None), default=start)

    def _first_report(self, partition: Partition, others: Mapping[str, Sequence[Manifest]]) -> PartitionReport:
        """A partition that was added later has only stragglers for the windows that may have been shown without it."""
        pane_partitions = range(REPORTS + 1, len(self.claims[partition])) or [REPORTS]
        state_partition = pane_partitions[
            (zlib.crc32(partition.topic.encode()) + partition.number) % len(pane_partitions)
        ]
        metrics = {}
        for fingerprint, of_others in others.items():
            closed = min(
                (one.closed_at_discovery[partition] for one in of_others if partition in one.closed_at_discovery),
                default=NO_TIME,
            )
            metrics[fingerprint] = Manifest(closed, min([closed, *(one.final for one in of_others)]))
        return PartitionReport(
            version=0, chunks=0, state_partition=state_partition, known={}, caught_up=False, tracker={}, metrics=metrics
        )

    def _too_far_ahead(self) -> frozenset[Partition]:
        held = frozenset[Partition]().union(*(too_far_ahead_within(shard.tracker) for shard in self.shards))
        windowed = [context for context in self._contexts if context.window_specs]
        if any(map(self._may_be_ahead, windowed)):
            held |= too_far_ahead(map(self._progress_of, windowed)) & self.shard_of.keys()
        return held

    def _runners_of(self, context: PipelineContext) -> list[PipelineRunner]:
        return [runner for shard in self.shards for runner in shard.engine.pipelines if runner.context is context]

    def _may_be_ahead(self, context: PipelineContext) -> bool:
        limit = self._pipeline_reports[context.name].watermarks.marks.shown + max_drift(context.step, _PANES_AHEAD)
        return any(one.watermarks.marks.shown + one.watermarks.spread > limit for one in self._runners_of(context))

    def _progress_of(self, context: PipelineContext) -> PipelineProgress:
        reports, runners = self._pipeline_reports[context.name], self._runners_of(context)
        marks = reports.watermarks.by_partition()
        for runner in runners:
            marks |= runner.watermarks.by_partition()
        caught_up = {partition for partition, report in reports.by_partition.items() if report and report.caught_up}
        caught_up = caught_up - self.shard_of.keys() | {partition for partition, lag in self.lags.items() if not lag}
        firsts = [
            metric.grid.start(min(entries)[0])
            for shard in (self.shards if min(marks.values(), default=0) <= NO_TIME else ())
            for spec, metric in shard.metrics.items()
            if spec.pipeline_name == context.name and (entries := shard.entries(spec))
        ]
        return PipelineProgress(marks, caught_up, min(firsts, default=None), context.step, _PANES_AHEAD)

    def _to_migrate(self) -> list[Partition]:
        reports = self._state_view.reports
        old = [one for one in self._readable_claims() if one in reports and reports[one].format < VERSION]
        return [partition for partition in old if partition not in self._migrating]

    def migrations(self, chunk_bytes: int) -> dict[Partition, list[Message]]:
        """Format 1 reports converted to the current format, each to be written under its partition's transactional id.

        That id alone fences a worker of the first release, until it finds a report that it cannot read.
        """
        partitions = self._to_migrate()
        self._migrating.update(partitions)
        return {one: report_messages(one, self._state_view.reports[one].copy(), chunk_bytes) for one in partitions}

    def is_due(self) -> bool:
        now = self._clock()
        return any(shard.is_due(now) for shard in self.shards) or bool(self._to_migrate())

    def publish(self, chunk_bytes: int, *, force: bool = False) -> Publication | None:
        now, grace = self._clock(), self._config.required_cluster.grace
        expired = {
            fingerprint: since[0][1]
            for fingerprint, since in self._needed.items()
            if since and self._expiry_clock() - since[0][0] >= grace
        }
        messages: list[Message] = []
        size = 0
        for shard in [shard for shard in self.shards if (shard.has_changes if force else shard.is_due(now))]:
            if size < _MAX_PUBLICATION_BYTES:
                own = shard.publish(expired, self._state_view.reports.keys(), chunk_bytes)
                messages, size = messages + own, size + size_of(own)
                self.shards.remove(shard)
                self.shards.append(shard)
        offsets = {partition: offset for shard in self.shards for partition, offset in shard.offsets.items()}
        return Publication(messages, offsets) if messages else None

    @property
    def lags(self) -> dict[Partition, int]:
        lags: dict[Partition, int] = {}
        for shard in self.shards:
            lags |= shard.tracker.lags
        return lags
