"""The loops behind a tape's routines, forwards and backwards. Dense panels go to LAPACK.

Each is a C function of the registers, their adjoints and a *plan*: integers that are laid out
below, and that `routines` fills in. It is compiled when a model first needs it.
"""

import math

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.reparam.tape.supernodes import HEIGHT, LENGTH, START, STEP, TARGET, WIDTH
from pymc_hug.runtime.jit import part, pointer_function
from pymc_hug.runtime.pointer import OK, at, call_with

# Forwards; backwards when the operands `a` need no adjoints; and backwards.
FORWARD, BACKWARD_IN_B, BACKWARD = range(3)
MODE, FIRST, COUNT = range(3)  # FIRST is the first register that is written.
TABLE, LEFT, RIGHT, SCRATCH = range(3, 7)  # addresses of arrays
# The addresses of what LAPACK takes by reference, and of its functions.
L, N, R, T, ONE, ZERO, MINUS_ONE, STATUS = range(7, 15)
FUNCTIONS = ("dgemm", "dsymm", "dsyrk", "dtrmm", "dtrsm", "dpotrf", "dtrtri")
GEMM, SYMM, SYRK, TRMM, TRSM, POTRF, TRTRI = range(15, 22)


@pointer_function
def substitute(r: Array, g: Array, plan: Indices) -> int:
    """The table has a register, and the end of its instructions, for each group of them."""
    table = at(plan[TABLE], np.int64)
    a, b = at(plan[LEFT], np.uint32), at(plan[RIGHT], np.uint32)
    if plan[MODE] == FORWARD:
        for k in range(1, 1 + plan[COUNT]):
            even = odd = 0.0  # Two sums do not wait for each other.
            i = table[2 * k - 1]
            while i + 1 < table[2 * k + 1]:
                even += r[a[i]] * r[b[i]]
                odd += r[a[i + 1]] * r[b[i + 1]]
                i += 2
            if i < table[2 * k + 1]:
                even += r[a[i]] * r[b[i]]
            r[table[2 * k]] -= even + odd
        return OK
    for k in range(plan[COUNT], 0, -1):
        adjoint = g[table[2 * k]]
        for i in range(table[2 * k - 1], table[2 * k + 1]):
            g[b[i]] -= adjoint * r[a[i]]
        if plan[MODE] == BACKWARD:
            for i in range(table[2 * k - 1], table[2 * k + 1]):
                g[a[i]] -= adjoint * r[b[i]]
    return OK


@part
def _triangular(p: Indices, function: int, letters: tuple, sizes: tuple, matrices: tuple) -> None:
    """Multiply or divide the second matrix by the first, which is lower triangular."""
    side, transposed = letters
    rows, columns, stride = sizes
    a, b = matrices
    head = (p[side], p[L], p[transposed], p[N], rows, columns)
    call_with(p[function], (*head, p[ONE], a, stride, b, stride))


@part
def _eliminate_panel(p: Indices, f: Array, place: int) -> None:
    step = at(place, np.int32)
    w, h, m = step[WIDTH], step[HEIGHT], step[LENGTH]
    width, height, length = place + 4 * WIDTH, place + 4 * HEIGHT, place + 4 * LENGTH
    top = p[SCRATCH]
    below = top + 8 * w
    square = top + 8 * w * m
    panel = at(top, np.float64)
    e = step[START]
    for j in range(w):
        for i in range(m - j):
            panel[j * m + j + i] = f[e + i]
        e += m - j
    call_with(p[POTRF], (p[L], width, top, length, p[STATUS]))
    if at(p[STATUS], np.int32)[0]:
        panel[0] = np.nan
    if h:
        _triangular(p, TRSM, (R, T), (height, width, length), (top, below))
        call_with(
            p[SYRK], (p[L], p[N], height, width, p[ONE], below, length, p[ZERO], square, height)
        )
    update = at(square, np.float64)
    targets = at(p[LEFT], np.uint32)
    t = step[TARGET]
    for k in range(h):
        for i in range(k, h):
            f[targets[t]] -= update[k * h + i]
            t += 1
    e = step[START]
    for j in range(w):
        root = panel[j * m + j]
        inverse = 1.0 / root
        for i in range(m - j):
            f[e + i] = panel[j * m + j + i] * inverse
        f[e] = root * root
        e += m - j


