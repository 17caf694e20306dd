"""A sink that the runtime has never seen needs one class and one entry in the table."""

from contextlib import asynccontextmanager

import anyio
import pytest

from operators._core.time import SECOND
from streamer._http.own_series import render_own_series
from streamer._http.status_page.page import page_response
from streamer._kafka.events import Fetched, PartitionsDiscovered, Position, Seeked
from streamer._runtime.contexts import contexts_of
from streamer._runtime.session import until
from streamer._runtime.status import Status
from streamer._sinks.output_queue import SendWhen
from streamer._sinks.sink import WindowSink
from streamer._sinks.table import SINK_TYPES
from streamer._standalone.checkpoint import unpacked
from streamer._standalone.instance import StandaloneInstance
from streamer._standalone.session import StandaloneSession
from tests.support.clusters import INPUTS, chunk_of
from tests.support.daemon import PATIENCE, minute
from tests.support.engines import T0
from tests.support.sinks import config_with

PARTITION = INPUTS[0]

NONE_DROPPED = [f'"{destination}"}} 0.0' for destination in ("output", "dead_letter", "remote_write", "state_topic")]


class ListSink(WindowSink):
    destination = "list"
    title = "the list"
    send_when = SendWhen.FINAL

    def __init__(self, config):
        super().__init__(config)
        self.received, self.outages, self.refuses = [], 0, None

    @staticmethod
    def is_configured(config):
        return True

    def encode(self, entry):
        return entry.window.report.estimate.tolist()

    @asynccontextmanager
    async def connect(self, on_refusal):
        async def write(messages):
            while messages:
                if self.received and self.outages:
                    self.outages -= 1
                    raise ConnectionResetError
                if (message := messages.pop(0)) == self.refuses:
                    on_refusal(8, "it is out of range")
                else:
                    self.received.append(message)

        yield write


@pytest.fixture(autouse=True)
def _registered():
    SINK_TYPES.append(ListSink)
    yield
    SINK_TYPES.remove(ListSink)


class Process:
    """A standalone instance whose source is the test."""

    def __init__(self, **blocks):
        self.config = config_with({"n": {"type": "count"}}, **blocks)
        self.status, self.contexts, self.now = Status(self.config), contexts_of(self.config), T0 + 10**8
        self.instance = StandaloneInstance(self.config, self.contexts, lambda: self.now, self.status.losses)
        self.sink = self.instance.results.sinks["list"]

    def read_three_windows(self):
        """They end up with 2, 3 and 4 records. The first is shown with 1."""
        for event in (PartitionsDiscovered(frozenset([PARTITION])), Seeked(PARTITION, Position(0))):
            self.instance.apply(event)
        offset = 0
        for events in (minute(0, 1) + minute(1, 3), [], minute(0, 1) + minute(2, 4), [], minute(9), []):
            self.now += SECOND
            self.instance.apply(Fetched([chunk_of(PARTITION, offset, events)], self.now))
            offset += len(events)

    async def deliver(self):
        class WithoutKafka(StandaloneSession):
            async def _read(self):
                await self._in_engine(lambda: None)

            async def _commit(self):
                pass

        session = WithoutKafka(self.config, self.contexts, self.status, self.instance, None, retry_forever=False)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(session.run, stop := anyio.Event())
            await until(lambda: not self.sink.queue, PATIENCE)
            stop.set()

    def unsent_series(self):
        lines = render_own_series(self.status).decode().splitlines()
        return [line.partition("=")[2] for line in lines if line.startswith("streamer_unsent_dropped_total")]


async def test_its_unsent_windows_survive_a_crash_whatever_other_sinks_have_sent():
    crashed, restarted = (Process(state={}, kafka=kafka) for kafka in ({"output_topic": "out"}, {}))
    crashed.read_three_windows()
    crashed.instance.saved(crashed.instance.checkpoint(force=True))
    output = crashed.instance.results.sinks["output"].queue
    assert output.peek(1)[0].window.report.estimate.tolist() == [1]
    while output:
        output.popleft()
    saved = unpacked(b"".join(crashed.instance.packed()))
    restarted.instance.restore_windows(saved)
    await restarted.deliver()
    assert restarted.sink.received[:3] == [2, 3, 4]


async def test_an_outage_is_logged_once_and_loses_and_repeats_nothing(caplog):
    (process := Process()).read_three_windows()
    process.sink.outages = 3
    await process.deliver()
    assert [count for count in process.sink.received if count] == [2, 3, 4]
    assert caplog.text.count("cannot write to the list (ConnectionResetError)") == 1
    assert process.unsent_series() == [*NONE_DROPPED, '"list"} 0.0']


async def test_a_refusal_is_logged_and_counted_under_its_own_destination(caplog):
    (process := Process()).read_three_windows()
    process.sink.refuses = 3
    await process.deliver()
    assert process.sink.received[:2] == [2, 4]
    assert "the list refuses a message of 8 bytes: it is out of range. It is dropped" in caplog.text
    assert process.unsent_series() == [*NONE_DROPPED, '"list"} 1.0']
    assert b"Messages dropped on their way to the list: 1." in page_response(process.status, []).body


async def test_what_does_not_fit_is_counted_under_its_own_destination(monkeypatch):
    monkeypatch.setattr(ListSink, "capacity_rows", 2)
    (process := Process()).read_three_windows()
    await process.deliver()
    assert process.sink.received == [2, 3]
    assert process.status.unsent == {
        "output": 0,
        "dead_letter": 0,
        "remote_write": 0,
        "state_topic": 0,
        "list": process.sink.output.queued - 2,
    }
    assert process.status.unsent["list"] > 0
