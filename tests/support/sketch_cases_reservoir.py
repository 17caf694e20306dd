"""The reservoir: a whole moment, a fractional one, and the entropy."""

import math

from operators.sketches import Reservoir
from tests.support.sketch_case import Case


def truth(counts, k):
    rows = sum(counts.values())
    bits = sum(count / rows * math.log2(rows / count) for count in counts.values())
    return {"moment": sum(count**k for count in counts.values()), "entropy": bits}


def answers(sketch, confidence):
    return {"moment": sketch.estimate(confidence), "entropy": sketch.entropy(confidence)}


def reservoir(name, k):
    return Case(
        name,
        lambda seed: Reservoir(256, k=k, seed=seed),
        lambda counts: truth(counts, k),
        answers=answers,
        exact_keys=85,
        merges=False,
        in_bank_contract=False,
    )


CASES = [reservoir("reservoir", 3), reservoir("reservoir_fractional", 0.5)]
