"""Draws, each of several cycles of a Hug and some Hops, in one compiled call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_hug.kernels.gauss_newton import hop_across
from pymc_hug.kernels.hop import hop
from pymc_hug.kernels.hug import hug
from pymc_hug.kernels.jit import Array, bare_kernel
from pymc_hug.kernels.leap import leap
from pymc_hug.kernels.metric import Metric
from pymc_hug.kernels.normals import find_normals, geometry_size
from pymc_hug.kernels.pointer import CALLS, HOLES, Handle
from pymc_hug.kernels.reflection import substeps
from pymc_hug.kernels.state import Manifold, Settings, Site, Workspace
from pymc_hug.kernels.vectors import copy

# Changes of log-density that count as a divergence. The first is that of PyMC's NUTS. Beside a
# thin manifold a harmless miss costs far more, so there the limit is 1,400 noise deviations.
DIVERGENCE, _THIN_DIVERGENCE = 1e3, 1e6
_SHARES = {order: substeps(order) for order in (2, 4)}
BOUNCES = {order: shares.size for order, shares in _SHARES.items()}  # in one step
# The shares of Hops that give way to a leap: of every coordinate, and of a scale of the noise.
LEAP_SHARE, NOISE_SHARE = 0.08, 0.45


@dataclass
class Position:
    """What a chain carries from draw to draw. The kernels update these arrays in place."""

    x: Array
    values: Array
    climb: Array  # one number: the direction of the next Hop

    def copy(self) -> "Position":
        return Position(self.x.copy(), self.values.copy(), self.climb.copy())


class Kernel(NamedTuple):
    """All that the moves need."""

    settings: Settings
    metric: Metric
    manifold: Manifold | None


class Info(NamedTuple):
    """What happened in a draw, or in each of several. The rates are means over its cycles."""

    acceptance_rate: Any
    hop_acceptance_rate: Any
    normal_fraction: Any
    fold_rate: Any
    failure_rate: Any  # of Hugs that met a point where the function could not be used
    level_error: Any  # the largest in size
    diverging: Any
    crossings: Any  # the leaps to a Jacobian of another rank that were to be expected
    # The handle's counters.
    calls: Any
    failures: Any
    holes: Any


N_RATES = Info._fields.index("calls")


class Block(NamedTuple):
    """Consecutive draws with the same settings, one in each row."""

    settings: Settings
    x: Array
    values: Array  # their first entries, as many as were asked for
    info: Array
    path: Array  # x before the first cycle and after each, for as many as were asked for

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        if len(blocks) == 1:
            return blocks[0]
        x, values, info = (np.concatenate([block[i] for block in blocks]) for i in (1, 2, 3))
        path = np.concatenate([blocks[0].path, *(block.path[1:] for block in blocks[1:])])
        return Block(blocks[0].settings, x, values, info, path)

    def mean(self) -> Info:
        return Info(
            *(
                self.info[0] if len(self.info) == 1 else self.info.sum(axis=0) / len(self.info)
            ).tolist()
        )


def cycle_cost(settings: Settings) -> int:
    """Evaluations in one cycle: the midpoints, the end point, the Hops and the leaps."""
    midpoints = settings.n_bounces * BOUNCES[settings.order]
    return midpoints + (midpoints > 0) + settings.n_hops + settings.n_leaps


@bare_kernel
def _run(
    handle: Handle,
    position: tuple[Array, Array, Array],
    metric_arrays: tuple[Array, Array, Array],
    manifold: Manifold | None,
    rng: np.random.Generator,
    setting_values: tuple,
    shares: Array,
    room: tuple[Array, Array, Array, Array],
    rows: tuple[Array, Array, Array, Array],
) -> None:
    (x, values, climb), (xs, kept, info, path) = position, rows
    vectors, more_values, geometries, across = room
    settings, metric = Settings(*setting_values), Metric(*metric_arrays)
    here, there = Site(x, values, geometries[0]), Site(vectors[0], more_values, geometries[1])
    work = Workspace(handle, metric, here, there, vectors[1], vectors[2], vectors[3], across)
    find_normals(metric, here, manifold, work.scratch)
    n_cycles, limit = settings.n_cycles, DIVERGENCE if manifold is None else _THIN_DIVERGENCE
    for i in range(len(xs)):
        row, hop_total, n_hops = info[i], 0.0, 0
        for cycle in range(n_cycles):
            if settings.n_bounces > 0:
                acceptance, level, fraction, folded = hug(work, settings, manifold, shares, rng)
                row[0] += acceptance
                row[2] += fraction
                row[3] += folded
                row[4] += np.isnan(level)
                row[5] = level if abs(level) > abs(row[5]) else row[5]
                row[6] += not abs(level) <= limit
            for k in range(settings.n_hops + settings.n_leaps):
                if manifold is None:
                    acceptance, climb[0] = hop(work, settings, climb[0], rng)
                else:
                    chance = rng.random() if k < settings.n_hops else 0.0
                    if chance < LEAP_SHARE + NOISE_SHARE * (manifold.noise_scales.size > 0):
                        row[7] += leap(work, manifold, chance >= LEAP_SHARE, rng)
                        continue
                    acceptance = hop_across(work, settings, manifold, rng)
                hop_total, n_hops = hop_total + acceptance, n_hops + 1
            if 1 + i * n_cycles + cycle < len(path):
                copy(path[1 + i * n_cycles + cycle], x)
        for k in range(5):
            row[k] /= n_cycles
        row[6] = row[6] > 0.0
        # A move that is left out is the identity, which is always accepted.
        row[0] = row[0] if settings.n_bounces > 0 else 1.0
        row[1] = hop_total / n_hops if n_hops > 0 else 1.0
        copy(xs[i], x)
        copy(kept[i], values)
        for k in range(1 + HOLES - CALLS):
            row[N_RATES + k], handle[CALLS + k] = handle[CALLS + k], 0


def run(
    handle: Handle,
    position: Position,
    tuned: Kernel,
    rng: np.random.Generator,
    n_draws: int = 1,
    n_values: int = 1,
    n_path: int = 0,
) -> Block:
    """Advance `position`, and move the handle's counters into the result."""
    (settings, metric, manifold), d, empty = tuned, position.x.size, np.empty
    info = np.zeros((n_draws, len(Info._fields)))
    rows = (empty((n_draws, d)), empty((n_draws, n_values)), info, empty((n_path, d)))
    if n_path:
        rows[3][0] = position.x
    across = empty(0 if manifold is None else manifold.starts.size - 1)
    room = (
        empty((4, d)),
        empty(position.values.size),
        empty((2, geometry_size(d, manifold))),
        across,
    )
    # Numba recognises plain tuples in C, and named ones in Python at several times the cost.
    shares = _SHARES[settings.order]
    state = (position.x, position.values, position.climb)
    _run(handle, state, metric[:], manifold, rng, settings[:], shares, room, rows)
    return Block(settings, *rows)


def at_rest(position: Position, settings: Settings, acceptance: float = 0.0) -> Block:
    """A draw that was not made by these kernels."""
    x, info = position.x[None].copy(), np.zeros((1, len(Info._fields)))
    info[0, 0] = acceptance
    return Block(settings, x, position.values[None, :1].copy(), info, x[:0])
