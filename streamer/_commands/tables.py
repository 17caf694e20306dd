"""Estimates for a terminal. Keys are shown as text, never as markup or escape codes."""

from collections.abc import Iterable, Mapping

from rich import box
from rich.table import Column, Table
from rich.text import Text

from operators._options import quoted
from streamer._export.rows import JsonRow

_PLAIN_BELOW = 1e13


def spell_number(value: float | None) -> str:
    if value is None:
        return "∞"
    if abs(value) >= _PLAIN_BELOW or 0 < abs(value) < 0.001:
        return f"{value:.4g}"
    return f"{value:,.0f}" if value == int(value) or abs(value) >= 1000 else f"{value:.3f}"


def printable(text: str) -> str:
    return text if text and text.isprintable() else quoted(text)


def spell_labels(labels: Mapping[str, str]) -> str:
    return " ".join(
        printable(value) if name == "item" else f"{name}={printable(value)}" for name, value in labels.items()
    )


def estimates_table(rows: Iterable[JsonRow], *, exact: bool, windows: bool = True) -> Table:
    numbers = ["estimate", "lower", "upper", *["exact"] * exact]
    table = Table(
        *[Column("window ends", no_wrap=True)] * windows,
        Column("metric", no_wrap=True),
        Column("labels", overflow="fold"),
        *(Column(name, justify="right", no_wrap=True) for name in numbers),
        box=box.SIMPLE_HEAD,
        collapse_padding=True,
        pad_edge=False,
    )
    for row in rows:
        metric = row["metric"] if row.get("complete", True) else f"{row['metric']} (incomplete)"
        cells = [
            *[row["end"]] * windows,
            metric,
            spell_labels(row["labels"]),
            *(spell_number(row[name]) for name in numbers),
        ]
        table.add_row(*map(Text, cells))
    return table
