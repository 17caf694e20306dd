"""The package as users get it: built, and installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.daemon import Daemon, daemon_config, minute, streamer
from tests.support.needs import lacking

ROOT = Path(__file__).parents[3]


def check_call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_run_and_replay_work_outside_the_checkout(source, topic, tmp_path):
    """The dependencies are this environment's, so that nothing is downloaded."""
    pip = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
    alone = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        check_call(*pip, "wheel", *alone, "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        lacking("this copy is not a git checkout")
    site = tmp_path / "site"
    check_call(*pip, "install", *alone, "--target", site, package)
    assert (site / "streamer" / "_demo" / "config.yaml").is_file()
    if source == "git":  # Compiling from nothing is shown once, by the wheel.
        for kernel in [*ROOT.glob("operators/**/*.nbc"), *ROOT.glob("streamer/**/*.nbc")]:
            if (copy := site / kernel.relative_to(ROOT)).parent.is_dir():
                shutil.copy(kernel, copy)
    environment = {"PYTHONPATH": str(site)}
    outside = {"cwd": tmp_path, "env": os.environ | environment}
    where = check_call(
        sys.executable, "-c", "import streamer, operators; print(streamer.__file__, operators.__file__)", **outside
    )
    assert all(Path(path).is_relative_to(site) for path in where.split())
    for partition in range(4):
        topic.produce(minute(0) + minute(1), partition)
    with Daemon(
        tmp_path, daemon_config(*topic), environment=environment, command=[site / "bin" / "streamer", "run"]
    ) as daemon:
        daemon.until_value(12, "p_n")
        replayed = check_call(site / "bin" / "streamer", "replay", "-", input=json.dumps(minute(0)), **outside)
    assert json.loads(replayed)["estimate"] == 3


def test_help_does_not_load_the_compiler():
    result = streamer("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert all(
        command in result.stdout for command in ("run", "demo", "replay", "check", "inspect", "dashboard", "schema")
    )
    assert "typer" in result.stderr
    assert "numba" not in result.stderr
