"""SciPy's BLAS and LAPACK, as calls.

Products and triangular solves take matrices in C order. The factorisations take and give them in
Fortran order, and give NaN where LAPACK fails. They are cached, so that equal calls are one node.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

from pymc_hug.compiler import costs
from pymc_hug.compiler.ir.expressions import Argument, Call, Indices, Result, Step
from pymc_hug.compiler.llvm.emitter import Emitter, Value
from pymc_hug.compiler.llvm.routines import Pointer, copy, inside, routine, step
from pymc_hug.compiler.math.library import exported

Matrix = Argument | NDArray
_BLOCK = 64  # Work space for so many columns lets LAPACK use its blocked algorithms.
_ITERATIVE = 30  # An eigenproblem takes about so many times n³ products.
MOST_SQUARINGS = 1024


def _blas(name: str, *arguments: Pointer | int | float | str) -> Step:
    return step(exported(cython_blas, name), *arguments)


def _lapack(name: str, *arguments: Pointer | int | float | str) -> Step:
    return step(exported(cython_lapack, name), *arguments)


def _cost(products: float) -> float:
    return costs.LAPACK + costs.PRODUCT * products


class _Layout:
    """Hands out the parts of a result, one after another."""

    def __init__(self) -> None:
        self.size = 0

    def __call__(self, *sizes: int) -> list[Result]:
        starts = self.size + np.cumsum([0, *sizes])
        self.size = int(starts[-1])
        return [Result(int(start)) for start in starts[:-1]]


@routine("nnd")
def _spoil(emitter: Emitter, status: Value, n: Value, values: Value) -> None:
    with emitter.span(0, status.differs(0).select(n, 0)) as loop:
        values.at(loop.index).store(emitter.constant(math.nan))


def product(a: Matrix, b: Matrix, shape: tuple[int, int, int], flipped: tuple[bool, bool]) -> Call:
    """A (n by k) times B (k by m), each of which may be stored `flipped`, as its transpose."""
    n, k, m = shape
    cost = costs.CALL + costs.PRODUCT * n * k * (m + 2)
    if n == 1 < m:
        return product(b, a, (m, k, 1), (not flipped[1], False))
    if m == 1:
        rows, columns = (n, k) if flipped[0] else (k, n)
        arguments = ("TN"[flipped[0]], rows, columns, 1.0, a, rows, b, 1, 0.0, Result(0), 1)
        return Call([_blas("dgemv", *arguments)], n, cost)
    # Fortran sees each matrix transposed, and so computes BᵀAᵀ.
    head = ("NT"[flipped[1]], "NT"[flipped[0]], m, n, k, 1.0)
    tail = (b, k if flipped[1] else m, a, n if flipped[0] else k, 0.0, Result(0), m)

    def lines(place: int) -> tuple[Indices, Indices] | None:
        is_a, is_b = (isinstance(each, Argument) and each.place == place for each in (a, b))
        if is_a == is_b:
            return None
        own = np.indices((n, k) if is_a else (k, m))[int(is_b)]
        return (own.T if flipped[is_b] else own).ravel(), np.indices((n, m))[int(is_b)].ravel()

    return Call([_blas("dgemm", *head, *tail)], n * m, cost, lines)


def solve_triangular(a: Matrix, n: int, m: int, lower: bool, flipped: bool, unit: bool) -> Call:
    """A⁻¹B, where B is `Argument(0)` and is n by m."""
    triangle = "LU"[lower != flipped]
    if m == 1:
        solver = _blas("dtrsv", triangle, "TN"[flipped], "NU"[unit], n, a, n, Result(0), 1)
    else:
        letters = ("R", triangle, "NT"[flipped], "NU"[unit])
        solver = _blas("dtrsm", *letters, m, n, 1.0, a, n, Result(0), m)

    def lines(place: int) -> tuple[Indices, Indices] | None:
        return None if place else (columns := np.arange(n * m) % m, columns)

    cost = costs.CALL + costs.PRODUCT * n * n * (m + 2) / 2
    return Call([copy(n * m, Argument(0), Result(0)), solver], n * m, cost, lines)


@routine("ndd")
def _unpack(emitter: Emitter, n: Value, packed: Value, matrix: Value) -> None:
    with emitter.loop(0, n, 1, [n.like(0)]) as loop:
        (start,) = loop.carried
        emitter.copy(matrix.at(loop.index * (n + 1)), packed.at(start), n - loop.index)
        loop.carried = [start + n - loop.index]


@routine("ndd")
def _pack(emitter: Emitter, n: Value, matrix: Value, packed: Value) -> None:
    with emitter.loop(0, n, 1, [n.like(0)]) as loop:
        (start,) = loop.carried
        emitter.copy(packed.at(start), matrix.at(loop.index * (n + 1)), n - loop.index)
        loop.carried = [start + n - loop.index]


@routine("nnd")
def _spoil_triangle(emitter: Emitter, status: Value, n: Value, matrix: Value) -> None:
    failed = status.differs(0).select(n, 0)
    with emitter.span(0, failed) as outer, emitter.span(outer.index, n) as loop:
        matrix.at(outer.index * n + loop.index).store(emitter.constant(math.nan))


@cache
def cholesky(n: int) -> Call:
    """The lower factor, from a packed lower triangle. Nothing ever writes the zeros above it."""
    factor, status = (layout := _Layout())(n * n, 1)
    steps = [
        _unpack(n, Argument(0), factor),
        _lapack("dpotrf", "L", n, factor, n, status),
        _spoil_triangle(status, n, factor),
    ]
    return Call(steps, layout.size, _cost(n**3 / 6 + 10 * n * n))


@cache
def inverse_from_factor(n: int) -> Call:
    """The packed lower triangle of (LLᵀ)⁻¹, from L."""
    size = n * (n + 1) // 2
    packed, matrix, status = (layout := _Layout())(size, n * n, 1)
    steps = [
        copy(n * n, Argument(0), matrix),
        _lapack("dpotri", "L", n, matrix, n, status),
        _pack(n, matrix, packed),
        _spoil(status, size, packed),
    ]
    return Call(steps, layout.size, _cost(n**3 / 3 + 30 * n * n))


@cache
def solve(n: int, m: int) -> Call:
    """A⁻¹B, from A and B."""
    x, factors, pivots, status = (layout := _Layout())(n * m, n * n, n, 1)
    steps = [
        copy(n * n, Argument(0), factors),
        copy(n * m, Argument(1), x),
        _lapack("dgesv", n, m, factors, n, pivots, x, n, status),
        _spoil(status, n * m, x),
    ]
    return Call(steps, layout.size, _cost(n * n * (n + 2 * m)))


@routine("ndid")
def _signed_pivots(emitter: Emitter, n: Value, factors: Value, rows: Value, out: Value) -> None:
    with emitter.loop(0, n) as loop:
        pivot = factors.at(loop.index * (n + 1)).load()
        stays = rows.at(loop.index).load().cast("sext", "i64").equals(loop.index + 1)
        out.at(loop.index).store(stays.select(pivot, -pivot))


@cache
def pivots(n: int) -> Call:
    """n numbers whose product is the determinant."""
    signed, factors, rows, status = (layout := _Layout())(n, n * n, n, 1)
    steps = [
        copy(n * n, Argument(0), factors),
        _lapack("dgetrf", n, n, factors, n, rows, status),
        _signed_pivots(n, factors, rows, signed),
    ]
    return Call(steps, layout.size, _cost(n**3))


@cache
def eigh(n: int, lower: bool, driver: str, with_vectors: bool) -> Call:
    """Eigenvalues, and then eigenvectors, whose signs depend on the `driver`.

    That is "evd", "evr", or "gvd" for a generalised problem, with a second argument.
    """
    n_work = 1 + (26 + _BLOCK) * n + 2 * n * n
    n_integers = 3 + 10 * n
    layout = _Layout()
    values, vectors, spare, work, integers, status = layout(n, n * n, n * n, n_work, n_integers, 1)
    job = "NV"[with_vectors]
    triangle = "UL"[lower]
    tail = (work, n_work, integers, n_integers, status)
    steps = [copy(n * n, Argument(0), spare if driver == "evr" else vectors)]
    if driver == "evr":
        found, support = layout(1, 2 * n)
        head = (job, "A", triangle, n, spare, n, 0.0, 0.0, 1, n, 0.0, found)
        steps.append(_lapack("dsyevr", *head, values, vectors, n, support, *tail))
    elif driver == "gvd":
        steps.append(copy(n * n, Argument(1), spare))
        steps.append(_lapack("dsygvd", 1, job, triangle, n, vectors, n, spare, n, values, *tail))
    else:
        steps.append(_lapack("dsyevd", job, triangle, n, vectors, n, values, *tail))
    steps.append(_spoil(status, n + n * n, values))
    return Call(steps, layout.size, _cost(_ITERATIVE * n * n * (n + 50)))


@cache
def schur(n: int) -> Call:
    """The real Schur form, and then its vectors."""
    n_work = (3 + _BLOCK) * n
    layout = _Layout()
    form, vectors, real, imaginary, work, unused, status = layout(n * n, n * n, n, n, n_work, n, 1)
    head = ("V", "N", unused, n, form, n, unused, real, imaginary, vectors, n)
    steps = [
        copy(n * n, Argument(0), form),
        _lapack("dgees", *head, work, n_work, unused, status),
        _spoil(status, 2 * n * n, form),
    ]
    return Call(steps, layout.size, _cost(_ITERATIVE * n * n * (n + 50)))


@cache
def sylvester(n: int, m: int) -> Call:
    """X and then a scale, for which AX + XB = scale C, from two Schur forms and C."""
    x, scale, status = (layout := _Layout())(n * m, 1, 1)
    given = (Argument(0), n, Argument(1), m)
    steps = [
        copy(n * m, Argument(2), x),
        _lapack("dtrsyl", "N", "N", 1, n, m, *given, x, n, scale, status),
    ]
    return Call(steps, layout.size, _cost(10 * n * m * (n + m)))


@cache
def qr(n: int, m: int, width: int) -> Call:
    """A matrix with R in its upper triangle, and then `width` columns of Q."""
    k = min(n, m)
    n_work = _BLOCK * max(m, width)
    r, q, scales, work, status = (layout := _Layout())(n * m, n * width, k, n_work, 1)
    steps = [
        copy(n * m, Argument(0), r),
        _lapack("dgeqrf", n, m, r, n, scales, work, n_work, status),
    ]
    if width:
        steps.append(copy(n * k, r, q))
        steps.append(_lapack("dorgqr", n, width, k, q, n, scales, work, n_work, status))
    return Call(steps, layout.size, _cost(4 * n * k * (m + width)))


@routine("iiddddd")
def _square(
    emitter: Emitter, letter: Value, n: Value, one: Value, zero: Value, count: Value, *both: Value
) -> None:
    matrix, spare = both
    size = n.load().cast("sext", "i64")
    with emitter.span(0, inside(count.load(), MOST_SQUARINGS + 1.0).cast("sext", "i64")):
        arguments = [letter, letter, n, n, n, one, matrix, n, matrix, n, zero, spare, n]
        emitter.call(exported(cython_blas, "dgemm"), "void", 1, arguments)
        emitter.copy(matrix, spare, size * size)


@cache
def repeated_square(n: int) -> Call:
    """A matrix, squared as many times as the second argument says."""
    matrix, spare = (layout := _Layout())(n * n, n * n)
    steps = [
        copy(n * n, Argument(0), matrix),
        _square("N", n, 1.0, 0.0, Argument(1), matrix, spare),
    ]
    return Call(steps, layout.size, _cost(2 * n**3))
