"""The whole sampler: independent searches, and then chains from the best of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lti_core._base.progress import Clock
from lti_core._inference.population.space import Base, Space
from lti_core._inference.population.tempering import Effort, Tempered, temper

# Searches beyond the first may begin while this share of the time is not yet gone.
_SEARCHING_SHARE = 0.3
_SAME_EVIDENCE = 8.0


class Task(NamedTuple):
    """A density, and how to go about it."""

    space: Space
    bases: Callable[[np.random.Generator, Clock], Iterable[Base]]
    """Gives each tempered run its own starting densities, the best first."""
    efforts: Sequence[Effort]
    """Each is spent only if the runs before it disagree."""
    walkers: int
    """How many, in all chains together."""

    def run(
        self, effort: Effort, count: int, rng: np.random.Generator, clock: Clock
    ) -> list[Tempered]:
        """Tempered runs that share nothing."""

        def run_one(own: np.random.Generator) -> Tempered:
            return temper(self.space, self.bases(own, clock), effort, own, clock)

        return clock.map(run_one, rng.spawn(count))


def search(
    task: Task, count: int, rng: np.random.Generator, clock: Clock, done: Sequence[Tempered] = ()
) -> list[Tempered]:
    """The best ``count`` runs. Those already ``done`` were made with the first effort."""
    runs = list(done)
    for number, effort in enumerate(task.efforts):
        runs += task.run(effort, max(count, 2) - (0 if number else len(done)), rng, clock)
        runs.sort(key=lambda run: -run.log_evidence)
        # A place that only one run has found suggests there are more. Hasty runs must all agree.
        if _agree(runs[0], runs[-1 if effort.hasty else 1]) or clock.spent > _SEARCHING_SHARE:
            break
    return runs[:count]


def _agree(best: Tempered, other: Tempered) -> bool:
    heights = np.median(best.points.log_density) - np.median(other.points.log_density)
    same_height = abs(heights) < 2 + math.sqrt(best.points.x.shape[1])
    return bool(same_height and best.log_evidence - other.log_evidence < _SAME_EVIDENCE)
