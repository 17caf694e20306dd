"""Reads docker/Dockerfile and the files beside it."""

import json
import re
import shlex
from pathlib import Path
from string import Template
from typing import NamedTuple

from ruamel.yaml import YAML

CHECKOUT = Path(__file__).parents[2]
DOCKER = CHECKOUT / "docker"


def yaml_of(path):
    return YAML(typ="safe").load(DOCKER / path)


class Stage(NamedTuple):
    steps: list
    """Each instruction and its text, those of the stages that it is built on included."""
    environment: dict

    def last(self, instruction):
        return [text for name, text in self.steps if name == instruction][-1]

    def command(self, instruction):
        """One in the exec form."""
        text = self.last(instruction)
        return json.loads(text[text.index("[") :])


def stages(architecture="amd64", path="/usr/local/bin:/usr/bin:/bin"):
    """By name. The last, which has none, is `image`."""
    text = re.sub(r"^#.*\n", "", (DOCKER / "Dockerfile").read_text(), flags=re.MULTILINE).replace("\\\n", "")
    found, stage, arguments = {}, None, {}
    for instruction, rest in (line.split(maxsplit=1) for line in text.splitlines() if line):
        if instruction == "FROM":
            parent, _, name = Template(rest).substitute(TARGETARCH=architecture).partition(" AS ")
            base = Stage([], {"PATH": path}) if ":" in parent else found[parent]
            stage = found[name or "image"] = Stage([*base.steps], {**base.environment})
            arguments = {}
        elif instruction == "ARG":
            arguments.update([rest.split("=", 1)])
        elif instruction == "ENV":
            pairs = shlex.split(Template(rest).substitute(arguments | stage.environment))
            stage.environment.update(pair.split("=", 1) for pair in pairs)
        else:
            stage.steps.append((instruction, rest))
    return found


def context():
    """What .dockerignore lets in, at the top level."""
    lines = [line for line in (CHECKOUT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    assert lines[0] == "*"
    return [line[1:] for line in lines if line.startswith("!")]
