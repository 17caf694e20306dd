"""JSON's grammar (RFC 8259, with NaN and the infinities), as kernels that validate a value and find its end.

Each reads from `at`, lets nothing from `end` on decide its answer, and gives BROKEN in place of a position if the text
is not JSON. Those named `read_` give the position after the value, then the start and length of its text. Most texts
are a part of the value as it was written. For the others, the start is the value's and the length is `to_rewrite`.
"""

import numpy as np

from operators._arrays import Bytes
from operators._kernel import inline, kernel
from operators._spelling import MAX_PLAIN_EXPONENT
from operators._texts import NULL
from operators._words import WORD, load_bytes, trailing_zeros
from streamer._decode.blocks import BLOCK, PAST_BLOCK, as_int, between, whole_characters
from streamer._limits import NESTING_DEPTH

EXPONENT_DIGITS = 9
"""The most that a number's exponent may have."""

BROKEN = -1
UNSURE = NULL - 1
"""The length of a text that is left to the reference. Every length below this one is `to_rewrite`."""

QUOTE, BACKSLASH, COMMA, COLON, MINUS, PLUS, POINT, ZERO, NINE = b'"\\,:-+.09'
OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT = b"[]{}"
SPACE, TAB, LINE_FEED, RETURN, LOWER_E, LOWER_U = b" \t\n\reu"
LOWER_CASE = 0x20
OPEN_TO_CLOSE = CLOSE_ARRAY - OPEN_ARRAY

ESCAPED = np.zeros(256, np.uint8)
"""What each byte means after a backslash, or zero."""
ESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX_DIGITS = np.array([int(chr(byte), 16) if byte in b"0123456789abcdefABCDEF" else -1 for byte in range(256)])
_TRUE, _FALSE, _NULL, _NAN, _INFINITY = (
    int.from_bytes(word, "little") for word in (b"true", b"false", b"null", b"NaN", b"Infinity")
)

Value = tuple[int, int, int]


@inline
def to_rewrite(length: int) -> int:
    """Marks the length of a value whose text differs from what was written, and takes the mark off again."""
    return UNSURE - length


@inline
def peek(data: Bytes, at: int, end: int) -> int:
    """The byte at `at`, or zero at the end. An unsigned index spares Numba the test for a negative one."""
    return as_int(data[np.uint64(at)]) if at < end else 0


@inline
def is_opening(byte: int) -> bool:
    return byte | LOWER_CASE == OPEN_OBJECT


@inline
def skip_space(data: Bytes, at: int, end: int) -> int:
    byte = peek(data, at, end)
    while byte <= SPACE and (byte == SPACE) | (byte == LINE_FEED) | (byte == RETURN) | (byte == TAB):
        at += 1
        byte = peek(data, at, end)
    return at


@inline
def string_stops(data: Bytes, block: int) -> int:
    """The quotes, backslashes and control characters of a block."""
    stops: int = between(data, block, QUOTE, QUOTE) | between(data, block, BACKSLASH, BACKSLASH)
    stops |= between(data, block, 0x00, 0x1F)
    return stops


@inline
def code_unit(data: Bytes, at: int) -> int:
    """The value of four hexadecimal digits, or a negative number."""
    unit = 0
    for digit in range(at, at + 4):
        unit = unit << 4 | _HEX_DIGITS[data[digit]]
    return unit


@inline
def read_string(data: Bytes, at: int, end: int) -> Value:
    start = at + 1
    if start + BLOCK <= len(data):
        length = trailing_zeros(string_stops(data, start) | between(data, start, 0x80, 0xFF) | PAST_BLOCK)
        if peek(data, start + length, end) == QUOTE:
            return start + length + 1, start, length
    return _read_any_string(data, at, end)


@kernel
def _read_any_string(data: Bytes, opening: int, end: int) -> Value:
    at, has_escapes = opening + 1, False
    while at < end:
        block = min(at, len(data) - BLOCK)
        plain = min(trailing_zeros(string_stops(data, block) >> (at - block) | PAST_BLOCK), end - at)
        if between(data, block, 0x80, 0xFF) >> (at - block) & ((1 << plain) - 1):
            plain = whole_characters(data, at, plain)
            if plain == 0:
                break
        at += plain
        byte = peek(data, at, end)
        if byte == QUOTE:
            if has_escapes:
                return at + 1, opening, to_rewrite(at + 1 - opening)
            return at + 1, opening + 1, at - opening - 1
        if byte == BACKSLASH:
            has_escapes = True
            if ESCAPED[peek(data, at + 1, end)]:
                at += 2
            elif at + 6 <= end and data[at + 1] == LOWER_U and code_unit(data, at + 2) >= 0:
                at += 6
            else:
                break
        elif byte < SPACE:
            break
    return BROKEN, 0, 0


@inline
def digits_end(data: Bytes, at: int, end: int) -> int:
    while ZERO <= peek(data, at, end) <= NINE:
        at += 1
    return at


