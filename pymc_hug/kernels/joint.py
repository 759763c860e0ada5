"""A Metropolis move of a few discrete entries at once, of one variable or of several.

Where terms tie entries together, as a parity or a product does, each change of one may be refused
and a change of two accepted. Chains that lack this move then agree on a part of the posterior.
"""

import numpy as np

from pymc_hug.core.arrays import EXACT_INTEGERS, Array, Indices
from pymc_hug.kernels.descriptor import (
    COUNT,
    INPUT,
    LOWER,
    MODE,
    MODEL,
    N_TIED,
    TIED,
    TUNING,
    UNDO,
    WIDTH,
    accepts,
    is_allowed,
    state,
    step,
    uniform,
)
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import OK, VALUE_ONLY, WANTED, Handle, at, jump

TRIES = 3  # in a sweep
MOST_CHANGES = 4  # in one try. There are two at least, and each more is half as likely.
_FEW = 8  # values, of which any other is proposed. Among more, the change is a short step.


@part
def _value(given: Indices, x: Array, out: Array, handle: Handle) -> float:
    wanted = handle[WANTED]
    handle[WANTED] = VALUE_ONLY
    is_usable = jump(given[MODEL], x, out, handle) == OK and abs(out[0]) < np.inf
    handle[WANTED] = wanted
    return out[0] if is_usable else -np.inf


@part
def _set(given: Indices, row: Indices, entry: int, value: float) -> None:
    z, read = state(given, row, 0), at(row[INPUT], np.float64)
    z[entry] = read[entry] = value


@part
def _proposed(given: Indices, row: Indices, entry: int) -> float:
    """Another value, from which the present one is just as likely to be proposed."""
    value, width = state(given, row, 0)[entry], row[WIDTH]
    if not 0 < width <= _FEW:
        return value + step(given, 1.0, False)
    value += 1.0 + np.floor((width - 1) * uniform(given))
    return value if value < at(row[LOWER], np.float64)[entry] + width else value - width


@part
def change_together(given: Indices, x: Array, out: Array, handle: Handle) -> None:
    """Entries are picked independently, so the way back is the same changes in reverse."""
    # Warm-up goes without, so that it still finds and weighs the parts that this seldom joins.
    if given[N_TIED] == 0 or given[MODE] == TUNING:
        return
    tied, undo = at(given[TIED], np.int64), at(given[UNDO], np.int64)
    here = _value(given, x, out, handle)
    for _ in range(TRIES):
        n = 0
        is_inside = True
        while is_inside and n < MOST_CHANGES and (n < 2 or uniform(given) < 0.5):
            address = tied[int(given[N_TIED] * uniform(given))]
            row = at(address, np.int64)
            entry = int(row[COUNT] * uniform(given))
            value = _proposed(given, row, entry)
            is_inside = is_allowed(row, entry, value) and abs(value) < EXACT_INTEGERS
            if is_inside:
                undo[3 * n], undo[3 * n + 1] = address, entry
                undo[3 * n + 2] = int(state(given, row, 0)[entry])
                _set(given, row, entry, value)
                n += 1
        there = _value(given, x, out, handle) if is_inside else -np.inf
        if there > -np.inf and accepts(given, there - here):
            here = there
            continue
        for k in range(n - 1, -1, -1):
            _set(given, at(undo[3 * k], np.int64), undo[3 * k + 1], float(undo[3 * k + 2]))
