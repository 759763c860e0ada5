"""From places to start at, to sketches of the modes that they lie in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.climbing import Peak, climb
from pymc_hug.adaptation.initialisers.laplace import is_affordable
from pymc_hug.adaptation.pilot import Pilot
from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.metric import diagonal
from pymc_hug.core.target import Target
from pymc_hug.engine.mixture import split, swept_places
from pymc_hug.modes.effort import Effort
from pymc_hug.modes.ladder import EVALUATIONS, N_RUNGS, Ladder, Reference
from pymc_hug.modes.sketches import Sketch, by_curvature, by_pilot, position_at
from pymc_hug.runtime.pointer import CALLS

N_LADDERS = 2
_CLIMB = 150  # The most evaluations in one.
_CLIMBING = (25, 5e4)  # about its evaluations on an easy model, and its nanoseconds in Python
_SAME = 0.5  # deviations, within which two climbs have ended at one summit
_TURN = 1e7  # nanoseconds of work between looks at the clock
_PILOT = (2000, 4e6)  # about its evaluations, and its nanoseconds in Python
_REPAIRS = 40  # sweeps in search of discrete values that are possible
_MOST_SUMMITS = 256
HOPELESS = 30.0  # the log of a ratio of masses


class Starts(NamedTuple):
    """Places to search from."""

    rows: Array
    scales: Array  # of the first step from each
    is_independent: Mask  # of the rest, and of the chains

    def part(self, which: slice | Indices) -> "Starts":
        return Starts(self.rows[which], self.scales[which], self.is_independent[which])

    def after(self, rows: Array) -> "Starts":
        """These, after some more that are close to modes, and so take the shortest steps."""
        scales = np.tile(self.scales.min(axis=0), (len(rows), 1))
        marks = np.append(np.zeros(len(rows), bool), self.is_independent)
        return Starts(np.vstack([rows, self.rows]), np.vstack([scales, self.scales]), marks)


def explore(reference: Reference, rows: Array, n: int, effort: Effort) -> tuple[Starts, Array]:
    """Run the ladders from some of these `rows`.

    Returns `n` starts, which are in turn a state of any rung and a new draw of the reference, and
    the last rung's states as (ladder, scan, entry).
    """
    rng = effort.rng
    n_scans = effort.affords(0.12, EVALUATIONS * (effort.cost + 150), 32, 2048)
    rngs = rng.spawn(N_LADDERS)
    ladders = [Ladder(effort.target.twin(), reference, rows, n_scans, each) for each in rngs]
    most = max(1, int(_TURN / (EVALUATIONS * effort.cost)))
    effort.in_turns(lambda k: ladders[k].advance(most), N_LADDERS, is_compiled=True)
    every = np.array([each.rows for each in ladders])
    ladder, scan, rung = (rng.integers(size, size=n) for size in every.shape[:3])
    is_new = np.arange(n) % 2 == 1
    starts = every[ladder, scan, rung]
    starts[is_new] = reference.draws(int(is_new.sum()), rng)
    scales = np.array([each.scales for each in ladders])[ladder, rung]
    return Starts(starts, scales, is_new), every[:, :, N_RUNGS - 1].copy()


def can_climb(effort: Effort) -> bool:
    """A centred hierarchy has no summit, and discrete values would have to climb too."""
    target = effort.target
    is_smooth = not (target.facts.dependent.any() or swept_places(target).size)
    return is_smooth and is_affordable(target, effort.request.budget + _CLIMB)


def n_climbs(effort: Effort) -> int:
    return effort.affords(0.05, _CLIMBING[0] * effort.cost + _CLIMBING[1], 16, 1024)


def n_pilots(effort: Effort) -> int:
    return effort.affords(0.1, _PILOT[0] * effort.cost + _PILOT[1], 16, 24)


def climbed(starts: Starts, reference: Reference, effort: Effort) -> tuple[list[Sketch], Starts]:
    """A sketch of each summit that these rows lead to, and those that led to none, highest first.

    Summits that would be of no account even if they were as wide as the `reference` get none.
    """
    target = effort.target
    xs, zs = split(target, starts.rows)
    scales = starts.scales
    limits = [reference.centre + side * 2 * reference.scale for side in (-1, 1)]
    heights = np.empty(len(xs))
    with target.guard():
        for index, scale in enumerate(scales):
            effort.watch()
            x, heights[index] = climb(target, xs[index], diagonal(scale), _CLIMB, limits)[0]
            xs[index] = target.facts.canonical(x)
    widest = np.log(reference.scale).sum() - xs.shape[1] / 2
    sketches = list[Sketch]()
    is_open, is_lost = np.isfinite(heights), np.zeros(len(xs), bool)
    for _ in range(_MOST_SUMMITS):
        if not is_open.any():
            break
        effort.watch()
        index = int(np.argmax(np.where(is_open, heights, -np.inf)))
        summit, metric = Peak(xs[index].copy(), heights[index]), diagonal(scales[index])
        with target.guard():
            sketch = by_curvature(target, summit, zs[index], metric, effort.rng)
        # The curvature along a flat ridge gives no measure of what is near.
        metric = sketch.cover.chart.metric if sketch and sketch.is_gaussian else metric
        is_same = is_open & (np.linalg.norm(metric.solved(xs - summit.x), axis=1) < _SAME)
        is_open &= ~is_same
        if not sketch:
            is_lost |= is_same
            continue
        sketch.finds = int(starts.is_independent[is_same].sum())
        sketches.append(sketch)
        if sketch.is_gaussian:
            is_open &= heights + widest > sketch.extent.log_mass - HOPELESS
    order = np.argsort(-heights, kind="stable")
    return sketches, starts.part(order[(is_lost | is_open)[order]])


def _pilot(target: Target, row: Array, rng: np.random.Generator) -> Pilot:
    position = position_at(target, row)
    if target.sweeper:
        with target.guard():
            target.sweeper.repair(target.handle, position, position.x, rng, _REPAIRS)
    return Pilot(position)


def piloted(starts: Sequence[Array] | Array, effort: Effort) -> list[tuple[Pilot, Sketch | None]]:
    """A pilot from each of these rows, once it has come to its end, and its sketch."""
    targets = [effort.target.twin() for _ in starts]
    rngs = effort.rng.spawn(len(targets))
    pilots = list(map(_pilot, targets, starts, rngs))
    most = max(_PILOT[0] // 10, int(_TURN / effort.cost))

    def turn(k: int) -> bool:
        with targets[k].guard():
            return not pilots[k].advance(targets[k], rngs[k], targets[k].counters[CALLS] + most)

    if pilots:
        effort.in_turns(turn, len(pilots))
    return [(pilot, by_pilot(effort.target, pilot)) for pilot in pilots]
