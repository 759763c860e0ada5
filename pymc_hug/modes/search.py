"""From places to start at, to sketches of the modes that they lie in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.climbing import Peak, climb
from pymc_hug.adaptation.initialisers.laplace import is_affordable
from pymc_hug.adaptation.pilot import Pilot
from pymc_hug.core.arrays import Array
from pymc_hug.core.metric import diagonal
from pymc_hug.engine.mixture import split, swept_places
from pymc_hug.modes.effort import Effort
from pymc_hug.modes.ladder import EVALUATIONS, N_RUNGS, Ladder, Reference
from pymc_hug.modes.sketches import Sketch, by_curvature, by_pilot, position_at
from pymc_hug.runtime.pointer import CALLS

N_LADDERS = 2
_CLIMB = 150  # The most evaluations in one.
_LEVEL = 1e-4  # Summits whose heights differ by more are not the same.
_SAME = 0.1  # steps of a rung, within which they then are
_TURN = 1e7  # nanoseconds of work between looks at the clock
_PILOT = (2000, 4e6)  # about its evaluations, and its nanoseconds in Python
HOPELESS = 30.0  # the log of a ratio of masses


class Explored(NamedTuple):
    """What tempering gave."""

    starts: Array  # rows from all the rungs, in random order
    scales: Array  # those of the metric on the rung of each
    coldest: Array  # the last rung's rows, as (ladder, scan, entry)


def explore(reference: Reference, rows: Array, effort: Effort) -> Explored:
    """Run the ladders, which start at some of these `rows`."""
    n_scans = effort.affords(0.12, EVALUATIONS * (effort.cost + 150), 32, 2048)
    rngs = effort.rng.spawn(N_LADDERS)
    ladders = [Ladder(effort.target.twin(), reference, rows, n_scans, rng) for rng in rngs]
    most = max(1, int(_TURN / (EVALUATIONS * effort.cost)))
    effort.in_turns(lambda k: ladders[k].advance(most), N_LADDERS, is_compiled=True)
    every = np.array([each.rows for each in ladders])
    places = effort.rng.permutation(np.argwhere(np.ones(every.shape[:3])))
    scales = np.array([each.scales for each in ladders])
    # A long first step would leave a small basin, so no rung lends more than its own.
    starts = every[*places.T], scales[places[:, 0], places[:, 2]]
    return Explored(*starts, every[:, :, N_RUNGS - 1])


def can_climb(effort: Effort) -> bool:
    """A centred hierarchy has no summit, and discrete values would have to climb too."""
    target = effort.target
    is_smooth = not (target.facts.dependent.any() or swept_places(target).size)
    return is_smooth and is_affordable(target, effort.request.budget + _CLIMB)


def n_climbs(effort: Effort) -> int:
    return effort.affords(0.08, _CLIMB * (effort.cost + 200), 16, 512)


def n_pilots(effort: Effort) -> int:
    return effort.affords(0.15, _PILOT[0] * effort.cost + _PILOT[1], 4, 32)


def climbed(
    starts: Array, scales: Array, reference: Reference, effort: Effort
) -> tuple[list[Sketch], list[Sketch | None]]:
    """A sketch of each summit that these rows lead to, and for each row its own if it has one.

    Summits that would be of no account even if they were as wide as the `reference` get none.
    """
    target = effort.target
    xs, zs = split(target, starts)
    references = (reference.centre + side * 2 * reference.scale for side in (-1, 1))
    limits = [*references]
    peaks = list[Peak]()
    with target.guard():
        for x, scale in zip(xs, scales, strict=True):
            effort.watch()
            peak = climb(target, x, diagonal(scale), _CLIMB, limits)[0]
            peaks.append(Peak(target.facts.canonical(peak.x), peak.lp))
        widest = np.log(reference.scale).sum() - xs.shape[1] / 2
        floor = -np.inf
        summits = list[tuple[Peak, Sketch | None]]()
        own: list[Sketch | None] = [None] * len(xs)
        for index in np.argsort([-each.lp for each in peaks], kind="stable"):
            peak = peaks[index]
            if not peak.lp + widest > floor:
                break
            effort.watch()
            same = (
                sketch
                for other, sketch in summits
                if other.lp - peak.lp < _LEVEL
                and (abs(other.x - peak.x) < _SAME * scales[index]).all()
            )
            if found := [*same]:
                own[index] = found[0]
            else:
                own[index] = by_curvature(
                    target, peak, zs[index], diagonal(scales[index]), effort.rng
                )
                summits.append((peak, own[index]))
            if sketch := own[index]:
                sketch.finds += bool(found)
                floor = (
                    max(floor, sketch.extent.log_mass - HOPELESS) if sketch.is_gaussian else floor
                )
    return [sketch for _, sketch in summits if sketch], own


def piloted(starts: Sequence[Array] | Array, effort: Effort) -> list[tuple[Pilot, Sketch | None]]:
    """A pilot from each of these rows, once it has come to its end, and its sketch."""
    targets = [effort.target.twin() for _ in starts]
    pilots = list(map(Pilot, map(position_at, targets, starts)))
    rngs = effort.rng.spawn(len(pilots))
    most = max(_PILOT[0] // 10, int(_TURN / effort.cost))

    def turn(k: int) -> bool:
        with targets[k].guard():
            return not pilots[k].advance(targets[k], rngs[k], targets[k].counters[CALLS] + most)

    if pilots:
        effort.in_turns(turn, len(pilots))
    return [(pilot, by_pilot(effort.target, pilot)) for pilot in pilots]
