"""One instance that reads every partition: all its decisions, and none of its I/O. It is told the time."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from operators._packing import Pieces, State
from operators._time import NO_TIME, SECOND
from streamer._config.config import Config
from streamer._daemon import store
from streamer._daemon.board import Board
from streamer._daemon.cadence import Cadence
from streamer._daemon.pacing import Pace, Stragglers, held_back
from streamer._daemon.reading import Clock, Losses, Orders, Reading
from streamer._daemon.snapshot import Snapshot
from streamer._daemon.starting import start_of
from streamer._engine.engine import Engine
from streamer._engine.front import Front
from streamer._engine.pipeline import MakeMetric, Pipeline, whole_metric
from streamer._kafka.events import EARLIEST, Event, Present
from streamer._records import Partition

log = logging.getLogger(__name__)

_PANES_AHEAD = 3


class Checkpoint(NamedTuple):
    pieces: Pieces
    offsets: Mapping[Partition, int]
    closes: int


class Solo:
    def __init__(
        self, config: Config, fronts: Sequence[Front], clock: Clock, losses: Losses, make: MakeMetric = whole_metric
    ) -> None:
        self._config = config
        self._fronts = fronts
        self._clock = clock
        self._losses = losses
        self.start_mode: str = config.required_kafka.start
        self.orders = Orders()
        self._engine = Engine(fronts, make)
        self._reading = Reading(self._engine, clock, self.orders, losses)
        sends = config.required_kafka.output_topic is not None
        self.board = Board(config.plans, saves=config.state is not None, sends=sends)
        self._present: frozenset[Partition] | None = None
        self._continued: set[str] = set()
        """Pipelines that were running before. A partition that is new to one is read from its beginning."""
        self._stragglers = Stragglers()
        self._saves, self._refreshes = Cadence(config.save_interval, clock()), Cadence(SECOND, 0)
        self._saved_mark: object = None
        self._saved_placings = 0
        self._refreshed_mark: object = None

    @property
    def has_begun(self) -> bool:
        """Whether Kafka has said which partitions there are."""
        return self._present is not None

    @property
    def has_state(self) -> bool:
        return self.has_begun or bool(self._engine.readers)

    def restore_windows(self, state: State) -> None:
        """This half needs no kernel, so it can be served at once."""
        self.board.load(state["board"])

    def restore_engine(self, state: State) -> None:
        fresh = self._reading.load(state["reading"], self._config.reads)
        for plan in fresh:
            log.info("%s is new or changed. It is marked incomplete until it has a full window", plan.name)
        self._continued = {
            plan.pipeline_name for plan in self._config.plans if plan.reads_records and plan not in fresh
        }

    def apply(self, event: Event) -> None:
        if isinstance(event, Present):
            self._follow(event.partitions)
        else:
            self._reading.apply(event)
        self.advance()

    def _follow(self, present: frozenset[Partition]) -> None:
        for partition in self._engine.readers.keys() - present:
            log.warning("%s is gone, and no longer holds windows open", partition)
            self._reading.forget(partition)
        now = self._clock()
        for partition in sorted(present - (self._present or frozenset())):
            is_new = any(self._config.pipelines[name].reads(partition.topic) for name in self._continued)
            self._reading.follow(
                partition, EARLIEST if is_new else start_of(self._config, self.start_mode, partition.topic, now)
            )
        self._present, self._continued = present, set(self._config.pipelines)

    def advance(self) -> None:
        """Close and show what is due."""
        now = self._clock()
        # Nothing closes before Kafka has answered: partitions may have been added while the process was down.
        for pipeline in self._engine.pipelines if self.has_begun else ():
            if closed := list(pipeline.close(empty_too=True, latest=self.board.wanted)):
                self.board.add(closed, by_idleness=closed[-1][1].end > pipeline.watermarks.by_records)
            self._stragglers.check(pipeline.front, pipeline.watermarks, partial(self._why_waited_for, pipeline), now)
        caught_up = {partition for partition, lag in self._reading.lags.items() if not lag}
        self.orders.held = held_back(_pace(pipeline, caught_up) for pipeline in self._engine.pipelines)
        if self._refreshes.is_due(now) and not self.board.holds_back:
            self._show_unclosed(now)
            self._refreshes.done(now, self._clock())

    def _why_waited_for(self, pipeline: Pipeline, partition: Partition) -> str:
        if pipeline.watermarks.partitions[partition].answering_since is None or self._reading.lags.get(partition):
            return "it cannot be read to its end"
        return f"time.idle is {pipeline.options.time.idle or 'never'}"

    def _show_unclosed(self, now: int) -> None:
        is_stale, self._refreshed_mark = self._refreshed_mark != self._mark, self._mark
        for pipeline in self._engine.pipelines:
            if is_stale or pipeline.watermarks.silent:
                for plan in pipeline.metrics:
                    if (window := pipeline.unclosed(plan, now)) is not None:
                        self.board.exhibit(plan, window)

    @property
    def _mark(self) -> object:
        """Differs whenever something worth saving has changed."""
        return dict(self._reading.positions), self.board.closes, len(self.board.outbox)

    def wants_checkpoint(self) -> bool:
        urgent = self.board.waits_for_save or self._reading.placings != self._saved_placings
        return self.has_begun and self._saves.is_due(self._clock(), urgent=urgent)

    def checkpoint(self, *, even_if_early: bool = False) -> Checkpoint | None:
        """None if none is due, or nothing has changed."""
        if not (self.has_begun if even_if_early else self.wants_checkpoint()):
            return None
        started, checkpoint = self._clock(), None
        if self._mark != self._saved_mark:
            offsets = {partition: position.offset for partition, position in self._reading.positions.items()}
            checkpoint = Checkpoint(self.packed() if self._config.state else [], offsets, self.board.closes)
        self._saved_mark, self._saved_placings = self._mark, self._reading.placings
        self._saves.done(started, self._clock())
        return checkpoint

    def packed(self) -> Pieces:
        """Sketches, watermarks, windows and offsets, as they stand between two events."""
        return store.packed({"reading": self._reading.dump(), "board": self.board.dump()})

    def saved(self, checkpoint: Checkpoint, *, failed: bool = False) -> None:
        """If the disk fails, the estimates go on."""
        self.board.saved(checkpoint.closes)
        if failed:
            self._saved_mark = None

    def snapshot(self) -> Snapshot:
        watermarks = {pipeline.name: pipeline.watermarks.current for pipeline in self._engine.pipelines}
        return Snapshot.of(self.board.shown, self._fronts, watermarks, self._reading.lags, self._losses)


def _pace(pipeline: Pipeline, caught_up: set[Partition]) -> Pace:
    marks = {partition: pipeline.watermarks.of(partition) for partition in pipeline.watermarks.partitions}
    metrics = pipeline.sketched.values() if pipeline.watermarks.current <= NO_TIME else ()
    firsts = [metric.grid.start(min(metric.seating.rosters)) for metric in metrics if metric.seating.rosters]
    return Pace(marks, caught_up, min(firsts, default=None), pipeline.front.step, _PANES_AHEAD)
