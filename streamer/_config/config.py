"""The whole config, and the checks that need all of it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal, Self

import pydantic
from pydantic import model_validator

from operators._core.limits import WAITING_BYTES
from operators._core.options import Duration, LocalPath, Location, Options, from_text, quoted, refuse
from operators._core.sizes import format_size, parse_size
from operators._core.time import SECOND
from operators._engine.metric_spec import MetricSpec, specs_of, with_windows
from streamer._config.http import Http
from streamer._config.kafka import Kafka, Topic
from streamer._config.names import metric_name_problem, pipeline_name_problem
from streamer._config.pipeline import PipelineOptions
from streamer._config.remote_write import RemoteWrite
from streamer._limits import SERIES

PROCESS_BYTES = 400_000_000
"""What the process needs besides its sketches: Python, the compiler, and the fetches in flight."""
TYPICAL_PROCESS_BYTES = 300_000_000
_STATE_COPIES = 3
"""The state, its copy in a checkpoint or a reload, and room for fetches and merges."""


class StateOptions(Options):
    """Checkpoints. Without this block none are written, and each start begins at `kafka.start`."""

    dir: LocalPath = pydantic.Field("state", description="The folder. A cluster does not use it.")  # type: ignore[assignment]
    interval: Duration = pydantic.Field(
        "10s",
        description="The time between checkpoints, or a cluster's publications. With counters, the default is `1s`.",
    )  # type: ignore[assignment]

    @model_validator(mode="after")
    def _leaves_time_for_work(self) -> Self:
        if not self.interval:
            refuse("interval", "must be longer than zero")
        return self


class Cluster(Options):
    """With this block, instances share the partitions, and the state lives in Kafka."""

    topic: Topic = pydantic.Field(
        "streamer-state", description="The compacted topic for the state. Created if missing."
    )
    session_timeout: Duration = pydantic.Field(  # type: ignore[assignment]
        "10s", description="A worker that sends no heartbeat for this long loses its partitions."
    )

    @model_validator(mode="after")
    def _leaves_time_for_heartbeats(self) -> Self:
        if self.session_timeout < SECOND:
            refuse("session_timeout", "must be at least 1s, and within the brokers' group.min.session.timeout.ms")
        return self

    @property
    def grace(self) -> int:
        """How long a pane stays in the topic after its last window, for mergers that were offline."""
        return 6 * self.session_timeout


class Log(Options):
    """The log goes to standard error."""

    format: Literal["plain", "json"] = pydantic.Field("plain", description="`json` is one object a line.")
    level: Literal["debug", "info", "warning", "error"] = pydantic.Field(
        "info", description="The lowest level that is logged."
    )


class Config(Options):
    """The top level."""

    kafka: Kafka | None = pydantic.Field(None, description="Needed by `run`.")
    http: Http = pydantic.Field({}, description="The server.")  # type: ignore[assignment]
    state: StateOptions | None = pydantic.Field(None, description="Checkpoints.")
    cluster: Cluster | None = pydantic.Field(None, description="Share the work among instances.")
    remote_write: RemoteWrite | None = pydantic.Field(None, description="Send every window at its own time.")
    log: Log = pydantic.Field({}, description="The log.")  # type: ignore[assignment]
    memory_limit: Annotated[int, from_text(parse_size)] | None = pydantic.Field(
        None,
        description="The memory to stay under, as in `2GiB`. A config whose sketches alone could exceed it is refused.",
    )
    pipelines: dict[str, PipelineOptions] = pydantic.Field(min_length=1, description="By name.")

    @model_validator(mode="before")
    @classmethod
    def _bare_blocks_mean_defaults(cls, value: object) -> object:
        if not isinstance(value, dict):
            return value
        return value | {key: {} for key in ("state", "cluster") if value.get(key, ()) is None}

    def conflicts(self) -> Iterator[tuple[Location, str]]:
        """What is wrong with the whole although each block is valid. The loader refuses a config that has any."""
        yield from self._name_problems()
        yield from self._topic_problems()
        if self.remote_write:
            yield from self.remote_write.conflicts(self.window_specs)
        elif self.given("remote_write"):
            yield ("remote_write",), "has no keys below it. Give it a url, or remove it"
        series = sum(spec.series_ceiling for spec in self.specs)
        if series > SERIES:
            largest = max(self.specs, key=lambda spec: spec.series_ceiling)
            text = f"the config could export {series:,} series, past the limit of {SERIES:,}. Lower max_groups or top"
            yield largest.place, text
        if self.memory_limit is not None and self.least_memory_limit > self.memory_limit:
            largest = max(self.specs, key=lambda spec: spec.sketch_ceiling)
            yield (
                ("memory_limit",),
                f"the config could need {format_size(self.least_memory_limit)}: {format_size(PROCESS_BYTES)} for the"
                f" process, and {format_size(largest.sketch_ceiling)} for {largest.name}."
                " Lower its max_groups or accuracy",
            )

    @cached_property
    def specs(self) -> list[MetricSpec]:
        return specs_of(self.pipelines)

    @cached_property
    def window_specs(self) -> list[MetricSpec]:
        return with_windows(self.specs)

    @cached_property
    def total_specs(self) -> list[MetricSpec]:
        return [spec for spec in self.specs if spec.options.is_total]

    def specs_of(self, pipeline: str) -> list[MetricSpec]:
        return [spec for spec in self.specs if spec.pipeline_name == pipeline]

    @property
    def required_kafka(self) -> Kafka:
        assert self.kafka is not None, "a config that was loaded for the daemon has this block"
        return self.kafka

    @property
    def required_cluster(self) -> Cluster:
        assert self.cluster is not None, "only a config with this block runs as a cluster"
        return self.cluster

    @property
    def least_memory_limit(self) -> int:
        return PROCESS_BYTES + sum(spec.sketch_ceiling for spec in self.specs)

    @property
    def memory_ceiling(self) -> int:
        return self.memory_limit or PROCESS_BYTES + self.waiting_ceiling + sum(one.memory_ceiling for one in self.specs)

    @property
    def waiting_ceiling(self) -> int:
        """Bytes for the panes that wait to be final."""
        if not any(pipeline.has_windows and pipeline.time.grace for pipeline in self.pipelines.values()):
            return 0
        return self.state_budget or WAITING_BYTES

    @property
    def state_budget(self) -> int | None:
        """Bytes for the sketches, groups and keys of all metrics."""
        return None if self.memory_limit is None else (self.memory_limit - TYPICAL_PROCESS_BYTES) // _STATE_COPIES

    @property
    def save_interval(self) -> int:
        """Counters move only when the state is saved, and long steps would make their rates uneven."""
        if self.state and self.state.given("interval"):
            return self.state.interval
        return SECOND if self.total_specs else 10 * SECOND

    @property
    def written_topics(self) -> list[str]:
        outputs = [self.kafka.output_topic, self.kafka.dead_letter_topic] if self.kafka else []
        return [topic for topic in (*outputs, self.cluster and self.cluster.topic) if topic]

    def reads(self, topic: str) -> bool:
        return topic not in self.written_topics and any(pipeline.reads(topic) for pipeline in self.pipelines.values())

    def _name_problems(self) -> Iterator[tuple[Location, str]]:
        for name in self.pipelines:
            if problem := pipeline_name_problem(name):
                yield ("pipelines", name), problem
        owners: dict[str, MetricSpec] = {}
        for spec in self.specs:
            if problem := metric_name_problem(spec.key, spec.name):
                yield spec.place, problem
            for series in spec.series_names:
                owner = owners.setdefault(series, spec)
                if owner is not spec:
                    yield spec.place, f"{'.'.join(owner.place)} exports the series {series} too. Rename one"
                    break

    def _topic_problems(self) -> Iterator[tuple[Location, str]]:
        written = self.written_topics
        if len(set(written)) < len(written):
            yield ("kafka",), "the output topic, the dead-letter topic and the cluster's topic must differ"
        for name, pipeline in self.pipelines.items():
            for topic in set(written) & set(pipeline.topics):
                yield ("pipelines", name, "topics"), f"the daemon writes {quoted(topic)}, and would read its own output"
