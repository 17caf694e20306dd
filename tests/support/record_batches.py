"""Kafka's record batches written byte by byte, so that a test can make what no producer would."""

import gzip
import struct
import zlib

import cramjam
import pyarrow as pa
from crc32c import crc32c

LOG_APPEND_TIME, TRANSACTIONAL, CONTROL = 0x08, 0x10, 0x20
HEADER_BYTES = 61
TIME = 1_760_000_000_000


def _xerial(data, block=32 * 1024):
    blocks = [bytes(cramjam.snappy.compress_raw(data[at : at + block])) for at in range(0, len(data), block)]
    return b"\x82SNAPPY\0\0\0\0\1\0\0\0\1" + b"".join(struct.pack(">i", len(block)) + block for block in blocks)


def _zstd_stream(data):
    """As Java writes it: the frame does not say how much it holds."""
    compressor = cramjam.zstd.Compressor()
    compressor.compress(data)
    return bytes(compressor.flush()) + bytes(compressor.finish())


CODECS = {
    "none": (0, bytes),
    "gzip": (1, lambda data: gzip.compress(data, 1, mtime=0)),
    "snappy": (2, lambda data: bytes(cramjam.snappy.compress_raw(data))),
    "xerial": (2, _xerial),
    "lz4": (3, lambda data: pa.compress(data, "lz4", asbytes=True)),
    "lz4 with checksum": (3, lambda data: bytes(cramjam.lz4.compress(data))),
    "zstd": (4, lambda data: pa.compress(data, "zstd", asbytes=True)),
    "zstd stream": (4, _zstd_stream),
}


def varint(number):
    bits, encoded = number << 1 ^ number >> 63, bytearray()
    while bits > 0x7F:
        encoded.append(bits & 0x7F | 0x80)
        bits >>= 7
    return bytes(encoded) + bytes([bits])


def _sized(data):
    return varint(-1) if data is None else varint(len(data)) + data


def record(offset_delta, value, key=None, headers=(), time_delta=0):
    fields = [b"\0", varint(time_delta), varint(offset_delta), _sized(key), _sized(value), varint(len(headers))]
    return _sized(b"".join(fields + [_sized(name) + _sized(content) for name, content in headers]))


def sealed(batch):
    """The batch with the length and the checksum that its contents call for."""
    if batch[16] < 2:
        return batch[:8] + struct.pack(">iI", len(batch) - 12, zlib.crc32(batch[16:])) + batch[16:]
    return batch[:8] + struct.pack(">i", len(batch) - 12) + batch[12:17] + crc32c(batch[21:]).to_bytes(4) + batch[21:]


def raw_batch(offset, count, payload, *, attributes=0, span=None, time=TIME, append_time=TIME, producer=-1):
    last_delta = (count if span is None else span) - 1
    fields = (offset, 0, 0, 2, 0, attributes, last_delta, time, append_time, producer, 0, 0, count)
    return sealed(struct.pack(">qiibIhiqqqhii", *fields) + payload)


def batch(offset, records, codec="none", *, attributes=0, **header):
    number, compress = CODECS[codec]
    return raw_batch(offset, len(records), compress(b"".join(records)), attributes=attributes | number, **header)


def batch_of(offset, values, codec="none", **header):
    return batch(offset, [record(delta, value) for delta, value in enumerate(values)], codec, **header)


def marker(offset, producer, *, commit):
    content = record(0, bytes(6), key=struct.pack(">hh", 0, commit))
    return batch(offset, [content], attributes=TRANSACTIONAL | CONTROL, producer=producer)


def message(magic, offset, value, key=None, *, attributes=0, time=TIME):
    """A message in one of the two old formats."""
    parts = [struct.pack(">i", -1) if part is None else struct.pack(">i", len(part)) + part for part in (key, value)]
    head = struct.pack(">qiIbb", offset, 0, 0, magic, attributes) + (struct.pack(">q", time) if magic else b"")
    return sealed(head + b"".join(parts))


def wrapper(magic, offset, values, codec, *, attributes=0, time=TIME):
    """Old messages from `offset` on, compressed into one."""
    number, compress = CODECS[codec]
    inner = [message(magic, delta + (0 if magic else offset), value) for delta, value in enumerate(values)]
    last = offset + len(values) - 1
    return message(magic, last, compress(b"".join(inner)), attributes=attributes | number, time=time)
