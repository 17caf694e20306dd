"""Real events through real Kafka, the daemon and a real Prometheus."""

import gzip
import json

import pytest

from tests.support import model
from tests.support.broker import wait_until
from tests.support.daemon import Daemon, daemon_config
from tests.support.prometheus import Prometheus, promtool
from tests.support.traffic import new_name, produce

HOUR = 3_600_000
WINDOWS = {"tumbling": {"size": "6h"}, "sliding": {"size": "18h", "slide": "1h"}}
# A reservoir's sample follows the topic's name and the order of the fetches, so each run is a new draw.
SURE = {"confidence": 0.99999}
METRICS = {
    "edits": {"type": "count", "by": ["channel"]},
    "pages": {"type": "distinct", "field": "page"},
    "users": {"type": "heavy_hitters", "field": "user", "top": 5},
    "f3": {"type": "moment", "field": "user", "k": 3, **SURE},
    "entropy": {"type": "entropy", "field": "user", **SURE},
}
TOLERANCES = {"edits": 0, "pages": 0.02, "users": 0.02, "f3": 0.05, "entropy": 0.01}


def test_promql_agrees_with_exact_answers_on_wikipedias_edits(kafka, public_data, tmp_path):
    lines = gzip.decompress((public_data / "wikipedia-edits.jsonl.gz").read_bytes()).splitlines()
    kafka.create_topic(topic := new_name(), 4)
    for partition, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        share = lines[partition::4]
        produce(kafka.address, topic, share[:1000], partition)
        produce(kafka.address, topic, share[1000:], partition, codec=codec)
    metrics = {f"{kind}_{name}": METRICS[name] | {"window": WINDOWS[kind]} for kind in WINDOWS for name in METRICS}
    time = {"field": "time", "lateness": "10s", "idle": "never"}
    with Daemon(tmp_path, daemon_config(kafka.address, topic, metrics, pipeline_keys={"time": time})) as daemon:
        daemon.until_value(len(lines), "streamer_records_total", outcome="processed")
        checked = promtool("check", "metrics", input=daemon.exposition())
        assert (checked.returncode, checked.stdout, checked.stderr) == (0, "", "")
        with Prometheus(tmp_path / "prometheus", [daemon.address]) as prometheus:
            wait_until(lambda: prometheus.query("streamer_ready"), "a scrape")
            events = [event | {"ts": model.milliseconds(event["time"])} for event in map(json.loads, lines)]
            midnight = model.milliseconds("2015-09-12T00:00:00Z")
            for kind, size, end in [("tumbling", 6, 18), ("sliding", 18, 23)]:
                inside = [event for event in events if end - size <= (event["ts"] - midnight) / HOUR < end]
                for name, metric in METRICS.items():
                    series = f"p_{kind}_{name}"
                    shown_end = prometheus.value(f'streamer_window_end_timestamp_seconds{{metric="{series}"}}')
                    assert shown_end * 1000 == midnight + end * HOUR
                    check_series(prometheus, f'{series}%s{{window="{size}h"}}', metric, inside, TOLERANCES[name])
            assert prometheus.value("sum(streamer_consumer_lag_records)") == 0
            assert prometheus.value("min(streamer_window_complete)") == 1


def check_series(prometheus, query, metric, events, tolerance):
    by = metric.get("by", ())
    groups = {
        group: counts
        for (_, group), counts in model.tallies(events, 10**15, 10**15, field=metric.get("field"), by=by).items()
    }
    found = prometheus.query(query % "")
    assert len(found) == metric.get("top", len(groups))
    if "top" in metric:
        assert {labels["item"] for labels, _ in found} == {key for key, _ in groups[()].most_common(metric["top"])}
    bounds = [
        {labels.get("item"): value for labels, value in prometheus.query(query % f"_{end}_bound")}
        for end in ("lower", "upper")
    ]
    for labels, value in found:
        truth = model.true_value(metric, groups[tuple(labels[name] for name in by)], labels.get("item"))
        assert value == pytest.approx(truth, rel=tolerance, abs=0)
        if metric["type"] != "count":
            assert bounds[0][labels.get("item")] <= truth <= bounds[1][labels.get("item")]


def test_any_key_can_be_a_label_and_no_two_become_one_series(kafka, tmp_path):
    long = "é" * 5000
    keys = [
        'q"uote',
        "back\\slash",
        "new\nline",
        "nul\0a",
        "nul\0b",
        "cr\r",
        "\u2028",
        "{x=1}",
        "😀",
        "__other__",
        long,
        long + "x",
        "",
    ]
    raw = [key.encode() for key in keys] + [b"\xff", b"\xfe", "\ufffd".encode(), "\ufffdFF".encode()]
    kafka.create_topic(topic := new_name())
    for key in raw:
        produce(kafka.address, topic, [{"ts": 1_700_000_040_000}], key=key)
    produce(kafka.address, topic, [{"ts": 1_700_000_100_000}] * 3)
    metrics = {
        "n": {"type": "count", "by": {"k": "@key"}},
        "top": {"type": "heavy_hitters", "field": "@key", "top": 50},
    }
    with Daemon(tmp_path, daemon_config(kafka.address, topic, metrics)) as daemon:
        daemon.until_minute(0)
        checked = promtool("check", "metrics", input=daemon.exposition())
        assert (checked.returncode, checked.stderr) == (0, "")
        with Prometheus(tmp_path / "prometheus", [daemon.address]) as prometheus:
            for name, label in [("p_n", "k"), ("p_top", "item")]:
                found = prometheus.query(name)
                assert [value for _, value in found] == [1] * len(raw)
                values = {labels.get(label, "") for labels, _ in found}
                assert {'q"uote', "back\\slash", "new\nline", "😀"} <= values
                assert max(len(value.encode()) for value in values) <= 1024
            assert not prometheus.query('p_n{k="__other__"}')
