"""The configs, commands and links of the README and of every page. Recipes and getting started have their own tests."""

import gzip
import json
import lzma
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from tests.support import series_page
from tests.support.broker import HOST, free_ports
from tests.support.daemon import Daemon, minute, streamer
from tests.support.engines import pipeline
from tests.support.prometheus import promtool
from tests.support.traffic import new_name

ROOT = Path(__file__).parents[2]
README, INDEX = ROOT / "README.md", ROOT / "benchmarks" / "README.md"
DOCS = sorted((ROOT / "docs").glob("*.md"))
BENCHMARK_PAGES = sorted([*INDEX.parent.glob("*.md"), *INDEX.parent.glob("*/*.md")])
PAGES = [README, *DOCS, *BENCHMARK_PAGES]
SECRETS = dict.fromkeys(["KAFKA_PASSWORD", "KAFKA_CLIENT_SECRET", "SCRAPE_TOKEN", "REGISTRY_PASSWORD"], "secret")
# What needs an engine, a cluster or a download, or is this suite itself.
NOT_RUN = ("docker ", "kubectl ", "pip ", "make ", "python -m tests.docker.", "python -m tests.grafana.")


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def blocks(language, but):
    found = [(page, re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)) for page in PAGES]
    return [
        pytest.param(block, id=page_id(page)) for page, texts in found if not page.name.endswith(but) for block in texts
    ]


@pytest.mark.parametrize("text", blocks("yaml", but="recipes.md"))
def test_every_config_runs(text, request, tmp_path):
    """A part of a config is completed. One that names a secured broker or a registry is checked, and not started."""
    block = YAML(typ="safe", pure=True).load(text)
    if block.keys() & {"scrape_configs", "storage"}:
        (tmp_path / "prometheus.yml").write_text(text)
        assert promtool("check", "config", tmp_path / "prometheus.yml").returncode == 0
        return
    config = {"pipelines": {"p": pipeline(**block)}} if "time" in block else {"pipelines": {"p": pipeline()}} | block
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    checked = streamer("check", cwd=tmp_path, env=os.environ | SECRETS)
    assert (checked.returncode, checked.stderr) == (0, "")
    if "sasl" not in text and not any(secret in text for secret in SECRETS):
        kafka = request.getfixturevalue("kafka")
        kafka.create_topic(topic := new_name())
        config["kafka"] = config.get("kafka", {}) | {"brokers": kafka.address, "group": topic}
        config["pipelines"] = {name: one | {"topics": [topic]} for name, one in config["pipelines"].items()}
        if "remote_write" in config:
            config["remote_write"]["url"] = f"http://{HOST}:{free_ports(1)[0]}/"
        daemon = Daemon(tmp_path, config)
        daemon.environment["STREAMER_LISTEN"] = daemon.address
        with daemon:
            daemon.until_ready()


@pytest.mark.parametrize("text", blocks("sh", but="getting-started.md"))
def test_every_command_runs(text, tmp_path):
    """A benchmark is only asked for its help: its short form is a test of its own."""
    events = "".join(f"{json.dumps(event)}\n" for event in minute(0)).encode()
    files = {
        "config.yaml": json.dumps({"pipelines": {"p": pipeline()}}).encode(),
        "monday.jsonl.gz": gzip.compress(events),
        "tuesday.json": json.dumps(minute(1)).encode(),
        "events.jsonl.xz": lzma.compress(events),
        "shop/orders.proto": b'syntax = "proto3"; message Order { string id = 1; }',
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    python = shlex.quote(sys.executable)
    programs = {"streamer": "streamer", "protoc": "grpc_tools.protoc -I."}
    prelude = "set -o pipefail; " + "".join(
        f'{name}() {{ {python} -m {run} "$@"; }}; ' for name, run in programs.items()
    )
    getting_started = (ROOT / "docs" / "getting-started.md").read_text().splitlines()
    for line in [line.partition(" #")[0].strip() for line in text.replace("\\\n", "").splitlines()]:
        if line.startswith(NOT_RUN) or line in getting_started:
            continue
        if line.startswith("promtool"):
            result = promtool(*line.split()[1:], cwd=ROOT if line.startswith("promtool test") else tmp_path)
        elif line.startswith("python -m benchmarks."):
            arguments = shlex.split(line.removesuffix("&"))[1:]
            result = subprocess.run([sys.executable, *arguments, "--help"], cwd=ROOT, capture_output=True, text=True)
        else:
            result = subprocess.run(["bash", "-c", prelude + line], cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, f"{line}\n{result.stderr}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "SECURITY.md"], ids=page_id)
def test_every_link_within_the_project_leads_somewhere(page):
    for path, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in DOCS if f"(docs/{page.name})" not in README.read_text()] == []


def test_the_index_of_benchmarks_lists_every_page():
    paths = [page.relative_to(INDEX.parent).as_posix() for page in BENCHMARK_PAGES if page != INDEX]
    assert [path for path in paths if f"({path})" not in INDEX.read_text()] == []


def test_the_table_of_own_series_is_current():
    assert series_page.PAGE.read_text() == series_page.current_page(), "run python -m tests.support.series_page"
