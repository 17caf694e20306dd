"""`streamer schema`: the config's JSON Schema."""

import json

from streamer._config.json_schema import json_schema


def schema() -> None:
    print(json.dumps(json_schema(), indent=2))
