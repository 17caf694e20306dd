"""From a file to a `Config`, or to all that is wrong with it, each with its line and key."""

import os
from collections.abc import Mapping
from pathlib import Path

from pydantic import ValidationError

from operators._options import Location, quoted
from streamer._config.config import Config
from streamer._config.document import Document, parse, read_text
from streamer._errors import UsageError

_DAEMON_BLOCKS = ("kafka", "http", "state")


def load_config(path: Path, *, for_daemon: bool) -> Config:
    return config_from(read_text(path), path, os.environ, for_daemon=for_daemon)


def config_from(text: str, path: Path, environment: Mapping[str, str], *, for_daemon: bool) -> Config:
    """Other commands than the daemon do without the blocks that they do not use, if these need an unset variable."""
    document = parse(text, str(path), environment)
    value, unset = document.value, document.unset
    if not isinstance(value, dict):
        raise UsageError(f"{path}:1: expected a config, with at least the key pipelines")
    if not for_daemon:
        unused = {location[0] for location, _ in unset if location[:1] and location[0] in _DAEMON_BLOCKS}
        value = {key: block for key, block in value.items() if key not in unused}
        unset = [(location, text) for location, text in unset if not unused & set(location[:1])]
    problems = [*document.problems, *unset]
    try:
        config = Config.model_validate(value, context={"folder": path.parent, "clustered": "cluster" in value})
    except ValidationError as failure:
        known = {location for location, _ in problems}
        problems += [(error["loc"], error["msg"]) for error in failure.errors() if error["loc"] not in known]
        raise _refusal(path, document, problems) from None
    if for_daemon:
        problems += _lacking_for_daemon(config)
    if problems:
        raise _refusal(path, document, problems)
    return config


def _lacking_for_daemon(config: Config) -> list[tuple[Location, str]]:
    lacking: list[tuple[Location, str]] = [
        (("pipelines", name, "topics"), "name the topics to read, or give a topic_pattern")
        for name, pipeline in config.pipelines.items()
        if not pipeline.topics and not pipeline.topic_pattern
    ]
    return lacking if config.kafka else [(("kafka",), "this block is required, with the key brokers"), *lacking]


def _refusal(path: Path, document: Document, problems: list[tuple[Location, str]]) -> UsageError:
    lines = sorted({(document.line_of(location), _spell(location), text) for location, text in problems})
    return UsageError("\n".join(f"{path}:{line}: {key}{text}" for line, key, text in lines))


def _spell(location: Location) -> str:
    steps = (
        f"[{step}]" if isinstance(step, int) else f".{step if step.isprintable() else quoted(step)}"
        for step in location
    )
    return f"{''.join(steps).removeprefix('.')}: " if location else ""
