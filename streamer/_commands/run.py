from functools import partial
from pathlib import Path

from streamer._config.load import load_config
from streamer._config.role import Role
from streamer._daemon.daemon import Daemon
from streamer._errors import UsageError
from streamer._logs import configure_logs


def run(path: Path, role: Role) -> None:
    read = partial(load_config, path, for_daemon=True)
    config = read()
    if role != Role.BOTH and config.cluster is None:
        raise UsageError(f"--role {role} needs a cluster block in {path}")
    configure_logs(config.log)
    Daemon(config, read, role).run()
