"""One metric's estimates for one window. Immutable, so any thread may read it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from operators._core.serialization import State
from operators._engine.groups.table import Labels
from operators.sketches._base.bank import Report


class ResultRow(NamedTuple):
    group: Labels | None
    item: str | None
    estimate: float
    lower: float
    upper: float
    exact: float | None


@dataclass(frozen=True, eq=False)
class WindowResult:
    start: int
    end: int
    groups: Sequence[Labels | None]
    """The values of the `by` fields for the first groups of the report. None is `__other__`."""
    report: Report
    exact: Sequence[float] | None = None
    complete: bool = True

    def __len__(self) -> int:
        return len(self.report.estimate)

    @property
    def row_count(self) -> int:
        """Less than the length if the report has room for an `__other__` that has no rows."""
        return min(len(self), len(self.groups if self.report.items is None else self.report.items))

    def has_same_values(self, other: "WindowResult") -> bool:
        ours, theirs = self.report, other.report
        if list(self.groups) != list(other.groups) or list(ours.items or ()) != list(theirs.items or ()):
            return False
        columns = [[one.estimate, one.lower, one.upper, *one.extras.values()] for one in (ours, theirs)]
        return all(np.array_equal(first, second, equal_nan=True) for first, second in zip(*columns, strict=True))

    def rows(self) -> Iterator[ResultRow]:
        report = self.report
        subjects = report.items if report.items is not None else [(group, None) for group in range(len(self.groups))]
        values = zip(report.estimate.tolist(), report.lower.tolist(), report.upper.tolist(), strict=True)
        for at, ((group, item), value) in enumerate(zip(subjects, values, strict=False)):
            yield ResultRow(self.groups[group], item, *value, None if self.exact is None else self.exact[at])

    def dump(self) -> State:
        return {
            "start": self.start,
            "end": self.end,
            "groups": self.groups,
            "complete": self.complete,
            "estimate": self.report.estimate,
            "lower": self.report.lower,
            "upper": self.report.upper,
            "items": self.report.items,
            "extras": self.report.extras,
        }

    @classmethod
    def load(cls, state: State) -> "WindowResult":
        groups = [None if labels is None else tuple(labels) for labels in state["groups"]]
        items = None if state["items"] is None else [(group, item) for group, item in state["items"]]
        report = Report(state["estimate"], state["lower"], state["upper"], items, state["extras"])
        return cls(state["start"], state["end"], groups, report, complete=state["complete"])
