"""`streamer run` as a process of its own, seen as its users see it: by HTTP, its log, signals and its exit status."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.support.broker import HOST, free_ports
from tests.support.engines import T0, pipeline

STREAMER = (sys.executable, "-m", "streamer")
PATIENCE = 180
"""Seconds. Long, for a first start compiles kernels."""


def streamer(*arguments, **options):
    """Run a command to its end."""
    options = {"capture_output": True, "text": True, "timeout": PATIENCE, **options}
    return subprocess.run([*STREAMER, *map(str, arguments)], **options)


def samples_of(exposition):
    families = text_string_to_metric_families(exposition)
    return [sample for family in families for sample in family.samples]


class Daemon:
    """`config` is a dict, or YAML in which `${LISTEN}` is the address to serve on. As a context manager it starts."""

    def __init__(self, folder, config, *arguments, environment=None, command=(*STREAMER, "run")):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.address = f"{HOST}:{free_ports(1)[0]}"
        self.config_path, self.log_path = self.folder / "config.yaml", self.folder / "log"
        self.command = [*command, "-c", str(self.config_path), *arguments]
        self.environment = {**os.environ, "LISTEN": self.address, **(environment or {})}
        self.http = httpx.Client(base_url=f"http://{self.address}", trust_env=False, timeout=30)
        self.process = None
        self.configure(config)

    def configure(self, config):
        if isinstance(config, dict):
            config = json.dumps(config | {"http": {"listen": self.address, **config.get("http", {})}}, indent=1)
        self.config_path.write_text(config)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self.http.close()

    def start(self):
        with self.log_path.open("a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.process = subprocess.Popen(self.command, cwd=self.folder, env=self.environment, **streams)
        return self

    def signal(self, number):
        self.process.send_signal(number)

    def stop(self):
        """Gives the exit status."""
        self.signal(signal.SIGTERM)
        return self.process.wait(PATIENCE)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return self.log_path.read_text()

    def until(self, condition, what="a condition", patience=PATIENCE):
        """Gives the first true result. Fails with the log if the process ends, or time runs out."""
        deadline = time.monotonic() + patience
        while True:
            ended = self.process.poll() is not None
            try:
                if result := condition():
                    return result
            except httpx.TransportError:
                pass
            assert not ended, f"the daemon ended while we waited for {what}:\n{self.log[-4000:]}"
            assert time.monotonic() < deadline, f"waited in vain for {what}:\n{self.log[-4000:]}"
            time.sleep(0.1)

    def is_ready(self):
        return self.http.get("/-/ready").status_code == 200

    def until_ready(self):
        self.until(self.is_ready, "readiness")
        return self

    def until_logged(self, text):
        self.until(lambda: text in self.log, f"{text!r} in the log")

    def until_value(self, expected, name, **labels):
        self.until(lambda: self.value(name, **labels) == expected, f"{name}{labels} to be {expected}")

    def exposition(self):
        return self.http.get("/metrics").raise_for_status().text

    def samples(self, name, **labels):
        lines = [line for line in self.exposition().split("\n") if line.startswith(name)]
        found = [sample for sample in samples_of("\n".join(lines)) if sample.name == name]
        return [sample for sample in found if labels.items() <= sample.labels.items()]

    def value(self, name, **labels):
        """The sum of the series that have these labels, or None if there is none."""
        found = self.samples(name, **labels)
        return sum(sample.value for sample in found) if found else None

    def until_minute(self, number, metric="p_n"):
        """Until the window of that minute after T0 is the one exported."""
        self.until_value(T0 / 1000 + 60 * (number + 1), "streamer_window_end_timestamp_seconds", metric=metric)

    def estimates(self, metric="p_n"):
        """Of the recent windows that hold a record."""
        return [row["estimate"] for row in self.windows(metric) if row["estimate"]]

    def windows(self, metric):
        return self.http.get("/api/v1/windows", params={"metric": metric}).raise_for_status().json()


def daemon_config(address, topic, metrics=None, *, kafka=None, pipeline_keys=None, **blocks):
    """One pipeline `p`, as `engines.pipeline` makes it, read from the earliest offset."""
    block = pipeline(metrics, **{"topics": [topic], **(pipeline_keys or {})})
    kafka = {"brokers": address, "group": topic, "start": "earliest", **(kafka or {})}
    return {"kafka": kafka, "pipelines": {"p": block}, **blocks}


def minute(number, count=3, **fields):
    """Events in that minute after T0. Three are enough to close the minutes before it."""
    return [{"ts": T0 + 60_000 * number, **fields}] * count
