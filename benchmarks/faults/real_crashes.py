"""One instance on real Kafka, killed again and again while its broker restarts."""

import random
import time
from collections import Counter
from pathlib import Path

from benchmarks.faults.live import Run
from tests.support.broker import Broker
from tests.support.daemon import Daemon


def run(folder: Path, kills: int, restarts: int, seed: int) -> Counter[str]:
    chance = random.Random(seed)
    faults = [_kill_in_a_checkpoint, _kill_at_random, _kill_at_random, _kill_while_starting] * kills
    schedule = [*faults[:kills], *[None] * restarts]
    chance.shuffle(schedule)
    with Broker() as broker, Run(broker, folder, partitions=4, seed=seed) as live:
        config = live.config("disturbed", state={"dir": "state", "interval": "300ms"})
        with Daemon(folder / "disturbed", config) as daemon:
            for fault in schedule:
                if fault:
                    live.counts["kills"] += 1
                    live.counts["kills during a checkpoint"] += fault(daemon, chance)
                    daemon.start()
                else:
                    daemon.until_ready()
                    broker.kill() if chance.random() < 0.5 else broker.stop()
                    broker.start()
                    daemon.until_ready()
                    live.counts["broker restarts"] += 1
            live.finish()
            live.wait_for_the_end(daemon)
            daemon.stop()
        return live.give_verdict("disturbed")


def _kill_at_random(daemon: Daemon, chance: random.Random) -> bool:
    daemon.until_ready()
    time.sleep(chance.uniform(0, 1.5))
    daemon.kill()
    return False


def _kill_while_starting(daemon: Daemon, chance: random.Random) -> bool:
    time.sleep(chance.uniform(0.5, 3))
    daemon.kill()
    return False


def _kill_in_a_checkpoint(daemon: Daemon, chance: random.Random) -> bool:
    """Whether the half-written file was still there afterwards."""
    draft = daemon.folder / "state" / "draft"
    daemon.until(lambda: daemon.value("streamer_checkpoint_timestamp_seconds"), "a first checkpoint")
    deadline = time.monotonic() + 10
    while not draft.exists() and time.monotonic() < deadline:
        time.sleep(0.0001)
    daemon.kill()
    return draft.exists()
