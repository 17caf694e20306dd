"""The logic of one instance of a cluster. It does no I/O, and its clock is passed in."""

from collections.abc import Mapping, Sequence

from operators._core.records import Partition
from operators._core.time import END_OF_TIME, NO_TIME, SECOND
from operators._engine.context import PipelineContext
from operators._engine.groups.table import Labels
from operators._engine.metric_spec import MetricSpec
from streamer._cluster.documents import REPORTS, PaneName
from streamer._cluster.merger import Merger
from streamer._cluster.pipeline_reports import PipelineReports
from streamer._cluster.state_view import StateTopicView
from streamer._cluster.totals_view import TotalsView
from streamer._cluster.unsent_windows import UnsentWindows
from streamer._cluster.worker import Worker
from streamer._config.config import Config
from streamer._config.role import Role
from streamer._kafka.events import Event, Fetched, PartitionsDiscovered, Seeked
from streamer._runtime.emitter import WindowEmitter
from streamer._runtime.fetch_schedule import next_fetch_times
from streamer._runtime.offset_tracker import Clock, DataLoss, FetchCommands
from streamer._runtime.results import ResultStore, ShownWindows
from streamer._runtime.snapshot import Snapshot
from streamer._runtime.timer import IntervalTimer
from streamer._sinks.remote_write.sink import RemoteWriteSink
from streamer._sinks.sink_set import SinkSet
from streamer._sinks.state_topic import StateTopicSink
from streamer._sinks.table import configured_sinks


