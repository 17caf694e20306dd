"""Every type of sink."""

from typing import Any

from streamer._config.config import Config
from streamer._sinks.dead_letter_topic import DeadLetterTopic
from streamer._sinks.output_topic import OutputTopic
from streamer._sinks.remote_write.sink import RemoteWriteSink
from streamer._sinks.sink import Sink
from streamer._sinks.state_topic import StateTopicSink

SINK_TYPES: list[type[Sink[Any, Any]]] = [OutputTopic, DeadLetterTopic, RemoteWriteSink, StateTopicSink]


def configured_sinks(config: Config) -> list[Sink[Any, Any]]:
    return [sink_type(config) for sink_type in SINK_TYPES if sink_type.is_configured(config)]
