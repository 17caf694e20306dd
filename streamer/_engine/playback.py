"""Files through an engine, each as a partition."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping

from operators._time import END_OF_TIME
from operators._windows.window import Window
from streamer._config.plan import Plan
from streamer._engine.engine import Engine
from streamer._records import Partition, Records


def play(
    engine: Engine, inputs: Mapping[Partition, Iterable[Records]], clock: Callable[[], int]
) -> Iterator[list[tuple[Plan, Window]]]:
    """After each batch, the windows that are due: by their end, and then in the config's order.

    The input that is furthest behind in time is read next, so few windows are open at once.
    """
    unread = {partition: iter(batches) for partition, batches in inputs.items()}
    for partition in unread:
        engine.add(partition, clock(), to_all=True)
    waiting: list[tuple[int, int, int, Plan, Window]] = []
    numbers = itertools.count()
    while unread:
        partition = min(unread, key=lambda one: min(pipeline.watermarks.of(one) for pipeline in engine.pipelines))
        records = next(unread[partition], None)
        if records is None:
            del unread[partition]
            for pipeline in engine.pipelines:
                pipeline.watermarks.finish(partition)
        else:
            engine.process(partition, records, clock())
        for order, pipeline in enumerate(engine.pipelines):
            for plan, window in pipeline.close(empty_too=False):
                heapq.heappush(waiting, (window.end, order, next(numbers), plan, window))
        reached = min(pipeline.watermarks.current for pipeline in engine.pipelines) if unread else END_OF_TIME
        due = []
        while waiting and waiting[0][0] <= reached:
            due.append(heapq.heappop(waiting)[3:])
        yield due
