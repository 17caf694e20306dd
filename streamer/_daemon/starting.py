"""Where to begin a topic of which nothing is saved."""

from streamer._config.config import Config
from streamer._config.plan import Plan
from streamer._kafka.events import EARLIEST, LATEST


def start_of(config: Config, mode: str, topic: str, now: int) -> int:
    if mode != "window":
        return EARLIEST if mode == "earliest" else LATEST
    return max(min(_filling_from(plan, now) for plan in config.plans if plan.pipeline.reads(topic)), 0)


def _filling_from(plan: Plan, now: int) -> int:
    """The start of the last window that has closed by now, less the lateness, for clocks that differ."""
    grid, lateness = plan.window.grid(), plan.pipeline.time.lateness
    return grid.start(grid.pane(now - lateness) - plan.window.span) - lateness
