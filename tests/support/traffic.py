"""Writing and reading topics with librdkafka, which shares no code with the daemon's client."""

import json
import uuid
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition

_PATIENCE = 120


def new_name(prefix="t"):
    return f"{prefix}-{uuid.uuid4().hex[:10]}"


def producer(address, **settings):
    """In the names of settings, `_` stands for `.`."""
    named = {key.replace("_", "."): value for key, value in settings.items()}
    return Producer({"bootstrap.servers": address, "log_level": 0, "enable.idempotence": True, **named})


def send(client, topic, values, partition=0, **parts):
    """Dicts go as JSON; bytes and None as they are. Returns when the broker has them."""
    failures = []
    for value in values:
        raw = json.dumps(value).encode() if isinstance(value, dict) else value
        client.produce(topic, raw, partition=partition, on_delivery=lambda error, _: failures.append(error), **parts)
    assert client.flush(_PATIENCE) == 0
    assert not any(failures), next(filter(None, failures))


def produce(address, topic, values, partition=0, *, codec="none", **parts):
    send(producer(address, compression_type=codec), topic, values, partition, **parts)


def read_topic(address, topic):
    """Every committed message that is there now."""
    settings = {"group.id": new_name("reader"), "enable.partition.eof": True, "enable.auto.commit": False}
    consumer = Consumer({"bootstrap.servers": address, "log_level": 0, "fetch.wait.max.ms": 20, **settings})
    try:
        unread, messages = set(consumer.list_topics(topic, _PATIENCE).topics[topic].partitions), []
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
        while unread:
            message = consumer.poll(_PATIENCE)
            assert message is not None, f"{topic} could not be read to its end"
            if not message.error():
                messages.append(message)
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unread.discard(message.partition())
        return messages
    finally:
        consumer.close()


def committed(address, group, topic, partitions):
    consumer = Consumer({"bootstrap.servers": address, "group.id": group, "log_level": 0})
    try:
        found = consumer.committed([TopicPartition(topic, number) for number in range(partitions)], _PATIENCE)
        return [entry.offset for entry in found]
    finally:
        consumer.close()


class Topic(NamedTuple):
    address: str
    name: str

    def produce(self, values, partition=0, **parts):
        produce(self.address, self.name, values, partition, **parts)
