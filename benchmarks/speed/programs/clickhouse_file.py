"""ClickHouse in chdb, on one thread. Each window is a file of JSON lines, so it pays nothing for Kafka."""

import json
from pathlib import Path

from chdb.session import Session

from benchmarks.speed.programs import protocol

_QUERY = """
SELECT (intDiv(ts, {minute}) + 1) * {minute}, country, count(), uniqCombined({bits})(user_id), topK({top})(url)
FROM file('{path}', JSONEachRow, 'ts Int64, user_id String, country LowCardinality(String), url String')
GROUP BY ALL
SETTINGS max_threads = 1, max_parsing_threads = 1, input_format_parallel_parsing = 0
"""


def main() -> None:
    session, records = Session(), 0
    for path in sorted(Path(protocol.FOLDER).glob("*.jsonl")):
        query = _QUERY.format(minute=protocol.MINUTE, bits=protocol.HLL_BITS, top=protocol.TOP, path=path)
        found = json.loads(session.query(query, "JSONCompact").bytes())["data"]
        rows = [(country, int(count), float(users), urls[0]) for _, country, count, users, urls in found]
        records += sum(row[1] for row in rows)
        (end,) = {int(row[0]) for row in found}
        protocol.report(records, end, rows)
    protocol.linger()


if __name__ == "__main__":
    main()
