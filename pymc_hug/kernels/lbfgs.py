"""L-BFGS (Liu and Nocedal, 1989) in whitened coordinates, for the search for other modes.

SciPy's spends longer on each step than a small model does on a hundred gradients.
"""

import math

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.metric import Metric
from pymc_hug.kernels import layout
from pymc_hug.kernels.metric import drift, whiten
from pymc_hug.kernels.vectors import add, copy, dot, multiply
from pymc_hug.runtime.jit import bare_kernel, part
from pymc_hug.runtime.pointer import Handle, visit

_MEMORY = 6  # pairs of a step and the fall in the gradient over it
_SUFFICIENT, _STILL_STEEP = 1e-4, 0.9  # Wolfe's two constants


@part
def _direction(steps: Array, falls: Array, count: int, weights: Array, out: Array) -> None:
    """Turn the gradient in `out` into a step, by the last of `count` pairs."""
    first = count - _MEMORY if count > _MEMORY else 0
    for k in range(count - 1, first - 1, -1):
        step = steps[k % _MEMORY]
        fall = falls[k % _MEMORY]
        weights[k % _MEMORY] = dot(step, out) / dot(step, fall)
        add(out, -weights[k % _MEMORY], fall)
    for k in range(first, count):
        step = steps[k % _MEMORY]
        fall = falls[k % _MEMORY]
        if k == first:
            last = falls[(count - 1) % _MEMORY]
            multiply(out, dot(steps[(count - 1) % _MEMORY], last) / dot(last, last))
        add(out, weights[k % _MEMORY] - dot(fall, out) / dot(step, fall), step)


@bare_kernel
def _lbfgs(
    handle: Handle,
    here: tuple[Array, Array],
    metric_arrays: tuple[Array, Array, Array],
    limits: tuple[float, int],
    buffers: tuple[Array, Array, Array, Array, Array],
) -> bool:
    x, values = here
    flat, spare = limits
    trial, vectors, steps, falls, weights = buffers
    y = vectors[0]
    slope = vectors[1]
    new_slope = vectors[2]
    step = vectors[3]
    scratch = vectors[4]
    metric = Metric(*metric_arrays)
    gradient = layout.gradient(x.size)
    count = 0
    if not visit(handle, x, values):
        values[0] = -np.inf
        return False
    whiten(metric, values[gradient], slope)
    for turn in range(spare):
        steepest = 0.0
        for i in range(slope.size):
            steepest = abs(slope[i]) if abs(slope[i]) > steepest else steepest
        if steepest == 0.0 and turn > 0:  # Unlike a plateau, a summit has lower ground beyond it.
            copy(y, x)
            drift(metric, y, 1.0, step, scratch)
            return visit(handle, y, trial) and trial[0] < values[0]
        if steepest <= flat:
            return True
        copy(step, slope)
        _direction(steps, falls, count, weights, step)
        if count == 0 and steepest > 1.0:
            multiply(step, 1.0 / steepest / math.sqrt(step.size))
        moved = False
        rising = True
        while rising or not moved:
            spare -= 1
            if spare == 0:
                return False
            copy(y, x)
            drift(metric, y, 1.0, step, scratch)
            promised = dot(slope, step)
            gain = trial[0] - values[0] if visit(handle, y, trial) else -np.inf
            if not gain >= _SUFFICIENT * promised:
                share = 0.5 * promised / (promised - gain)  # to the top of a parabola
                multiply(step, share if share > 0.1 else 0.1)
                rising = False
                continue
            whiten(metric, trial[gradient], new_slope)
            moved = True
            rising = rising and dot(new_slope, step) > _STILL_STEEP * promised
            if dot(new_slope, step) < promised:
                add(slope, -1.0, new_slope)
                copy(steps[count % _MEMORY], step)
                copy(falls[count % _MEMORY], slope)
                count += 1
            copy(x, y)
            copy(values, trial)
            copy(slope, new_slope)
            multiply(step, 4.0)
    return False


def maximise(
    handle: Handle, start: Array, metric: Metric, flat: float, evaluations: int
) -> tuple[Array, float, bool]:
    """The point reached, ℓ there, and whether it is a summit: no whitened slope is over `flat`."""
    here = (start.copy(), np.empty(layout.size(start.size, 0)))
    pairs = (_MEMORY, start.size)
    trial = np.empty_like(here[1])
    vectors = np.empty((5, start.size))
    buffers = trial, vectors, np.empty(pairs), np.empty(pairs), np.empty(_MEMORY)
    arrived = _lbfgs(handle, here, metric[:], (flat, evaluations), buffers)
    return here[0], here[1][0], arrived
