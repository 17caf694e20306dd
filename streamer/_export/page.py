"""The status page."""

from collections.abc import Sequence

from starlette.responses import PlainTextResponse, Response

from streamer._daemon.status import Status


def page_response(status: Status, problems: Sequence[str]) -> Response:
    return PlainTextResponse("\n".join(problems or ["ready"]))
