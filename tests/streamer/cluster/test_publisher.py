"""The order of claims, publications and releases, with a worker and a writer that only record their calls."""

import itertools
from contextlib import asynccontextmanager

import anyio
import anyio.lowlevel
from aiokafka.errors import ProducerFenced

from operators._core.records import Partition
from streamer._cluster.membership import Assignment
from streamer._cluster.publisher import Publisher
from streamer._cluster.worker import Publication
from streamer._kafka.commits import GroupGeneration


def assignment(generation, *numbers):
    return Assignment(GroupGeneration("g", generation, "m"), {Partition("t", number) for number in numbers})


class Instance:
    def __init__(self):
        self.worker, self.notes, self._numbers = self, [], itertools.count(1)
        self._answer, self._refusal = anyio.Event(), None
        self.chunk_bytes = 0
        self.publisher = Publisher(self, self._in_engine, lambda given: Writer(self, given), self._failed, 0)

    async def _in_engine(self, work):
        await anyio.lowlevel.checkpoint()
        return work()

    def _failed(self, error):
        self.notes.append(type(error).__name__)

    def advance(self):
        pass

    def claim(self, partitions, ends):
        self.notes.append(f"claim {sorted(partition.number for partition in partitions)}")

    def release(self):
        self.notes.append("release")

    def migrations(self, chunk_bytes):
        return {}

    def publish(self, chunk_bytes, *, force):
        return Publication([f"{'flush' if force else 'publication'} {next(self._numbers)}"], {})

    async def until_answered(self):
        await self._answer.wait()
        self._answer = anyio.Event()
        if self._refusal:
            raise self._refusal

    def answer(self, refusal=None):
        self._refusal = refusal
        self._answer.set()

    async def take_notes(self):
        await anyio.wait_all_tasks_blocked()
        notes, self.notes = self.notes, []
        return notes


class Writer:
    def __init__(self, instance, given):
        self._instance, self._generation = instance, given.member.generation

    async def fence(self):
        self._instance.notes.append(f"fence in {self._generation}")
        return {}

    async def commit(self, publication):
        self._instance.notes.append(f"{publication.messages[0]} in {self._generation}")
        await self._instance.until_answered()


@asynccontextmanager
async def publishing():
    """With its first publication in flight."""
    instance = Instance()
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(instance.publisher.run)
        instance.publisher.assign(assignment(1, 0, 1))
        instance.publisher.wake()
        assert await instance.take_notes() == ["fence in 1", "claim [0, 1]", "publication 1 in 1"]
        yield instance, tasks
        tasks.cancel_scope.cancel()


async def test_the_next_publication_is_made_only_after_the_commit():
    async with publishing() as (instance, _):
        instance.publisher.wake()
        assert await instance.take_notes() == []
        instance.answer()
        assert await instance.take_notes() == ["publication 2 in 1"]


async def test_a_new_generation_starts_from_the_topic_even_with_the_same_partitions():
    async with publishing() as (instance, _):
        instance.publisher.assign(assignment(3, 0, 1))
        instance.publisher.wake()
        assert await instance.take_notes() == ["release", "fence in 3", "claim [0, 1]", "publication 2 in 3"]


async def test_nothing_is_published_without_partitions():
    async with publishing() as (instance, _):
        for given, expected in [(None, ["release"]), (assignment(2), [])]:
            instance.publisher.assign(given)
            instance.publisher.wake()
            assert await instance.take_notes() == expected


async def test_after_a_failed_commit_the_partitions_are_claimed_again():
    async with publishing() as (instance, _):
        instance.answer(ProducerFenced())
        assert await instance.take_notes() == ["ProducerFenced", "release", "fence in 1", "claim [0, 1]"]


async def test_a_flush_also_publishes_what_was_read_since_the_publication_in_flight():
    async with publishing() as (instance, tasks):
        flushed = anyio.Event()

        async def flush():
            await instance.publisher.flush()
            flushed.set()

        tasks.start_soon(flush)
        assert await instance.take_notes() == []
        instance.answer()
        assert await instance.take_notes() == ["flush 2 in 1"]
        assert not flushed.is_set()
        instance.answer()
        await flushed.wait()
