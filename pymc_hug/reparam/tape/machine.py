"""What runs a tape, a segment at a time. A bijector that warm-up learns needs no compiling."""

import numpy as np

from pymc_hug.compiler.llvm.memory import WIDEST
from pymc_hug.compiler.math import library
from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.bijector import Tape
from pymc_hug.core.stages import stages
from pymc_hug.reparam import tape
from pymc_hug.reparam.tape import algebra, operations, segments
from pymc_hug.reparam.tape.routines import Routines
from pymc_hug.reparam.tape.segments import (
    FIRST,
    IN_A_ROW,
    KINDS,
    LENGTH,
    OPERATION,
    RUN,
    VARYING,
    VECTOR,
    deposit,
    fetch,
    operand,
    signed,
)
from pymc_hug.runtime.jit import part, pointer_function
from pymc_hug.runtime.pointer import (
    ADDRESS,
    CAPACITY,
    HELD_AT,
    OK,
    POINT_ONLY,
    VALUE_ONLY,
    WANTED,
    WRAPPED,
    WRAPPER,
    Handle,
    at,
    call_rows,
    jump,
    new_counters,
    new_handle,
)

# What a call does. WRAP gives the model's output in the bijector's coordinates, PULL turns the
# [ℓ, ∇ℓ] that is already in `out` into the same, and APPLY gives the program's outputs.
WRAP, PULL, APPLY = range(3)
# The entries of a machine's descriptor: numbers, and then addresses.
_MODE, _D, _N_RUNS, _RESULTS, _SIZE, _N_SEGMENTS, _EXP, _LOG = range(8)
_N_HELD, _HELD_RUNS, _MOVING, _HELD_SEGMENTS, _VALUES = range(8, 13)
_RUNS, _CODE, _OUTPUTS, _SEGMENTS, _HELD, _ROUTINES, _ADJOINTS, _X = range(13, 21)
_BANKS, _ONES, _BUFFERS = 21, 23, 24
_N_BUFFERS = 5


class Machine:
    """A program with registers of its own, for one thread.

    In front of a model, a program with `core.stages` has two banks of registers. One keeps what was
    factorised at the chain's position, while the other serves a proposal.
    """

    def __init__(self, program: Tape, constants: Array, d: int, mode: int = APPLY) -> None:
        size = program.size(d, constants)
        first = 1 + d + constants.size
        staged = stages(program, constants) if mode == WRAP else None
        held, program, held_runs, moving = (
            staged[:4] if staged else (np.arange(0), program, 0, first)
        )
        registers = np.zeros((2 if staged else 1, size + WIDEST))
        n_runs = len(program.runs)
        registers[:, 1 + d : first] = constants
        operation, start, stop = program.runs.astype(int).T
        lengths = (stop - start)[operation < tape.SUBSTITUTE]
        most = n_runs + 2 * lengths.sum() // segments.VECTOR_RUN
        self._routines = Routines(program)
        self._arrays = [*map(np.ascontiguousarray, program), np.empty((most, segments.WIDTH), int)]
        self._arrays += [held, self._routines.table, np.empty(size), np.empty(d)]
        self._arrays += [registers[0], registers[-1]]
        self._arrays += [*np.ones((1 + _N_BUFFERS, lengths.max(initial=0) + WIDEST))]
        numbers = [mode, d, n_runs, first, size, -1, *map(library.on_arrays, ("exp", "log"))]
        numbers += [held.size, held_runs, moving, 0, 0]
        self._descriptor = np.array(numbers + [each.ctypes.data for each in self._arrays], np.int64)
        self._counters = new_counters()
        self._n_outputs = program.outputs.size
        self.handle = new_handle(0, self._counters)
        self.attach(self.handle)

    def attach(self, handle: Handle) -> None:
        """Put the program in front of the handle's function, for as long as this object lives."""
        handle[WRAPPER], handle[WRAPPED] = run_tape().address or 0, self._descriptor.ctypes.data

    def __call__(self, rows: Array, out: Array | None = None) -> Array:
        out = np.empty((len(rows), self._n_outputs)) if out is None else out
        call_rows(self.handle, np.ascontiguousarray(rows), out)
        return out