@kernel
def _read_number_or_word(data: Bytes, start: int, end: int) -> Value:
    whole = start + (peek(data, start, end) == MINUS)
    at = digits_end(data, whole, end)
    if at == whole:
        return _read_word(data, start, whole, end)
    if data[whole] == ZERO and at > whole + 1:
        return BROKEN, 0, 0
    text_end = at
    if peek(data, at, end) == POINT:
        point, at = at, digits_end(data, at + 1, end)
        if at == point + 1:
            return BROKEN, 0, 0
        text_end = at
        while data[text_end - 1] == ZERO:
            text_end -= 1
        text_end -= text_end == point + 1
    if peek(data, at, end) | LOWER_CASE == LOWER_E:
        sign = peek(data, at + 1, end)
        exponent = at + 1 + ((sign == MINUS) | (sign == PLUS))
        at = digits_end(data, exponent, end)
        return at if 0 < at - exponent <= EXPONENT_DIGITS else BROKEN, start, to_rewrite(at - start)
    if at - start > MAX_PLAIN_EXPONENT:
        return at, start, to_rewrite(at - start)
    if text_end == whole + 1 and data[whole] == ZERO:
        return at, whole, 1
    return at, start, text_end - start


@inline
def _read_word(data: Bytes, start: int, after_sign: int, end: int) -> Value:
    word = as_int(load_bytes(data, after_sign, min(end - after_sign, WORD))) if after_sign < end else 0
    if word == _INFINITY:
        return after_sign + 8, start, after_sign + 8 - start
    if after_sign == start:
        if word & 0xFFFFFFFF == _NULL:
            return start + 4, start, NULL
        if word & 0xFFFFFFFF == _TRUE:
            return start + 4, start, 4
        if word & 0xFFFFFFFFFF == _FALSE:
            return start + 5, start, 5
        if word & 0xFFFFFF == _NAN:
            return start + 3, start, NULL
    return BROKEN, 0, 0


@inline
def read_scalar(data: Bytes, at: int, end: int) -> Value:
    first = peek(data, at, end)
    if first == QUOTE:
        return read_string(data, at, end)
    if ZERO < first <= NINE and at + BLOCK <= len(data):
        digits = trailing_zeros(~between(data, at, ZERO, NINE))
        following = peek(data, at + digits, end)
        if following == COMMA or following | LOWER_CASE == CLOSE_OBJECT:
            return at + digits, at, digits
    return _read_number_or_word(data, at, end)


@inline
def read_key(data: Bytes, at: int, end: int) -> Value:
    """The position given is that of the member's value."""
    if peek(data, at, end) == QUOTE:
        at, start, length = read_string(data, at, end)
        if at != BROKEN:
            at = skip_space(data, at, end)
            if peek(data, at, end) == COLON:
                return skip_space(data, at + 1, end), start, length
    return BROKEN, 0, 0


@inline
def read_value(data: Bytes, at: int, end: int, depth: int, closers: Bytes) -> Value:
    """`depth` arrays and objects are open around the value. `closers` is scratch, a byte for each level."""
    if is_opening(peek(data, at, end)):
        after = _container_end(data, at, end, depth, closers)
        return after, at, to_rewrite(after - at)
    return read_scalar(data, at, end)


@kernel
def _container_end(data: Bytes, at: int, end: int, outer_depth: int, closers: Bytes) -> int:
    depth = outer_depth
    while at != BROKEN:
        first = peek(data, at, end)
        if is_opening(first):
            if depth == NESTING_DEPTH:
                break
            closers[depth] = first + OPEN_TO_CLOSE
            depth += 1
            at = skip_space(data, at + 1, end)
        else:
            at = read_scalar(data, at, end)[0]
            if at == BROKEN:
                break
            at = skip_space(data, at, end)
        if not is_opening(first) or peek(data, at, end) == first + OPEN_TO_CLOSE:
            while peek(data, at, end) == closers[depth - 1]:
                depth -= 1
                if depth == outer_depth:
                    return at + 1
                at = skip_space(data, at + 1, end)
            if peek(data, at, end) != COMMA:
                break
            at = skip_space(data, at + 1, end)
        if closers[depth - 1] == CLOSE_OBJECT:
            at = read_key(data, at, end)[0]
    return BROKEN


@kernel
def nests_too_deep(data: Bytes, at: int, end: int) -> bool:
    """Whether too many brackets are ever open outside strings, be the text JSON or not."""
    depth, in_string = 0, False
    while at < end and depth <= NESTING_DEPTH:
        byte = peek(data, at, end)
        if byte == QUOTE:
            in_string = not in_string
        elif in_string:
            at += byte == BACKSLASH
        else:
            depth += is_opening(byte) - (byte | LOWER_CASE == CLOSE_OBJECT)
        at += 1
    return depth > NESTING_DEPTH
