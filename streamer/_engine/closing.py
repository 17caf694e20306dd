"""The order in which a pipeline's metrics give up their windows, for one instance and a cluster alike."""

import heapq
import itertools
from collections.abc import Iterator, Mapping, Sequence

from operators._metrics.join_size import JoinSize
from operators._time import NO_TIME
from operators._windows.join import Joined
from operators._windows.metric import Sketched, Windows
from operators._windows.window import Window
from streamer._config.plan import Plan


def with_joins(plans: Sequence[Plan], sketched: Mapping[Plan, Sketched]) -> dict[Plan, Windows]:
    """Every metric, in the config's order."""
    by_key = {plan.key: metric for plan, metric in sketched.items()}
    return {
        plan: Joined(plan.options, plan.window, (by_key[plan.options.of[0]], by_key[plan.options.of[1]]))
        if isinstance(plan.options, JoinSize)
        else sketched[plan]
        for plan in plans
    }


def close_windows(
    metrics: Mapping[Plan, Windows], watermarks: Mapping[Plan, int], *, empty_too: bool, latest: int | None = None
) -> Iterator[tuple[Plan, Window]]:
    """With `latest`, only so many of each metric's are worked out: a backlog can close thousands at once."""
    plans, due, first_wanted = list(metrics), [], {}
    for order, (plan, metric) in enumerate(metrics.items()):
        through = metric.last_ended_by(watermarks[plan])
        if through > metric.closed:
            lasts = {last: True for last in metric.holding_rows() if metric.closed < last <= through}
            if empty_too:
                lasts.setdefault(through, False)
            due.append([(metric.grid.start(last + 1), last, order, holds) for last, holds in sorted(lasts.items())])
            metric.closed = through
            first_wanted[order] = sorted(lasts)[-latest] if latest and len(lasts) > latest else NO_TIME
    # Windows that end together are all reported before any is let go of, for a join reads two others.
    for _, together in itertools.groupby(heapq.merge(*due), key=lambda entry: entry[0]):
        ending = sorted((order, last, holds) for _, last, order, holds in together)
        wanted = [(plans[order], last) for order, last, _ in ending if last >= first_wanted[order]]
        yield from [(plan, metrics[plan].window(last)) for plan, last in wanted]
        for order, last, holds in ending:
            if holds:
                metrics[plans[order]].close(last)


def unclosed_window(plan: Plan, metric: Windows, now: int, *, silent: bool) -> int | None:
    """The last pane of the window to show in place of a closed one, if any."""
    is_running = plan.options.emit == "running"
    if silent:
        # There is no event time to go by yet. Zeros are shown by the wall clock, and no pane is closed by it.
        return metric.last_ended_by(now - plan.pipeline.time.lateness) + is_running
    if not is_running:
        return None
    return metric.closed + 1 if metric.closed != NO_TIME else min(metric.holding_rows(), default=None)
