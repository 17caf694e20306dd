"""Inputs for fuzzing the reader of record batches: mutated batches with a right checksum, and whole logs."""

import random
from typing import NamedTuple

from tests.support import record_batches as write
from tests.support.record_batches import CODECS, HEADER_BYTES, LOG_APPEND_TIME, TRANSACTIONAL

HEADER_NAMES = ("a", "trace", "é", "")
_EDGES = (0, 1, -1, -2, 63, 64, -64, -65, 8191, 8192, 2**31 - 1, 2**31, -(2**31), 2**62, 2**63 - 1, -(2**63))
_SPLICES = (*map(write.varint, _EDGES), b"\x80\x00", b"\x80" * 9 + b"\x00", b"\xff" * 11, b"\x80")
_BYTES = (0, 1, 2, 3, 0x7F, 0x80, 0x81, 0xFF)
_FIRST_CHECKED_BYTE = 21
_COMPRESSED = [name for name in CODECS if name != "none"]


class Log(NamedTuple):
    data: bytes
    end: int
    aborted: list[tuple[int, int, int]]
    """The producer, the first offset and the marker's offset of each aborted transaction."""
    starts: list[tuple[int, int]]
    """For each batch, the offset after it and where it starts in `data`."""


class Inputs:
    def __init__(self, seed: str) -> None:
        self.random = random.Random(seed)
        self._pool = [self._records(self.random.choice((1, 1, 2, 2, 3, 5))) for _ in range(40)]

    def mutated_batches(self, offsets: range) -> list[bytes]:
        """Rounds differ in how much is compressed, because a fetch with no compression takes a path of its own."""
        chance, codecs = self.random.choice((0, 0, 0.1, 0.8)), self.random.sample(_COMPRESSED, 2)
        seeds = []
        for records in self._pool:
            codec = self.random.choice(codecs) if self.random.random() < chance else "none"
            attributes = self.random.choice((0, 0, LOG_APPEND_TIME, TRANSACTIONAL))
            whole = write.batch(0, records, codec, attributes=attributes, span=2 * len(records), append_time=7)
            seeds.append((whole[:HEADER_BYTES], b"".join(records), whole[HEADER_BYTES:], CODECS[codec][1]))
        batches = []
        for offset, (header, plain, payload, compress) in zip(
            offsets, self.random.choices(seeds, k=len(offsets)), strict=True
        ):
            place = self.random.random()
            if place < 0.1:
                at = self.random.randrange(_FIRST_CHECKED_BYTE, HEADER_BYTES)
                header = header[:at] + bytes([self.random.choice((*_BYTES, header[at] ^ 1))]) + header[at + 1 :]
            elif place < 0.6:
                payload = self.mutated(payload)
            else:
                payload = compress(self.mutated(plain))
            batches.append(write.sealed(offset.to_bytes(8) + header[8:] + payload))
        return batches

    def mutated(self, data: bytes) -> bytes:
        bits = self.random.getrandbits(64)
        at, kind, pick, again = (bits & 0xFFFFFF) % (len(data) + 1), bits >> 24 & 15, bits >> 28 & 0xFFFF, bits >> 62
        if kind < 4 and at < len(data):
            data = data[:at] + bytes([data[at] ^ 1 << pick % 8]) + data[at + 1 :]
        elif kind < 7 and at < len(data):
            data = data[:at] + bytes([(data[at] + (-2, 2)[pick & 1]) % 256]) + data[at + 1 :]
        elif kind < 10:
            data = data[:at] + bytes([_BYTES[pick % len(_BYTES)]]) + data[at + 1 :]
        elif kind < 13:
            splice = _SPLICES[pick % len(_SPLICES)]
            data = data[:at] + splice + data[at + (1 if kind == 10 else len(splice)) :]
        elif kind == 13:
            data = data[:at] + data[at + 1 + pick % 4 :]
        elif kind == 14:
            data = data[:at] + data[pick % (len(data) + 1) :]
        else:
            data = data[:at]
        return data if again else self.mutated(data)

    def old_message(self) -> tuple[bytes, bytes]:
        """A message or wrapper of an old format, and a mutation of it with a right checksum."""
        magic, values = self.random.randrange(2), [self._bytes() for _ in range(self.random.randint(1, 3))]
        attributes = self.random.choice((0, LOG_APPEND_TIME * magic))
        if self.random.random() < 0.4:
            whole = write.message(magic, 9, values[0], self._bytes(), attributes=attributes)
            return whole, write.sealed((whole[:17] + self.mutated(whole[17:])).ljust(26, b"\0"))
        number, compress = CODECS[self.random.choice(("gzip", "snappy", "xerial"))]
        inner = b"".join(write.message(magic, delta, value) for delta, value in enumerate(values))
        whole, mutated = (
            write.message(magic, 9, compress(contents), attributes=attributes | number, time=5)
            for contents in (inner, self.mutated(inner))
        )
        return whole, mutated

    def log(self) -> Log:
        """What a broker could hold: transactions of three producers, and the gaps that compaction leaves."""
        data, offset, opened, aborted, starts = b"", self.random.randrange(5), {}, [], []
        codecs = self.random.sample([*CODECS, *["none"] * 8], 3)
        for _ in range(self.random.randint(1, 12)):
            producer, records = self.random.randrange(-2, 3), self.random.choice(self._pool)
            if producer in opened and self.random.random() < 0.6:
                first, commit = opened.pop(producer), self.random.random() < 0.5
                batch, span = write.marker(offset, producer, commit=commit), 1
                aborted += [] if commit else [(producer, first, offset)]
            else:
                if producer >= 0:
                    opened.setdefault(producer, offset)
                kept, span = [record for record in records if self.random.random() < 0.8], 2 * len(records)
                header = {"attributes": TRANSACTIONAL * (producer >= 0), "producer": max(producer, -1), "span": span}
                batch = write.batch(offset, kept, self.random.choice(codecs) if kept else "none", **header)
            starts.append((offset + span, len(data)))
            data, offset = data + batch, offset + span + self.random.choice((0, 0, 3))
        return Log(data, offset, aborted, starts)

    def _records(self, count: int) -> list[bytes]:
        records = []
        for index in range(count):
            names = self.random.choices((*HEADER_NAMES, "trac"), k=self.random.choice((0, 0, 0, 1, 3)))
            headers = [(name.encode(), self._bytes()) for name in names]
            time_delta = self.random.choice((index, index, 70, self.random.choice(_EDGES)))
            delta = 2 * index + self.random.randrange(2)
            records.append(write.record(delta, self._bytes(), self._bytes(), headers, time_delta))
        return records

    def _bytes(self) -> bytes | None:
        length = self.random.choice((None, None, 0, 1, 2, 3, 4, 5, 7, 8, 9, 16, 64))
        return None if length is None else bytes(self.random.choices(b"\0\1\2ab\x80", k=length))