@part
def _forward(given: Indices, row: Indices) -> None:
    op = row[OPERATION]
    n = row[LENGTH]
    code = at(given[_CODE], np.uint32)
    values = given[_VALUES]
    product = op <= tape.SUBTRACT_PRODUCT or op == tape.MULTIPLY
    a = b = fetch(values, code, operand(row, 1), given[_BUFFERS])
    if op <= tape.DIVIDE or op == tape.GUARD:
        b = fetch(values, code, operand(row, 2), given[_BUFFERS + 1])
    if not product:
        direct = row[KINDS] == IN_A_ROW and op != tape.GUARD
        y = values + 8 * np.int64(code[3 * row[FIRST]]) if direct else given[_BUFFERS + 2]
        operations.values(op, n, a, b, at(y, np.float64), given[_EXP], given[_LOG])
        if direct:
            return
        a, b = at(y, np.float64), at(given[_ONES], np.float64)
    deposit(values, code, operand(row, 0), -1.0 if op == tape.SUBTRACT_PRODUCT else 1.0, a, b)


@part
def _backward(given: Indices, row: Indices, least: int) -> None:
    """Only operands that vary more than `least` get adjoints."""
    op = row[OPERATION]
    n = row[LENGTH]
    code = at(given[_CODE], np.uint32)
    values, adjoints = given[_VALUES], given[_ADJOINTS]
    adjoint = fetch(adjoints, code, operand(row, 0), given[_BUFFERS + 2])
    # The adjoint in a is `adjoint` times `by_a`, and likewise in b.
    by_a = by_b = at(given[_ONES], np.float64)
    if op <= tape.SUBTRACT_PRODUCT or op == tape.MULTIPLY:
        if row[VARYING + 1] > least:
            by_a = fetch(values, code, operand(row, 2), given[_BUFFERS + 1])
        if row[VARYING + 2] > least:
            by_b = fetch(values, code, operand(row, 1), given[_BUFFERS])
    elif op > tape.SUBTRACT:
        a = b = fetch(values, code, operand(row, 2 if op == tape.DIVIDE else 1), given[_BUFFERS])
        y = fetch(values, code, operand(row, 0), given[_BUFFERS + 3])
        pulled, by_b = at(given[_BUFFERS + 4], np.float64), at(given[_BUFFERS + 1], np.float64)
        operations.pull_back(op, n, a, b, y, adjoint, pulled)
        adjoint = pulled
        for j in range(n if op == tape.DIVIDE else 0):
            by_b[j] = y[j] if adjoint[j] else 0.0
    sign = -1.0 if op == tape.SUBTRACT_PRODUCT else 1.0
    if row[VARYING + 1] > least:
        deposit(adjoints, code, operand(row, 1), sign, adjoint, by_a)
    if row[VARYING + 2] > least and op <= tape.DIVIDE:
        sign = -1.0 if op == tape.SUBTRACT or op == tape.DIVIDE else sign
        deposit(adjoints, code, operand(row, 2), sign, adjoint, by_b)


@part
def _routine(given: Indices, row: Indices, mode: int) -> None:
    entry = at(given[_ROUTINES] + 24 * row[RUN], np.int64)
    plan = at(entry[1], np.int64)
    plan[algebra.MODE] = mode
    offset = 8 * entry[2]
    r, g = at(given[_VALUES] + offset, np.float64), at(given[_ADJOINTS] + offset, np.float64)
    jump(entry[0], r, g, plan)


@part
def _is_for(given: Indices, bank: int, u: Array) -> bool:
    """Whether a bank of registers was last used with these values of the held inputs."""
    held = at(given[_HELD], np.int64)
    r = at(given[_BANKS + bank], np.float64)
    same = r[0] == 1.0  # It is zero until the first use.
    for j in range(given[_N_HELD]):
        same &= r[1 + held[j]] == u[held[j]]
    return same


