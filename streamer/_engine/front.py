"""The parts of a pipeline on which no estimate depends: its intake, its rejections and its counters.

A cluster's worker has an engine for each of its partitions, and they all share these.
"""

from collections.abc import Sequence

import numpy as np

from operators._windows.metric import LeftOut
from streamer._config.config import Config
from streamer._config.plan import Plan
from streamer._engine.intake import Intake
from streamer._engine.rejections import Rejections
from streamer._records import Outcome


class Front:
    def __init__(self, plans: Sequence[Plan]) -> None:
        self.plans = plans
        self.name, self.options = plans[0].pipeline_name, plans[0].pipeline
        self.step = min(plan.window.step for plan in plans)
        """The shortest slide."""
        self.intake = Intake(self.name, self.options)
        self.rejections = Rejections(self.name, self.options.time, self.intake)
        self.outcomes = np.zeros(len(Outcome), np.int64)
        self.left_out = {plan.name: LeftOut() for plan in plans if plan.reads_records}

    def count_on_from(self, earlier: "Front") -> None:
        self.outcomes = earlier.outcomes
        self.left_out = {name: earlier.left_out.get(name, own) for name, own in self.left_out.items()}


def fronts_of(config: Config) -> list[Front]:
    return [Front(config.plans_of(name)) for name in config.pipelines]
