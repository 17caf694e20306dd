"""Which groups a count names, through whole pipelines: in one instance, and in a cluster of two workers."""

import gzip
import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from benchmarks.accuracy.inputs import DATA_VARIABLE, zipf
from benchmarks.accuracy.part import Check, Row, Table, percent
from operators._core.time import HOUR, MINUTE
from tests.support.clusters import HandCluster
from tests.support.engines import T0, Played, pipeline
from tests.support.model import milliseconds

_EDITS, _OTHER = "edits by user", "__other__"
_BATCH_ROWS, _MOST_ABOVE_BEST = 500, 0.02
_Events = Sequence[tuple[int, str]]


def measure(quick: bool) -> Iterator[Row]:
    rows = 3000 if quick else 60_000
    for name, events in (
        ("Zipf 1.0", _skewed(rows, 0)),
        ("Zipf 1.0 behind a flood of new groups", _skewed(rows, rows)),
    ):
        for max_groups in (100,) if quick else (20, 1000):
            yield from _point(name, events, MINUTE, max_groups)
    if folder := os.environ.get(DATA_VARIABLE):
        with gzip.open(Path(folder) / "wikipedia-edits.jsonl.gz", "rt", encoding="utf-8") as lines:
            edits = [json.loads(line) for line in lines]
        events = [(round(datetime.fromisoformat(edit["time"]).timestamp() * 1000), edit["user"]) for edit in edits]
        for max_groups in (1000,) if quick else (100, 1000):
            yield from _point(_EDITS, sorted(events), 6 * HOUR, max_groups)


def _skewed(rows: int, flood: int) -> _Events:
    """Six windows, each of which begins with the flood. Halfway, all groups are replaced."""
    events = []
    for window in range(6):
        groups = [f"new-{window}-{at}" for at in range(flood)]
        groups += [f"{window // 3}-{rank}" for rank in zipf(1.0, 100_000, rows, window).ids.tolist()]
        times = T0 + window * MINUTE + np.arange(len(groups)) * MINUTE // len(groups)
        events += zip(times.tolist(), groups, strict=True)
    return events


def _point(name: str, events: _Events, size: int, max_groups: int) -> Iterator[Row]:
    metric = {"type": "count", "by": ["g"], "max_groups": max_groups}
    block = pipeline({"n": metric}, window={"size": f"{size}ms"})
    records = [{"ts": time, "g": group} for time, group in events]
    truths = {pane: Counter(group for _, group in own) for pane, own in groupby(events, lambda one: one[0] // size)}
    heavy = {pane: _above(own, 2 * own.total() / max_groups) for pane, own in truths.items()}
    cluster, closer = HandCluster(block), [{"ts": (max(truths) + 1) * size, "g": ""}] * 3
    for start in range(0, len(records), 10 * _BATCH_ROWS):
        batch = records[start : start + 10 * _BATCH_ROWS]
        cluster.read(batch[::2], batch[1::2])
    cluster.read(closer, closer)
    for mode, rows in (("alone", Played(block, records, batch=_BATCH_ROWS).rows), ("cluster", cluster.rows())):
        windows: dict[int, dict[str, float]] = defaultdict(dict)
        for row in rows:
            windows[milliseconds(row["start"]) // size][row["labels"]["g"]] = row["estimate"]
        due = [group in windows[pane] for earlier, pane in pairwise(truths) for group in heavy[earlier] & heavy[pane]]
        best = sum(own.total() - sum(count for _, count in own.most_common(max_groups)) for own in truths.values())
        yield {
            "input": name,
            "mode": mode,
            "size": max_groups,
            "other": sum(windows[pane].get(_OTHER, 0) for pane in truths) / len(events),
            "best": best / len(events),
            "heavy": len(due),
            "named": sum(due),
            "wrong": sum(
                sum(count != own[group] for group, count in windows[pane].items() if group != _OTHER)
                + (sum(windows[pane].values()) != own.total())
                for pane, own in truths.items()
            ),
        }


def _above(counts: Counter[str], least: float) -> set[str]:
    return {group for group, count in counts.items() if count > least}


def checks(rows: Sequence[Row]) -> Iterator[Check]:
    heavy, named, wrong = (sum(row[name] for row in rows) for name in ("heavy", "named", "wrong"))
    claim = "a group with more than 2 / max_groups of the rows is named from its second window on"
    yield Check(claim, named == heavy > 0, f"{named} of {heavy}")
    yield Check("every named count and every window's total is exact", not wrong, f"{wrong} wrong")
    for row in rows:
        if (row["input"], row["size"]) == (_EDITS, 1000):
            claim = f"on the edits by user ({row['mode']}), __other__ is within 2 points of the best possible"
            found = f"{percent(row['other'], 1)} against {percent(row['best'], 1)}"
            yield Check(claim, row["other"] - row["best"] <= _MOST_ABOVE_BEST, found)


def figures(rows: Sequence[Row]) -> Iterator[Table]:
    lines = [
        [
            alone["input"],
            f"{alone['size']:,}",
            *(percent(share, 1) for share in (alone["other"], cluster["other"], alone["best"])),
            f"{alone['named'] + cluster['named']} of {alone['heavy'] + cluster['heavy']}",
        ]
        for alone, cluster in zip(rows[::2], rows[1::2], strict=True)
    ]
    yield Table("groups", ["Input", "`max_groups`", "Alone", "Cluster", "Best possible", "Heavy groups named"], lines)
