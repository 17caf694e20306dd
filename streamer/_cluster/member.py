"""One instance of a cluster: all its decisions, and none of its I/O. It is told the time."""

from collections.abc import Sequence

from operators._time import SECOND
from streamer._cluster.documents import REPORTS, PaneName
from streamer._cluster.ledger import Ledger
from streamer._cluster.merger import Merger
from streamer._cluster.overview import Overview
from streamer._cluster.worker import Worker
from streamer._config.config import Config
from streamer._config.role import Role
from streamer._daemon.board import Board
from streamer._daemon.cadence import Cadence
from streamer._daemon.pacing import Stragglers
from streamer._daemon.reading import Clock, Losses, Orders
from streamer._daemon.snapshot import Snapshot
from streamer._engine.front import Front
from streamer._kafka.events import Event, Fetched, Placed, Present
from streamer._records import Partition


class Member:
    def __init__(self, config: Config, fronts: Sequence[Front], clock: Clock, losses: Losses, role: Role) -> None:
        self._topic = config.required_cluster.topic
        self._fronts = fronts
        self._clock = clock
        self._losses = losses
        self.orders = Orders()
        self.ledger = Ledger(self._topic, self.orders, self._wants)
        self.worker = Worker(config, fronts, clock, losses, self.orders, self.ledger)
        self._mergers = (
            {} if role == Role.WORKER else {front.name: Merger(front.plans, self.ledger) for front in fronts}
        )
        self._gathered = {
            plan.fingerprint: one for merger in self._mergers.values() for plan, one in merger.gathered.items()
        }
        sends = config.required_kafka.output_topic is not None
        self.board = Board(config.plans if self._mergers else [], saves=False, sends=sends)
        self.present: frozenset[Partition] = frozenset()
        """Of the input topics."""
        self.state_partitions: set[int] = set()
        self._overviews: dict[str, Overview] = {}
        self._surveyed: object = None
        self._refreshed: object = None
        self._refreshes = Cadence(SECOND, 0)
        self._stragglers = Stragglers()

    def _wants(self, name: PaneName) -> bool:
        if not self._mergers:
            return self.worker.wants(name)
        return name.fingerprint in self._gathered and name.pane > self._gathered[name.fingerprint].closed

    def apply(self, event: Event) -> None:
        match event:
            case Present(partitions):
                self.present = frozenset(partition for partition in partitions if partition.topic != self._topic)
                self.state_partitions = {partition.number for partition in partitions - self.present}
                self.worker.meet(self.present)
            case Placed() if event.partition.topic == self._topic:
                self.ledger.place(event)
            case Fetched(chunks):
                for chunk in chunks:
                    if chunk.partition.topic == self._topic:
                        self.ledger.read(chunk)
                self.worker.apply(event)
            case _:
                self.worker.apply(event)
        self.advance()

    def advance(self) -> None:
        if not self.state_partitions:
            return
        now, mark = self._clock(), (self.ledger.changes, self.present)
        is_news, self._surveyed = mark != self._surveyed, mark
        if is_news:
            self._overviews = {
                one.name: Overview(one.plans, self.present, self.ledger.reports, now) for one in self._fronts
            }
            self.worker.survey(self._overviews)
        self.worker.advance()
        self.ledger.follow_only(self.state_partitions if self._mergers else {REPORTS, *self.worker.shelves})
        if self.ledger.has_caught_up:
            self._merge(now, is_news=is_news)
        if is_news:
            self.ledger.prune()

    def _merge(self, now: int, *, is_news: bool) -> None:
        for name, merger in self._mergers.items():
            if is_news:
                self.board.add(merger.close(self._overviews[name], self.board.wanted), by_idleness=False)
        if self._refreshes.is_due(now):
            is_stale, self._refreshed = self._refreshed != self._surveyed, self._surveyed
            for front in [front for front in self._fronts if front.name in self._mergers]:
                overview = self._overviews[front.name]
                self._stragglers.check(front, overview.watermarks, _why_in_a_cluster, now)
                if is_stale or overview.watermarks.silent:
                    for plan, window in self._mergers[front.name].unclosed(overview, now):
                        self.board.exhibit(plan, window)
            self._refreshes.done(now, self._clock())

    def snapshot(self) -> Snapshot:
        watermarks = {name: overview.watermarks.current for name, overview in self._overviews.items()}
        return Snapshot.of(self.board.shown, self._fronts, watermarks, self.worker.lags, self._losses)


def _why_in_a_cluster(partition: Partition) -> str:
    return "its worker is missing or behind, or it is silent and does not count as idle"
