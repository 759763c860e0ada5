"""The phases of warm-up, and which adapters learn from each.

PyMC 5 does not tell a step how long tuning lasts, so nothing here depends on it. After the
initialiser, draws fall into growing windows. A window is one phase, or if it is long, two:

- "short": a whole window
- "trial": the first half of a long window, in which rival settings take turns
- "measure": its second half, with the winner

Warm-up may end after any window whose arcs show that the tuning is enough. Until the search for
other modes is over, that is followed by single draws that nothing learns from, in phases "search".
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_hug.adaptation.adapters import (
    bijector,
    blocks,
    cycles,
    length,
    mass,
    metric,
    noise,
    order,
    projection,
    random_walk,
    step_size,
    surrogate,
)
from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.adaptation.window import Window

WINDOW_ENDS = ("short", "measure")


class Adapter(NamedTuple):
    adapt: Callable[[Window, Sequence[Tuning], Problem], list[Tuning]]
    phases: tuple[str, ...] = WINDOW_ENDS  # at whose end it learns
    # The evaluations that it may need at a draw, which the last draw of the phase must leave.
    reserve: Callable[[Problem, int], int] = lambda problem, draw: 0


ADAPTERS = (
    Adapter(length.adapt, ("trial",)),
    Adapter(surrogate.judge),
    Adapter(cycles.adapt),
    Adapter(order.adapt, ("short", "trial")),
    Adapter(random_walk.adapt),
    Adapter(bijector.adapt, reserve=bijector.reserve),
    Adapter(metric.adapt),
    Adapter(surrogate.adapt),
    Adapter(blocks.adapt, reserve=blocks.reserve),
    Adapter(noise.adapt),
    Adapter(projection.adapt, reserve=projection.reserve),
    Adapter(mass.adapt, reserve=mass.reserve),
    Adapter(step_size.adapt),
)

_ENDS = (55, 85, 135, 240, 475, 950)  # then doubling; round lengths of tuning fall just after
LAST_END = _ENDS[-1]  # of a warm-up whose length the user has not set
SETTLING = 30  # draws that the step size needs after the last metric
_SHORT = 20  # Draws in the shortest window.
_BRIEF = 24  # Draws in a brief window. Four chains can learn a bijector from these.
_LONG = 80  # Draws in the shortest window that has a trial of lengths.
_LARGEST_BATCH = 12  # draws with the same settings, which then cost little Python
_BATCHES = 10  # The fewest batches in a phase, which a step size needs.
_ROUND_BATCHES = 4  # The same, where arcs show the posterior to be nearly a sphere.
_TRIAL_BATCHES = 50  # The fewest in a trial of lengths, over all the chains.


class Phase(NamedTuple):
    name: str
    start: int  # of its window
    end: int

    def batch_size(self, n_chains: int, is_round: bool) -> int:
        """The draws between changes of the step size, which a round posterior hardly needs."""
        length = (self.end - self.start) // (1 if self.name == "short" else 2)
        for_trial = length * n_chains // _TRIAL_BATCHES if self.name == "trial" else length
        n_batches = _ROUND_BATCHES if is_round else _BATCHES
        return max(1, min(length // n_batches, for_trial, _LARGEST_BATCH))


def phases(
    start: int, may_end_early: bool = False, fits_well: bool = False, has_field: bool = False
) -> list[Phase]:
    """The phases of the window that opens after draw `start`.

    If warm-up `may_end_early`, its first windows are brief. If the surrogate `fits_well`, or
    the bijector `has_field`, the posterior is round and lengths need no trial.
    """
    end = next((end for end in _ENDS if end >= start + _SHORT), 2 * start)
    if may_end_early and start < _ENDS[0]:
        end = start + _BRIEF * (2 if has_field and start > _BRIEF else 1)
    if end - start < _LONG or fits_well or has_field:
        return [Phase("short", start, end)]
    return [Phase("trial", start, math.ceil((start + end) / 2)), Phase("measure", start, end)]
