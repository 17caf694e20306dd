"""The I/O of one instance of a cluster: the state topic, the group, and the publisher."""

import logging
from collections.abc import Sequence
from contextlib import closing
from functools import partial

import anyio
from aiokafka.errors import ProducerFenced, TransactionalIdAuthorizationFailed, UnknownError
from anyio.abc import TaskGroup

from operators._core.time import SECOND, wall_clock
from operators._engine.context import PipelineContext
from streamer._cluster import state_topic as topic
from streamer._cluster.admission import Admission
from streamer._cluster.identity import members_of
from streamer._cluster.instance import ClusterInstance
from streamer._cluster.membership import Assignment, Membership
from streamer._cluster.publisher import Publisher
from streamer._cluster.state_writer import StateWriter
from streamer._config.config import Config
from streamer._config.role import Role
from streamer._errors import RunError
from streamer._kafka.commits import RebalancedError
from streamer._kafka.connection import Backoff, BrokerError
from streamer._kafka.metadata.client import MetadataClient
from streamer._kafka.pool import ConnectionPool
from streamer._runtime.session import Session
from streamer._runtime.status import Status

log = logging.getLogger(__name__)

_FENCINGS_OF_A_CONFLICT = 3
"""A worker that has lost a partition is fenced once, and then learns of it from the group."""


class ClusterSession(Session):
    _hold_above = 0.25
    """The workers wait first. A merger reads on what they have published, because those panes expire."""

    def __init__(
        self, config: Config, contexts: Sequence[PipelineContext], status: Status, role: Role, *, retry_forever: bool
    ) -> None:
        self._cluster = config.required_cluster
        self._instance = ClusterInstance(config, contexts, wall_clock, status.losses, role)
        super().__init__(
            config, contexts, status, self._instance, retry_forever=retry_forever, extra_topics=[self._cluster.topic]
        )
        self._role = role
        self._retry_forever = retry_forever
        retry_seconds = self._cluster.session_timeout / SECOND / 2
        self._publisher = Publisher(self._instance, self._in_engine, self._writer_for, self._failed, retry_seconds)
        self._admission = Admission(config, self._instance.state_view, status.problems, wall_clock)
        self._membership = Membership(
            config, status.problems, self._assign, self._publisher.flush, self._admission.user_data
        )
        self._pool = ConnectionPool(self._source.metadata_client)
        self._fencings = self._fenced_at = 0
        self._is_first_assignment = True

    async def run(self, stop: anyio.Event) -> None:
        with closing(self._pool):
            await super().run(stop)

    async def _prepare(self) -> None:
        problems, backoff = self._status.problems, Backoff()
        problems.wait("state", "reading the state topic")
        with closing(MetadataClient(self._kafka)) as metadata_client:
            while not self._instance.chunk_bytes:
                try:
                    self._instance.chunk_bytes = await topic.ensure(metadata_client, self._cluster.topic)
                except BrokerError as error:
                    if error.is_config_error and not self._retry_forever:
                        raise RunError(str(error)) from None
                    if backoff.failures > 3:
                        problems.report("cluster", f"{error}. Trying again until it works")
                    await backoff.wait()

    def _after_engine_call(self) -> None:
        instance, problems = self._instance, self._status.problems
        self._membership.present = self._admission.present = instance.present
        if instance.worker.is_due():
            self._publisher.wake()
        if self._publisher.has_claimed and not instance.worker.claims:
            problems.clear("takeover")
        if instance.state_view.has_caught_up:
            problems.clear("state")
        if too_new := sorted(instance.state_view.too_new & instance.present):
            problems.report(
                "version",
                f"a later release wrote the state of {too_new[0]}. It is left untouched; upgrade this instance",
            )
        else:
            problems.clear("version")
        if self._fenced_at and wall_clock() - self._fenced_at > self._cluster.grace + 2 * self._config.save_interval:
            self._fencings = self._fenced_at = 0
            problems.clear("fenced")

    def _start(self, reading: TaskGroup, writing: TaskGroup) -> None:
        if self._role != Role.MERGER:
            reading.start_soon(self._admission.run, partial(members_of, self._pool))
            writing.start_soon(self._membership.run)
            writing.start_soon(self._publisher.run)

    def _assign(self, assignment: Assignment | None) -> None:
        problems = self._status.problems
        self._fencings = 0
        problems.clear("publishing")
        if assignment and not assignment.partitions:
            problems.clear("takeover")
        elif assignment and self._is_first_assignment:
            problems.wait("takeover", "taking over the partitions that the group assigned us")
        self._is_first_assignment &= assignment is None
        self._publisher.assign(assignment)

    def _writer_for(self, assignment: Assignment) -> StateWriter:
        topic, chunk_bytes = self._cluster.topic, self._instance.chunk_bytes
        return StateWriter(
            self._pool, self._source, topic, chunk_bytes, assignment, self._instance.state_view, self._saved
        )

    def _saved(self, size: int) -> None:
        self._status.note_save(size, wall_clock())
        self._status.problems.clear("publishing")

    def _failed(self, error: Exception) -> None:
        if isinstance(error, ProducerFenced | RebalancedError):
            log.warning(
                "another worker took our partitions over. What we had read since our last publication is dropped"
            )
            if isinstance(error, ProducerFenced):
                self._count_fencing()
            return
        self._status.save_failures += 1
        why = str(error) if isinstance(error, BrokerError) else type(error).__name__
        if isinstance(error, UnknownError) and error.args:
            why = error.args[0]  # The name of a code that aiokafka has no class for.
        if isinstance(error, TransactionalIdAuthorizationFailed):
            why = f"the transactional ids that start with {self._cluster.topic}- need the ACL Write"
        self._status.problems.report("publishing", f"cannot publish state ({why}). Trying again until it works")

    def _count_fencing(self) -> None:
        """The first release does not record its group in the state topic, so only this shows a cluster of it."""
        self._fencings += 1
        self._fenced_at = wall_clock()
        if self._fencings >= _FENCINGS_OF_A_CONFLICT:
            self._admission.yield_to_other_cluster()
            self._status.problems.report(
                "fenced",
                f"a worker outside the group {self._kafka.group} keeps taking our partitions over. Another cluster "
                f"seems to use the state topic {self._cluster.topic}. Give each a cluster.topic of its own",
            )

    async def _finish(self) -> None:
        await self._publisher.flush()
