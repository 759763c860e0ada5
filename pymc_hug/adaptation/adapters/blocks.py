"""How many block updates a field's scales need, by how far their tails reach.

A scale that the data hardly need has a plateau down towards zero. A chain goes there too seldom for
a window to show it, and then stays for many updates. So ℓ is looked at there directly.
"""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.adaptation.window import Window
from pymc_hug.core.stages import MOST_HELD
from pymc_hug.core.target import held_stages
from pymc_hug.kernels.moves.block import shifts
from pymc_hug.runtime.pointer import values_at

_REACH = 6.0  # deviations, at which a Gaussian has fallen by 18
_STEEP = 9.0  # For each unit by which ℓ has fallen less than this, there is one update.
_MOST = 6


def reserve(problem: Problem, draw: int) -> int:
    return (1 + 4 * MOST_HELD) * (problem.has_surrogate and problem.request.budget > 16 * MOST_HELD)


def adapt(window: Window, tunings: Sequence[Tuning], problem: Problem) -> list[Tuning]:
    first = tunings[0]
    stages = held_stages(problem.target.facts, first.bijector)
    if not (stages and stages.held.size and reserve(problem, 0)) or first.centre is None:
        return list(tunings)
    held = stages.held
    rows = shifts(first.metric, held)
    deviations = np.linalg.norm(rows[:, held], axis=0)
    # Each scale goes out alone, and with the other coordinates as far as they follow it.
    alone = np.zeros_like(rows)
    alone[np.arange(held.size), held] = deviations
    rays = _REACH * np.vstack([alone, (rows[:, held] / deviations).T @ rows])
    middle = window.x[-1].copy()
    middle[held] = first.centre[held]
    target = problem.target.bind(bijector=first.bijector)
    top, *ends = values_at(target.handle, middle + np.vstack([0 * middle, rays, -rays]))
    count = np.clip(np.nan_to_num(_STEEP - top + max(ends)), 1, _MOST)
    watched = np.union1d(first.watched, held)
    return [tuning._replace(least_blocks=round(count), watched=watched) for tuning in tunings]
