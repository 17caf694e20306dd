"""What remote write sends, and what it does with each answer."""

import base64
import ssl
import struct
import time

import anyio
import pytest
import trustme

from operators._core.time import MINUTE, SECOND
from streamer._errors import UsageError
from streamer._kafka.events import Fetched, PartitionsDiscovered, Position, Seeked
from streamer._runtime.contexts import contexts_of
from streamer._runtime.offset_tracker import DataLoss
from streamer._runtime.session import until
from streamer._runtime.status import Status
from streamer._sinks.delivery import Delivery
from streamer._sinks.remote_write import sink as sink_module
from streamer._sinks.remote_write.sink import RemoteWriteSink
from streamer._standalone.checkpoint import unpacked
from streamer._standalone.instance import StandaloneInstance
from streamer._standalone.session import StandaloneSession
from tests.support.broker import HOST
from tests.support.clusters import INPUTS, chunk_of
from tests.support.daemon import PATIENCE, minute
from tests.support.engines import T0
from tests.support.receiver import STALE, Receiver
from tests.support.sinks import config_with, samples_sent, window

UNUSED = f"http://{HOST}:1/write"


def counts_in(samples):
    """The minute, the site and the count of each sample of the metric. None is a stale marker."""
    return [
        (
            (at - T0) // MINUTE - 1,
            dict(labels).get("site"),
            None if bits == STALE else struct.unpack("<d", struct.pack("<Q", bits))[0],
        )
        for labels, bits, at in samples
        if ("__name__", "p_n") in labels
    ]


class Running:
    """One instance with a grace of two minutes."""

    def __init__(self, saved=None, **options):
        self.config, self.now, self.offset = config_with(remote_write={"url": UNUSED, **options}), T0 + 10**8, 0
        self.contexts = contexts_of(self.config)
        self.instance = StandaloneInstance(self.config, self.contexts, lambda: self.now, DataLoss())
        self.sink = self.instance.results.sinks["remote_write"]
        if saved:
            state, self.offset = unpacked(b"".join(saved.instance.packed())), saved.offset
            self.instance.restore_windows(state)
            self.instance.restore_engine(state)
        self.instance.apply(PartitionsDiscovered(frozenset(INPUTS[:1])))
        if not saved:
            self.instance.apply(Seeked(INPUTS[0], Position(0)))

    def read(self, *batches):
        for events in (one for batch in batches for one in (batch, [])):
            self.now += 2 * SECOND
            self.instance.apply(Fetched([chunk_of(INPUTS[0], self.offset, events)], self.now))
            self.offset += len(events)
        return self

    def sent(self):
        return samples_sent(self.sink)


def test_a_series_ends_in_the_first_window_that_lacks_it_also_across_a_restart():
    first = Running().read(minute(0, 3, site="a"), minute(0, 1, site="b"), minute(1, 4, site="a"))
    assert counts_in(first.sent()) == [(0, "a", 3), (0, "b", 1)]
    second = Running(first).read(minute(5, 3, site="c"))
    assert counts_in(second.sent()) == [(1, "a", 4), (1, "b", None), (2, "a", None)]
    assert counts_in(second.read(minute(9)).sent()) == [(5, "c", 3), (6, "c", None)]


@pytest.mark.parametrize(
    ("send", "expected"),
    [
        ("shown", [(0, "a", 3), (1, "a", None), (2, "a", 3), (3, "a", None)]),
        ("final", [(0, "a", 4), (1, "a", None), (1, "b", 1), (2, "b", None), (2, "a", 3), (3, "a", None)]),
    ],
)
def test_corrections_are_sent_only_with_final_windows(send, expected):
    batches = minute(0, 3, site="a"), minute(2, 3, site="a"), minute(0, 1, site="a"), minute(1, 1, site="b"), minute(9)
    assert counts_in(Running(send=send).read(*batches).sent()) == expected


def test_labels_are_sorted_and_none_is_empty():
    samples = Running(labels={"job": "j", "Zone": "z"}).read(minute(0), minute(1)).sent()
    assert [labels for labels, *_ in samples[:2]] == [
        [("Zone", "z"), ("__name__", "p_n"), ("job", "j"), ("window", "1m")],
        [("Zone", "z"), ("__name__", "streamer_window_end_timestamp_seconds"), ("job", "j"), ("metric", "p_n")],
    ]


def sink_with_windows(url, count=8, **options):
    sink = RemoteWriteSink(config := config_with(remote_write={"url": url, **options}))
    for number in range(count):
        sink.output.add(config.specs[0], window(number, a=number), is_new=True, is_final=False)
    return sink


async def drained(sink):
    """Gives the number of samples that were refused."""
    refused = []
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(Delivery(sink, refused.append).run)
        await until(lambda: not sink.queue, PATIENCE)
        tasks.cancel_scope.cancel()
    return sum(refused)


async def test_it_retries_on_server_errors_and_on_429(caplog):
    answers = [(503, "starting"), (429, ""), (500, "")]
    with Receiver(lambda _: answers.pop(0) if answers else None) as receiver:
        assert await drained(sink := sink_with_windows(receiver.url)) == 0
    assert [count for *_, count in counts_in(receiver.samples)] == list(range(8))
    assert (caplog.text.count('(HTTP 503 "starting"). Trying again'), sink.outage) == (1, None)


@pytest.mark.parametrize(
    ("answer", "advice"),
    [
        ((400, "out of bounds"), "set storage.tsdb.out_of_order_time_window"),
        ((400, "out of order sample"), "change remote_write.labels"),
        ((413, ""), "HTTP 413"),
    ],
)
async def test_a_refused_window_is_counted_and_explained_and_takes_no_other_with_it(answer, advice, caplog):
    with Receiver(lambda samples: answer if (2, "a", 2) in counts_in(samples) else None) as receiver:
        assert await drained(sink_with_windows(receiver.url)) == 4
    assert [count for *_, count in counts_in(receiver.samples)] == [0, 1, 3, 4, 5, 6, 7]
    assert advice in caplog.text


