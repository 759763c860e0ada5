"""Gibbs and Metropolis moves of discrete variables, each of many entries at once.

The entries of one colour share no term of the log-density. So one evaluation of a variable's
terms serves them all, and each is accepted or refused on its own terms alone. A value
outside an entry's bounds is refused without being evaluated. A Markov chain is drawn whole instead.

A sweep stands in for the model's function in one call. It is thus given x in the model's
coordinates, and then calls that function, whatever bijector lies between it and the kernel.
"""

import math

import numpy as np

from pymc_hug.core.arrays import EXACT_INTEGERS, Array, Indices
from pymc_hug.kernels.descriptor import (
    BOUNDS,
    CHAIN,
    COUNT,
    CURRENT,
    EARLY,
    ENTRIES,
    FILTERED,
    FORWARD,
    HANDLE,
    HEADER,
    INPUT,
    IS_GIBBS,
    LATE,
    LENGTH,
    LOWER,
    MEMBERS,
    MODE,
    MODEL,
    N_COLOURS,
    N_LISTED,
    N_ROWS,
    N_TERMS,
    ORDER,
    POWER,
    REPAIRING,
    ROOM,
    ROW,
    RUN,
    RUNS,
    STARTS,
    STATE,
    TERM_STEPS,
    TERMS,
    TRIED,
    TUNING,
    WEIGHTS,
    WIDTH,
    accepts,
    is_allowed,
    state,
    step,
    uniform,
)
from pymc_hug.kernels.joint import change_together
from pymc_hug.runtime.jit import part, pointer_function
from pymc_hug.runtime.pointer import (
    FAILURES,
    OK,
    SWEEP,
    Handle,
    at,
    counters_of,
    jump,
)

STEPS = 3  # of Metropolis in a sweep, which take an entry about halfway to independence
_ACCEPTANCE = 0.4
_GAIN = 0.1
_SCALES = (0.1, 1e12)
# The shares of steps that are uniform over a bounded support, and that are far longer than usual.
_UNIFORM = 0.15
_FAR = 0.1
_PENALTY = 1e12  # for each term that is not finite, while a start is being repaired


@part
def _evaluate(given: Indices, row: Indices, into: int) -> None:
    terms = at(row[into], np.float64)
    if jump(row[LATE], at(given[STATE], np.float64), terms, at(row[HANDLE], np.int64)) != OK:
        for t in range(row[N_TERMS]):
            terms[t] = np.nan
    power = at(given[POWER], np.float64)[0]
    for t in range(0 if power == 1.0 else row[N_TERMS]):
        terms[t] *= power


@part
def _local(given: Indices, row: Indices, colouring: Indices, member: int, source: int) -> float:
    """The sum of a member's terms. It is NaN if one has failed, unless another is -inf."""
    terms = at(row[source], np.float64)
    total = 0.0
    failed = False
    listed, first, last = _terms(row, colouring, member)
    places = at(colouring[TERMS], np.int64)
    for k in range(first, last):
        term = terms[places[k] if listed else k]
        if abs(term) < np.inf:
            total += term
        elif given[MODE] == REPAIRING:
            total -= _PENALTY
        elif term < 0:
            return term
        else:
            failed = True
    return np.nan if failed else total


@part
def _terms(row: Indices, colouring: Indices, member: int) -> tuple[bool, int, int]:
    starts = at(colouring[STARTS], np.int64)
    if member < colouring[N_LISTED]:
        return True, starts[member], starts[member + 1]
    return False, 0, row[N_TERMS]


@part
def _keep(row: Indices, colouring: Indices, member: int) -> None:
    current, tried = at(row[CURRENT], np.float64), at(row[TRIED], np.float64)
    listed, first, last = _terms(row, colouring, member)
    places = at(colouring[TERMS], np.int64)
    for k in range(first, last):
        place = places[k] if listed else k
        current[place] = tried[place]


@part
def _buffer(row: Indices, index: int) -> Array:
    return at(row[ROOM] + 8 * index * row[COUNT], np.float64)