@pointer_function
def run_tape(u: Array, out: Array, handle: Handle) -> int:
    given = at(handle[WRAPPED], np.int64)
    d = given[_D]
    size = given[_SIZE]
    outputs = at(given[_OUTPUTS], np.uint32)
    runs, code = at(given[_RUNS], np.uint32), at(given[_CODE], np.uint32)
    if given[_N_SEGMENTS] < 0:
        marks = (d, given[_RESULTS], given[_MOVING])
        count = segments.cut(runs, signed(0), given[_HELD_RUNS], code, marks, given[_SEGMENTS])
        rest = given[_SEGMENTS] + 8 * segments.WIDTH * count
        given[_HELD_SEGMENTS] = count
        count += segments.cut(runs, given[_HELD_RUNS], given[_N_RUNS], code, marks, rest)
        given[_N_SEGMENTS] = count
    holding = given[_HELD_RUNS] > 0 and (handle[HELD_AT] != 0 or given[_N_HELD] == 0)
    bank = signed(_is_for(given, signed(1), u))
    known = given[_HELD_RUNS] > 0 and _is_for(given, bank, u)
    if holding and not known:
        bank = signed(_is_for(given, bank, at(handle[HELD_AT], np.float64)))
    given[_VALUES] = given[_BANKS + bank]
    r, g = at(given[_VALUES], np.float64), at(given[_ADJOINTS], np.float64)
    r[0] = 1.0
    for j in range(d):
        r[1 + j] = u[j]
    for j in range(given[_MOVING] if known else given[_RESULTS], size):
        r[j] = 0.0
    for k in range(given[_HELD_SEGMENTS] * known, given[_N_SEGMENTS]):
        row = at(given[_SEGMENTS] + 8 * segments.WIDTH * k, np.int64)
        op = row[OPERATION]
        i = 3 * row[FIRST]
        stop = 3 * (row[FIRST] + row[LENGTH])
        if op >= tape.SUBSTITUTE:
            _routine(given, row, signed(algebra.FORWARD))
        elif row[VECTOR]:
            _forward(given, row)
        elif op <= tape.SUBTRACT_PRODUCT or op == tape.MULTIPLY:
            sign = -1.0 if op == tape.SUBTRACT_PRODUCT else 1.0
            while i < stop:
                r[code[i]] += sign * r[code[i + 1]] * r[code[i + 2]]
                i += 3
        else:
            while i < stop:
                r[code[i]] += operations.value(op, r[code[i + 1]], r[code[i + 2]])
                i += 3

    if given[_MODE] == APPLY or handle[WANTED] == POINT_ONLY:
        for j in range(handle[CAPACITY]):
            out[j] = r[outputs[j]]
        return OK
    if given[_MODE] == WRAP:
        x = at(given[_X], np.float64)
        for j in range(d):
            x[j] = r[outputs[1 + j]]
        status = jump(handle[ADDRESS], x, out, handle)
        if status != OK:
            return status
    out[0] += r[outputs[0]]
    if handle[WANTED] == VALUE_ONLY:
        return OK
    least = segments.HELD if holding else segments.CONSTANT
    for j in range(1 + d):
        g[j] = 0.0
    for j in range(given[_MOVING] if holding else 1 + d, size):
        g[j] = 0.0
    g[outputs[0]] = 1.0
    for j in range(d):
        g[outputs[1 + j]] += out[1 + j]
    for k in range(given[_N_SEGMENTS] - 1, given[_HELD_SEGMENTS] * holding - 1, -1):
        row = at(given[_SEGMENTS] + 8 * segments.WIDTH * k, np.int64)
        op = row[OPERATION]
        i = 3 * row[FIRST]
        stop = 3 * (row[FIRST] + row[LENGTH])
        if op == tape.GREATER or op == tape.GUARD:
            continue
        if op >= tape.SUBSTITUTE:
            in_a = row[VARYING + 1] > least
            _routine(given, row, algebra.BACKWARD if in_a else algebra.BACKWARD_IN_B)
        elif row[VECTOR]:
            _backward(given, row, least)
        elif op <= tape.SUBTRACT_PRODUCT or op == tape.MULTIPLY:
            sign = -1.0 if op == tape.SUBTRACT_PRODUCT else 1.0
            while i < stop and row[VARYING + 1] <= least:
                g[code[i + 2]] += sign * g[code[i]] * r[code[i + 1]]
                i += 3
            while i < stop:
                left = code[i + 1]
                right = code[i + 2]
                adjoint = sign * g[code[i]]
                g[left] += adjoint * r[right]
                g[right] += adjoint * r[left]
                i += 3
        else:
            while i < stop:
                left = code[i + 1]
                right = code[i + 2]
                adjoint = g[code[i]]
                y = r[code[i]]
                if adjoint:  # In a branch that is not taken it is zero, and y may be infinite.
                    adjoint *= operations.derivative(op, r[left], r[right], y)
                    g[left] += adjoint
                    if op <= tape.DIVIDE:
                        g[right] += adjoint * operations.ratio(op, y)
                i += 3
    for j in range(d):
        out[1 + j] = g[1 + j]
    held = at(given[_HELD], np.int64)
    for j in range(given[_N_HELD] * holding):
        out[1 + held[j]] = 0.0
    return OK
