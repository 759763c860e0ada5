"""A tape's runs, cut into segments whose registers are in a row or all the same, where they are.

A segment is a row of integers. An operand of it is (first instruction, length, kind, place in the
instruction), which is enough to fetch its values as a vector, or to add a vector to them.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.costs import VECTOR_RUN
from pymc_hug.reparam import tape
from pymc_hug.reparam.tape.operations import has_vector_loop
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import at

OPERATION, FIRST, LENGTH, VECTOR = range(4)  # The last says whether loops over vectors pay.
KINDS, VARYING = 4, 7  # These have an entry for each operand.
RUN, WIDTH = 10, 11
CONSTANT, HELD, MOVING = range(3)  # how an operand is VARYING, at the most
SAME, IN_A_ROW, SCATTERED = range(3)
Operand = tuple[int, int, int, int]
Marks = tuple[int, int, int]  # the last input, the first result, and the first that is not held
signed = cast(Callable[[int], int], np.int64)  # Numba's `int` would keep an unsigned type.


@part
def _describe(row: Indices, code: Indices, first: int, stop: int, marks: Marks) -> None:
    d, results, moving_results = marks
    row[FIRST] = first
    row[LENGTH] = stop - first
    scattered = 0
    for place in range(3):
        start = signed(code[3 * first + place])
        same = True
        in_a_row = True
        varying = False
        moving = False
        for i in range(first, stop):
            register = signed(code[3 * i + place])
            same &= register == start
            in_a_row &= register == start + i - first
            varying |= register > 0 and (register <= d or register >= results)
            moving |= register > 0 and (register <= d or register >= moving_results)
        row[KINDS + place] = IN_A_ROW if in_a_row else SAME if same else SCATTERED
        row[VARYING + place] = MOVING if moving else HELD if varying else CONSTANT
        scattered += not (in_a_row or same)
    op = row[OPERATION]
    is_product = op <= tape.SUBTRACT_PRODUCT or op == tape.MULTIPLY
    pays = scattered <= 1 if is_product else has_vector_loop(op) > 0.0
    row[VECTOR] = stop - first >= VECTOR_RUN and pays


@part
def _steps(code: Indices, i: int) -> int:
    """A number for the three steps from instruction i to the next, or -1 if one is not 0 or 1."""
    pattern = 0
    for place in range(3 * i, 3 * i + 3):
        step = signed(code[place + 3]) - signed(code[place])
        if step < 0 or step > 1:
            return -1
        pattern = 2 * pattern + step
    return pattern


@part
def cut(runs: Indices, first: int, last: int, code: Indices, marks: Marks, address: int) -> int:
    """Write the segments of the runs from `first` up to `last` at `address`, and count them."""
    count = 0
    for k in range(first, last):
        done, stop = signed(runs[3 * k + 1]), signed(runs[3 * k + 2])
        start = stop if runs[3 * k] >= tape.SUBSTITUTE else done  # A routine is not cut.
        while done < stop:
            end = min(start + 1, stop)
            pattern = _steps(code, start) if end < stop else -1
            while pattern >= 0 and end < stop and _steps(code, end - 1) == pattern:
                end += 1
            if end - start < VECTOR_RUN and start < stop:
                start = max(start + 1, end - 1)
                continue
            for edge in (start, end):
                if edge > done:
                    row = at(address + 8 * WIDTH * count, np.int64)
                    row[OPERATION] = runs[3 * k]
                    row[RUN] = k
                    _describe(row, code, done, edge, marks)
                    count = count + 1
                    done = edge
            start = end
    return count


@part
def operand(row: Indices, place: int) -> Operand:
    return row[FIRST], row[LENGTH], row[KINDS + place], place


@part
def fetch(registers: int, code: Indices, which: Operand, buffer: int) -> Array:
    """The operand's values, which are put at the address `buffer` unless they are in a row."""
    first, n, kind, place = which
    start = registers + 8 * signed(code[3 * first + place])
    if kind == IN_A_ROW:
        return at(start, np.float64)
    values, source = at(buffer, np.float64), at(registers, np.float64)
    if kind == SAME:
        value = at(start, np.float64)[0]
        for j in range(n):
            values[j] = value
    else:
        for j in range(n):
            values[j] = source[code[3 * (first + j) + place]]
    return values


@part
def deposit(registers: int, code: Indices, which: Operand, sign: float, p: Array, q: Array) -> None:
    """Add sign times p times q to the operand's registers."""
    first, n, kind, place = which
    target = at(registers + 8 * signed(code[3 * first + place]), np.float64)
    if kind == IN_A_ROW:
        for j in range(n):
            target[j] += sign * p[j] * q[j]
    elif kind == SAME:
        total = 0.0
        for j in range(n):
            total += p[j] * q[j]
        target[0] += sign * total
    else:
        target = at(registers, np.float64)
        for j in range(n):
            target[code[3 * (first + j) + place]] += sign * p[j] * q[j]
