"""Draws, each of several cycles of all the moves, in one compiled call."""

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.metric import Metric
from pymc_hug.core.state import VALUES, Manifold, Position
from pymc_hug.kernels.mass import buffer_size
from pymc_hug.kernels.moves import (
    COUNTERS,
    MOVES,
    STATISTICS,
    CompiledSettings,
    Info,
    Settings,
    setting_values,
)
from pymc_hug.kernels.moves.surrogate import find_gradient
from pymc_hug.kernels.normals import find_normals, geometry_size
from pymc_hug.kernels.randomness import Stream, stream
from pymc_hug.kernels.records import Block, Kernel
from pymc_hug.kernels.state import Site, Workspace, forget_gradient
from pymc_hug.kernels.vectors import copy
from pymc_hug.runtime.jit import bare_kernel, in_turn
from pymc_hug.runtime.pointer import (
    CALLS,
    FAILURES,
    HELD_AT,
    HOLES,
    N_COUNTERS,
    Handle,
    counters_of,
    map_point,
)

_TALLY = np.dtype([(name, np.float64) for name in (*STATISTICS, *COUNTERS)], align=True)
_NONE_HELD = np.empty(0, np.int64), np.empty((0, 0))
_cycle = in_turn([move.run for move in MOVES])
_summarise = in_turn([move.summarise for move in MOVES])


@bare_kernel
def make_draws(
    handle: Handle,
    position: tuple[Array, Array, Array, Array],
    metric_arrays: tuple[Array, Array, Array],
    surrogate: tuple[Array, Array, Indices, Array],
    manifold: Manifold | None,
    rng: Stream,
    setting_values: tuple,
    buffers: tuple[Array, Array, Array, Array, Array],
    rows: tuple[Array, Array, np.ndarray, Array, Array, Array],
) -> None:
    x, values, direction, z = position
    xs, kept, tallies, path, zs, mapped = rows
    vectors, more_values, geometries, across, band = buffers
    centre, scale, held, shifts = surrogate
    settings = CompiledSettings(*setting_values)
    work = Workspace(
        handle=handle,
        metric=Metric(*metric_arrays),
        here=Site(x, values, geometries[0]),
        there=Site(vectors[0], more_values[0], geometries[1]),
        ghost=Site(vectors[1], more_values[1], geometries[2]),
        v=vectors[2],
        first_v=vectors[3],
        spare=vectors[4],
        scratch=vectors[5],
        across=across,
        direction=direction,
        has_discrete=z.size > 0,
        centre=centre,
        surrogate=Metric(scale, metric_arrays[1], metric_arrays[2]),
        held=held,
        shifts=shifts,
        band=band,
    )
    find_normals(work.metric, work.here, manifold, work.scratch)
    n_cycles = settings.n_cycles  # type: ignore[attr-defined]
    for i in range(len(xs)):
        tally = tallies[i, 0]
        handle[HELD_AT] = np.int64(x.ctypes.data) * (held.size > 0)
        for cycle in range(n_cycles):
            _cycle(work, settings, manifold, rng, tally, cycle)
            if 1 + i * n_cycles + cycle < len(path):
                copy(path[1 + i * n_cycles + cycle], x)
        if held.size:
            map_point(handle, x, mapped[i])  # while its factor is at hand
            handle[HELD_AT] = 0
            forget_gradient(work.here)  # It lacks some entries.
            if kept.shape[1] > 1 and not tally.arcs_only:
                find_gradient(work)
        _summarise(settings, tally)
        copy(xs[i], x)
        copy(kept[i], values)
        copy(zs[i], z)
        counters = counters_of(handle)
        tally.calls = counters[CALLS]
        tally.failures = counters[FAILURES]
        tally.holes = counters[HOLES]
        for k in range(N_COUNTERS):
            counters[k] = 0


def run(
    handle: Handle,
    position: Position,
    kernel: Kernel,
    rng: np.random.Generator,
    n_draws: int = 1,
    n_values: int = 1,
    n_path: int = 0,
) -> Block:
    """Advance `position` by `n_draws`, and move the handle's counters into the result.

    The result has the first `n_values` of the function's values at each draw, and the first
    `n_path` positions that the chain has between cycles.
    """
    block, arguments = prepared(position, kernel, rng, n_draws, n_values, n_path)
    make_draws(handle, *arguments)
    return block


def prepared(
    position: Position,
    kernel: Kernel,
    rng: np.random.Generator,
    n_draws: int = 1,
    n_values: int = 1,
    n_path: int = 0,
) -> tuple[Block, tuple]:
    """An empty block, and the arguments after the handle with which `make_draws` fills it."""
    settings, metric, manifold, centre, held, shifts = kernel
    d = position.x.size
    z = position.discrete[VALUES]
    block = Block(
        settings,
        x=np.empty((n_draws, d)),
        values=np.empty((n_draws, n_values)),
        info=np.zeros((n_draws, len(Info._fields))),
        path=np.empty((n_path, d)),
        z=np.empty((n_draws, z.size)),
        mapped=np.empty((n_draws * (held is not None), 1 + d)),
    )
    if n_path:
        block.path[0] = position.x
    buffers = (
        np.empty((6, d)),
        np.empty((2, position.values.size)),
        np.empty((3, geometry_size(d, manifold))),
        np.empty(0 if manifold is None else manifold.starts.size - 1),
        np.empty(buffer_size(manifold)),
    )
    # Numba recognises plain tuples in C, and named ones in Python at several times the cost.
    state = (position.x, position.values, position.direction, z)
    rows = (block.x, block.values, block.info.view(_TALLY), block.path, block.z, block.mapped)
    centre = position.x if centre is None else centre
    values = setting_values(settings)
    surrogate = (
        centre,
        metric.scale,
        *(_NONE_HELD if held is None or shifts is None else (held, shifts)),
    )
    if held is not None:
        metric = metric._replace(scale=metric.scale.copy())
        metric.scale[held] = 0.0
    return block, (state, metric[:], surrogate, manifold, stream(rng), values, buffers, rows)


def at_rest(position: Position, settings: Settings, acceptance: float = 0.0) -> Block:
    """The position as a draw, for one that these kernels did not make."""
    x = position.x[None].copy()
    info = np.zeros((1, len(Info._fields)))
    info[0, Info._fields.index("acceptance_rate")] = acceptance
    z = position.discrete[None, VALUES].copy()
    return Block(settings, x, position.values[None, :1].copy(), info, x[:0], z)
