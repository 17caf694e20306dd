"""ClickHouse in chdb, on one thread. Each window is a file of JSON lines, so it pays nothing for Kafka."""

import json
from pathlib import Path

from chdb.session import Session

from benchmarks.speed.programs import protocol

_PARSED = "file('{path}', JSONEachRow, 'ts Int64, user_id String, country String, url String')"
_QUERY = """
SELECT (intDiv(ts, {minute}) + 1) * {minute}, country, count(), uniqCombined(14)(user_id), topK({top})(url)
FROM {source}
GROUP BY ALL
SETTINGS max_threads = 1, max_parsing_threads = 1, input_format_parallel_parsing = 0
"""


def main(source: str) -> None:
    session, records = Session(), 0
    for path in sorted(Path(protocol.FOLDER).glob("*.jsonl")):
        query = _QUERY.format(minute=protocol.MINUTE, top=protocol.TOP, source=source.format(path=path))
        found = json.loads(session.query(query, "JSONCompact").bytes())["data"]
        rows = [(country, int(count), float(users), urls[0]) for _, country, count, users, urls in found]
        records += sum(row[1] for row in rows)
        (end,) = {int(row[0]) for row in found}
        protocol.report(records, end, rows)
    protocol.linger()


if __name__ == "__main__":
    main(_PARSED)
