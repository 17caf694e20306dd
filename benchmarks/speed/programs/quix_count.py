"""Quix Streams: a windowed count only, since its state must be serialized for every record.

Each partition counts alone and the counts are added at the end, which spares it `group_by` and its topic. It keeps no
changelog.
"""

from collections import Counter, defaultdict
from typing import Any

from quixstreams import Application
from quixstreams.dataframe.windows import Count

from benchmarks.speed.programs import protocol


class Tally:
    def __init__(self) -> None:
        self._records = 0
        self._counts: dict[int, Counter[str]] = defaultdict(Counter)
        self._parts: Counter[int] = Counter()

    def processed(self, _topic: str, _partition: int, _offset: int) -> None:
        self._records += 1
        if not self._records % protocol.MARK_EVERY:
            protocol.report(self._records)

    def emit(self, window: dict[str, int], key: bytes, _time: int, _headers: Any) -> None:
        end = window["end"]
        self._counts[end][key.decode()] += window["records"]
        self._parts[end] += 1
        if self._parts[end] == protocol.GROUPS * protocol.PARTITIONS:
            rows = [(name, count, None, None) for name, count in self._counts.pop(end).items()]
            protocol.report(self._records, end, rows)


def main() -> None:
    tally = Tally()
    app = Application(
        protocol.BROKERS,
        consumer_group=protocol.GROUP,
        auto_offset_reset="earliest",
        state_dir=protocol.FOLDER,
        use_changelog_topics=False,
        on_message_processed=tally.processed,
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        loglevel="WARNING",
    )
    topic = app.topic(protocol.TOPIC, timestamp_extractor=lambda view, *_: view["ts"])
    windows = app.dataframe(topic).tumbling_window(protocol.MINUTE, grace_ms=protocol.LATENESS)
    windows.agg(records=Count()).final().update(tally.emit, metadata=True)
    app.run()


if __name__ == "__main__":
    main()
