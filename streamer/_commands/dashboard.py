"""`streamer dashboard`."""

from pathlib import Path

from streamer._config.load import load_config
from streamer._dashboard.layout import dashboard_json


def dashboard(path: Path) -> None:
    print(dashboard_json(load_config(path, for_daemon=False)))