@pytest.mark.parametrize(
    ("status", "advice"), [(401, "bearer_token"), (404, "--web.enable-remote-write-receiver"), (308, "Redirects")]
)
async def test_another_refusal_is_not_retried(status, advice, caplog):
    with Receiver(lambda _: (status, "")) as receiver:
        assert await drained(sink_with_windows(receiver.url)) == 8 * 4
    assert (len(receiver.requests), advice in caplog.text) == (1, True)


async def test_a_request_that_was_stored_although_it_failed_is_no_loss():
    answers = [(504, "")]
    with Receiver(lambda _: answers.pop() if answers else (400, "out of order sample")) as receiver:
        assert await drained(sink_with_windows(receiver.url)) == 0


@pytest.mark.parametrize(
    ("credentials", "expected"),
    [
        ({"bearer_token": "t"}, "Bearer t"),
        ({"username": "é", "password": "p"}, f"Basic {base64.b64encode('é:p'.encode()).decode()}"),
    ],
)
async def test_a_request_has_the_protocols_headers_and_the_credentials_over_tls(credentials, expected, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(HOST).configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    options = {"ca_file": str(tmp_path / "ca.pem"), "headers": {"X-Scope-OrgID": "team"}, **credentials}
    with Receiver(context=context) as receiver:
        await drained(sink_with_windows(receiver.url, **options))
    ((path, headers),) = receiver.requests
    names = ["Authorization", "X-Scope-OrgID", "Content-Encoding", "Content-Type", "X-Prometheus-Remote-Write-Version"]
    assert [headers[name] for name in names] == [expected, "team", "snappy", "application/x-protobuf", "0.1.0"]
    assert (path, headers["User-Agent"].partition("/")[0]) == ("/write?tenant=1", "sketch-streamer")


@pytest.mark.parametrize(
    ("is_behind", "is_dead", "capacity", "waits"),
    [(True, False, 2000, True), (True, True, 2000, False), (False, False, 2000, False), (False, False, 100, True)],
)
async def test_only_a_backlog_or_a_full_queue_waits_and_only_for_a_receiver_that_is_alive(
    is_behind, is_dead, capacity, waits, monkeypatch
):
    monkeypatch.setattr(RemoteWriteSink, "capacity_rows", capacity)
    monkeypatch.setattr(sink_module, "PATIENCE_SECONDS", 0.1 if is_dead else PATIENCE)
    with Receiver(lambda _: (503, "") if is_dead else time.sleep(0.02)) as receiver:
        running = Running(url=receiver.url).read(*(minute(number) for number in range(30)))
        running.instance._tracker.lags[INPUTS[0]] = int(is_behind)
        status = Status(running.config)
        session = StandaloneSession(
            running.config, running.contexts, status, running.instance, None, retry_forever=False
        )
        with session._send, session._receive:
            async with anyio.create_task_group() as tasks:
                session._start_sinks(tasks)
                await session._wait_for_sinks()
                left = len(running.sink.queue)
                await until(lambda: is_dead or not running.sink.queue, PATIENCE)
                tasks.cancel_scope.cancel()
    assert left < 5 if waits else left == 29


@pytest.fixture
def dead_receiver(monkeypatch):
    monkeypatch.setattr(RemoteWriteSink, "_is_alive", False)


@pytest.mark.usefixtures("dead_receiver")
def test_a_full_queue_drops_the_newest_windows_and_counts_them(monkeypatch):
    monkeypatch.setattr(RemoteWriteSink, "capacity_rows", 3 * 21)
    sink = sink_with_windows(UNUSED)
    assert ([one.window.start for one in sink.queue], sink.queue.take_dropped()) == (
        [T0, T0 + MINUTE, T0 + 2 * MINUTE],
        5,
    )


@pytest.mark.usefixtures("dead_receiver")
def test_the_series_before_a_dropped_window_still_end(monkeypatch):
    monkeypatch.setattr(RemoteWriteSink, "capacity_rows", 2 * 21)
    sink = sink_with_windows(UNUSED, count=5)
    sent = samples_sent(sink)
    sink.output.add(sink.config.specs[0], window(5, b=5), is_new=True, is_final=False)
    assert counts_in(sent + samples_sent(sink)) == [(0, "a", 0), (1, "a", 1), (2, "a", None), (5, "b", 5)]


def test_the_queue_of_a_receiver_that_is_alive_may_be_overfilled_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(RemoteWriteSink, "capacity_rows", 3 * 21)
    sink = sink_with_windows(UNUSED, count=40)
    assert (len(sink.queue), sink.queue.take_dropped()) == (30, 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": "prometheus:9090"}, "expected http://"),
        ({"url": "http://u:p@prometheus/"}, "with no user or password"),
        ({"labels": {"site": "x"}}, "p_n sets the label site already"),
        ({"labels": {"window": "x"}}, "the daemon sets the label window already"),
        ({"labels": {"__name__": "x"}}, "must be ASCII letters"),
        ({"username": "u"}, "basic authentication needs both"),
        ({"bearer_token": "t", "username": "u", "password": "p"}, "give either"),
        ({"headers": {"Content-Type": "text/plain"}}, "the daemon sets Content-Type itself"),
        ({"headers": {"X-Key": "a\nb"}}, "printable ASCII"),
        ({"ca_file": "/nonexistent"}, "cannot load"),
    ],
)
def test_options_that_could_not_be_sent_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        config_with(remote_write={"url": UNUSED, **options})
