"""The integers that describe discrete variables to a sweep, and what all its moves do with them."""

import math

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import at, uniform_from

SAMPLING, TUNING, REPAIRING = range(3)
# A descriptor has these entries, and then a row for each variable. All but numbers are addresses.
# REACH is how many times longer than usual a step may be, while a start is being repaired.
# The density is raised to the POWER, which is one except on a rung of a ladder.
# TIED has the rows of the variables whose entries also change together. UNDO is room for that.
FUNCTION, MODEL, MODE, REACH, N_ROWS, SIZE, STATE, NEXT_DOUBLE, GENERATOR, POWER = range(10)
N_TIED, TIED, UNDO, HEADER = range(10, 14)
HANDLE, EARLY, LATE, INPUT, FIRST, COUNT, N_TERMS, LOWER, UPPER, WIDTH, IS_GIBBS, RUN = range(12)
ENTRIES, RUNS, CURRENT, TRIED, ROOM, CHAIN, ROW = range(12, 19)
N_BUFFERS = 5  # vectors to work in, each with a number for every entry
# A colouring of entries, or of runs along the last axis, has the number of colours, where each
# begins among the members, the members, and where each member's terms begin in a list of them.
# After those come members that are in every term, each a colour of its own and with no list.
N_COLOURS, BOUNDS, MEMBERS, STARTS, TERMS, N_LISTED = range(6)
# A Markov chain has the forward algorithm and its three arguments, the entries in their order, and
# the step that each term belongs to.
FORWARD, WEIGHTS, FILTERED, LENGTH, ORDER, TERM_STEPS = range(6)

_FARTHEST = 1e2  # times its scale, that a far step may be


@part
def uniform(given: Indices) -> float:
    return uniform_from(given[NEXT_DOUBLE], given[GENERATOR])


@part
def show(inputs: Indices, z: Array) -> None:
    """Write each discrete entry to the address from which the model reads it, if it has one."""
    for i in range(z.size):
        if inputs[i]:
            read = at(inputs[i], np.float64)
            read[0] = z[i]


@part
def state(given: Indices, row: Indices, kind: int) -> Array:
    """The variable's values, or the scales of their steps."""
    return at(given[STATE] + 8 * (kind * given[SIZE] + row[FIRST]), np.float64)


@part
def is_allowed(row: Indices, entry: int, value: float) -> bool:
    return at(row[LOWER], np.float64)[entry] <= value <= at(row[UPPER], np.float64)[entry]


@part
def step(given: Indices, scale: float, far: bool) -> float:
    """A whole number other than zero, as likely as its negative."""
    if far or given[MODE] == REPAIRING:
        scale *= (given[REACH] if given[MODE] == REPAIRING else _FARTHEST) ** uniform(given)
    u = 2.0 * uniform(given) - 1.0
    return math.copysign(1.0 + np.floor(-scale * math.log(1.0 - abs(u) + 1e-16)), u)


@part
def accepts(given: Indices, change: float) -> bool:
    return change >= 0.0 or uniform(given) < math.exp(change)
