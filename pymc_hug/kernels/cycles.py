"""Draws, each of several cycles of a Hug and some Hops, in one compiled call."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pymc_hug.kernels.callback import Callback
from pymc_hug.kernels.gauss_newton import hop_across
from pymc_hug.kernels.hop import hop
from pymc_hug.kernels.hug import hug
from pymc_hug.kernels.jit import Array, kernel, part
from pymc_hug.kernels.leapfrog import leapfrog
from pymc_hug.kernels.metric import Metric, diagonal
from pymc_hug.kernels.pointer import CALLS, FAILURES, HOLES, Handle, evaluate
from pymc_hug.kernels.reflection import orthonormalise, substeps
from pymc_hug.kernels.state import Settings, Workspace, find_normals, new_workspace
from pymc_hug.kernels.vectors import copy

# Changes of log-density that count as a divergence. The first is that of PyMC's NUTS. Beside a
# thin manifold a harmless miss costs far more, so there the limit is 1,400 noise deviations.
_DIVERGENCE, _THIN_DIVERGENCE = 1e3, 1e6
_SECOND, _FOURTH = substeps(2), substeps(4)
BOUNCES = {2: _SECOND.size, 4: _FOURTH.size}  # in one step of each order


class Position(NamedTuple):
    """What a chain carries from draw to draw. The kernels update these arrays in place."""

    x: Array
    values: Array
    climb: Array  # one number: the direction of the next Hop


class Kernel(NamedTuple):
    """All that the moves need."""

    settings: Settings
    metric: Metric
    noise: Array  # each constraint's centre (first row) and deviation (second row)


class Info(NamedTuple):
    """What happened in a draw, or in each of several. The rates are means over its cycles."""

    acceptance_rate: Any
    hop_acceptance_rate: Any
    normal_fraction: Any
    fold_rate: Any
    failure_rate: Any  # of Hugs that met a point where the function could not be used
    level_error: Any  # the largest in size
    diverging: Any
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

    def mean(self) -> Info:
        return Info(*(self.info[0] if len(self.info) == 1 else self.info.mean(axis=0)).tolist())


def cycle_cost(settings: Settings) -> int:
    """Evaluations in one cycle: the midpoints, the end point and the Hops."""
    midpoints = settings.n_bounces * BOUNCES[settings.order]
    return midpoints + (midpoints > 0) + settings.n_hops


@part
def _draw(
    work: Workspace,
    settings: Settings,
    noise: Array,
    shares: Array,
    climb: Array,
    rng: np.random.Generator,
    info: Array,
    path: Array,
) -> None:
    n_cycles, n_hops = settings.n_cycles, settings.n_hops
    hugs = hops = normal = folds = failures = level = 0.0
    diverging = False
    for cycle in range(n_cycles):
        if settings.n_bounces > 0:
            move = hug(work, settings, shares, rng)
            hugs += move.acceptance
            normal += move.normal_fraction
            folds += move.folded
            failures += np.isnan(move.level_error)
            diverging |= not abs(move.level_error) <= (_THIN_DIVERGENCE if work.m else _DIVERGENCE)
            if abs(move.level_error) > abs(level):
                level = move.level_error
        for _ in range(n_hops):
            if work.m > 0:
                hops += hop_across(work, settings, noise, rng)
            else:
                acceptance, climb[0] = hop(work, settings, climb[0], rng)
                hops += acceptance
        if cycle < path.shape[0]:
            copy(path[cycle], work.here.x)
    # A move that is left out is the identity, which is always accepted.
    info[0] = hugs / n_cycles if settings.n_bounces else 1.0
    info[1] = hops / (n_cycles * n_hops) if n_hops else 1.0
    info[2], info[3], info[4] = normal / n_cycles, folds / n_cycles, failures / n_cycles
    info[5], info[6] = level, diverging


@kernel
def _run(
    handle: Handle,
    position: tuple[Array, Array, Array],
    metric_arrays: tuple[Array, Array, Array],
    noise: Array,
    rng: np.random.Generator,
    setting_values: tuple,
    rows: tuple[Array, Array, Array, Array],
) -> None:
    (x, values, climb), (xs, kept, info, path) = position, rows
    settings, metric = Settings(*setting_values), Metric(*metric_arrays)
    work = new_workspace(handle, metric, x, values)
    shares = (_FOURTH if settings.order == 4 else _SECOND).copy()
    free = find_normals(metric, work.here, work.m)
    for row in path:
        copy(row, x)
    for i in range(len(xs)):
        if free:
            _draw(
                work,
                settings,
                noise,
                shares,
                climb,
                rng,
                info[i],
                path[1 + i * settings.n_cycles :],
            )
        else:
            handle[FAILURES] += 1
            info[i, 6] = True
        copy(xs[i], x)
        copy(kept[i], values)
        for k in range(1 + HOLES - CALLS):
            info[i, N_RATES + k], handle[CALLS + k] = handle[CALLS + k], 0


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
    d = position.x.size
    info = np.zeros((n_draws, len(Info._fields)))
    rows = (np.empty((n_draws, d)), np.empty((n_draws, n_values)), info, np.empty((n_path, d)))
    # Numba recognises plain tuples in C, and named ones in Python at several times the cost.
    _run(handle, position[:], tuned.metric[:], tuned.noise, rng, tuned.settings[:], rows)
    return Block(tuned.settings, *rows)


def at_rest(position: Position, settings: Settings, acceptance: float = 0.0) -> Block:
    """A draw that was not made by these kernels."""
    x, info = position.x[None].copy(), np.zeros((1, len(Info._fields)))
    info[0, 0] = acceptance
    return Block(settings, x, position.values[None, :1].copy(), info, x[:0])


@cache
def load() -> None:
    """Compile the kernels or read them from the cache, so that forked workers inherit them."""
    function, rng = Callback(lambda x: np.zeros(2), 1), np.random.default_rng(0)
    position, metric = Position(np.zeros(1), np.zeros(2), np.ones(1)), diagonal(np.ones(1))
    settings = Settings(1.0, 0, 1.0, 1.0, 0, 1, 0.0, 0.0, 2)
    run(function.handle, position, Kernel(settings, metric, np.empty((2, 0))), rng)
    leapfrog(function.handle, position.x, position.values, metric[:], 1.0, 0, rng)
    evaluate(function.handle, position.x, position.values)
    orthonormalise(np.ones((1, 1)), np.ones((1, 1)), 0.0)
