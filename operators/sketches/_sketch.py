"""What every public sketch shares. Each is a bank of one group, with its input checked and its parameters kept.

A family passes its constructor's arguments on as `parameters`. They are written into its bytes, and `from_bytes` calls
the constructor with them, so they must fix the layout by themselves: a size, never the error that led to it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from operators._arrays import Floats
from operators._packing import DamagedError, pack, unpack
from operators._texts import Texts
from operators.sketches._bank import Bank, Report

DEFAULT_CONFIDENCE = 0.95
MAX_SEED = 2**32 - 1

_MAGIC = b"SKCH"
_VERSION = 1
_ROWS_AT_ONCE = 1 << 16

_Bank = TypeVar("_Bank", bound=Bank)


@dataclass(frozen=True)
class Estimate:
    """A value, and bounds that hold the truth at the confidence asked for. All three are equal when it is exact."""

    value: float
    lower: float
    upper: float


def estimate_at(report: Report, row: int = 0) -> Estimate:
    return Estimate(float(report.estimate[row]), float(report.lower[row]), float(report.upper[row]))


def whole(name: str, value: int, least: int, most: int) -> int:
    """The value as Python's own integer, once it is known to be in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}")
    return int(value)


def odd(name: str, value: int, most: int) -> int:
    """A number of copies under a median, once it is known to be in range."""
    if whole(name, value, 1, most) % 2 == 0:
        raise ValueError(f"{name} must be odd, so that there is a median, not {value!r}")
    return int(value)


def share(name: str, value: float) -> float:
    """An error or a confidence, once it is known to be in range."""
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}")
    return float(value)


