"""Applies the source's events to an engine, and knows exactly how far the engine has read."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from operators._packing import State
from streamer._config.plan import Plan
from streamer._decode.registry import RegistryUnavailableError
from streamer._engine.engine import Engine
from streamer._kafka.batches import read_batches
from streamer._kafka.events import EARLIEST, Chunk, Fetched, Placed, Position, Unanswered
from streamer._records import Partition

_REGISTRY_PAUSE_SECONDS = 2.0

Clock = Callable[[], int]


class Follow(NamedTuple):
    position: Position | None
    start: int
    pause_seconds: float = 0


@dataclass
class Orders:
    """What the engine's side wants of a source."""

    follow: dict[Partition, Follow | None] = field(default_factory=dict)
    """Changes that the source has not heard of yet. None means to stop."""
    held: frozenset[Partition] = frozenset()
    paused: dict[Partition, str] = field(default_factory=dict)
    """Partitions whose records cannot be taken for now, and why."""


@dataclass
class Losses:
    """By topic and cause, since the process began."""

    gaps: Counter[tuple[str, str]] = field(default_factory=Counter)
    offsets: Counter[tuple[str, str]] = field(default_factory=Counter)


class Reading:
    def __init__(self, engine: Engine, clock: Clock, orders: Orders, losses: Losses) -> None:
        self.engine = engine
        self._clock = clock
        self._orders = orders
        self._losses = losses
        self.positions: dict[Partition, Position] = {}
        self._starts: dict[Partition, int] = {}
        """Where to begin each partition that has no position yet."""
        self._ends: dict[Partition, int] = {}
        self.placings = 0

    @property
    def lags(self) -> dict[Partition, int]:
        return {partition: max(end - self.positions[partition].offset, 0) for partition, end in self._ends.items()}

    def follow(self, partition: Partition, start: int) -> None:
        """`start` counts only if nothing is known of the partition."""
        self.engine.add(partition, self._clock())
        if partition not in self.positions:
            self._starts.setdefault(partition, start)
        self._fetch_anew(partition)

    def _fetch_anew(self, partition: Partition, pause_seconds: float = 0) -> None:
        pending = self._orders.follow.get(partition)
        pause_seconds = max(pause_seconds, pending.pause_seconds if pending else 0)
        start = self._starts.get(partition, EARLIEST)
        self._orders.follow[partition] = Follow(self.positions.get(partition), start, pause_seconds)

    def forget(self, partition: Partition) -> None:
        self.engine.remove(partition)
        self._orders.follow[partition] = None
        for known in (self.positions, self._starts, self._ends, self._orders.paused):
            known.pop(partition, None)

    def apply(self, event: Placed | Fetched | Unanswered) -> None:
        match event:
            case Placed() if event.partition in self.engine.readers:
                self._place(event)
            case Fetched(chunks, asked):
                ours = [chunk for chunk in chunks if chunk.partition in self.positions]
                self.engine.caught_up([chunk.partition for chunk in ours if self._read(chunk)], asked)
            case Unanswered(partitions):
                for partition in partitions:
                    self.engine.unanswered(partition)

    def _place(self, placed: Placed) -> None:
        partition, position = placed.partition, self.positions.get(placed.partition)
        if placed.stood_at != (position and position.offset):
            self._fetch_anew(partition)
            return
        self.positions[partition] = placed.position
        self._starts.pop(partition, None)
        self.placings += 1
        if placed.lacks_before is not None:
            self.engine.pass_over(partition, placed.lacks_before)
        if placed.loss:
            self._losses.gaps[partition.topic, placed.loss] += 1
            self._losses.offsets[partition.topic, placed.loss] += placed.lost_offsets

    def _read(self, chunk: Chunk) -> bool:
        """Whether the partition is now caught up."""
        partition, position = chunk.partition, self.positions[chunk.partition]
        if chunk.offset > position.offset or chunk.after.topic_id != position.topic_id:
            # It was fetched before the source heard where the engine stands.
            self._fetch_anew(partition)
            return False
        self._ends[partition] = chunk.end
        if chunk.after.offset > position.offset:
            self._process(chunk, position)
        if self.positions[partition].offset < chunk.end:
            self.engine.behind(partition)
            return False
        return True

    def _process(self, chunk: Chunk, position: Position) -> None:
        partition, fronts = chunk.partition, [pipeline.front for pipeline in self.engine.readers[chunk.partition]]
        parts = {part for front in fronts for part in front.intake.parts}
        keys = any(part.part == "@key" for part in parts) or any(front.rejections.dead_letters for front in fronts)
        headers = sorted(part.header for part in parts if part.header)
        for records in read_batches(chunk.data, position.offset, chunk.aborted, keys=keys, headers=headers):
            try:
                self.engine.process(partition, records, self._clock())
            except RegistryUnavailableError as error:
                first = min([*records.offsets[:1].tolist(), *(unreadable.offset for unreadable in records.unreadable)])
                self.positions[partition] = position._replace(offset=max(first, position.offset))
                self._orders.paused[partition] = str(error)
                self._fetch_anew(partition, _REGISTRY_PAUSE_SECONDS)
                self.engine.unanswered(partition)
                return
        self.positions[partition] = chunk.after
        self._orders.paused.pop(partition, None)

    def dump(self) -> State:
        return {
            "positions": [[*partition, *position] for partition, position in self.positions.items()],
            "starts": [[*partition, start] for partition, start in self._starts.items()],
            "pipelines": self.engine.dump(),
        }

    def load(self, state: State, reads: Callable[[str], bool]) -> list[Plan]:
        """Gives the metrics that had no state."""
        self.positions = {
            Partition(*saved[:2]): Position(*saved[2:]) for saved in state["positions"] if reads(saved[0])
        }
        self._starts = {Partition(topic, number): start for topic, number, start in state["starts"] if reads(topic)}
        for partition in (*self.positions, *self._starts):
            self.engine.add(partition, self._clock())
        read_already = [partition for partition, position in self.positions.items() if position.offset]
        return self.engine.load(state["pipelines"], read_already, self._clock())
