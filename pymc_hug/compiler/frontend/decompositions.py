"""Eigenvalues, Schur forms, QR and the matrix exponential."""

import math
from functools import partial, reduce

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_hug.compiler.frontend.calls import batched, piece
from pymc_hug.compiler.frontend.products import matmul, transposed
from pymc_hug.compiler.frontend.reductions import fold, total
from pymc_hug.compiler.frontend.rules import first_varying, rule
from pymc_hug.compiler.frontend.scalars import maximum
from pymc_hug.compiler.frontend.solves import solve
from pymc_hug.compiler.frontend.tensors import NoRuleError, Tensor, Value, apply
from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.ir.expressions import Call, Expressions
from pymc_hug.compiler.llvm import lapack

# Higham (2005): up to this norm, the Padé approximant of degree 13 is exact to rounding.
_PADE_REACH = 5.371920351148152
_PADE = [math.comb(13, k) / math.perm(26, k) for k in range(14)]


def _in_fortran(graph: Expressions, call: Call, matrices: list[Value]) -> Tensor:
    return batched(graph, call, list(map(transposed, matrices)), [2] * len(matrices))


def _matrix(results: Tensor, start: int, n: int, m: int) -> Tensor:
    return transposed(piece(results, start, (m, n)))


@rule(ops.Eigh, ops.Eigvalsh)
def _eigh(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> list[Value]:
    n = values[0].shape[-1]
    lower = op.UPLO == "L" if hasattr(op, "UPLO") else op.lower  # The first is PyTensor 2's.
    driver = "gvd" if len(values) == 2 else getattr(op, "driver", "evd")
    if driver not in ("evd", "evr", "gvd"):
        raise NoRuleError
    with_vectors = isinstance(op, ops.Eigh)
    results = _in_fortran(graph, lapack.eigh(n, bool(lower), driver, with_vectors), values)
    eigenvalues = piece(results, 0, (n,))
    return [eigenvalues, _matrix(results, n, n, n)] if with_vectors else [eigenvalues]


@rule(*ops.EIGH_GRADIENTS)
def _eigh_gradient(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    _, w, v, w_bar, v_bar = values
    do = partial(apply, graph)
    n = w.shape[-1]
    gaps = do("sub", w[..., None, :], w[..., None])
    turns = do("div", matmul(graph, transposed(v), v_bar), gaps)
    inner = do("select", np.eye(n), w_bar[..., None], turns)
    whole = matmul(graph, matmul(graph, v, inner), transposed(v))
    is_read = np.tri(n) if op.UPLO == "L" else np.tri(n).T
    folded = do("select", np.eye(n), whole, do("add", whole, transposed(whole)))
    return do("select", is_read, folded, 0.0)


@rule(ops.Schur)
def _schur(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> list[Value]:
    if op.sort is not None:
        raise NoRuleError
    n = values[0].shape[-1]
    results = _in_fortran(graph, lapack.schur(n), values)
    return [_matrix(results, 0, n, n), _matrix(results, n * n, n, n)]


@rule(ops.TRSYL)
def _sylvester(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    n, m = values[2].shape[-2:]
    results = _in_fortran(graph, lapack.sylvester(n, m), values)
    return apply(graph, "mul", _matrix(results, 0, n, m), piece(results, n * m, (1, 1)))


@rule(ops.QR)
def _qr(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> list[Value]:
    if op.pivoting or op.mode == "raw":
        raise NoRuleError
    n, m = values[0].shape[-2:]
    rows = min(n, m) if op.mode == "economic" else n
    width = 0 if op.mode == "r" else rows
    results = _in_fortran(graph, lapack.qr(n, m, width), values)
    r = apply(graph, "select", np.tri(m, rows).T, _matrix(results, 0, n, m)[..., :rows, :], 0.0)
    return [_matrix(results, n * m, n, width), r] if width else [r]


@rule(ops.Expm)
def _expm(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    """Scaling and squaring, after Higham (2005)."""
    a = first_varying(values)
    do = partial(apply, graph)
    times = partial(matmul, graph)
    n = a.shape[-1]
    norm = fold(total(do("abs", a), [a.ndim - 2]), [a.ndim - 2], partial(maximum, graph))
    needed = do("ceil", do("log2", do("mul", norm, 1 / _PADE_REACH)))
    squarings = do("select", do("lt", needed, 0.0), 0.0, needed)
    a = do("mul", a, do("exp2", do("neg", squarings))[..., None, None])
    second = times(a, a)
    fourth = times(second, second)
    powers = [np.eye(n), second, fourth, times(fourth, second)]

    def series(coefficients: list[float]) -> Value:
        """The polynomial in a² that has these seven coefficients."""
        terms = list(map(partial(do, "mul"), [*powers, *powers[1:]], coefficients))
        high = times(powers[3], reduce(partial(do, "add"), terms[4:]))
        return reduce(partial(do, "add"), terms[:4], high)

    even = series(_PADE[::2])
    odd = times(a, series(_PADE[1::2]))
    root = solve(graph, do("sub", even, odd), do("add", even, odd))
    return piece(batched(graph, lapack.repeated_square(n), [root, squarings], [2, 0]), 0, (n, n))
