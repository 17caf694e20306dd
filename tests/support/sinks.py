"""Windows made by hand, and what remote write makes of windows, for the tests of sinks."""

import numpy as np

from operators._engine.windowing.result import WindowResult
from operators.sketches._base.bank import Report
from tests.support.engines import T0, config_of, pipeline
from tests.support.receiver import decoded

MINUTE = 60_000


def config_with(metrics=None, kafka=None, **blocks):
    block = pipeline(metrics or {"n": {"type": "count", "by": ["site"]}}, time={"grace": "2m"})
    kafka = {"brokers": "unused", "start": "earliest", **(kafka or {})}
    return config_of({"kafka": kafka, "pipelines": {"p": block}, **blocks})


def window(number, *, complete=True, **counts):
    """The minute of this number, with a count for each site."""
    values, start = np.array([*counts.values()], float), T0 + number * MINUTE
    groups = [(site,) for site in counts]
    return WindowResult(start, start + MINUTE, groups, Report(values, values, values), complete=complete)


def samples_sent(sink, windows=None):
    """Takes that many windows from the queue of remote write, or all."""
    parts = [part for _ in range(windows or len(sink.queue)) for part in sink.encode(sink.queue.popleft())]
    return list(decoded(b"".join(series for part in parts for series in part.series)))
