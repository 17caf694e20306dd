"""The distinct counts and tug of war."""

import math

from operators.sketches import Fm, FmPlus, Hll, MinHash, TugOfWar
from tests.support.sketch_case import Case


def second_moment(counts):
    return sum(count**2 for count in counts.values())


def hashed(name, family, size, exact_keys, *, options=None, truth=len, **facts):
    def make(seed, size=size):
        return family(size, seed=seed, **(options or {}))

    return Case(name, make, truth, lambda seed: make(seed, size + 2), exact_keys=exact_keys, lossless=True, **facts)


CASES = [
    hashed("fm_plus", FmPlus, 256, 255),
    hashed("fm_plus_copies", FmPlus, 64, 63, options={"copies": 3}),
    hashed("hll", Hll, 500, 50),
    hashed("min_hash", MinHash, 40, 120, options={"copies": 3}),
    hashed("fm", Fm, 15, 16),
    hashed(
        "tug_of_war",
        TugOfWar,
        256,
        112,
        options={"copies": 7},
        truth=second_moment,
        good_weights=(3, -2, 0.25, 0, 1e50),
        bad_weights=(math.nan, math.inf, -math.inf, 1e51, 10**400),
    ),
]
