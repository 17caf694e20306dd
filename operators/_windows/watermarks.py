"""When a window may close, and whether it is known to lack records. Every method is told the wall clock.

A partition's trusted time is the highest that three records in a row have reached, and its watermark is that less the
lateness. The pipeline's watermark is the lowest of its partitions'.

An idle partition holds nobody back, but only for as long as a broker vouches for it: each answer that it is still
caught up releases it up to where the others stand then. So an outage stops time without any timeout.
"""

from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass
from typing import Generic, TypeVar

import numpy as np

from operators._arrays import Ints
from operators._kernel import kernel
from operators._packing import State
from operators._time import END_OF_TIME, NO_TIME

_Partition = TypeVar("_Partition", bound=Hashable)
_RUN = 3
_MOST_GAPS = 64


@dataclass
class Progress:
    """One partition's place in time."""

    heard: int
    """The wall clock at its last usable time."""
    trusted: int = NO_TIME
    assumed: bool = False
    """Whether `trusted` rests on idleness rather than on three records."""
    before_last: int = NO_TIME
    last: int = NO_TIME
    released: int = NO_TIME
    """The watermark up to which idleness has let windows close without it."""
    gap: tuple[int, int] | None = None
    """Records were passed over, and no time has been seen since. They lie within these times."""
    answering_since: int | None = None
    idle: bool = False


