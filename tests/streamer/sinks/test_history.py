"""Range queries on real receivers give exactly `replay`'s rows, whatever happened on the way."""

import random
import re
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families
from ruamel.yaml import YAML

from operators._core.time import HOUR, MINUTE
from streamer._limits import UNSENT_ROWS
from tests.streamer.dashboard.test_dashboard import filled, generate, panels_of
from tests.support import history
from tests.support.daemon import Daemon
from tests.support.prometheus import Prometheus, VictoriaMetrics, promtool
from tests.support.traffic import new_name

KILLS = 10
PAGE = (Path(__file__).parents[3] / "docs" / "history.md").read_text()


def config_for(topic, block, receiver, **blocks):
    kafka = {"brokers": topic.address, "start": "earliest", "group": new_name("g")}
    remote_write = {"url": receiver.write_url, "labels": {"job": "streamer"}}
    return {"kafka": kafka, "remote_write": remote_write, "pipelines": {"p": block}, **blocks}


def produce(topic, events):
    """Every partition gets a part of each minute."""
    for partition in range(4):
        topic.produce(events[partition::4], partition)


def close(topic, events):
    for partition in range(4):
        topic.produce(history.closers(events), partition)


def until_shown(daemon, events):
    """Until the exported window is past the first half of the events."""
    middle = events[len(events) // 2]["ts"] / 1000
    daemon.until(lambda: (daemon.value("streamer_window_end_timestamp_seconds", metric="p_n") or 0) > middle)


def assert_dashboard_shows(receiver, dashboard, expected, *, slide=MINUTE):
    """Each panel's estimates, at each window's end and just before the next."""
    times = [at for _, at in expected]
    for title, panel in panels_of(dashboard).items():
        if (name := title.split()[0]).startswith("p_") and not title.endswith("group"):
            for target in panel["targets"]:
                assert receiver.history(filled(target["expr"], __range="9d"), min(times), max(times), 7 * slide), title
            for offset in (0, slide - 1000):
                query = filled(panel["targets"][0]["expr"], __range="9d")
                wanted = {
                    (
                        frozenset(pair for pair in labels if pair[0] not in ("__name__", "job", "window")),
                        at + offset,
                    ): value
                    for (labels, at), value in expected.items()
                    if ("__name__", name) in labels
                }
                history.assert_same(receiver.history(query, min(times) + offset, max(times) + offset, slide), wanted)
    series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", dashboard["templating"]["list"][1]["query"]).groups()
    parameters = {"match[]": series, "start": min(times) / 1000, "end": time.time()}
    assert receiver.http.get(f"/api/v1/label/{label}/values", params=parameters).json()["data"] == ["streamer"]


@pytest.mark.parametrize("kind", [Prometheus, VictoriaMetrics])
def test_a_days_backlog_arrives_whole_through_crashes_and_an_outage(kind, tmp_path, topic):
    events, block, chance = (
        history.events_of(history.days_ago(1), 24 * 60),
        history.block_for(topic.name),
        random.Random(0),
    )
    expected = history.samples_of_replay(tmp_path, block, events, job="streamer")
    size = len(events) // KILLS + 1
    with kind(tmp_path / "receiver") as receiver:
        config = config_for(topic, block, receiver, state={})
        with Daemon(tmp_path, config) as daemon:
            for kill in range(KILLS):
                if kill == 4:
                    receiver.stop()
                produce(topic, part := events[kill * size : (kill + 1) * size])
                until_shown(daemon, part)
                if kill == 5:
                    daemon.until(lambda: "keeps trying" in daemon.http.get("/").text, "the outage on the status page")
                    assert daemon.value("streamer_unsent_queue_ratio") > 0
                    receiver.__enter__()
                time.sleep(chance.uniform(0, 1.5))
                daemon.kill()
                daemon.start()
            close(topic, events)
            daemon.until(lambda: history.has_ended(receiver, expected), "the last windows")
        history.assert_same(history.stored(receiver, expected), expected)
        assert_dashboard_shows(receiver, generate(tmp_path, config), expected)


@pytest.mark.parametrize("send", ["shown", "final"])
def test_the_mergers_of_a_cluster_do_not_conflict(send, tmp_path, topic):
    events, block = history.events_of(history.days_ago(0) - 2 * HOUR, 50), history.block_for(topic.name)
    expected = history.samples_of_replay(tmp_path, block, events, job="streamer")
    with ExitStack() as stack:
        receiver = stack.enter_context(Prometheus(tmp_path / "receiver"))
        config = config_for(topic, block, receiver, cluster={"topic": new_name("state")})
        config["remote_write"]["send"] = send
        first = stack.enter_context(Daemon(tmp_path / "0", config))
        produce(topic, events[: len(events) // 2])
        first.until(lambda: first.value("p_n"), "a window")
        second = stack.enter_context(Daemon(tmp_path / "1", config, "--role", "merger"))
        second.until(lambda: second.value("p_n"), "a window")
        produce(topic, events[len(events) // 2 :])
        close(topic, events)
        first.until(lambda: history.has_ended(receiver, expected), "the last windows")
        for daemon in (first, second):
            daemon.until(lambda own=daemon: own.value("p_n") == own.value("streamer_unsent_queue_ratio") == 0)
            assert daemon.value("streamer_unsent_dropped_total") == 0, daemon.log
        history.assert_same(history.stored(receiver, expected), expected)


@pytest.mark.parametrize(("kind", "send"), [(Prometheus, "shown"), (VictoriaMetrics, "final")])
def test_a_clusters_unsent_windows_survive_a_crash_after_their_panes_have_expired(kind, send, tmp_path, topic):
    events, block = history.events_of(history.days_ago(1), 240), history.block_for(topic.name)
    expected, quarter = history.samples_of_replay(tmp_path, block, events, job="streamer"), len(events) // 4 + 1
    with kind(tmp_path / "receiver") as receiver:
        config = config_for(topic, block, receiver, cluster={"topic": new_name("state"), "session_timeout": "2s"})
        config["remote_write"]["send"] = send
        with Daemon(tmp_path, config) as daemon:
            for number in range(4):
                produce(topic, part := events[number * quarter : (number + 1) * quarter])
                until_shown(daemon, part)
                if number == 0:
                    receiver.stop()
                elif number == 1:
                    time.sleep(6 * 2 + 1)  # The next publication deletes the panes so far.
                else:
                    daemon.kill()
                    daemon.start()
            receiver.__enter__()
            close(topic, events)
            daemon.until(lambda: history.has_ended(receiver, expected), "the last windows")
        history.assert_same(history.stored(receiver, expected), expected)


def test_one_fetch_of_a_sparse_topic_may_close_more_windows_than_the_queue_holds(tmp_path, topic):
    """Each record is a group of its own, and is in 60 windows."""
    start, count = history.days_ago(1), UNSENT_ROWS // 50
    events = [{"ts": start + 3000 * number, "site": number % 1300} for number in range(count)]
    metric = {"type": "count", "by": ["site"], "max_groups": 1300, "window": {"size": "1h", "slide": "1m"}}
    produce(topic, events)
    close(topic, events)
    with Prometheus(tmp_path / "receiver") as receiver:
        config = config_for(topic, history.block_for(topic.name, {"n": metric}), receiver, state={})
        with Daemon(tmp_path, config) as daemon:
            last = events[-1]["ts"] // MINUTE * MINUTE + HOUR
            daemon.until(lambda: receiver.history("p_n", last, last, MINUTE), "the last window")
            assert daemon.value("streamer_unsent_dropped_total") == 0
        assert [*receiver.history("sum(sum_over_time(p_n[2d]))", last, last, MINUTE).values()] == [60 * count]


def test_a_retained_week_reaches_a_prometheus_that_scrapes_once_it_has_the_documented_setting(tmp_path, topic):
    blocks = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    ours, theirs = map(YAML(typ="safe", pure=True).load, blocks[1:3])
    events = history.events_of(history.days_ago(7), 7 * 24 * 60 - 180, step=41)
    block = history.block_for(topic.name, {name: history.METRICS[name] for name in ("n", "top")}) | {
        "window": {"size": "1h"}
    }
    expected = history.samples_of_replay(tmp_path, block, events, job="streamer")
    produce(topic, events)
    close(topic, events)
    for allowed in (None, theirs["storage"]["tsdb"]["out_of_order_time_window"]):
        (folder := tmp_path / str(allowed)).mkdir()
        with (
            Prometheus(tmp_path / "target") as target,
            Prometheus(folder, [target.address], out_of_order=allowed, job_name="other") as receiver,
        ):
            config = ours | {"pipelines": {"p": block}}
            config["kafka"] |= {"brokers": topic.address, "group": new_name("g")}
            config["remote_write"]["url"] = receiver.write_url
            with Daemon(folder, config) as daemon:
                if allowed is None:
                    daemon.until_logged("set storage.tsdb.out_of_order_time_window")
                    assert daemon.value("streamer_unsent_dropped_total", destination="remote_write") > 0
                    continue
                last = max(time for _, time in expected)
                daemon.until(lambda: receiver.history("p_top", last, last, HOUR), "the last window")  # noqa: B023
            assert_dashboard_shows(receiver, generate(tmp_path, config), expected, slide=HOUR)


def test_replay_backfills_through_promtool(tmp_path):
    events, block = history.events_of(history.days_ago(3), 300), history.block_for("t")
    expected = history.samples_of_replay(tmp_path, block, events, job="streamer")
    config = {"remote_write": {"url": "http://unused/", "labels": {"job": "streamer"}}, "pipelines": {"p": block}}
    text = history.replay(tmp_path, config, events, "--format", "openmetrics")
    assert [family.name for family in text_string_to_metric_families(text)].count("p_top") == 1
    (tmp_path / "samples").write_text(text)
    receiver = Prometheus(tmp_path / "receiver")
    promtool("tsdb", "create-blocks-from", "openmetrics", tmp_path / "samples", receiver.folder / "data", check=True)
    with receiver:
        times = [time for _, time in expected]
        found = receiver.history('last_over_time({__name__=~"p_.+"}[1s])', min(times), max(times), MINUTE)
        history.assert_same(found, expected)
        assert_dashboard_shows(receiver, generate(tmp_path, config), expected)