@part
def _pull_panel(p: Indices, f: Array, g: Array, place: int) -> None:
    """The blocked rule of Murray (2016), for the Cholesky factor L √D."""
    step = at(place, np.int32)
    w, h, m = step[WIDTH], step[HEIGHT], step[LENGTH]
    width, height, length = place + 4 * WIDTH, place + 4 * HEIGHT, place + 4 * LENGTH
    top = p[SCRATCH]
    pulled_top = top + 8 * w * m
    square = pulled_top + 8 * w * m
    panel = at(top, np.float64)
    pulled = at(pulled_top, np.float64)
    e = step[START]
    for j in range(w):
        root = math.sqrt(f[e])
        inverse = 1.0 / root
        total = 0.0
        for i in range(j):
            pulled[j * m + i] = 0.0
        for i in range(1, m - j):
            panel[j * m + j + i] = f[e + i] * root
            pulled[j * m + j + i] = g[e + i] * inverse
            total += g[e + i] * f[e + i]
        panel[j * m + j] = root
        pulled[j * m + j] = 2.0 * root * g[e] - total * inverse
        e += m - j
    update = at(square, np.float64)
    targets = at(p[LEFT], np.uint32)
    t = step[TARGET]
    for k in range(h):
        for i in range(k, h):
            update[k * h + i] = g[targets[t]]
            t += 1
        update[k * h + k] *= 2.0
    if h:
        below = top + 8 * w
        pulled_below = pulled_top + 8 * w
        head = (p[L], p[L], height, width, p[MINUS_ONE], square, height, below, length)
        call_with(p[SYMM], (*head, p[ONE], pulled_below, length))
        _triangular(p, TRSM, (R, N), (height, width, length), (top, pulled_below))
        start = (p[T], p[N], width, width, height, p[MINUS_ONE], pulled_below, length)
        call_with(p[GEMM], (*start, below, length, p[ONE], pulled_top, length))
    sizes = (width, width, length)
    _triangular(p, TRMM, (L, T), sizes, (top, pulled_top))
    for j in range(w):
        for i in range(j):
            pulled[j * m + i] = pulled[i * m + j]
    _triangular(p, TRSM, (L, T), sizes, (top, pulled_top))
    _triangular(p, TRSM, (R, N), sizes, (top, pulled_top))
    e = step[START]
    for j in range(w):
        for i in range(m - j):
            g[e + i] = pulled[j * m + j + i]
        g[e] *= 0.5
        e += m - j


@pointer_function
def factor(r: Array, g: Array, plan: Indices) -> int:
    """The table has the steps of a `supernodes.Schedule`, and `LEFT` has its targets."""
    targets = at(plan[LEFT], np.uint32)
    backward = plan[MODE] != FORWARD
    for s in range(plan[COUNT]):
        place = plan[TABLE] + 4 * STEP * (plan[COUNT] - 1 - s if backward else s)
        step = at(place, np.int32)
        if step[WIDTH] > 1:
            if backward:
                _pull_panel(plan, r, g, place)
            else:
                _eliminate_panel(plan, r, place)
            continue
        e = step[START]
        stop = e + step[LENGTH]
        t = step[TARGET]
        pivot = r[e]
        inverse = 1.0 / pivot
        if backward:
            # An update is -l d l', and l is an entry over d.
            total = g[e]
            for k in range(e + 1, stop):
                entry = r[k] * pivot
                along = 0.0
                for i in range(k, stop):
                    adjoint = g[targets[t]]
                    g[i] -= adjoint * entry
                    along += adjoint * r[i]
                    t += 1
                g[k] = g[k] * inverse - along
                total -= (along + g[k]) * r[k]
            g[e] = total
        else:
            for k in range(e + 1, stop):
                ratio = r[k] * inverse
                for i in range(k, stop):
                    r[targets[t]] -= r[i] * ratio
                    t += 1
                r[k] = ratio
    return OK


@pointer_function
def gram(r: Array, g: Array, plan: Indices) -> int:
    """The table has the numbers of columns and of rows, and `LEFT` has the entries."""
    columns = plan[TABLE]
    rows = columns + 4
    m = at(columns, np.int32)[0]
    given = at(plan[LEFT], np.uint32)
    count = plan[COUNT]
    matrix = plan[SCRATCH]
    pulled = matrix + 8 * count
    square = pulled + 8 * count
    entries = at(matrix, np.float64)
    sums = at(square, np.float64)
    for i in range(count):
        entries[i] = r[given[i]]
    e = plan[FIRST]
    if plan[MODE] == FORWARD:
        head = (plan[L], plan[N], columns, rows, plan[ONE], matrix, columns)
        call_with(plan[SYRK], (*head, plan[ZERO], square, columns))
        for j in range(m):
            for i in range(m - j):
                r[e + i] = sums[j * m + j + i]
            e += m - j
        return OK
    for j in range(m):
        for i in range(m - j):
            sums[j * m + j + i] = g[e + i]
        sums[j * m + j] *= 2.0
        e += m - j
    start = (plan[L], plan[L], columns, rows, plan[ONE], square, columns, matrix, columns)
    call_with(plan[SYMM], (*start, plan[ZERO], pulled, columns))
    entries = at(pulled, np.float64)
    for i in range(count):
        g[given[i]] += entries[i]
    return OK


@pointer_function
def invert(r: Array, g: Array, plan: Indices) -> int:
    """The table has the number of columns, and `LEFT` has the entries."""
    size = plan[TABLE]
    m = at(size, np.int32)[0]
    given = at(plan[LEFT], np.uint32)
    first = plan[FIRST]
    backward = plan[MODE] != FORWARD
    inverse = plan[SCRATCH]
    adjoint = inverse + 8 * m * m
    matrix = at(inverse, np.float64)
    pulled = at(adjoint, np.float64)
    e = 0
    for j in range(m):
        for i in range(j):
            pulled[j * m + i] = 0.0
        for i in range(j, m):
            matrix[j * m + i] = r[first + e] if backward else r[given[e]]
            pulled[j * m + i] = g[first + e] if backward else 0.0
            e += 1
    if backward:
        _triangular(plan, TRMM, (L, T), (size, size, size), (inverse, adjoint))
        _triangular(plan, TRMM, (R, T), (size, size, size), (inverse, adjoint))
    else:
        call_with(plan[TRTRI], (plan[L], plan[N], size, inverse, size, plan[STATUS]))
        if at(plan[STATUS], np.int32)[0]:
            matrix[0] = np.nan
    e = 0
    for j in range(m):
        for i in range(j, m):
            if backward:
                g[given[e]] -= pulled[j * m + i]
            else:
                r[first + e] = matrix[j * m + i]
            e += 1
    return OK
