"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).

A rung with the power β has the log-density β ℓ + (1 - β) log q. The reference q is a product of
normal laws, and of uniform ones for discrete entries. The first rung draws from it, and the others
move by Hug, Hop and sweeps. Neighbours then try to swap: even pairs in one scan, and odd ones in
the next, so that a state keeps going the same way along the ladder.
"""

import math

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.kernels.cycles import make_draws
from pymc_hug.kernels.descriptor import show
from pymc_hug.kernels.moves import Info
from pymc_hug.kernels.randomness import fill_normal, uniform
from pymc_hug.kernels.vectors import copy
from pymc_hug.runtime.jit import bare_kernel, part, pointer_function
from pymc_hug.runtime.pointer import (
    OK,
    OVERLAY,
    RAISED,
    Handle,
    at,
    is_finite,
    jump,
    visit,
    visit_value,
)

# The overlay's descriptor. All but D are addresses.
MODEL, D, POWER, CENTRE, SCALE = range(5)
REACH = 5.0  # deviations of the reference, beyond which the model is not evaluated
# What is summed over the scans for each rung. The slopes of its log-density follow.
REFUSALS, HUGS, HOPS, SLOPES = range(4)
_HUG, _HOP = map(Info._fields.index, ("acceptance_rate", "hop_acceptance_rate"))


@part
def _log_reference(own: Indices, x: Array) -> float:
    """Up to a constant. It is -inf out of `REACH`."""
    centre, scale = at(own[CENTRE], np.float64), at(own[SCALE], np.float64)
    total = 0.0
    for i in range(own[D]):
        offset = (x[i] - centre[i]) / scale[i]
        if not abs(offset) <= REACH:
            return -np.inf
        total -= 0.5 * offset * offset
    return total


@pointer_function
def tempered(x: Array, out: Array, handle: Handle) -> int:
    """An overlay: the log-density of a rung, and its gradient."""
    own = at(handle[OVERLAY], np.int64)
    reference = _log_reference(own, x)
    if reference == -np.inf or jump(own[MODEL], x, out, handle) != OK:
        return RAISED
    centre, scale = at(own[CENTRE], np.float64), at(own[SCALE], np.float64)
    power = at(own[POWER], np.float64)[0]
    out[0] = power * out[0] + (1.0 - power) * reference
    for i in range(own[D]):
        out[1 + i] = power * out[1 + i] - (1.0 - power) * (x[i] - centre[i]) / scale[i] ** 2
    return OK


@part
def swap_chance(gap: float, hotter: float, colder: float) -> float:
    """For two rungs whose powers differ by `gap`, from ℓ - log q at their states."""
    return 1.0 if hotter >= colder else math.exp(gap * (hotter - colder))


@bare_kernel
def scan(
    handle: Handle,
    call: tuple,
    shared: tuple[Array, Array, Indices, Array],
    rungs: tuple[Array, Array, Array, Array, Array],
    first: int,
    kept: Array,
) -> None:
    """Make a scan for each row of `kept`, which gets x and z on every rung.

    `call` has the arguments of `make_draws` for one draw, and `shared` its statistics, its discrete
    state, where the model reads that, and the bounds of the reference. `rungs` has, for each, the
    power, the scales of its metric, its state, ℓ - log q there, and its totals. A state is x, z and
    then what stays with the rung: the scales of z, and Hop's direction.
    """
    x, values, direction, z = call[0]
    rng = call[4]
    info, discrete, inputs, bounds = shared
    powers, scales, states, ratios, totals = rungs
    own = at(handle[OVERLAY], np.int64)
    power = at(own[POWER], np.float64)
    d = x.size
    for count in range(len(kept)):
        fill_normal(rng, x)
        for i in range(d):
            x[i] = at(own[CENTRE], np.float64)[i] + at(own[SCALE], np.float64)[i] * x[i]
        for i in range(z.size):
            z[i] = bounds[0, i] + np.floor(uniform(rng) * (bounds[1, i] - bounds[0, i] + 1.0))
        show(inputs, z)
        power[0] = 1.0
        if visit_value(handle, x, values):
            ratios[0] = values[0] - _log_reference(own, x)
            copy(states[0, :d], x)
            copy(states[0, d : d + z.size], z)

        for rung in range(1, powers.size):
            state = states[rung]
            copy(x, state)
            copy(discrete, state[d:])
            direction[0] = state[-1]
            show(inputs, z)
            power[0] = powers[rung]
            if not visit(handle, x, values):
                continue
            copy(call[1][0], scales[rung])
            for i in range(info.size):
                info[i] = 0.0
            make_draws(handle, *call)
            reference = _log_reference(own, x)
            if not is_finite(values):
                continue
            ratios[rung] = (values[0] - reference) / powers[rung]
            copy(state[:d], x)
            copy(state[d:-1], discrete)
            state[-1] = direction[0]
            totals[rung, HUGS] += info[_HUG]
            totals[rung, HOPS] += info[_HOP]
            for i in range(d):
                totals[rung, SLOPES + i] += abs(values[1 + i])

        for rung in range(powers.size - 1):
            chance = swap_chance(powers[rung + 1] - powers[rung], ratios[rung], ratios[rung + 1])
            totals[rung, REFUSALS] += 1.0 - chance
            if (rung + first + count) % 2 == 0 and uniform(rng) < chance:
                ratios[rung], ratios[rung + 1] = ratios[rung + 1], ratios[rung]
                for i in range(d + z.size):
                    states[rung, i], states[rung + 1, i] = states[rung + 1, i], states[rung, i]
        for rung in range(powers.size):
            copy(kept[count, rung], states[rung])
