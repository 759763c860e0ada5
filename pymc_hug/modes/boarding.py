"""Giving the chains the kernel of the modes that have mass, and bringing each into one of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.pilot import Pilot
from pymc_hug.core.arrays import Array
from pymc_hug.core.state import VALUES, Position
from pymc_hug.core.target import Target
from pymc_hug.engine.atlas import Atlas, Mode, Traveller
from pymc_hug.engine.mixture import Mixture
from pymc_hug.kernels import cycles
from pymc_hug.modes.effort import Effort
from pymc_hug.modes.search import piloted
from pymc_hug.modes.sketches import Sketch, row_of
from pymc_hug.modes.tuning import Charted, position_in
from pymc_hug.runtime.pointer import CALLS

MOST_JUMPS = 4  # in a round
_LEAST_WEIGHT = 0.02  # of a chart, over their number. Its mass may have been underestimated.
_SKETCHES, _ATTEMPTS = 8, 20  # of a mode of no mass, and the attempts to leave it with each
_ROUND = 64  # evaluations of a pilot, between two of those
_SETTLING = 30  # draws
_CROSSINGS = 0.7  # A draw should have this chance of a jump, times that of proposing one.
_MOST_ROUNDS = 12


class Berth(NamedTuple):
    """Where a chain stands, in the coordinates of one of the modes."""

    position: Position
    mode: int


def weighed(modes: Sequence[Charted]) -> tuple[Mode, ...]:
    """The modes with their shares of the mass, which are also about the weights of their charts."""
    logs = np.array([each.estimate.log_mass for each in modes])
    masses = np.exp(logs - np.logaddexp.reduce(logs))
    weights = np.log(np.maximum(masses, _LEAST_WEIGHT / len(modes)))
    return tuple(
        each.mode._replace(chart=each.mode.chart._replace(log_weight=weight), mass=mass)
        for each, weight, mass in zip(modes, weights.tolist(), masses.tolist(), strict=True)
    )


def berth_at(row: Array, modes: Sequence[Mode], target: Target) -> Berth:
    """For a row that is in one of the modes."""
    index = int(Mixture([each.chart for each in modes], target).laws(row[None])[1].argmax())
    return Berth(position_in(modes[index], row, target), index)


def escape(pilot: Pilot, sketch: Sketch, modes: Sequence[Mode], effort: Effort) -> Array | None:
    """The row that a chain jumps to from a mode of no mass, where it has moved as this `pilot`."""
    for _ in range(_SKETCHES):
        if (row := _jump_out(pilot, sketch, modes, effort)) is not None:
            return row
        # Its chart may fit too badly, so it moves on and makes another.
        ((pilot, new),) = piloted([row_of(pilot.position)], effort)
        sketch = new or sketch
    return None


def _jump_out(pilot: Pilot, sketch: Sketch, modes: Sequence[Mode], effort: Effort) -> Array | None:
    target = effort.target
    charts = [*(each.chart for each in modes), sketch.cover.chart._replace(log_weight=-1.0)]
    mixture = Mixture(charts, target)
    pilot = Pilot(pilot.position.copy())
    with target.guard():
        for _ in range(_ATTEMPTS):
            effort.watch()
            position = pilot.position.copy()
            if target.sweeper:
                target.sweeper.load(position)
            index = mixture.jump(position, len(modes), MOST_JUMPS, effort.rng)[0]
            bound = target.bind(bijector=charts[index].bijector)
            (x,), _ = bound.to_model(position.x[None], position.values[:1])
            row = np.append(x, position.discrete[VALUES])
            if mixture.laws(row[None])[1].argmax() < len(modes):
                return row
            pilot.step(target, effort.rng, target.counters[CALLS] + _ROUND)
    return None


def settle(berths: list[Berth], modes: tuple[Mode, ...], effort: Effort) -> Atlas | None:
    """Move the chains on a little, and return the atlas unless there is only one mode.

    A draw gets as many rounds as make a jump likely, within `max_evals`.
    """
    target = effort.target
    atlas = Atlas(modes, min(MOST_JUMPS, len(modes) + 1))
    traveller = Traveller(atlas, target) if len(modes) > 1 else None
    rates = []
    for index, (position, mode) in enumerate(berths):
        effort.watch()
        if target.sweeper:
            target.sweeper.prepare(position, effort.rng, False)
        with target.guard():
            if traveller:
                journey = traveller.travel(position, mode, effort.rng, _SETTLING)
                berths[index] = Berth(position, int(journey.kernels[-1]))
                rates += [rate for rate in journey.acceptance if not math.isnan(rate)]
            else:
                frozen = modes[0].frozen
                handle = target.bind(bijector=frozen.bijector).handle
                cycles.run(handle, position, frozen.kernel, effort.rng, _SETTLING)
    if not traveller:
        return None
    wanted = round(_CROSSINGS / max(np.mean(rates or [1.0]), _CROSSINGS / _MOST_ROUNDS))
    every = (each.frozen.kernel.settings for each in modes)
    dearest = max(1 + s.n_arcs + s.n_cycles * s.greatest_cost for s in every) + 2 + atlas.n_jumps
    return atlas._replace(n_rounds=max(1, min(wanted, (effort.request.budget + 1) // dearest)))
