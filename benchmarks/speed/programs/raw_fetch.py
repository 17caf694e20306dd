"""The limit: aiokafka fetches raw batches, and only their headers are read, for the next offset."""

import struct

import uvloop
from aiokafka import AIOKafkaClient
from aiokafka.protocol.fetch import FetchRequest

from benchmarks.speed.programs import protocol
from benchmarks.speed.programs.protocol import MINUTE

_PARTITION_BYTES, _FETCH_BYTES = 1 << 20, 50 << 20
_HEADER = struct.Struct(">qi15xqq14xi")
"""A batch's offset, length, first and last time, and number of records."""


async def main() -> None:
    client = AIOKafkaClient(bootstrap_servers=protocol.BROKERS)
    await client.bootstrap()
    (broker,) = client.cluster.brokers()
    offsets, reached = [0] * protocol.PARTITIONS, [0] * protocol.PARTITIONS
    records = closed = 0
    while True:
        wanted = [(number, offset, _PARTITION_BYTES) for number, offset in enumerate(offsets)]
        response = await client.send(broker.nodeId, FetchRequest(500, 1, _FETCH_BYTES, 0, [(protocol.TOPIC, wanted)]))
        for number, error, *_, data in response.topics[0][1]:
            if error:
                raise RuntimeError(f"partition {number} has the error {error}")
            at = 0
            while at + _HEADER.size <= len(data):
                offset, length, _, last_time, count = _HEADER.unpack_from(data, at)
                at += 12 + length
                if at <= len(data):
                    offsets[number], reached[number] = offset + count, last_time
                    records += count
        end = (min(reached) - protocol.LATENESS) // MINUTE * MINUTE
        if end > closed:
            closed = end
            protocol.report(records, end)


if __name__ == "__main__":
    uvloop.run(main())
