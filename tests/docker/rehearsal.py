"""The Dockerfile's own steps without Docker: `python -m tests.docker.rehearsal`, as root, in a few minutes.

A temporary folder stands for the image's file system, and the system's Python for the base image. The daemon then runs
as the image's user, on loopback, and must compile nothing. With Valgrind, it does so on an emulated CPU as well.
"""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

from streamer._demo.embedded import embedded_broker
from tests.docker.dockerfile import CHECKOUT, context, stages, yaml_of
from tests.support.broker import HOST, free_ports

BASE_PYTHON = "/usr/bin/python3"
_IMAGE_PATHS = re.compile(r"(?<![\w/])/(?:usr/src|opt|etc|var/cache|var/lib)/streamer")
_FOR_PIP = re.compile(r"PIP_.*|HOME|SSL_CERT_.*|REQUESTS_CA_BUNDLE|\w+_proxy", re.IGNORECASE)
_EMULATOR = ["valgrind", "--quiet", "--tool=none", "--fair-sched=yes", "--trace-children=yes"]
_PATIENCE = 600


class Image:
    def __init__(self, folder):
        self.root, self._folder = folder / "root", folder
        (folder / "bin").mkdir()
        (folder / "bin/python").symlink_to(BASE_PYTHON)
        found = stages({"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()], f"{folder}/bin:/usr/bin:/bin")
        self._copy_context()
        self._build(found["build"])
        self.root.rename(folder / "build")
        self.stage = found["image"]
        self._build(self.stage)
        shutil.rmtree(folder / "build")
        for path in self.root.rglob("*"):
            if not path.is_symlink():
                os.utime(path, (int(path.stat().st_mtime),) * 2)  # As a layer keeps it.

    def inside(self, text):
        return _IMAGE_PATHS.sub(lambda path: f"{self.root}{path[0]}", text)

    def _environment(self, stage):
        return {name: self.inside(value) for name, value in stage.environment.items()}

    def _copy_context(self):
        def unwanted(folder, names):
            return set(names) - set(context()) if Path(folder) == CHECKOUT else {"__pycache__"}

        shutil.copytree(CHECKOUT, self._folder / "context", ignore=unwanted)

    def _build(self, stage):
        self.root.mkdir()
        for instruction, text in stage.steps:
            print(instruction, text, flush=True)
            if instruction == "RUN":
                given = {name: value for name, value in os.environ.items() if _FOR_PIP.fullmatch(name)}
                environment = given | {"PIP_QUIET": "1"} | self._environment(stage)
                subprocess.run(["sh", "-c", self.inside(text)], env=environment, cwd=self.root, check=True)
            elif instruction == "COPY":
                self._copy(*text.split())

    def _copy(self, *words):
        *flags, source, target = words
        options = dict(flag.removeprefix("--").split("=") for flag in flags)
        source, target = self._folder / options.get("from", "context") / source.lstrip("/"), Path(self.inside(target))
        assert target.is_relative_to(self.root), f"{target} would be outside the rehearsal's folder"
        target.parent.mkdir(parents=True, exist_ok=True)
        subprocess.run(["cp", "-a", source, target], check=True)
        subprocess.run(["chown", "-R", options.get("chown", "0:0"), target], check=True)

    def start(self, command, environment, **streams):
        user, group = map(int, self.stage.last("USER").split(":"))
        return subprocess.Popen(
            [self.inside(word) for word in command],
            env=self._environment(self.stage) | environment,
            cwd=self.inside(self.stage.last("WORKDIR")),
            user=user,
            group=group,
            extra_groups=[],
            **streams,
        )

    def run(self, command, **environment):
        with self.start(command, environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
            output = process.communicate()[0]
        return process.returncode, output.strip()

    @contextmanager
    def running(self, command, **environment):
        with self.start(command, environment) as process:
            try:
                yield process
            finally:
                process.kill()

    def kernels(self):
        return set(Path(self.inside(self.stage.environment["NUMBA_CACHE_DIR"])).rglob("*.nbc"))


def wide_config():
    """Every algorithm, on the generator's traffic. Unlike the precompiler's config, it meets real records."""
    kinds = [
        *({"type": "distinct", "algorithm": name} for name in ("fm_plus", "hll", "min_hash", "fm")),
        {"type": "distinct", "sizing": "proven", "error": 0.3},
        *({"type": "moment", "k": 2.5, "algorithm": name, "samples": 64} for name in ("reservoir", "key_sample")),
        *({"type": "entropy", "algorithm": name} for name in ("reservoir", "key_sample")),
        {"type": "moment", "k": 2, "algorithm": "tug_of_war", "weight": "bytes"},
        {"type": "heavy_hitters", "counters": 16},
        {"type": "heavy_hitters", "weight": "bytes", "emit": "running"},
        {"type": "majority"},
    ]
    shapes = [{"field": "user"}, {"field": ["net", "url"], "by": ["country", "@partition"], "max_groups": 5}]
    metrics = {f"m{at}_{number}": kind | shape for at, kind in enumerate(kinds) for number, shape in enumerate(shapes)}
    pipeline = {
        "topics": ["pageviews"],
        "time": {"field": "ts", "lateness": "1s"},
        "window": {"size": "3s", "slide": "1s"},
        "stages": [{"derive": {"name": "net", "from": "ip", "ip_prefix": True}}],
        "metrics": metrics | {"views": {"type": "count", "where": {"field": "status", "lt": 500}}},
    }
    blocks = {"kafka": {"brokers": "${KAFKA_BROKERS}"}, "http": {"listen": "${STREAMER_LISTEN}"}}
    return json.dumps(blocks | {"state": {"dir": "${STREAMER_STATE}/wide"}, "pipelines": {"web": pipeline}})


def serve(image, what, command, brokers):
    """From the start to a healthy daemon, to a window with records in it, and to a clean stop."""
    listen, check, kernels = f"{HOST}:{free_ports(1)[0]}", image.stage.command("HEALTHCHECK"), image.kernels()
    assert image.run(check, STREAMER_LISTEN=listen)[0] == 1, "the health check passes without a daemon"
    began = time.monotonic()

    def until(condition):
        while not condition():
            assert daemon.poll() is None, "the daemon ended"
            assert time.monotonic() < began + _PATIENCE, "the daemon took too long"
            time.sleep(0.5)

    def read():
        return httpx.get(f"http://{listen}/metrics", trust_env=False, timeout=_PATIENCE).text

    with image.running(command, STREAMER_LISTEN=listen, KAFKA_BROKERS=brokers) as daemon:
        until(lambda: image.run(check, STREAMER_LISTEN=listen)[0] == 0)
        seconds = float(re.search(r"^process_cpu_seconds_total (.+)", read(), re.MULTILINE)[1])
        for pattern in (r'^streamer_records_total{outcome="processed".*} [1-9]\d{3}', r"^web_views{.*} [1-9]"):
            until(lambda pattern=pattern: re.search(pattern, read(), re.MULTILINE))
        daemon.terminate()
        assert daemon.wait(_PATIENCE) == 0
    assert image.kernels() == kernels, f"it compiled {sorted(path.name for path in image.kernels() - kernels)}"
    print(f"OK: {what}: healthy after {seconds:.1f} s of CPU, and nothing compiled", flush=True)


def rehearse(folder):
    image, services = Image(folder), yaml_of("compose.yaml")["services"]
    state = Path(image.inside(image.stage.environment["STREAMER_STATE"]))
    print(f"OK: built, with {len(image.kernels())} kernels", flush=True)
    assert image.kernels()
    start = [*image.stage.command("ENTRYPOINT"), *image.stage.command("CMD")]
    (folder / "wide.yaml").write_text(wide_config())
    with embedded_broker(["pageviews"]) as brokers, image.running([*services["traffic"]["entrypoint"][:-1], brokers]):
        serve(image, "the image's command", start, brokers)
        assert any(path.stat().st_size for path in state.iterdir()), "no state was saved"
        for what in ("every algorithm", "every algorithm, from its checkpoint"):
            serve(image, what, [*start, "-c", str(folder / "wide.yaml")], brokers)
        if shutil.which(_EMULATOR[0]):
            ask = ["python", "-c", "import llvmlite.binding as llvm; print(llvm.get_host_cpu_name())"]
            here, there = image.run(ask)[1], image.run([*_EMULATOR, *ask])[1]
            serve(image, f"built on {here} and run on an emulated {there}", [*_EMULATOR, *start], brokers)
        else:
            print("NOT TRIED: another CPU, for valgrind is not on the PATH")
    assert image.run(services["dashboard"]["entrypoint"]) == (0, "")
    assert json.loads((state / "streamer.json").read_text())["panels"]
    print("OK: the Compose stack's dashboard is generated")


if __name__ == "__main__":
    if os.geteuid():
        sys.exit("Run this as root, for the steps change the owner of files, and the user.")
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        rehearse(Path(name))
