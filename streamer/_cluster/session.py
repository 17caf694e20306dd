"""The I/O of one instance of a cluster: the state topic, the group, and a fenced producer for each partition held."""

import hashlib
import logging
from collections.abc import Sequence, Set
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import anyio
from aiokafka.errors import KafkaError, ProducerFenced, TransactionalIdAuthorizationFailed
from anyio.abc import TaskGroup

from operators._time import SECOND, wall_clock
from streamer._cluster import topic
from streamer._cluster.member import Member
from streamer._cluster.membership import Membership
from streamer._config.config import Config
from streamer._config.role import Role
from streamer._daemon.session import Bell, Session, until
from streamer._daemon.snapshot import Snapshot
from streamer._daemon.status import Status
from streamer._engine.front import Front
from streamer._errors import RunError
from streamer._kafka.catalog import Catalog
from streamer._kafka.connection import TIMEOUT_SECONDS, Backoff, BrokerError
from streamer._kafka.events import Event
from streamer._kafka.producer import producer, running, send_all
from streamer._records import Partition

log = logging.getLogger(__name__)

_TRANSACTION_SECONDS = 3 * TIMEOUT_SECONDS
_FLUSH_SECONDS = 3.0


@dataclass
class _Hold:
    scope: anyio.CancelScope = field(default_factory=anyio.CancelScope)
    bell: Bell = field(default_factory=Bell)
    ended: anyio.Event = field(default_factory=anyio.Event)
    must_flush: bool = False


class ClusterSession(Session):
    def __init__(self, config: Config, fronts: Sequence[Front], status: Status, role: Role, *, patient: bool) -> None:
        self._cluster = config.required_cluster
        super().__init__(config, fronts, status, patient=patient, also=[self._cluster.topic])
        self._role = role
        self._patient = patient
        self._member = Member(config, fronts, wall_clock, status.losses, role)
        self.board = self._member.board
        self._membership = Membership(config, status.problems, self._assign, self._flush)
        self._holds: dict[Partition, _Hold] = {}
        self._ending: dict[Partition, _Hold] = {}
        self._working: Set[Partition] = frozenset()
        self._chunk_bytes = 0

    async def _prepare(self) -> None:
        problems, backoff = self._status.problems, Backoff()
        problems.wait("state", "reading the state topic")
        with closing(Catalog(self._kafka)) as catalog:
            while not self._chunk_bytes:
                try:
                    self._chunk_bytes = await topic.ensure(catalog, self._cluster.topic)
                except BrokerError as error:
                    if error.is_ours and not self._patient:
                        raise RunError(str(error)) from None
                    if backoff.failures > 3:
                        problems.report("cluster", f"{error}. Trying again until it works")
                    await backoff.wait()

    def _apply(self, event: Event) -> None:
        self._member.apply(event)

    def _advance(self) -> None:
        self._member.advance()

    def _snapshot(self) -> Snapshot:
        return self._member.snapshot()

    def _react(self) -> None:
        member, problems = self._member, self._status.problems
        self._obey(member.orders)
        self._membership.topics = {partition.topic for partition in member.present}
        self._working = set(member.worker.shards)
        for partition in self._holds.keys() & member.worker.due():
            self._holds[partition].bell.ring()
        if member.ledger.has_caught_up:
            problems.clear("state")
        if too_new := sorted(member.ledger.too_new & member.present):
            problems.report(
                "version",
                f"a later release wrote the state of {too_new[0]}. It is left untouched; upgrade this instance",
            )
        else:
            problems.clear("version")

    def _start(self, reading: TaskGroup, writing: TaskGroup) -> None:
        self._tasks = writing
        if self._role != Role.MERGER:
            writing.start_soon(self._membership.run)

    def _assign(self, partitions: Set[Partition]) -> None:
        for partition in self._holds.keys() - partitions:
            self._ending[partition] = self._holds.pop(partition)
            self._ending[partition].scope.cancel()
        for partition in partitions - self._holds.keys():
            self._holds[partition] = _Hold()
            self._tasks.start_soon(self._hold, partition, self._holds[partition], self._ending.pop(partition, None))

    async def _hold(self, partition: Partition, hold: _Hold, earlier: _Hold | None) -> None:
        if earlier:
            await earlier.ended.wait()
        subject = ("publishing", partition)
        with hold.scope:
            while True:
                try:
                    await self._work(partition, hold)
                except (KafkaError, BrokerError, OSError) as error:
                    self._failed(partition, error)
                finally:
                    with anyio.CancelScope(shield=True):
                        await self._in_engine(partial(self._member.worker.release, partition))
                # Long enough to hear from the group, or a worker that woke from a pause would fence the rightful one.
                await anyio.sleep(self._cluster.session_timeout / SECOND / 2)
        self._status.problems.clear(subject)
        hold.ended.set()

    def _failed(self, partition: Partition, error: Exception) -> None:
        if isinstance(error, ProducerFenced):
            log.warning(
                "another worker took %s over. What we had read of it since our last publication is dropped", partition
            )
            return
        self._status.save_failures += 1
        why = str(error) if isinstance(error, BrokerError) else type(error).__name__
        if isinstance(error, TransactionalIdAuthorizationFailed):
            why = f"the transactional ids that start with {self._cluster.topic}- need the ACL Write"
        self._status.problems.report(
            ("publishing", partition), f"cannot publish state ({why}). Trying again until it works"
        )

    async def _work(self, partition: Partition, hold: _Hold) -> None:
        """Kafka lets only the latest producer of a transactional id commit, so a former owner can change nothing."""
        name = f"{self._cluster.topic}-{hashlib.sha256(partition.topic.encode()).hexdigest()[:16]}-{partition.number}"
        client = producer(
            self._kafka,
            transactional_id=name,
            transaction_timeout_ms=_TRANSACTION_SECONDS * SECOND,
            max_batch_size=self._chunk_bytes,  # So a publication takes few requests.
        )
        async with running(client):
            with anyio.fail_after(_TRANSACTION_SECONDS):
                await client.begin_transaction()  # Returns once the fence stands, and the last transaction has ended.
                ends = await topic.ends(self._source.catalog, self._cluster.topic)
            await self._in_engine(partial(self._member.worker.claim, partition, ends))
            await self._in_engine(self._advance)
            while True:
                await hold.bell.wait()
                is_flush = hold.must_flush
                await self._publish(client, partition, even_if_early=is_flush)
                hold.must_flush &= not is_flush

    async def _publish(self, client: Any, partition: Partition, *, even_if_early: bool) -> None:
        publish = partial(self._member.worker.publish, partition, self._chunk_bytes, even_if_early=even_if_early)
        if publication := await self._in_engine(publish):
            with anyio.fail_after(_TRANSACTION_SECONDS):
                await send_all(client, self._cluster.topic, publication.messages)
                await client.commit_transaction()
                await client.begin_transaction()
            self._membership.published[partition] = publication.offset
            self._status.note_save(sum(len(message.value or b"") for message in publication.messages), wall_clock())
            self._status.problems.clear(("publishing", partition))

    async def _flush(self) -> None:
        """Publish what has been read, so that the next owner need not read it again."""
        holds = [self._holds[partition] for partition in self._working & self._holds.keys()]
        for hold in holds:
            hold.must_flush = True
            hold.bell.ring()
        await until(lambda: not any(hold.must_flush for hold in holds), _FLUSH_SECONDS)

    async def _finish(self) -> None:
        await self._flush()
        await self._membership.commit()
