"""State as bytes: versioned, checksummed, and free of code.

    magic (4 bytes) | version (u16) | header length (u32) | header | arrays | CRC-32 of all before it (u32)

Numbers are little-endian. The header is the state as JSON, in which `{"$array": [dtype, shape]}` stands for each NumPy
array. The arrays' bytes follow it in the order in which they appear there.
"""

import json
import math
import struct
import zlib
from functools import reduce
from typing import Any

import numpy as np

State = dict[str, Any]
"""JSON's values and numeric NumPy arrays, nested at will."""

_PREFIX = struct.Struct("<4sHI")
_CHECKSUM = struct.Struct("<I")
_ARRAY = "$array"


class DamagedError(ValueError):
    """The bytes are cut off, altered, or something else altogether."""


class NewerVersionError(ValueError):
    """The bytes are whole, but a later release wrote them."""


def pack(magic: bytes, version: int, state: State) -> bytes:
    arrays: list[memoryview] = []

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"state cannot hold a {type(value).__name__}")
        dtype = value.dtype.newbyteorder("<")
        arrays.append(np.ascontiguousarray(value, dtype).reshape(-1).data)
        return {_ARRAY: [dtype.str, value.shape]}

    header = json.dumps(state, default=set_aside, separators=(",", ":")).encode()
    head = _PREFIX.pack(magic, version, len(header)) + header
    checksum = reduce(lambda so_far, array: zlib.crc32(array, so_far), arrays, zlib.crc32(head))
    return b"".join([head, *arrays, _CHECKSUM.pack(checksum)])


def unpack(magic: bytes, version: int, packed: bytes) -> State:
    """The state, with writable arrays of its own. `version` is the newest that the caller reads."""
    body = memoryview(packed)[: -_CHECKSUM.size]
    if len(body) < _PREFIX.size or body[: len(magic)] != magic:
        raise DamagedError("the bytes are cut off, or are not of this format")
    if _CHECKSUM.unpack_from(packed, len(body))[0] != zlib.crc32(body):
        raise DamagedError("the checksum does not match: the bytes are cut off or altered")
    _, written, header_length = _PREFIX.unpack_from(body)
    if written > version:
        raise NewerVersionError(f"format version {written} is from a later release; this one reads up to {version}")
    at = _PREFIX.size + header_length

    def take_array(value: dict[str, Any]) -> object:
        nonlocal at
        if _ARRAY not in value:
            return value
        dtype, shape = value[_ARRAY]
        array = np.frombuffer(body, dtype, math.prod(shape), at)
        at += array.nbytes
        return array.reshape(shape).astype(array.dtype.newbyteorder("="))

    try:
        state: State = json.loads(bytes(body[_PREFIX.size : at]), object_hook=take_array)
    except (TypeError, ValueError) as error:
        raise DamagedError(f"the header does not describe the data: {error}") from error
    return state