class Watermarks(Generic[_Partition]):
    def __init__(self, lateness: int, idle_after: int | None) -> None:
        self._lateness = lateness
        self._idle_after = idle_after
        self.partitions: dict[_Partition, Progress] = {}
        self.peers: list[Progress] = []
        """In a cluster: the other partitions, as their workers last published them. Only idleness goes by them."""
        self._gaps: list[tuple[int, int]] = []
        self.highest = NO_TIME
        """The highest time seen, strays included."""

    def add(self, partition: _Partition, now: int) -> None:
        self.partitions.setdefault(partition, Progress(heard=now))

    def observe(self, partition: _Partition, records: Ints, times: Ints, now: int) -> Ints:
        """Take the times of some rows, NO_TIME where unusable. Gives the partition's watermark as each one arrived."""
        progress, watermarks = self.partitions[partition], np.empty(len(times), np.int64)
        trusted, progress.before_last, progress.last, highest = _follow(
            records, times, progress.trusted, progress.before_last, progress.last, now, self._lateness, watermarks
        )
        if trusted > progress.trusted:
            progress.trusted, progress.assumed = trusted, False
        if highest != NO_TIME:
            progress.heard, progress.idle = now, False
            self.highest = max(self.highest, highest)
            if progress.gap:
                self._settle_gap(progress, int(times[times != NO_TIME][:_RUN].max()))
        return watermarks

    def caught_up(self, partitions: Iterable[_Partition], asked: int) -> None:
        """A broker that was asked at `asked` had no further record of these partitions."""
        confirmed = [self.partitions[partition] for partition in partitions]
        for progress in confirmed:
            if progress.answering_since is None:
                progress.answering_since = asked
            quiet = asked - max(progress.heard, progress.answering_since)
            progress.idle = self._idle_after is not None and quiet >= self._idle_after
            if progress.idle and min(progress.last, progress.heard) > progress.trusted:
                progress.trusted, progress.assumed = min(progress.last, progress.heard), True
        if idle := [progress for progress in confirmed if progress.idle]:
            release = self._without_the_idle(asked)
            for progress in idle:
                progress.released = max(progress.released, release)
                if progress.gap and release != NO_TIME:
                    self._settle_gap(progress, max(other.trusted for other in self._everyone))

    def behind(self, partition: _Partition) -> None:
        """The broker has more records of it."""
        self.partitions[partition].idle = False

    def unanswered(self, partition: _Partition) -> None:
        """Its broker failed to answer. Producers may be holding records back, so the wait for idleness starts anew."""
        progress = self.partitions[partition]
        progress.idle, progress.answering_since = False, None

    def finish(self, partition: _Partition) -> None:
        """No record of it will ever come again."""
        self.partitions[partition].released = END_OF_TIME

    @property
    def _everyone(self) -> list[Progress]:
        return [*self.partitions.values(), *self.peers]

    def _without_the_idle(self, now: int) -> int:
        everyone = self._everyone
        if active := [self._watermark(progress) for progress in everyone if not progress.idle]:
            return min(active)
        newest = max(progress.trusted for progress in everyone)
        if newest == NO_TIME:
            return NO_TIME
        quiet = now - max(progress.heard for progress in everyone if progress.trusted != NO_TIME)
        return min(newest + quiet, now) - self._lateness

    def _watermark(self, progress: Progress) -> int:
        return max(progress.trusted - self._lateness, progress.released)

    def of(self, partition: _Partition) -> int:
        return self._watermark(self.partitions[partition])

    @property
    def current(self) -> int:
        """Every window that ends at or before this may close."""
        return min(map(self._watermark, self.partitions.values()), default=NO_TIME)

    @property
    def by_records(self) -> int:
        """The same without idleness: as far as a second reading of the log is sure to get."""
        proven = (NO_TIME if progress.assumed else progress.trusted for progress in self.partitions.values())
        return min(proven, default=NO_TIME) - self._lateness

    @property
    def silent(self) -> bool:
        """Whether every partition is idle and none has ever given a time."""
        everyone = self.partitions.values()
        return bool(everyone) and self.highest == NO_TIME and all(progress.idle for progress in everyone)

    def pass_over(self, partition: _Partition, until: int) -> None:
        """Records of the partition will never be read, and none of them is from `until` or later."""
        progress = self.partitions[partition]
        progress.gap = (progress.gap[0] if progress.gap else self._watermark(progress), until)

    def _settle_gap(self, progress: Progress, next_time: int) -> None:
        """What came before a record is no later than it, give or take the lateness."""
        if progress.gap:
            self.lack(progress.gap[0], min(progress.gap[1], next_time + self._lateness + 1))
            progress.gap = None

    def lack(self, start: int, end: int) -> None:
        """Records from `start` up to `end` may be missing."""
        if start < end:
            self._gaps = sorted({*self._gaps, (start, end)})
        if len(self._gaps) > _MOST_GAPS:
            first, second = self._gaps[:2]
            self._gaps[:2] = [(first[0], max(first[1], second[1]))]

    def complete(self, start: int, end: int) -> bool:
        gaps = [*self._gaps, *(progress.gap for progress in self.partitions.values() if progress.gap)]
        return not any(gap_start < end and start < gap_end for gap_start, gap_end in gaps)

    def absorb(self, partition: _Partition, state: State) -> None:
        """Add the one partition of a worker's dump as it stood there."""
        ((_, progress),) = state["partitions"]
        self.partitions[partition] = Progress(**progress)
        self._gaps += [(start, end) for start, end in state["gaps"]]
        self.highest = max(self.highest, state["highest"])

    def dump(self) -> State:
        partitions = [[partition, asdict(progress)] for partition, progress in self.partitions.items()]
        return {"partitions": partitions, "gaps": self._gaps, "highest": self.highest}

    def load(self, state: State, partitions: Iterable[_Partition]) -> None:
        """Take up the saved places of those of `partitions` that have one. A restart is an outage to each."""
        saved = {tuple(partition): progress for partition, progress in state["partitions"]}
        for partition in partitions:
            if isinstance(partition, tuple) and partition in saved:
                self.partitions[partition] = Progress(**saved[partition])
                self.unanswered(partition)
        self._gaps, self.highest = [(start, end) for start, end in state["gaps"]], state["highest"]


@kernel
def _follow(
    records: Ints, times: Ints, trusted: int, before_last: int, last: int, now: int, lateness: int, watermarks: Ints
) -> tuple[int, int, int, int]:
    """A record with several rows counts once, with the earliest of their times."""
    highest, earliest = NO_TIME, END_OF_TIME
    for row in range(len(times)):
        watermarks[row] = trusted - lateness
        if times[row] != NO_TIME:
            highest, earliest = max(highest, times[row]), min(earliest, times[row])
        if earliest != END_OF_TIME and (row + 1 == len(times) or records[row + 1] != records[row]):
            trusted = max(trusted, min(before_last, last, earliest, now))
            before_last, last, earliest = last, earliest, END_OF_TIME
    return trusted, before_last, last, highest