class Sketch(ABC, Generic[_Bank]):
    _FAMILY: ClassVar[str]
    """Its name in the bytes, which can never change."""
    _WEIGHTS: ClassVar[str | None] = None
    """The weights that it takes, to follow "weights must be"."""

    def __init__(self, bank: _Bank, parameters: Mapping[str, Any]) -> None:
        self._bank = bank
        self._parameters = dict(parameters)

    def update(self, keys: Iterable[object], weights: Iterable[float] | None = None) -> None:
        """Fold in a list, a NumPy array or an Arrow array of keys. Nulls are skipped. On an error nothing changes."""
        if weights is None and _is_plain_strings(keys):
            for batch in _string_batches(keys):
                self._fold(batch, None)
            return
        texts = _as_texts(keys)
        present = texts.present()
        numbers = None
        if weights is not None:
            numbers = self._checked_weights(weights, texts)[present]
        if not present.all():
            texts = texts.take(present)
        for start in range(0, len(texts), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            self._fold(texts.take(rows), None if numbers is None else numbers[rows])

    @abstractmethod
    def estimate(self, confidence: float = DEFAULT_CONFIDENCE) -> Any:
        """The answer, with bounds. Asking changes no later answer."""

    @property
    def nbytes(self) -> int:
        """The memory that the sketch holds now."""
        return self._bank.nbytes

    def to_bytes(self) -> bytes:
        """Versioned and checksummed bytes, which every later release reads."""
        state = {"family": self._FAMILY, "parameters": self._parameters, "contents": self._bank.dump()}
        return pack(_MAGIC, _VERSION, state)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The sketch that `to_bytes` wrote. Raises ValueError if the bytes are damaged or of another family."""
        state = unpack(_MAGIC, _VERSION, data)
        try:
            if state["family"] != cls._FAMILY:
                raise ValueError(f"the bytes hold a {state['family']} sketch, not a {cls._FAMILY} sketch")
            sketch = cls(**state["parameters"])
            sketch._bank.load(state["contents"])
        except (AttributeError, LookupError, TypeError) as error:
            raise DamagedError(f"the bytes do not hold a whole {cls._FAMILY} sketch: {error!r}") from error
        return sketch

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._parameters.items())})"

    def _fold(self, keys: Texts, weights: Floats | None) -> None:
        self._bank.update(np.zeros(len(keys), np.int32), 1, keys, weights)

    def _report(self, confidence: float) -> Report:
        return self._bank.report(1, share("confidence", confidence))

    def _checked_weights(self, weights: Any, keys: Texts) -> Floats:
        if self._WEIGHTS is None:
            raise ValueError(f"{type(self).__name__} takes no weights")
        if _is_arrow(weights):
            weights = weights.to_numpy(zero_copy_only=False)
        elif isinstance(weights, np.ma.MaskedArray):
            weights = np.ma.filled(weights.astype(np.float64), np.nan)
        try:
            numbers = np.array(weights if hasattr(weights, "__array__") else list(weights), np.float64)
        except (OverflowError, TypeError, ValueError) as error:
            raise ValueError(f"weights must be {self._WEIGHTS}, one for each key: {error}") from error
        if numbers.shape != (len(keys),):
            raise ValueError(f"there are {len(keys):,} keys, but the weights have the shape {numbers.shape}")
        refused = np.flatnonzero(keys.present() & ~self._bank.takes(numbers))
        if len(refused):
            raise ValueError(f"weights must be {self._WEIGHTS}, but weights[{refused[0]}] is {numbers[refused[0]]}")
        return numbers


class MergeableSketch(Sketch[_Bank]):
    def merge(self, other: Self) -> None:
        """Fold in another sketch of the same family, parameters and seed, which stays as it is."""
        self._require_alike(other, "merge")
        only = np.zeros(1, np.int32)
        self._bank = self._bank.merged([(self._bank, only), (other._bank, only)], 1)

    def _require_alike(self, other: Self, verb: str) -> None:
        if not isinstance(other, Sketch) or (other._FAMILY, other._parameters) != (self._FAMILY, self._parameters):
            raise ValueError(f"cannot {verb} {self!r} with {other!r}: the family, parameters and seed must be equal")


def _is_plain_strings(keys: Any) -> bool:
    import pyarrow as pa

    return isinstance(keys, pa.StringArray | pa.LargeStringArray) and len(keys) > 0 and not keys.null_count


def _string_batches(array: Any) -> Iterator[Texts]:
    """Converted a batch at a time, the spans are still in the cache when they are hashed."""
    import pyarrow as pa

    _, offset_buffer, text_buffer = array.buffers()
    kind = np.int32 if pa.types.is_string(array.type) else np.int64
    offsets = np.frombuffer(offset_buffer, kind, array.offset + len(array) + 1)[array.offset :]
    data = np.frombuffer(text_buffer or b"", np.uint8)
    for start in range(0, len(array), _ROWS_AT_ONCE):
        bounds = offsets[start : start + _ROWS_AT_ONCE + 1].astype(np.int64)
        yield Texts(data, bounds[:-1], np.diff(bounds))


def _as_texts(keys: Any) -> Texts:
    if isinstance(keys, str | bytes | bytearray | Mapping) or not isinstance(keys, Iterable):
        raise TypeError(f"keys must be a list or an array, not a {type(keys).__name__}; put a single key in a list")
    if _is_arrow(keys):
        return Texts.from_arrow(keys)
    if isinstance(keys, np.ndarray):
        if keys.ndim != 1:
            raise ValueError(f"keys must have one dimension, not the shape {keys.shape}")
        if keys.dtype.kind in "iub":
            import pyarrow as pa

            return Texts.from_arrow(pa.array(keys.astype(keys.dtype.newbyteorder("="), copy=False)))
        keys = keys.tolist()
    values = keys if isinstance(keys, list) else list(keys)
    return _from_plain_values(values) or Texts.from_values(values)


def _from_plain_values(values: list[object]) -> Texts | None:
    """Arrow converts a list of strings, or one of integers, many times faster than they can be spelled one by one."""
    import pyarrow as pa

    kinds = set(map(type, values)) - {type(None)}
    if kinds not in ({str}, {int}):
        return None
    try:
        return Texts.from_arrow(pa.array(values, pa.large_string() if str in kinds else pa.int64()))
    except OverflowError:
        return None


def _is_arrow(values: object) -> bool:
    import pyarrow as pa

    return isinstance(values, pa.Array | pa.ChunkedArray)