@part
def _gibbs(given: Indices, row: Indices, first: int, last: int) -> bool:
    """Make a Gibbs update of the entries of one colour.

    Each value in turn replaces the chosen one with its share of the weight so far.
    """
    colouring = at(row[ENTRIES], np.int64)
    z = state(given, row, 0)
    failed = False
    members, lower = at(colouring[MEMBERS], np.int64), at(row[LOWER], np.float64)
    old = _buffer(row, 0)
    chosen = _buffer(row, 1)
    peak = _buffer(row, 2)
    weight = _buffer(row, 3)
    tried = _buffer(row, 4)
    for m in range(first, last):
        here = _local(given, row, colouring, m, CURRENT)
        old[m] = chosen[m] = tried[m] = z[members[m]]
        peak[m] = here if here == here else -np.inf
        weight[m] = 1.0
    for _ in range(row[WIDTH] - 1):
        for m in range(first, last):
            i = members[m]
            wraps = not lower[i] <= tried[m] < lower[i] + row[WIDTH] - 1
            tried[m] = lower[i] if wraps else tried[m] + 1
            z[i] = tried[m] if is_allowed(row, i, tried[m]) else old[m]
        _evaluate(given, row, TRIED)
        for m in range(first, last):
            if z[members[m]] == old[m]:
                continue
            there = _local(given, row, colouring, m, TRIED)
            own = 1.0
            failed |= there != there
            if not there > -np.inf:
                continue
            if there > peak[m]:
                weight[m] = weight[m] * math.exp(peak[m] - there)
                peak[m] = there
            else:
                own = math.exp(there - peak[m])
            weight[m] += own
            if uniform(given) * weight[m] < own:
                chosen[m] = z[members[m]]
                _keep(row, colouring, m)
    for m in range(first, last):
        z[members[m]] = chosen[m]
    return failed


@part
def _metropolis(given: Indices, row: Indices, first: int, last: int) -> bool:
    colouring = at(row[ENTRIES], np.int64)
    failed = False
    members, lower = at(colouring[MEMBERS], np.int64), at(row[LOWER], np.float64)
    z, scales = state(given, row, 0), state(given, row, 1)
    old = _buffer(row, 0)
    kind = uniform(given)
    anywhere = row[WIDTH] > 0 and kind < _UNIFORM
    far = kind > 1.0 - _FAR
    for m in range(first, last):
        i = members[m]
        old[m] = z[i]
        if anywhere:
            z[i] = lower[i] + np.floor(row[WIDTH] * uniform(given))
        else:
            z[i] += step(given, scales[i], far)
        if not is_allowed(row, i, z[i]):
            z[i] = old[m]
        elif abs(z[i]) >= EXACT_INTEGERS:
            z[i] = old[m]
            failed = True
    _evaluate(given, row, TRIED)
    for m in range(first, last):
        i = members[m]
        there = _local(given, row, colouring, m, TRIED)
        failed |= there != there
        change = there - _local(given, row, colouring, m, CURRENT)
        accepted = z[i] != old[m] and accepts(given, change)
        if accepted:
            _keep(row, colouring, m)
        else:
            z[i] = old[m]
        if given[MODE] == TUNING and not (anywhere or far):
            scale = scales[i] * (1.0 + _GAIN * ((1.0 if accepted else 0.0) - _ACCEPTANCE))
            scales[i] = scale if _SCALES[0] < scale < _SCALES[1] else scales[i]
    return failed


@part
def _exchange(given: Indices, row: Indices, first: int, last: int) -> bool:
    """Propose an exchange within each run of one colour.

    Two entries of each run swap their values, or one passes some of its own to the other.
    """
    colouring = at(row[RUNS], np.int64)
    n = row[RUN]
    failed = False
    members = at(colouring[MEMBERS], np.int64)
    old_a = _buffer(row, 0)
    old_b = _buffer(row, 1)
    z = state(given, row, 0)
    a = int(n * uniform(given))
    b = (a + 1 + int((n - 1) * uniform(given))) % n
    swap = uniform(given) < 0.5 or row[WIDTH] == 2
    changed = False
    for m in range(first, last):
        i, j = n * members[m] + a, n * members[m] + b
        old_a[m], old_b[m] = z[i], z[j]
        # The sum of the two does not change, so a step that depends on it is symmetric.
        spread = 0.5 * math.sqrt(abs(z[i] + z[j]))
        shift = z[j] - z[i] if swap else step(given, spread, False)
        if is_allowed(row, i, z[i] + shift) and is_allowed(row, j, z[j] - shift):
            z[i], z[j] = z[i] + shift, z[j] - shift
            changed = changed or shift != 0.0
    if changed:
        _evaluate(given, row, TRIED)
    for m in range(first, last if changed else first):
        i, j = n * members[m] + a, n * members[m] + b
        there = _local(given, row, colouring, m, TRIED)
        failed |= there != there
        if accepts(given, there - _local(given, row, colouring, m, CURRENT)):
            _keep(row, colouring, m)
        else:
            z[i], z[j] = old_a[m], old_b[m]
    return failed


