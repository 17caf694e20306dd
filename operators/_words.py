"""Eight bytes at a time: the machine operations that kernels need and Numba does not offer.

Words are little-endian `uint64`. Numba makes a float of `uint64` mixed with a signed integer, so keep both sides
unsigned.
"""

from typing import Any

import numpy as np

from operators._arrays import Bytes
from operators._kernel import inline, intrinsic

WORD = 8


def _word_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of `data[at]` as a pointer to a word. It honours NUMBA_BOUNDSCHECK, at both ends."""
    from llvmlite import ir
    from numba.core import cgutils

    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    at = arguments[1]
    if context.enable_boundscheck:
        for byte in (at, builder.add(at, at.type(WORD - 1))):
            cgutils.do_boundscheck(context, builder, byte, array.nitems)
    return builder.bitcast(builder.gep(array.data, [at]), ir.IntType(64).as_pointer())


@intrinsic
def load_word(typing: Any, data: Any, at: Any) -> Any:
    """`data[at:at + 8]`, all of which must exist."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_word_pointer(context, builder, signature, arguments), align=1)

    return types.uint64(data, types.int64), generate


@intrinsic
def store_word(typing: Any, data: Any, at: Any, word: Any) -> Any:
    """Write `data[at:at + 8]`, all of which must exist."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _word_pointer(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.none(data, types.int64, types.uint64), generate


@intrinsic
def trailing_zeros(typing: Any, word: Any) -> Any:
    """64 for a zero word."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.uint64), generate


@intrinsic
def leading_zeros(typing: Any, word: Any) -> Any:
    """64 for a zero word."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.uint64), generate


@inline
def load_bytes(data: Bytes, at: int, count: int) -> np.uint64:
    """The 1 to 8 bytes from `at` as a word, filled up with zeros. It never reads past the array."""
    word = np.uint64(0)
    if at + WORD <= len(data):
        word = load_word(data, at) & (np.uint64(0xFFFFFFFFFFFFFFFF) >> np.uint64(64 - 8 * count))
    else:
        for index in range(count):
            word |= np.uint64(data[at + index]) << np.uint64(8 * index)
    return word


@inline
def copy_bytes(source: Bytes, start: int, count: int, target: Bytes, at: int) -> None:
    """Copy `count` bytes. Up to 7 bytes after them in the target may be overwritten too."""
    if start + count + WORD <= len(source) and at + count + WORD <= len(target):
        done = 0
        while done < count:
            store_word(target, at + done, load_word(source, start + done))
            done += WORD
    else:
        for index in range(count):
            target[at + index] = source[start + index]
