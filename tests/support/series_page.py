"""Writes the table of the daemon's own series in docs/series.md: `python -m tests.support.series_page`."""

import re
from pathlib import Path

from streamer._export.own_series import OWN_SERIES

PAGE = Path(__file__).parents[2] / "docs" / "series.md"


def current_page():
    rows = [
        f"| `{series.name}` | {', '.join(f'`{label}`' for label in series.labels)} | {series.help.replace('__other__', '`__other__`')} |"
        for series in OWN_SERIES
    ]
    table = "\n".join(["<!-- own series -->", "| Series | Labels | Meaning |", "|---|---|---|", *rows, "<!-- end -->"])
    return re.sub("<!-- own series -->.*<!-- end -->", table, PAGE.read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(current_page())
