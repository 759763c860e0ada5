"""One recorded draw: several cycles of a Hug and some Hops, in one compiled call."""

from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_hug.kernels.callback import Callback
from pymc_hug.kernels.gauss_newton import hop_across
from pymc_hug.kernels.hop import hop
from pymc_hug.kernels.hug import hug
from pymc_hug.kernels.jit import Array, kernel
from pymc_hug.kernels.leapfrog import leapfrog
from pymc_hug.kernels.metric import Metric, diagonal
from pymc_hug.kernels.pointer import FAILURES, Handle, evaluate
from pymc_hug.kernels.reflection import copy, orthonormalise, substeps
from pymc_hug.kernels.state import Settings, find_normals, new_chain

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
    """All that tuning decides."""

    settings: Settings
    metric: Metric
    noise: Array  # each constraint's centre (first row) and deviation (second row)


class Info(NamedTuple):
    """Means over the cycles of a draw, but for the last two."""

    acceptance_rate: float
    hop_acceptance_rate: float
    normal_fraction: float
    fold_rate: float
    failure_rate: float  # of Hugs that met a point where the function could not be used
    level_error: float  # the largest in size
    diverging: bool


AT_REST = Info(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False)


def cycle_cost(settings: Settings) -> int:
    """Evaluations in one cycle: the midpoints, the end point and the Hops."""
    midpoints = settings.n_bounces * BOUNCES[settings.order]
    return midpoints + (midpoints > 0) + settings.n_hops


@kernel
def _run(
    handle: Handle,
    position: tuple[Array, Array, Array],
    setting_values: tuple,
    metric_arrays: tuple[Array, Array, Array],
    noise: Array,
    rng: np.random.Generator,
    path: Array,
) -> tuple[float, float, float, float, float, float, bool]:
    x, values, climb = position
    settings, metric = Settings(*setting_values), Metric(*metric_arrays)
    chain = new_chain(handle, metric, x, values)
    n_cycles, n_hops = settings.n_cycles, settings.n_hops
    if not find_normals(metric, chain.here, chain.m):
        handle[FAILURES] += 1
        for row in path:
            copy(row, x)
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, True
    shares = (_FOURTH if settings.order == 4 else _SECOND).copy()
    hugs = hops = normal = folds = failures = level = 0.0
    diverging = False
    for cycle in range(n_cycles):
        if settings.n_bounces > 0:
            info = hug(chain, settings, shares, rng)
            hugs += info.acceptance
            normal += info.normal_fraction
            folds += info.folded
            failures += np.isnan(info.level_error)
            diverging |= not abs(info.level_error) <= (_THIN_DIVERGENCE if chain.m else _DIVERGENCE)
            if abs(info.level_error) > abs(level):
                level = info.level_error
        for _ in range(n_hops):
            if chain.m > 0:
                hops += hop_across(chain, settings, noise, rng)
            else:
                acceptance, climb[0] = hop(chain, settings, climb[0], rng)
                hops += acceptance
        if cycle < path.shape[0]:
            copy(path[cycle], x)
    # A move that is left out is the identity, which is always accepted.
    hug_rate = hugs / n_cycles if settings.n_bounces else 1.0
    hop_rate = hops / (n_cycles * n_hops) if n_hops else 1.0
    n = n_cycles
    return hug_rate, hop_rate, normal / n, folds / n, failures / n, level, diverging


_NO_PATH = np.empty((0, 1))


def run_cycles(
    handle: Handle,
    position: Position,
    tuned: Kernel,
    rng: np.random.Generator,
    path: Array = _NO_PATH,
) -> Info:
    """Advance `position` by one draw. Row i of `path`, if there is one, gets x after cycle i."""
    # Numba recognises plain tuples in C, and named ones in Python at several times the cost.
    settings, metric, noise = tuned
    return Info(*_run(handle, position[:], settings[:], metric[:], noise, rng, path))


@cache
def load() -> None:
    """Compile the kernels or read them from the cache, so that forked workers inherit them."""
    function, rng = Callback(lambda x: np.zeros(2), 1), np.random.default_rng(0)
    position, metric = Position(np.zeros(1), np.zeros(2), np.ones(1)), diagonal(np.ones(1))
    settings = Settings(1.0, 0, 1.0, 1.0, 0, 1, 0.0, 0.0, 2)
    run_cycles(function.handle, position, Kernel(settings, metric, np.empty((2, 0))), rng)
    leapfrog(function.handle, position.x, position.values, metric[:], 1.0, 0, rng)
    evaluate(function.handle, position.x, position.values)
    orthonormalise(np.ones((1, 1)), np.ones((1, 1)), 0.0)
