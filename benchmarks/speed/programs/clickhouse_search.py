"""ClickHouse with its `simpleJSON` functions, which search each line for a field's name and parse nothing else.

This is right only for flat JSON without spaces, and it does not notice a malformed record.
"""

from benchmarks.speed.programs.clickhouse_file import main

_SEARCHED = """(
    SELECT simpleJSONExtractInt(line, 'ts') AS ts, simpleJSONExtractString(line, 'user_id') AS user_id,
        simpleJSONExtractString(line, 'country') AS country, simpleJSONExtractString(line, 'url') AS url
    FROM file('{path}', LineAsString)
)"""

if __name__ == "__main__":
    main(_SEARCHED)
