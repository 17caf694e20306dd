"""The sinks of one config, as the runtime sees them. It names no particular sink."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from operators._core.serialization import State
from operators._engine.context import PipelineContext
from operators._engine.metric_spec import MetricSpec
from operators._engine.rejections import Rejection
from operators._engine.windowing.trigger import Firing
from streamer._sinks.sink import RejectionSink, Sink, WindowSink

_Sink = TypeVar("_Sink")


class SinkSet:
    def __init__(self, sinks: Sequence[Sink[Any, Any]]) -> None:
        self._sinks = {sink.destination: sink for sink in sinks}
        self._outputs = {sink.destination: sink.output for sink in sinks if isinstance(sink, WindowSink)}
        self._rejection_sinks = [sink for sink in sinks if isinstance(sink, RejectionSink)]

    def __iter__(self) -> Iterator[Sink[Any, Any]]:
        return iter(self._sinks.values())

    def __getitem__(self, destination: str) -> Sink[Any, Any]:
        return self._sinks[destination]

    def of_type(self, sink_type: type[_Sink]) -> _Sink | None:
        return next((sink for sink in self if isinstance(sink, sink_type)), None)

    def subscribe_to_rejections(self, contexts: Sequence[PipelineContext]) -> None:
        """Only if a sink wants them, because explaining every rejection is expensive."""
        if self._rejection_sinks:
            for context in contexts:
                context.rejections.dead_letters = self._add_rejection

    def _add_rejection(self, rejection: Rejection) -> None:
        for sink in self._rejection_sinks:
            sink.add(rejection)

    @property
    def wants_windows(self) -> bool:
        return bool(self._outputs)

    def add_window(self, firing: Firing) -> None:
        spec, window, defer = firing.spec, firing.window, firing.is_final_elsewhere
        for output in self._outputs.values():
            output.add(
                spec, window, is_new=firing.is_new, is_final=firing.is_final, defer=defer, has_rows=firing.has_rows
            )

    def mark_final(self, spec: MetricSpec, final_end: int) -> None:
        for output in self._outputs.values():
            output.mark_final(spec, final_end)

    @property
    def waits_for_save(self) -> bool:
        return any(output.waits_for_save for output in self._outputs.values())

    def queued(self) -> dict[str, int]:
        """By destination, the number of windows queued so far. Take it with a checkpoint, and pass it to `saved`."""
        return {destination: output.queued for destination, output in self._outputs.items()}

    def saved(self, queued: Mapping[str, int]) -> None:
        for destination, count in queued.items():
            self._outputs[destination].saved(count)

    def unsent_windows(self) -> list[int]:
        """For each sink of windows, the length of its queue."""
        return [len(output.ready) for output in self._outputs.values()]

    def dump(self) -> State:
        return {destination: output.dump() for destination, output in self._outputs.items()}

    def load(self, state: State) -> None:
        """A new sink starts empty. The state of a sink that is no longer configured is discarded."""
        for destination, output in self._outputs.items():
            if destination in state:
                output.load(state[destination])
