"""Cholesky factors, solves and determinants. Small ones are written out; the rest go to LAPACK."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_hug.compiler.frontend.calls import batched, broadcast, piece
from pymc_hug.compiler.frontend.products import (
    WRITTEN_OUT,
    is_one_matrix,
    on_columns,
    operand,
    transposed,
)
from pymc_hug.compiler.frontend.reductions import fold, total
from pymc_hug.compiler.frontend.rules import first_varying, rule
from pymc_hug.compiler.frontend.scalars import sign
from pymc_hug.compiler.frontend.tensors import (
    NoRuleError,
    Tensor,
    Value,
    apply,
    as_tensor,
    entrywise,
    together,
)
from pymc_hug.compiler.graph import gaussians, ops
from pymc_hug.compiler.ir.expressions import Argument, Expressions
from pymc_hug.compiler.llvm import lapack


def _factor(graph: Expressions, packed: Value) -> Tensor:
    n = gaussians.order(packed.shape[-1])
    return transposed(piece(batched(graph, lapack.cholesky(n), [packed], [1]), 0, (n, n)))


def cholesky(graph: Expressions, a: Tensor) -> Tensor:
    """The lower factor, from the lower triangle. It has a NaN if there is none."""
    n = a.shape[-1]
    if n > WRITTEN_OUT:
        return _factor(graph, a[(..., *gaussians.triangle(n))])
    entries: dict[tuple[int, int], Value] = {}
    for i, j in np.transpose(np.tril_indices(n)).tolist():
        rest = a[..., i, j]
        for k in range(j):
            rest = apply(graph, "sub", rest, apply(graph, "mul", entries[i, k], entries[j, k]))
        if i == j:
            positive = apply(graph, "select", apply(graph, "lt", 0.0, rest), rest, math.nan)
            entries[i, j] = apply(graph, "sqrt", positive)
        else:
            entries[i, j] = apply(graph, "div", rest, entries[j, j])
    listed = [entries.get(index, np.zeros(a.shape[:-2])) for index in np.ndindex(n, n)]
    return together(graph, listed, lambda *p: np.stack(p, -1).reshape(a.shape))


def solve_triangular(graph: Expressions, a: Value, b: Value, lower: bool, unit: bool) -> Tensor:
    n, m = b.shape[-2:]

    def by_blas(a: Value, b: Value) -> Tensor:
        nodes = [as_tensor(graph, b).flat()]
        matrix, flipped = operand(a, nodes)
        call = lapack.solve_triangular(matrix, n, b.shape[1], lower, flipped, unit)
        return Tensor.of(graph, graph.call(nodes, call), b.shape)

    if n > WRITTEN_OUT and is_one_matrix(a):
        return on_columns(by_blas, a, b)
    if n > WRITTEN_OUT:
        call = lapack.solve_triangular(Argument(1), n, m, lower, False, unit)
        return piece(batched(graph, call, [b, a], [2, 2]), 0, (n, m))
    rows: dict[int, Value] = {}
    for i in range(n) if lower else reversed(range(n)):
        rest = b[..., i, :]
        for j, row in rows.items():
            rest = apply(graph, "sub", rest, apply(graph, "mul", a[..., i, j, None], row))
        divisor = np.ones((*a.shape[:-2], 1)) if unit else a[..., i, i, None]
        rows[i] = apply(graph, "div", rest, divisor)
    return together(graph, [rows[i] for i in range(n)], lambda *places: np.stack(places, -2))


def _eliminated(graph: Expressions, a: Value, b: Value) -> tuple[list[list[Value]], Value]:
    """Gaussian elimination with partial pivoting, and the sign of its permutation.

    Each row is a list of its entries in `a`, followed by its part of b.
    """
    do = partial(apply, graph)
    n = a.shape[-1]
    rows = [[*(a[..., i, j, None] for j in range(n)), b[..., i, :]] for i in range(n)]
    parity: Value = np.ones((*a.shape[:-2], 1))
    for j, top in enumerate(rows):
        for row in rows[j + 1 :]:
            swaps = do("lt", do("abs", top[j]), do("abs", row[j]))
            parity = do("select", swaps, do("neg", parity), parity)
            for k in range(j, n + 1):
                top[k], row[k] = (do("select", swaps, *p) for p in _both_orders(row[k], top[k]))
        for row in rows[j + 1 :]:
            multiple = do("select", top[j], do("div", row[j], top[j]), 0.0)
            for k in range(j + 1, n + 1):
                row[k] = do("sub", row[k], do("mul", multiple, top[k]))
    return rows, parity


def _both_orders(a: Value, b: Value) -> list[tuple[Value, Value]]:
    return [(a, b), (b, a)]


def solve(graph: Expressions, a: Value, b: Value) -> Tensor:
    """The solution of a x = b, or NaN if `a` is singular."""
    n = a.shape[-1]

    def by_lapack(a: Value, b: Value) -> Tensor:
        m = b.shape[-1]
        results = batched(graph, lapack.solve(n, m), [transposed(a), transposed(b)], [2, 2])
        return transposed(piece(results, 0, (m, n)))

    if n > WRITTEN_OUT:
        return on_columns(by_lapack, a, b) if is_one_matrix(a) else by_lapack(a, b)
    do = partial(apply, graph)
    rows = _eliminated(graph, a, b)[0]
    found: dict[int, Value] = {}
    for i in reversed(range(n)):
        rest = rows[i][n]
        for j, known in found.items():
            rest = do("sub", rest, do("mul", rows[i][j], known))
        found[i] = do("div", rest, do("select", rows[i][i], rows[i][i], math.nan))
    return together(graph, [found[i] for i in range(n)], lambda *places: np.stack(places, -2))


def _pivots(graph: Expressions, a: Tensor) -> Tensor:
    """Numbers along a last axis, whose product is the determinant."""
    n = a.shape[-1]
    if n > WRITTEN_OUT:
        return piece(batched(graph, lapack.pivots(n), [transposed(a)], [2]), 0, (n,))
    rows, parity = _eliminated(graph, a, np.zeros((n, 1)))
    listed = [broadcast(parity, (*a.shape[:-2], 1)), *(rows[i][i] for i in range(n))]
    return together(graph, listed, lambda *places: np.concatenate(places, -1))


@rule(ops.Det, ops.SLogDet, *ops.LOG_DETERMINANTS)
def _determinant(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> list[Value]:
    pivots = _pivots(graph, first_varying(values))
    last = [pivots.ndim - 1]
    if isinstance(op, ops.Det):
        return [fold(pivots, last, partial(graph.apply, "mul"))]
    signs = fold(entrywise(graph, partial(sign, graph), pivots), last, partial(graph.apply, "mul"))
    logarithm = total(apply(graph, "log", apply(graph, "abs", pivots)), last)
    return [signs, logarithm] if isinstance(op, ops.SLogDet) else [logarithm]


@rule(ops.Cholesky)
def _cholesky(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    a = first_varying(values)
    return cholesky(graph, a) if op.lower else transposed(cholesky(graph, transposed(a)))


@rule(gaussians.PackedCholesky)
def _packed_cholesky(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    return _factor(graph, values[0])


@rule(gaussians.PackedInverse)
def _packed_inverse(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    n = values[0].shape[-1]
    results = batched(graph, lapack.inverse_from_factor(n), [transposed(values[0])], [2])
    return piece(results, 0, (n * (n + 1) // 2,))


def _for_columns(op: Op, b: Value, solver: Callable[[Value], Tensor]) -> Tensor:
    """Apply a `solver` of matrices to b, which for this Op may be a vector."""
    return solver(b[..., None])[..., 0] if op.b_ndim == 1 else solver(b)


@rule(ops.SolveTriangular)
def _solve_triangular(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    a, b = values
    return _for_columns(op, b, lambda b: solve_triangular(graph, a, b, op.lower, op.unit_diagonal))


@rule(ops.CholeskySolve)
def _cholesky_solve(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    lower = values[0] if op.lower else transposed(values[0])

    def twice(b: Value) -> Tensor:
        half = solve_triangular(graph, lower, b, True, False)
        return solve_triangular(graph, transposed(lower), half, False, False)

    return _for_columns(op, values[1], twice)


@rule(ops.Solve)
def _solve(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    a, b = values
    rows, columns = np.indices(a.shape[-2:])
    if op.assume_a in ("sym", "her", "pos"):  # Only one triangle counts.
        a = apply(graph, "select", (rows >= columns) == op.lower, a, transposed(a))
    elif op.assume_a == "tridiagonal":
        a = apply(graph, "select", abs(rows - columns) <= 1, a, 0.0)
    elif op.assume_a not in ("gen", "banded"):
        raise NoRuleError
    return _for_columns(op, b, lambda b: solve(graph, a, b))
