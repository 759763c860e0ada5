"""The block update of Knorr-Held and Rue (2002), which moves a field and its scales together.

The bijector gives the field from its scales and from coordinates that are nearly independent of
them. So an arc in the scales alone carries the field along, for one factorisation and no gradient.
Hug and Hop then hold the scales still, and so need neither a factorisation nor its derivative.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.metric import Metric
from pymc_hug.core.state import Manifold
from pymc_hug.kernels.moves.move import Move, Tally
from pymc_hug.kernels.moves.surrogate import (
    RIGHT_ANGLE,
    SHORTEST,
    find_gradient,
    judge_arc,
    turn,
)
from pymc_hug.kernels.randomness import Stream, uniform
from pymc_hug.kernels.state import Workspace
from pymc_hug.kernels.vectors import add, copy
from pymc_hug.runtime.jit import part

_FREEDOM = 4.0  # of the t law of each whitened scale
_APART_FREEDOM = 1.5
_SHORT_SHARE = 1 / 3  # of the updates that take the scales apart are a random walk in one


def shifts(metric: Metric, held: Indices) -> Array:
    """For each whitened scale, how every coordinate follows it under the surrogate.

    Their columns for the `held` coordinates are an upper triangular matrix.
    """
    units = np.zeros((held.size, metric.scale.size))
    units[np.arange(held.size), held] = 1.0
    return np.ascontiguousarray(metric.times_rows(np.linalg.qr(metric.whitened(units).T)[0].T))


@part
def update(work: Workspace, angle: float, rng: Stream) -> float:
    """Propose an arc in each whitened scale, and return the acceptance."""
    held = work.held
    rows = work.shifts
    w = work.first_v[: held.size]
    proposed = work.v[: held.size]
    copy(work.there.x, work.here.x)
    fall = 0.0
    for i in range(held.size):
        rest = work.here.x[held[i]] - work.centre[held[i]]
        for j in range(i):
            rest -= w[j] * rows[j, held[i]]
        w[i] = rest / rows[i, held[i]]
        fall += turn(w[i : i + 1], proposed[i : i + 1], angle, _FREEDOM, rng)
        add(work.there.x, proposed[i] - w[i], rows[i])
    return judge_arc(work, w, proposed, fall, rng)


@part
def update_apart(work: Workspace, held: Indices, angle: float, nu: float, rng: Stream) -> None:
    """Propose an arc in each of these scales, on a t law of the width of its margin."""
    w = work.first_v[: held.size]
    proposed = work.v[: held.size]
    copy(work.there.x, work.here.x)
    fall = 0.0
    for i in range(held.size):
        variance = 0.0
        for row in range(work.held.size):
            variance += work.shifts[row, held[i]] ** 2
        w[i] = (work.here.x[held[i]] - work.centre[held[i]]) / math.sqrt(variance)
        fall += turn(w[i : i + 1], proposed[i : i + 1], angle, nu, rng)
        work.there.x[held[i]] += (proposed[i] - w[i]) * math.sqrt(variance)
    judge_arc(work, w, proposed, fall, rng)


@dataclass(frozen=True, kw_only=True)
class BlockUpdate(Move):
    """The updates in each cycle. No draw goes without them.

    Attributes
    ----------
    n_blocks, block_arc
        How many there are, and their angle.
    apart_share
        The chance that one takes the scales to be independent, with very heavy tails. A scale often
        has a long tail, along which it parts from the others.
    """

    n_blocks: int = 0
    block_arc: float = RIGHT_ANGLE
    apart_share: float = 0.0

    STATISTICS: ClassVar[tuple[str, ...]] = ("block_acceptance_rate", "blocks_tried")
    REPORTED: ClassVar[tuple[str, ...]] = ("block_acceptance_rate", "n_blocks")

    def cost(self) -> int:
        return self.n_blocks and self.n_blocks + 1

    def opening_cost(self) -> int:
        return int(self.n_blocks > 0)  # Warm-up wants the whole gradient at each draw.

    @staticmethod
    @part
    def run(
        work: Workspace,
        settings: Any,
        manifold: Manifold | None,
        rng: Stream,
        tally: Tally,
        cycle: int,
    ) -> None:
        if manifold is not None:
            return
        if settings.n_blocks == 0 or (tally.arcs_only and cycle > 0):
            return
        for _ in range(settings.n_blocks):
            chance = uniform(rng)
            if chance < _SHORT_SHARE * settings.apart_share:
                i = int(uniform(rng) * work.held.size)
                update_apart(work, work.held[i : i + 1], SHORTEST ** uniform(rng), 1.0, rng)
            elif chance < settings.apart_share:
                update_apart(work, work.held, settings.block_arc, _APART_FREEDOM, rng)
            else:
                tally.block_acceptance_rate += update(work, settings.block_arc, rng)
                tally.blocks_tried += 1.0
        if np.isnan(work.here.values[-1]) and not tally.arcs_only:
            find_gradient(work)

    @staticmethod
    @part
    def summarise(settings: Any, tally: Tally) -> None:
        tried = tally.blocks_tried
        tally.block_acceptance_rate = tally.block_acceptance_rate / tried if tried > 0.0 else 1.0
