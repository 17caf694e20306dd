"""Bytewax: its Kafka source, an event clock and `fold_window` over DataSketches, on one worker, without recovery."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from operator import itemgetter
from typing import Any

import bytewax.operators as op
from bytewax.connectors.kafka import KafkaSource
from bytewax.dataflow import Dataflow
from bytewax.operators.windowing import EventClock, TumblingWindower, fold_window
from bytewax.run import cli_main
from datasketches import frequent_strings_sketch, hll_sketch, tgt_hll_type
from orjson import loads

from benchmarks.speed.programs import protocol

_EPOCH = datetime.fromtimestamp(0, UTC)
_SKEW_RECORDS = 150_000
"""Its watermark is a key's, not a partition's, so it must wait as long as partitions can be apart."""

View = tuple[datetime, str, str]


class Group:
    __slots__ = ("records", "urls", "users")

    def __init__(self) -> None:
        self.records = 0
        self.users = hll_sketch(protocol.HLL_BITS, tgt_hll_type.HLL_8)
        self.urls = frequent_strings_sketch(protocol.COUNTER_BITS)

    def add(self, view: View) -> "Group":
        self.records += 1
        self.users.update(view[1])
        self.urls.update(view[2])
        return self

    def __deepcopy__(self, _: object) -> "Group":
        copy = Group()
        copy.records, copy.users = self.records, hll_sketch.deserialize(self.users.serialize_updatable())
        copy.urls.merge(self.urls)
        return copy


class Tally:
    def __init__(self) -> None:
        self._records = 0
        self._rows: dict[int, list[protocol.Row]] = defaultdict(list)

    def parse(self, messages: list[Any]) -> list[tuple[str, View]]:
        protocol.report(self._records)
        self._records += len(messages)
        views, time_of = [loads(message.value) for message in messages], datetime.fromtimestamp
        return [(view["country"], (time_of(view["ts"] / 1000, UTC), view["user_id"], view["url"])) for view in views]

    def emit(self, _: str, closed: tuple[str, tuple[int, Group]]) -> None:
        name, (minute, group) = closed
        self._rows[minute].append(protocol.row_of(name, group.records, group.users, group.urls))
        if len(self._rows[minute]) == protocol.GROUPS:
            protocol.report(self._records, (minute + 1) * protocol.MINUTE, self._rows.pop(minute))


def never_merged(*_: Group) -> Group:
    raise AssertionError("only session windows merge")


def main() -> None:
    flow, tally = Dataflow("views"), Tally()
    # By default librdkafka rests for a second whenever its queue is full.
    source = KafkaSource([protocol.BROKERS], [protocol.TOPIC], add_config={"fetch.queue.backoff.ms": "10"})
    views = op.flat_map_batch("parse", op.input("read", flow, source), tally.parse)
    # The system's time stands still, or a run that is slower than the events would make them late.
    wait = timedelta(seconds=_SKEW_RECORDS / protocol.RATE)
    clock = EventClock(itemgetter(0), wait, now_getter=lambda: _EPOCH, to_system_utc=lambda _: None)
    windower = TumblingWindower(timedelta(minutes=1), align_to=_EPOCH)
    windows = fold_window("fold", views, clock, windower, Group, Group.add, never_merged, ordered=False)
    op.inspect("emit", windows.down, tally.emit)
    cli_main(flow)


if __name__ == "__main__":
    main()