@part
def _weigh(given: Indices, row: Indices, even: int, odd: int) -> None:
    """Fill in a chain's weights for two values, which its entries take in turn."""
    chain = at(row[CHAIN], np.int64)
    k = row[WIDTH]
    order, steps = at(chain[ORDER], np.int64), at(chain[TERM_STEPS], np.int64)
    weights = at(chain[WEIGHTS], np.float64)
    lower = at(row[LOWER], np.float64)
    z = state(given, row, 0)
    for t in range(row[COUNT]):
        i = order[t]
        before, now = (even, odd) if t & 1 else (odd, even)
        allowed = is_allowed(row, i, lower[i] + now)
        z[i] = lower[i] + now if allowed else lower[i]
        weights[(t * k + before) * k + now] = 0.0 if allowed else -np.inf
    _evaluate(given, row, TRIED)
    terms = at(row[TRIED], np.float64)
    for index in range(row[N_TERMS]):
        t = steps[index]
        if t >= 0:
            place = (t * k + even) * k + odd if t & 1 else (t * k + odd) * k + even
            impossible = terms[index] == -np.inf or weights[place] == -np.inf
            weights[place] = -np.inf if impossible else weights[place] + terms[index]


@part
def _draw_chain(given: Indices, row: Indices) -> bool:
    """Forward filtering and backward sampling. Says whether the weights allowed it.

    That does not depend on the variable's own values, so any other move may take its place.
    """
    chain = at(row[CHAIN], np.int64)
    k = row[WIDTH]
    z = state(given, row, 0)
    old = _buffer(row, 0)
    for i in range(row[COUNT]):
        old[i] = z[i]
    for pair in range(k * k):
        _weigh(given, row, pair // k, pair % k)
    filtered = at(chain[FILTERED], np.float64)
    jump(chain[FORWARD], at(chain[WEIGHTS], np.float64), filtered, at(chain[LENGTH], np.int32))
    if not abs(filtered[0]) < np.inf:
        for i in range(row[COUNT]):
            z[i] = old[i]
        return False
    order, lower = at(chain[ORDER], np.int64), at(row[LOWER], np.float64)
    now = 0
    for t in range(row[COUNT], 0, -1):
        left = uniform(given)
        before = 0
        for j in range(k):
            chance = filtered[1 + (t * k + j) * k + now]
            before = j if chance > 0.0 and left >= 0.0 else before
            left -= chance
        now = before
        z[order[t - 1]] = lower[order[t - 1]] + now
    return True


@part
def _update(given: Indices, row: Indices) -> bool:
    """Move a variable's entries, colour by colour. Says whether an evaluation failed."""
    failed = False
    _evaluate(given, row, CURRENT)
    for which in (ENTRIES, RUNS):
        colouring = at(row[which], np.int64)
        bounds = at(colouring[BOUNDS], np.int64)
        single = which == ENTRIES
        colours = at(row[ENTRIES], np.int64)[N_COLOURS]
        pairs = colours if colours < row[RUN] else row[RUN]
        for _ in range(pairs if not single else 1 if row[IS_GIBBS] else STEPS):
            for colour in range(colouring[N_COLOURS]):
                first, last = bounds[colour], bounds[colour + 1]
                if not single:
                    failed |= _exchange(given, row, first, last)
                elif row[IS_GIBBS]:
                    failed |= _gibbs(given, row, first, last)
                else:
                    failed |= _metropolis(given, row, first, last)
    return failed


@pointer_function
def sweep(x: Array, out: Array, handle: Handle) -> int:
    given = at(handle[SWEEP], np.int64)
    failed = False
    # This is on the sum over the variables that are summed out, so they are drawn after it.
    change_together(given, x, out, handle)
    for index in range(given[N_ROWS]):
        row = at(handle[SWEEP] + 8 * (HEADER + index * ROW), np.int64)
        # What depends on x alone is evaluated once.
        if jump(row[EARLY], x, _buffer(row, 0), at(row[HANDLE], np.int64)) != OK:
            continue
        if not (row[CHAIN] and _draw_chain(given, row)):
            failed |= _update(given, row)
        z = state(given, row, 0)
        read = at(row[INPUT], np.float64)
        for i in range(row[COUNT] if row[INPUT] else 0):
            read[i] = z[i]
    counters_of(handle)[FAILURES] += failed
    return jump(given[MODEL], x, out, handle)
