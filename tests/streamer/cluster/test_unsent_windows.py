"""A merger's queue for remote write is kept in the state topic, and holds the workers' backlog."""

import time

import pytest

from operators._core.time import SECOND
from streamer._cluster.documents import HOLD_KEY
from streamer._kafka.events import Fetched
from streamer._sinks.remote_write import sink as sink_module
from streamer._sinks.remote_write.sink import RemoteWriteSink
from tests.support.clusters import INPUTS, HandCluster, chunk_of
from tests.support.daemon import minute
from tests.support.engines import pipeline
from tests.support.sinks import samples_sent

COUNT = {"type": "count", "by": ["site"]}


def cluster_of(topic=(), metric=COUNT, **options):
    block = pipeline({"n": metric}, time={"grace": "2m"})
    return HandCluster(block, topic, remote_write={"url": "http://unused/", **options})


def sink_of(cluster):
    return cluster.instance.results.sinks["remote_write"]


def read(cluster, numbers):
    """Each minute has a group of its own, and half a minute passes by the clock, so that panes expire."""
    for number in numbers:
        cluster.read(minute(number, site=f"s{number}"), minute(number, site="all"))
        cluster.store_unsent()
        cluster.now += 30 * SECOND
    return cluster


def unsent_keys(cluster):
    return [key for key in cluster.topic if key.startswith(b'["unsent"')]


@pytest.mark.parametrize("send", ["shown", "final"])
@pytest.mark.parametrize("chunk_bytes", [100, 1 << 19])
def test_a_new_merger_sends_what_the_last_one_would_have(send, chunk_bytes):
    before, after = [*range(5), *range(8, 20)], [20, 21, 25, 26, 30]
    crashed = cluster_of(send=send)
    crashed.instance.chunk_bytes = chunk_bytes
    sent = samples_sent(sink_of(read(crashed, before[:8])), 3)
    read(crashed, before[8:])
    assert sum(key.startswith(b'["pane"') for key in crashed.topic) < len(before)
    restored = cluster_of(crashed.topic, send=send)
    restored.now = crashed.now
    sent += samples_sent(sink_of(read(restored, after)))
    assert sent == samples_sent(sink_of(read(cluster_of(send=send), before + after)))


def test_a_window_that_is_sent_at_once_is_not_stored():
    cluster = cluster_of()
    for number in range(5):
        cluster.take(minute(number), minute(number))
        cluster.publish()
        cluster.instance.advance()
        assert bool(samples_sent(sink_of(cluster))) == (number > 0)
    assert not cluster.instance.results.sinks["state_topic"].queue


def test_any_merger_deletes_the_windows_that_it_has_sent_and_no_others():
    stuck = read(cluster_of(), range(6))
    stored, other = unsent_keys(stuck), cluster_of(stuck.topic)
    samples_sent(sink_of(other), 2)
    other.store_unsent()
    assert unsent_keys(other) == stored[2:] != []
    samples_sent(sink_of(other))
    other.store_unsent()
    assert unsent_keys(other) == []


def test_the_stored_rows_of_a_changed_metric_are_counted_as_dropped():
    changed = cluster_of(read(cluster_of(), range(6)).topic, COUNT | {"by": ["other"]})
    changed.store_unsent()
    assert (sink_of(changed).queue.take_dropped(), unsent_keys(changed)) == (5 * 2, [])


def test_a_damaged_window_is_reported_and_costs_no_other(caplog):
    stuck = read(cluster_of(), range(6))
    key = unsent_keys(stuck)[1]
    restored = cluster_of(stuck.topic | {key: stuck.topic[key][:-1]})
    assert (len(sink_of(restored).queue), "an unsent window of p_n" in caplog.text) == (4, True)


@pytest.mark.parametrize("end", ["drained", "dead receiver", "dead merger"])
def test_a_worker_holds_only_its_backlog_and_only_for_a_slow_receiver(end, monkeypatch):
    monkeypatch.setattr(RemoteWriteSink, "capacity_rows", 1000)
    merger = read(cluster_of(), range(6))
    worker = HandCluster(pipeline({"n": COUNT}))
    worker.now = merger.now
    merger.store_unsent()
    worker.write([(HOLD_KEY, merger.topic[HOLD_KEY])])
    behind, caught_up = (chunk_of(partition, 0, []) for partition in INPUTS)
    worker.instance.apply(Fetched([behind._replace(end=1000), caught_up], worker.now))
    assert worker.instance.commands.held == {behind.partition}
    if end == "dead merger":
        worker.now += 20 * SECOND
    else:
        if end == "drained":
            samples_sent(sink_of(merger))
        else:
            sink_of(merger)._unanswered_since = time.monotonic() - sink_module.PATIENCE_SECONDS
        merger.store_unsent()
        worker.write([(HOLD_KEY, merger.topic.get(HOLD_KEY))])
    worker.instance.advance()
    assert not worker.instance.commands.held


def test_no_pane_expires_while_a_merger_holds_the_backlog(monkeypatch):
    monkeypatch.setattr(RemoteWriteSink, "capacity_rows", 2000)
    cluster = read(cluster_of(), range(8))
    assert HOLD_KEY in cluster.topic
    panes = {key for key in cluster.topic if key.startswith(b'["pane"')}
    for number in range(8, 40):
        cluster.read(minute(number), minute(number))
        cluster.store_unsent()
    assert panes <= cluster.topic.keys()
    samples_sent(sink_of(cluster))
    for number in range(40, 44):
        samples_sent(sink_of(read(cluster, [number])))
    assert panes.isdisjoint(cluster.topic)
