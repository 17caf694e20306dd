"""FM+ and HLL against Apache DataSketches' Theta and HLL, each after a union of 12 panes."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import datasketches
import numpy as np
import pyarrow as pa

from benchmarks.accuracy.inputs import panes
from benchmarks.accuracy.part import Check, Row, Table, percent, where
from benchmarks.accuracy.trials import FULL_TRIALS
from operators.sketches import FmPlus, Hll

_LG_K = 12
_REGISTERS = 3600
"""Fewer than their 4,096, so that full registers serialise to no more bytes than their HLL_4."""
_PANES = 12
_TRIALS_BY_KEYS = {300: FULL_TRIALS, 3000: 2000, 10_000: 2000, 30_000: 2000, 200_000: FULL_TRIALS}
_SCORE = 2.33
"""One-sided, at the 1% level."""

_Outcome = tuple[float, int]
"""The union's estimate, and its bytes."""


def _ours(family: type[FmPlus | Hll], size: int, batches: Sequence[pa.Array]) -> _Outcome:
    union: Any = family(size)
    for batch in batches:
        pane = family(size)
        pane.update(batch)
        union.merge(pane)
    return union.estimate().value, len(union.to_bytes())


def _fed(sketch: Any, keys: Sequence[str]) -> Any:
    deque(map(sketch.update, keys), 0)
    return sketch


def _theta(batches: Sequence[Sequence[str]]) -> _Outcome:
    union = datasketches.theta_union(_LG_K)
    for batch in batches:
        union.update(_fed(datasketches.update_theta_sketch(_LG_K), batch))
    result = union.get_result()
    return result.get_estimate(), len(result.serialize())


def _hll(batches: Sequence[Sequence[str]]) -> _Outcome:
    union = datasketches.hll_union(_LG_K)
    for batch in batches:
        union.update(_fed(datasketches.hll_sketch(_LG_K, datasketches.HLL_8), batch))
    result = union.get_result(datasketches.HLL_4)
    return result.get_estimate(), len(result.serialize_compact())


def measure(quick: bool) -> Iterator[Row]:
    """DataSketches' HLL takes no seed, so here each trial has keys of its own."""
    for keys, trials in ({10_000: 40} if quick else _TRIALS_BY_KEYS).items():
        outcomes: dict[str, list[tuple[_Outcome, _Outcome]]] = {"fm_plus": [], "hll": []}
        for trial in range(trials):
            strings = pa.array(np.arange(keys) + (keys + trial) * keys).cast(pa.large_string())
            arrays = [strings[pane] for pane in panes(keys, _PANES)]
            lists = [array.to_pylist() for array in arrays]
            if trial < FULL_TRIALS:  # The two Thetas share their hashes, and so their luck.
                outcomes["fm_plus"].append((_ours(FmPlus, 2**_LG_K + 1, arrays), _theta(lists)))
            outcomes["hll"].append((_ours(Hll, _REGISTERS, arrays), _hll(lists)))
        for name, pairs in outcomes.items():
            estimates, sizes = np.array(pairs).T
            (rms, their_rms), (size, their_size) = np.sqrt(np.mean((estimates / keys - 1) ** 2, 1)), sizes.mean(1)
            place = {"sketch": name, "keys": keys, "trials": len(pairs)}
            yield place | {"rms": rms, "their_rms": their_rms, "bytes": round(size), "their_bytes": round(their_size)}


def checks(rows: Sequence[Row]) -> Iterator[Check]:
    for row in rows:
        if row["rms"] or row["their_rms"]:
            claim = f"{row['sketch']} on {row['keys']:,} keys is no worse than DataSketches"
            found = f"{_ratio(row):.3f} times their error, where chance allows {_allowed(row):.3f}"
            yield Check(claim, _ratio(row) <= _allowed(row), found)


def _ratio(row: Row) -> float:
    return float(row["rms"] / row["their_rms"]) if row["their_rms"] else math.inf


def _allowed(row: Row) -> float:
    """The logarithm of the ratio of two independent RMS errors has the variance 1 / trials."""
    return 1 + 1e-5 if row["sketch"] == "fm_plus" else math.exp(_SCORE / math.sqrt(row["trials"]))


def figures(rows: Sequence[Row]) -> Iterator[Table]:
    body = [
        [f"`{name}`", *(f"{row[key]:,}" for key in ("keys", "trials")), percent(row["rms"]), percent(row["their_rms"])]
        + [f"{row[key]:,}" for key in ("bytes", "their_bytes")]
        for name in ("fm_plus", "hll")
        for row in where(rows, sketch=name)
    ]
    yield Table("distinct-peers", ["Sketch", "Keys", "Trials", "Error", "Theirs", "Bytes", "Theirs"], body)
