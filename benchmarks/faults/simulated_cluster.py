"""A cluster under a seeded schedule of joins, crashes, pauses and stale workers: its real logic, on a virtual clock."""

from collections import Counter
from functools import cache

from benchmarks.faults import judge
from benchmarks.faults.world import IDLE, TOPIC, Audience, Log, Source, World
from streamer._cluster.member import Member
from streamer._cluster.shard import Publication
from streamer._config.config import Config
from streamer._config.role import Role
from streamer._daemon.reading import Losses
from streamer._engine.front import Front, fronts_of
from streamer._records import Partition
from tests.support.engines import config_of

_METRICS = ("count", "fm_plus", "top")
_STATE, _STATE_PARTITIONS = "state", 3
_CHUNK_BYTES = 1500
_LIVELY_STEPS, _MOST_CALM_STEPS = 70, 500


@cache
def _setting() -> tuple[Config, list[Front]]:
    config = config_of(
        {
            "kafka": {"brokers": "unused", "start": "earliest", "output_topic": "out"},
            "cluster": {"topic": _STATE},
            "state": {"interval": "2s"},
            "pipelines": judge.pipelines(TOPIC, IDLE, _METRICS),
        }
    )
    return config, fronts_of(config)


class _StateTopic:
    """With transactions, fencing and compaction."""

    def __init__(self, world: World, *, fences: bool) -> None:
        self._fences = fences
        self._logs = {
            number: world.logs.setdefault(Partition(_STATE, number), Log()) for number in range(_STATE_PARTITIONS)
        }
        self._epochs: Counter[Partition] = Counter()
        self._latest: dict[bytes | None, tuple[int, int]] = {}

    def fence(self, partition: Partition) -> tuple[int, dict[int, int]]:
        self._epochs[partition] += 1
        return self._epochs[partition], {number: log.end for number, log in self._logs.items()}

    def commit(self, partition: Partition, epoch: int, publication: Publication) -> bool:
        if self._fences and epoch != self._epochs[partition]:
            return False
        for key, value, _, number in publication.messages:
            self._logs[number].append([(key, value)])
            self._latest[key] = (number, self._logs[number].end)
        return True

    def compact(self) -> None:
        kept = set(self._latest.values())
        for number, log in self._logs.items():
            log.batches = [batch for batch in log.batches if (number, batch[0]) in kept]


class _Instance:
    def __init__(self, world: World, role: Role) -> None:
        self.role = role
        self.member = Member(*_setting(), world.clock, Losses(), role)
        self.source = Source(world, self.member.orders)
        self.assigned: set[Partition] = set()
        """What the group has given it, as far as it has heard."""
        self.epochs: dict[Partition, int] = {}
        self.sending: dict[Partition, Publication] = {}
        self.paused_until = 0

    def release(self, partition: Partition) -> None:
        self.member.worker.release(partition)
        self.epochs.pop(partition, None)
        self.sending.pop(partition, None)


class _Simulation:
    def __init__(self, seed: int, *, fences: bool) -> None:
        self.world, self.audience, self.counts = World(seed, partitions=3), Audience(), Counter[str]()
        self._chance = self.world.chance
        self._topic = _StateTopic(self.world, fences=fences)
        self._instances = [_Instance(self.world, Role.BOTH)]

    def disturb(self) -> None:
        chance, world, instances = self._chance, self.world, self._instances
        luck = chance.random()
        if luck < 0.06 and len(instances) < 4:
            instances.append(_Instance(world, chance.choice([Role.BOTH, Role.BOTH, Role.WORKER, Role.MERGER])))
            self.counts["joins"] += 1
        elif luck < 0.09 and instances:
            victim = instances.pop(chance.randrange(len(instances)))
            for partition, publication in victim.sending.items():
                if chance.random() < 0.5:
                    self._topic.commit(partition, victim.epochs[partition], publication)
            self.counts["crashes"] += 1
        elif luck < 0.13 and instances:
            chance.choice(instances).paused_until = world.now + chance.randrange(10_000)
            self.counts["pauses"] += 1
        elif luck < 0.18:
            self._topic.compact()
        elif luck < 0.19:
            world.add_partition()
            self.counts["partitions added"] += 1

    def settle(self) -> None:
        if not any(instance.role == Role.BOTH for instance in self._instances):
            self._instances.append(_Instance(self.world, Role.BOTH))

    def step(self, *, lively: bool) -> None:
        self.world.step(lively=lively)
        awake = [instance for instance in self._instances if self.world.now >= instance.paused_until]
        workers = [instance for instance in awake if instance.role != Role.MERGER]
        for number, instance in enumerate(workers):
            if self._chance.random() < 0.3:
                instance.assigned = set(list(self.world.events)[number :: len(workers)])
        for instance in awake:
            for event in instance.source.events():
                instance.member.apply(event)
            instance.member.advance()
            self.audience.look(instance.member.board)
            if not self.world.is_down:
                self.audience.drain(instance.member.board)
                self._publish(instance, lively=lively)

    def _publish(self, instance: _Instance, *, lively: bool) -> None:
        chance, worker = self._chance, instance.member.worker
        for partition in sorted(instance.epochs.keys() - instance.assigned):
            instance.release(partition)
        for partition in sorted(instance.assigned - instance.epochs.keys()):
            if chance.random() < 0.6:
                instance.epochs[partition], ends = self._topic.fence(partition)
                worker.claim(partition, ends)
        for partition, publication in list(instance.sending.items()):
            if chance.random() < 0.8:
                del instance.sending[partition]
                if not self._topic.commit(partition, instance.epochs[partition], publication):
                    self.counts["stale workers fenced"] += 1
                    instance.release(partition)
                elif lively and chance.random() < 0.03:
                    self.counts["commits whose answer was lost"] += 1
                    instance.release(partition)
        for partition in sorted(instance.epochs.keys() - instance.sending.keys()):
            if publication := worker.publish(partition, _CHUNK_BYTES):
                instance.sending[partition] = publication


def simulate(seed: int, *, fences: bool = True) -> Counter[str]:
    """Raises WrongError. Without `fences`, the state topic takes what a former owner writes."""
    simulation = _Simulation(seed, fences=fences)
    for _ in range(_LIVELY_STEPS):
        simulation.disturb()
        simulation.step(lively=True)
    until = simulation.world.now + judge.SIZE
    simulation.settle()
    for step in range(_MOST_CALM_STEPS):
        simulation.step(lively=False)
        if step > 30 and simulation.audience.has_seen(until):
            break
    rows = simulation.audience.give_verdict(simulation.world.judge(_setting()[0]), until)
    return simulation.counts + Counter(rows=rows)
