"""Installing the peers, and running one."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from benchmarks.speed import exact
from benchmarks.speed.exact import Answer, WrongAnswerError
from benchmarks.speed.loading import write_lines
from benchmarks.speed.measuring import CACHE, PATIENCE, ROOT, Bench, Figures, Progress, RunError, Stretch, measure
from benchmarks.speed.workload import LATENESS, MINUTE, OPENING_END, Workload, window_end
from tests.support.traffic import new_name

_JAVA_SOURCE = Path(__file__).parent / "programs" / "kafka_streams"
_JAVA_OPTIONS = ("-Xmx1g", "-XX:+UseParallelGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
# The daemon raises these too. Without them glibc gives large buffers back, and must fault them in again.
_MALLOC = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}
_SKETCHES = ("orjson==3.13.0", "datasketches==5.2.0")
_AIOKAFKA = ("aiokafka==0.14.0", "uvloop==0.24.0", *_SKETCHES)


@dataclass(frozen=True)
class Rival:
    title: str
    target: float
    """Our records per CPU-second over its own."""
    program: str
    environment: str
    requirements: Sequence[str]
    """For pip. The Java program has a POM instead."""
    first: int
    last: int | None
    """The windows that are measured. The slow ones stop early."""
    gives: Literal["all", "counts", "nothing"] = "all"
    reads_files: bool = False


_CHDB = ("chdb==4.5.1", "chdb-core==26.11.1")
_CLICKHOUSE = Rival("ClickHouse, from files", 1, "clickhouse_file", "clickhouse", _CHDB, 1, 2, reads_files=True)
RIVALS = {
    "handwritten": Rival("aiokafka + orjson + DataSketches", 12, "handwritten", "aiokafka", _AIOKAFKA, 0, 0),
    "bytewax": Rival(
        "Bytewax with DataSketches", 30, "bytewax_flow", "bytewax", ("bytewax[kafka]==0.21.1", *_SKETCHES), 0, 0
    ),
    "quix": Rival("Quix Streams, a count only", 80, "quix_count", "quix", ("quixstreams==3.28.1",), 0, 0, "counts"),
    "kafka_streams": Rival("Kafka Streams with datasketches-java", 2, "Views", "kafka_streams", (), 4, None),
    "clickhouse": _CLICKHOUSE,
    "clickhouse_search": replace(
        _CLICKHOUSE, title="ClickHouse, searching lines unparsed", program="clickhouse_search"
    ),
    "fetch": Rival("Fetching raw batches, doing nothing", 0.35, "raw_fetch", "aiokafka", _AIOKAFKA, 1, None, "nothing"),
}


def command_of(rival: Rival) -> list[str]:
    """Installs it, unless that was done for the same requirements."""
    home = CACHE / "peers" / rival.environment
    stamp, python = home / "installed", str(home / "bin" / "python")
    if rival.requirements:
        wanted = " ".join([sys.version, *rival.requirements])
        pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile"]
        steps = [[sys.executable, "-m", "venv", "--without-pip", str(home)], [*pip, *rival.requirements]]
        command = [python, "-m", f"benchmarks.speed.programs.{rival.program}"]
    else:
        pom, source = _JAVA_SOURCE / "pom.xml", _JAVA_SOURCE / f"{rival.program}.java"
        wanted = pom.read_text() + source.read_text()
        steps = [
            ["mvn", "-q", "-B", "-f", str(pom), "dependency:copy-dependencies", f"-DoutputDirectory={home}"],
            ["javac", "-cp", f"{home}/*", "-d", str(home), str(source)],
        ]
        command = ["java", *_JAVA_OPTIONS, "-cp", f"{home}:{home}/*", rival.program]
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"installing {rival.environment}", file=sys.stderr)
        shutil.rmtree(home, ignore_errors=True)
        for step in steps:
            if not shutil.which(step[0]):
                raise RunError(f"it needs `{step[0]}`, which is not on the PATH")
            if (done := subprocess.run(step, capture_output=True, text=True)).returncode:
                raise RunError(f"it could not be installed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        stamp.write_text(wanted)
    return command


@contextmanager
def folder_for(rival: Rival, workload: Workload) -> Iterator[Path]:
    """For all its runs. It holds the files of a peer that reads no topic."""
    with tempfile.TemporaryDirectory(prefix="speed-") as folder:
        if rival.reads_files:
            for end in range(OPENING_END, Stretch.of(workload, rival.first, rival.last).end + 1, MINUTE):
                write_lines(workload, Path(folder, f"{end}.jsonl"), workload.before(end - MINUTE), workload.before(end))
        yield Path(folder)


def run(bench: Bench, rival: Rival, folder: Path) -> Figures:
    workload, group = bench.workload, new_name("bench")
    stretch, log = Stretch.of(workload, rival.first, rival.last), folder / "log"
    given = {"brokers": bench.kafka.address, "topic": workload.topic, "group": group, "folder": folder}
    sizes = {"partitions": workload.partitions, "groups": workload.groups, "rate": workload.rate, "lateness": LATENESS}
    command = [*command_of(rival), *(f"{key}={value}" for key, value in (given | sizes).items())]
    answers: dict[int, dict[str, Answer]] = {}
    read_by: dict[int, int] = {}

    def marks(lines: Iterator[bytes]) -> Iterator[Progress]:
        # A JVM prints its thread dumps here too.
        for mark in (json.loads(line) for line in lines if line.startswith(b'{"records"')):
            if end := mark["end"]:
                answers[end], read_by[end] = {name: Answer(*rest) for name, *rest in mark["rows"]}, mark["records"]
            yield Progress(mark["records"], max(answers, default=0))
        raise RunError(f"it ended, or ran out of time:\n{log.read_text()[-2000:]}")

    pipe, environment = subprocess.PIPE, os.environ | _MALLOC
    with (
        log.open("w") as errors,
        subprocess.Popen(command, cwd=ROOT, env=environment, stdin=pipe, stdout=pipe, stderr=errors) as process,
    ):
        assert process.stdout is not None
        watchdog = threading.Timer(PATIENCE, process.kill)
        watchdog.start()
        try:
            figures = measure([process.pid], marks(process.stdout), stretch, bench.profiler)
        finally:
            watchdog.cancel()
            process.kill()
    if bench.kafka.leaders(changelog := f"{group}-sketches-changelog"):
        bench.kafka.delete_topic(changelog)
    # The rate is made of the peer's own count of records, so that is checked too.
    if not workload.before(stretch.end) <= read_by.get(stretch.end, 0) <= workload.records:
        raise WrongAnswerError(f"it claims {read_by.get(stretch.end)} records at the end of window {stretch.end}")
    if rival.gives == "nothing":
        return figures
    due = range(window_end(0), stretch.end + 1, MINUTE)
    error = exact.check(workload, answers, due, counts_only=rival.gives == "counts")
    return figures if rival.gives == "counts" else figures | {"distinct_error": round(error, 5)}
