"""A real Prometheus on loopback."""

import json
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx

from tests.support.broker import HOST, free_ports, wait_until
from tests.support.needs import lacking


def promtool(*arguments, **options):
    if not shutil.which("promtool"):
        lacking("promtool is not on the PATH. It comes with Prometheus")
    return subprocess.run(["promtool", *map(str, arguments)], capture_output=True, text=True, **options)


class Prometheus:
    """Scrapes the targets every second, as the job `streamer`."""

    def __init__(self, folder, targets):
        if not shutil.which("prometheus"):
            lacking("prometheus is not on the PATH")
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        job = {"job_name": "streamer", "scrape_interval": "1s", "static_configs": [{"targets": list(targets)}]}
        (self._folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        self.address = f"{HOST}:{free_ports(1)[0]}"

    def __enter__(self):
        command = ["prometheus", "--config.file=prometheus.yml", f"--web.listen-address={self.address}"]
        with (self._folder / "log").open("w") as log:
            self._process = subprocess.Popen(
                [*command, "--storage.tsdb.path=data"], cwd=self._folder, stdout=log, stderr=log
            )
        self.http = httpx.Client(base_url=f"http://{self.address}", trust_env=False, timeout=30)
        try:
            wait_until(self._has_scraped, "Prometheus's first scrape of every target")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
        self.http.close()

    def _has_scraped(self):
        with suppress(httpx.HTTPError):
            targets = self.http.get("/api/v1/targets").raise_for_status().json()["data"]["activeTargets"]
            return bool(targets) and len(self.query("up == 1")) == len(targets)
        return False

    def query(self, expression):
        """Each series' labels and value."""
        answer = self.http.get("/api/v1/query", params={"query": expression}).raise_for_status().json()
        return [(series["metric"], float(series["value"][1])) for series in answer["data"]["result"]]

    def value(self, expression):
        ((_, value),) = self.query(expression)
        return value