class ClusterInstance:
    def __init__(
        self, config: Config, contexts: Sequence[PipelineContext], clock: Clock, losses: DataLoss, role: Role
    ) -> None:
        self._topic = config.required_cluster.topic
        self._contexts = contexts
        self._clock = clock
        self._losses = losses
        self.commands = FetchCommands()
        self.state_view = StateTopicView(self._topic, self.commands, self._wants)
        self._windowed = [context for context in contexts if context.window_specs]
        self._pipeline_reports = {context.name: PipelineReports(context.window_specs) for context in self._windowed}
        self._totals_views = {
            spec: TotalsView(spec) for context in contexts for spec in context.specs if spec.options.is_total
        }
        self.worker = Worker(
            config, contexts, clock, losses, self.commands, self.state_view, self._pipeline_reports, self._totals_views
        )
        self._exports_totals = role != Role.WORKER and bool(self._totals_views)
        self._earlier_groups: Mapping[MetricSpec, Sequence[Labels]] | None = None
        """Those that the state topic had when this instance first read it to its end."""
        self._export_timer = IntervalTimer(SECOND // 4, 0, max_cooldown=4 * SECOND)
        self._exported_version: object = None
        merged = () if role == Role.WORKER else self._windowed
        self._mergers = [Merger(context, self.state_view, self._pipeline_reports[context.name]) for context in merged]
        self._collectors = {
            spec.fingerprint: one for merger in self._mergers for spec, one in merger.collectors.items()
        }
        self._has_caught_up = False
        sinks = SinkSet(configured_sinks(config))
        self.results = ResultStore(config.window_specs if self._mergers else [], sinks)
        self._unsent: UnsentWindows | None = None
        remote_write, state_topic = sinks.of_type(RemoteWriteSink), sinks.of_type(StateTopicSink)
        if self._mergers and remote_write and state_topic:
            self._unsent = UnsentWindows(config.window_specs, remote_write, state_topic, self.state_view, clock)
        self.chunk_bytes = 0
        """The most that a message of the state topic can hold. It is set before the topic is read."""
        self.present: frozenset[Partition] = frozenset()
        """The partitions of the input topics."""
        self.state_partitions: set[int] = set()
        self._seen_version: object = None
        self._emitter = WindowEmitter(
            self._mergers, self.results, contexts[0].memory, clock, lambda: self._seen_version
        )

    @property
    def is_behind(self) -> bool:
        return any(self.worker.lags.values()) or any(self.state_view.lags.values())

    def _wants(self, name: PaneName) -> bool:
        if not self._mergers:
            return self.worker.wants(name)
        return name.fingerprint in self._collectors and self._collectors[name.fingerprint].wants(name)

    def apply(self, event: Event) -> None:
        match event:
            case PartitionsDiscovered(partitions):
                self.present = frozenset(partition for partition in partitions if partition.topic != self._topic)
                self.state_partitions = {partition.number for partition in partitions - self.present}
                self.worker.on_partitions_discovered(self.present)
            case Seeked() if event.partition.topic == self._topic:
                self.state_view.apply_seek(event)
            case Fetched(chunks):
                for chunk in chunks:
                    if chunk.partition.topic == self._topic:
                        self.state_view.read(chunk)
                self.worker.apply(event)
            case _:
                self.worker.apply(event)
        self.advance()

    def advance(self) -> None:
        if not self.state_partitions:
            return
        now, version = self._clock(), (self.state_view.changes, self.present)
        has_changed, self._seen_version = version != self._seen_version, version
        if has_changed:
            for reports in self._pipeline_reports.values():
                reports.update(self.present, self.state_view.reports, now)
            for view in self._totals_views.values():
                view.update(self.present, self.state_view.reports)
            self.worker.on_reports_changed()
        for context in self._windowed:
            reports = self._pipeline_reports[context.name]
            context.learned_wait.learn(reports.delays, now, at_once=has_changed and not self._has_caught_up)
            reports.watermarks.wait = context.learned_wait.forecast.wait
        self.worker.advance()
        self.state_view.follow_only(self.state_partitions if self._mergers else {REPORTS, *self.worker.pane_partitions})
        self._has_caught_up |= self.state_view.has_caught_up
        # Panes are merged as they arrive: a new merger could not hold those of every partition for the whole grace.
        if self.state_view.has_every_report:
            if self._unsent:
                self._unsent.advance(self.chunk_bytes)
            self._merge(now, has_changed=has_changed)
            if self._exports_totals and not self.state_view.too_new and self._export_timer.is_due(now):
                self._export_totals(now)
        if has_changed:
            self.state_view.prune()
        self.commands.paused_until = next_fetch_times(
            self.worker.lags | self.state_view.lags, self._earliest_due(), now
        )

    def _earliest_due(self) -> int:
        """The wall clock before which no pane is sealed and no window is shown."""
        shards = self.worker.shards
        if self.worker.claims or any(shard.is_urgent for shard in shards):
            return NO_TIME
        metric_sets = [
            *(shard.metrics for shard in shards),
            *(one.trigger.window_operators for one in self._mergers),
        ]
        return min(
            (
                metric.end_of(metric.shown + 1) + self._pipeline_reports[spec.pipeline_name].watermarks.wait
                for metrics in metric_sets
                for spec, metric in metrics.items()
            ),
            default=END_OF_TIME,
        )

    def _merge(self, now: int, *, has_changed: bool) -> None:
        if has_changed:
            self._emitter.fire(now)
        if self._has_caught_up and self._emitter.is_refresh_due(now):
            self._emitter.refresh(now, correct=self._emitter.has_new_input)

    def _export_totals(self, now: int) -> None:
        """A total that some worker's config lacks stays as it was."""
        views, counters, scraped = self._totals_views, self.results.counters, self.results.scraped
        if self._exported_version == self._seen_version and not counters.has_scraped_zeros(scraped):
            return
        if self._earlier_groups is None:
            self._earlier_groups = {spec: view.totals().groups for spec, view in views.items() if view.has_rows}
        totals = {spec: view.totals() for spec, view in views.items() if view.is_counted_by_all}
        self.results.counters = counters.updated(totals, scraped, now, self._earlier_groups)
        self._exported_version = self._seen_version
        self._export_timer.done(now, self._clock())

    def snapshot(self) -> Snapshot:
        watermarks = {name: reports.watermarks.marks.shown for name, reports in self._pipeline_reports.items()}
        shown = self.results.shown if self._has_caught_up else dict.fromkeys(self.results.shown, ShownWindows())
        return Snapshot.of(shown, self.results.counters, self._contexts, watermarks, self.worker.lags, self._losses)
