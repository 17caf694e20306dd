"""Distinct count by HyperLogLog (Flajolet and others, 2007), with Ertl's estimator (2017), which needs no bias tables.

Exact up to a tenth as many keys as registers; above, the relative standard error rises to 1.04 / sqrt(registers).
Merging loses nothing. A register takes a byte in memory, and about three bits when stored.
"""

import math
import zlib
from typing import Self

import numpy as np

from operators._arrays import Floats, Ints
from operators._hashing import DEFAULT_SEED
from operators._kernel import kernel
from operators._packing import DamagedError, State
from operators._words import trailing_zeros
from operators.sketches._exact_first import Cells, ExactFirstBank, count_bounds
from operators.sketches._few_keys import Rows
from operators.sketches._sizing import gamma_ratio, gamma_shape, normal_score, promise
from operators.sketches._sketch import (
    DEFAULT_CONFIDENCE,
    MAX_SEED,
    Estimate,
    MergeableSketch,
    estimate_at,
    share,
    whole,
)
from operators.sketches._stored import require_sound, stored_array

_LEAST_REGISTERS, _MOST_REGISTERS = 64, 1 << 22
_TOP_RANK = 40
"""No register gets here before there are some 10^10 keys for each, so the estimator needs no term for full ones."""
_VARIANCE = 3 * math.log(2) - 1
"""The relative variance of a large count, times the registers: 1.04²."""
_SMALL_VARIANCE = 1 / 2
"""The same for a count so small that its only error is keys that share a register."""


class HllBank(ExactFirstBank):
    _CELL = np.uint8
    _UNITE = np.maximum

    def __init__(self, registers: int, seed: int, promised: str = "") -> None:
        super().__init__(registers, max(registers // 10, 16), seed, promised)
        self.registers = registers

    @classmethod
    def sized(cls, error: float, confidence: float, *, proven: bool, seed: int) -> Self:
        error, confidence = share("error", error), share("confidence", confidence)
        if proven:
            raise ValueError("hll has no proven worst-case size; use fm_plus, or the default sizing")
        registers = max(math.ceil(_VARIANCE * gamma_shape(error, confidence)), _LEAST_REGISTERS)
        if registers > _MOST_REGISTERS:
            raise ValueError(
                f"hll would need {registers:,} registers, and the limit is {_MOST_REGISTERS:,}; allow a larger error"
            )
        return cls(registers, seed, promise(error, confidence))

    def _fold(self, rows: Rows, places: Ints, cells: Cells) -> None:
        _raise_registers(rows, places, cells)

    def _estimates(self, cells: Cells, confidence: float) -> tuple[Floats, Floats, Floats]:
        registers = self.registers
        zeros, powers = np.empty(len(cells), np.int64), np.empty(len(cells), np.int64)
        _sum_registers(cells, zeros, powers)
        harmonic = registers * _sigma(zeros / registers) + powers / 2**_TOP_RANK
        estimate = registers**2 / (2 * math.log(2) * harmonic)
        # Both the variance and the bias of a reciprocal go from their values at no load to those at a heavy one.
        variance = _VARIANCE - 1 / (estimate / registers + 1 / (_VARIANCE - _SMALL_VARIANCE))
        shape, score = registers / variance, normal_score((1 - confidence) / 2)
        # The few keys that share a register in a small count are a Poisson variable, whose upper tail is longer.
        upper = estimate * gamma_ratio(shape, score) + score**2 / 6
        lower = estimate * gamma_ratio(shape, -score)
        return count_bounds(estimate * (1 - 1 / shape), lower, upper, self.exact_keys)

    def _written(self, cells: Cells) -> Cells:
        deflater = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
        return np.frombuffer(deflater.compress(cells.tobytes()) + deflater.flush(), np.uint8)

    def _read(self, state: State, length: int) -> Cells:
        try:
            inflated = zlib.decompressobj().decompress(stored_array(state, "cells", np.uint8).tobytes(), length + 1)
        except zlib.error as error:
            raise DamagedError(f"the sketch's registers cannot be read: {error}") from error
        cells = np.frombuffer(inflated, np.uint8).copy()
        require_sound(len(cells) == length and cells.max(initial=0) <= _TOP_RANK, "registers")
        return cells


def _sigma(empty_share: Floats) -> Floats:
    """Ertl's stand-in for the registers that are still zero: x + the sum over k >= 1 of x^(2^k) * 2^(k-1)."""
    total, power, weight = empty_share.copy(), empty_share, 1.0
    while weight < 64 * _MOST_REGISTERS and power.max() > 1e-20:
        power = power * power
        total += weight * power
        weight *= 2
    return total


@kernel
def _raise_registers(rows: Rows, places: Ints, cells: Cells) -> None:
    registers = cells.shape[1]
    for row in range(len(rows.hashes)):
        value, place = rows.hashes[row], np.uint64(places[np.uint32(rows.groups[row])])
        register = np.uint64((value >> 32) * registers >> 31)
        rank = trailing_zeros(np.uint64(value | 1 << (_TOP_RANK - 1))) + 1
        cells[place, register] = max(cells[place, register], rank)


@kernel
def _sum_registers(cells: Cells, zeros: Ints, powers: Ints) -> None:
    """Count the registers that are zero, and sum 2^-rank over the others in whole units, so that nothing is rounded."""
    for place in range(len(cells)):
        empty = total = 0
        for register in range(cells.shape[1]):
            rank = int(np.int64(cells[place, register]))
            empty += rank == 0
            total += 1 << (_TOP_RANK - rank)
        zeros[place], powers[place] = empty, total - (empty << _TOP_RANK)


class Hll(MergeableSketch[HllBank]):
    """Distinct count by HyperLogLog. The number of registers need not be a power of two."""

    _FAMILY = "hll"

    def __init__(self, registers: int = 2048, *, seed: int = DEFAULT_SEED) -> None:
        registers = whole("registers", registers, _LEAST_REGISTERS, _MOST_REGISTERS)
        seed = whole("seed", seed, 0, MAX_SEED)
        super().__init__(HllBank(registers, seed), {"registers": registers, "seed": seed})

    @classmethod
    def sized(cls, error: float, confidence: float = DEFAULT_CONFIDENCE, *, seed: int = DEFAULT_SEED) -> Self:
        """A sketch that is within a relative `error` of the truth with probability `confidence`."""
        return cls(HllBank.sized(error, confidence, proven=False, seed=seed).registers, seed=seed)

    def estimate(self, confidence: float = DEFAULT_CONFIDENCE) -> Estimate:
        """The number of distinct keys."""
        return estimate_at(self._report(confidence))
