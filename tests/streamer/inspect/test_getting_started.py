"""The commands of docs/getting-started.md, as a new user types them."""

import gzip
import json
import re
import shlex
from collections import Counter
from datetime import datetime
from pathlib import Path

from tests.support.daemon import Daemon, streamer
from tests.support.prometheus import promtool
from tests.support.traffic import produce

PAGE = (Path(__file__).parents[3] / "docs" / "getting-started.md").read_text(encoding="utf-8")
COMMANDS = [line for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL) for line in block.splitlines()]
INSPECT, CHECK, RUN, DASHBOARD, INSPECT_FILE, REPLAY = COMMANDS


def typed(line, folder):
    program, *arguments = shlex.split(line.partition(" > ")[0])
    assert program == "streamer"
    result = streamer(*arguments, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result


def milliseconds(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000)


def test_from_the_wikipedia_edits_to_a_dashboard_only_the_start_is_edited(kafka, public_data, tmp_path):
    lines = gzip.decompress((public_data / "wikipedia-edits.jsonl.gz").read_bytes()).splitlines()
    kafka.create_topic("edits", 3)
    for partition in range(3):
        produce(kafka.address, "edits", lines[partition::3], partition, codec="zstd")

    shown = typed(INSPECT.replace("localhost:9092", kafka.address), tmp_path).stdout
    assert "time (ISO 8601)" in shown
    assert "set start: earliest" in shown
    assert typed(CHECK, tmp_path).stderr == ""

    config = (tmp_path / "config.yaml").read_text().replace("start: window", "start: earliest")
    assert RUN == "streamer run"
    daemon = Daemon(tmp_path, config)
    daemon.environment["STREAMER_LISTEN"] = daemon.address
    with daemon:
        daemon.until_value(len(lines), "streamer_records_total", outcome="processed")
        windows = daemon.until(
            lambda: [row for row in daemon.windows("edits_unique_user") if row["end"] > "2015-09-12T23:50"]
        )
        assert promtool("check", "metrics", input=daemon.exposition()).stderr == ""
        assert daemon.stop() == 0
    edits = [(milliseconds(edit["time"]), edit["user"]) for edit in map(json.loads, lines)]
    for window in windows:
        start, end = milliseconds(window["start"]), milliseconds(window["end"])
        assert window["estimate"] == len({user for time, user in edits if start <= time < end})

    dashboard = typed(DASHBOARD, tmp_path).stdout
    assert json.loads(dashboard)["panels"]
    assert "edits_unique_user" in dashboard
    assert "edits_top_page" in dashboard


def test_the_config_for_an_access_log_replays_it_without_a_loss(public_data, tmp_path):
    (tmp_path / "access.log.gz").symlink_to(public_data / "access.log.gz")
    shown = typed(INSPECT_FILE, tmp_path).stdout
    assert re.search(r"client +text +100% +1,753 +10\.0\.0\.4 \(4\.8%\)", shown)
    assert "out of order, by up to 59s" in shown

    result = typed(REPLAY, tmp_path)
    assert "processed 10000, filtered 0, late 0" in result.stderr
    statuses = Counter()
    for row in map(json.loads, result.stdout.splitlines()):
        if row["metric"] == "access_records_by_status" and row["end"].endswith(":00:00Z"):
            statuses[row["labels"]["status"]] += row["estimate"]
    lines = gzip.decompress((public_data / "access.log.gz").read_bytes()).decode().splitlines()
    assert statuses == Counter(line.split('"')[2].split()[0] for line in lines)


def test_prometheus_takes_the_scrape_config(tmp_path):
    [config] = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    (tmp_path / "prometheus.yml").write_text(config)
    assert promtool("check", "config", tmp_path / "prometheus.yml").returncode == 0
