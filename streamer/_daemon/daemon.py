"""The process: its server, its signals, and one session after another as the config is reloaded."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Callable, Coroutine, Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import anyio
import anyio.to_thread

from operators._core.serialization import State
from operators._core.time import wall_clock
from operators._engine.context import PipelineContext
from operators._engine.runner import OperatorFactory, make_operator
from operators.stages._python import StageError
from streamer._compilation.kernels import load_kernels
from streamer._compilation.warm_up import warm_up
from streamer._config.config import Config
from streamer._config.role import Role
from streamer._daemon.process import freeze_live_objects, tune_process
from streamer._errors import RunError, UsageError
from streamer._http.server import listen, serve
from streamer._kafka.producer import report_loop_error
from streamer._logs import configure_logs
from streamer._runtime.contexts import contexts_of
from streamer._runtime.heap import release_free_memory
from streamer._runtime.session import Session, Wakeup
from streamer._runtime.status import Status
from streamer._standalone.checkpoint import unpacked
from streamer._standalone.checkpoint_store import CheckpointStore
from streamer._standalone.instance import StandaloneInstance
from streamer._standalone.session import StandaloneSession

log = logging.getLogger(__name__)

_STOP_SECONDS = 9.0
_Task = Callable[[], Coroutine[Any, Any, None]]


class _Prepared(NamedTuple):
    config: Config
    contexts: Sequence[PipelineContext]


class Daemon:
    def __init__(
        self,
        config: Config,
        reread: Callable[[], Config],
        role: Role = Role.BOTH,
        make: OperatorFactory = make_operator,
    ) -> None:
        self.status = Status(config)
        self.status.problems.wait("start", "starting")
        self._reread = reread
        self._role = role
        self._make = make
        self._store: CheckpointStore | None = None
        self._instance: StandaloneInstance | None = None
        self._next: _Prepared | None = None
        self._has_started = self._is_stopping = False

    def run(self, *extra_tasks: _Task) -> None:
        """Until SIGTERM or SIGINT."""
        tune_process()
        try:
            anyio.run(self._run, extra_tasks, backend_options={"use_uvloop": True})
        except ExceptionGroup as group:
            raise _root_cause(group) from None

    async def _run(self, extra_tasks: Sequence[_Task]) -> None:
        asyncio.get_running_loop().set_exception_handler(report_loop_error)
        config = self.status.config
        self._end_session, self._reload_now = anyio.Event(), Wakeup()
        with ExitStack() as stack:
            if config.state and not config.cluster:
                self._store = stack.enter_context(closing(CheckpointStore(config.state.dir)))
            listener = stack.enter_context(listen(config.http))
            async with anyio.create_task_group() as tasks:
                for task in (self._watch_signals, *extra_tasks):
                    tasks.start_soon(task)
                tasks.start_soon(serve, listener, self.status)
                prepared, session = await self._first_session(config)
                tasks.start_soon(self._reload_now.run_on_wakeup, self._reload)
                await session.run(self._end_session)
                while self._next and not self._is_stopping:
                    _carry_over_counters(prepared.contexts, self._next.contexts)
                    prepared, self._next, self._end_session = self._next, None, anyio.Event()
                    del session  # Its state is freed before the next one's is built.
                    session = await self._next_session(prepared)
                    await session.run(self._end_session)
                tasks.cancel_scope.cancel()
        log.info("stopped")

    async def _first_session(self, config: Config) -> tuple[_Prepared, Session]:
        """The restored windows are served while the kernels load."""
        prepared = _Prepared(config, await anyio.to_thread.run_sync(contexts_of, config))
        saved = await anyio.to_thread.run_sync(self._store.load) if self._store else None
        session = await self._session(prepared, saved)
        await anyio.to_thread.run_sync(load_kernels, config)
        freeze_live_objects()
        self.status.problems.clear("start")
        self._has_started = True
        return prepared, session

    async def _next_session(self, prepared: _Prepared) -> Session:
        pieces = await anyio.to_thread.run_sync(self._take_state)
        freeze_live_objects()  # This frees the old instance.
        saved = await anyio.to_thread.run_sync(_consume, pieces) if pieces else None
        self.status.problems.reset()
        session = await self._session(prepared, saved)
        self.status.config, self.status.reloaded_well = prepared.config, True
        configure_logs(prepared.config.log)
        log.info("the config is reloaded")
        return session

    def _take_state(self) -> list[bytes | memoryview]:
        instance, self._instance = self._instance, None
        return [*instance.packed()] if instance and instance.has_state else []

    async def _session(self, prepared: _Prepared, saved: State | None) -> Session:
        config, contexts = prepared
        if config.cluster:
            from streamer._cluster.session import ClusterSession

            return ClusterSession(config, contexts, self.status, self._role, retry_forever=self._has_started)
        instance = self._instance = StandaloneInstance(config, contexts, wall_clock, self.status.losses, self._make)
        if saved:
            await anyio.to_thread.run_sync(instance.restore_windows, saved)
            self.status.snapshot = instance.snapshot()
            await anyio.to_thread.run_sync(instance.restore_engine, saved)
        elif self._store and self._store.was_used and instance.start_mode == "latest":
            instance.start_mode = "window"
        self.status.snapshot = instance.snapshot()
        return StandaloneSession(config, contexts, self.status, instance, self._store, retry_forever=self._has_started)

    async def _reload(self) -> None:
        """The current config stays active until the new one is read, checked and compiled."""
        try:
            self._next = await anyio.to_thread.run_sync(self._prepare, abandon_on_cancel=True)
        except Exception as error:  # No error in a new file may stop the config that works.
            self.status.reloaded_well = False
            for line in str(error).splitlines() if isinstance(error, RunError) else [repr(error)]:
                log.error("the config is not reloaded, and the old one stays active: %s", line)
        else:
            self._end_session.set()

    def _prepare(self) -> _Prepared:
        config = self._reread()
        fixed, wanted = _restart_only_settings(self.status.config), _restart_only_settings(config)
        if changed := [key for key, value in fixed.items() if wanted[key] != value]:
            raise UsageError(f"a change of {' or '.join(changed)} needs a restart")
        warm_up(config)  # On one core, so that the running config keeps the others.
        return _Prepared(config, contexts_of(config))

    async def _watch_signals(self) -> None:
        with anyio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async for number in signals:
                if number == signal.SIGHUP:
                    self._reload_now.set()
                elif not self._is_stopping:
                    self._stop()

    def _stop(self) -> None:
        log.info("stopping")
        self._is_stopping = True
        if not self._has_started:
            os._exit(0)  # Nothing has been read yet, and the compiler cannot be interrupted.
        self._end_session.set()
        deadline = threading.Timer(_STOP_SECONDS, _force_exit)
        deadline.daemon = True
        deadline.start()


def _consume(pieces: list[bytes | memoryview]) -> State:
    """Unpack them and empty the list. Each form of the state is freed as soon as the next one exists."""
    release_free_memory()
    packed = b"".join(pieces)
    pieces.clear()
    release_free_memory()
    return unpacked(packed)


def _force_exit() -> None:
    log.error(
        "still busy %d s after the signal. Exiting now; the next start resumes from the last checkpoint", _STOP_SECONDS
    )
    os._exit(1)


def _carry_over_counters(earlier: Sequence[PipelineContext], contexts: Sequence[PipelineContext]) -> None:
    by_name = {context.name: context for context in earlier}
    for context in contexts:
        context.inherit_counters(by_name.get(context.name, context))


def _restart_only_settings(config: Config) -> dict[str, object]:
    return {
        "http.listen": config.http.listen,
        "http.tls": config.http.tls,
        "state.dir": config.state and not config.cluster and config.state.dir,
        "cluster.topic": config.cluster and config.cluster.topic,
    }


def _root_cause(group: ExceptionGroup[Exception]) -> Exception:
    """A failure that has a message for the user, or else the whole group, which is a bug."""
    for error in group.exceptions:
        cause = _root_cause(error) if isinstance(error, ExceptionGroup) else error
        if isinstance(cause, StageError):
            return RunError(f"{cause}. Stopping, as its on_error says")
        if isinstance(cause, RunError):
            return cause
    return group
