"""The speed benchmark's records, exact answers and check, against a plain reading of the bytes that it would send."""

import json
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from aiokafka.record import MemoryRecords

from benchmarks.speed import exact, loading
from benchmarks.speed.exact import Answer, WrongAnswerError
from benchmarks.speed.workload import MINUTE, OPENING_END, Workload

SMALL = Workload(windows=1, rate=300, batch=70)
ENDS = [OPENING_END, OPENING_END + MINUTE]


def read(workload):
    """Time, country, user and URL of each well-formed record."""
    stream = MemoryRecords(b"".join(loading.batches(workload, np.arange(workload.records))))
    while batch := stream.next_batch():
        assert batch.validate_crc()
        for record in batch:
            try:
                view = json.loads(record.value)
            except ValueError:
                continue
            if workload.encoding == "nested":
                time = round(datetime.fromisoformat(view["ts"]).timestamp() * 1000)
                view = {"ts": time, **view["user"], **view["geo"], **view["request"]}
            assert (record.timestamp, record.key.decode()) == (view["ts"], view["country"])
            yield view["ts"], view["country"], view["user_id"], view["url"]


def plain_answers(workload):
    views = defaultdict(lambda: defaultdict(list))
    for time, country, user, url in read(workload):
        views[(time // MINUTE + 1) * MINUTE][country].append((user, url))
    return {
        end: {
            country: Answer(len(seen), len(dict(seen)), Counter(url for _, url in seen).most_common(1)[0][0])
            for country, seen in views[end].items()
        }
        for end in ENDS
    }


@pytest.fixture(scope="module")
def right():
    return plain_answers(SMALL)


@pytest.mark.parametrize(
    "change", [{}, {"codec": "lz4", "malformed_percent": 1, "groups": 50}, {"codec": "zstd", "encoding": "nested"}]
)
def test_the_exact_answers_are_those_of_the_bytes(change):
    workload = replace(SMALL, **change)
    answers = plain_answers(workload)
    assert exact.check(workload, answers, ENDS) == 0
    counted = sum(answer.records for answer in answers[ENDS[1]].values())
    assert counted / (60 * workload.rate) == pytest.approx(1 - workload.malformed_percent / 100, abs=0.004)


def test_the_reference_workload_is_as_described():
    workload = Workload()
    assert round(loading.mean_bytes(workload)) == 181
    assert workload.before(ENDS[1]) - workload.before(ENDS[0]) == 3_000_000
    columns = workload.columns(np.arange(500_000))
    views = np.bincount(columns.url)
    assert views[0] / views[1] == pytest.approx(2**1.2, rel=0.03)
    assert len(np.unique(columns.user)) == pytest.approx(500_000 * (1 - 1 / np.e), rel=0.005)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda one: one._replace(records=one.records + 1), "records"),
        (lambda one: one._replace(users=one.users * 1.06), "distinct"),
        (lambda one: one._replace(users=one.users * 0.94), "distinct"),
        (lambda one: one._replace(users=float("nan")), "distinct"),
        (lambda one: one._replace(users=None), "distinct"),
        (lambda one: one._replace(top_url=SMALL.url(1)), "top URL"),
    ],
)
def test_one_wrong_answer_fails_the_check(right, spoil, complaint):
    answers = right | {ENDS[1]: right[ENDS[1]] | {"DE": spoil(right[ENDS[1]]["DE"])}}
    with pytest.raises(WrongAnswerError, match=f"group DE: .*{complaint}"):
        exact.check(SMALL, answers, ENDS)


def test_a_missing_window_or_group_fails_the_check(right):
    with pytest.raises(WrongAnswerError, match="no window"):
        exact.check(SMALL, {ENDS[0]: right[ENDS[0]]}, ENDS)
    with pytest.raises(WrongAnswerError, match="missing or unknown groups"):
        exact.check(SMALL, right | {ENDS[1]: {"DE": right[ENDS[1]]["DE"]}}, ENDS)


def test_a_truth_far_outside_the_bounds_fails_the_check():
    exact.check_bounds("f3", 100, 98, 102, truth=105)
    for truth in (93, 107):
        with pytest.raises(WrongAnswerError):
            exact.check_bounds("f3", 100, 98, 102, truth)
