"""Dense Gaussian densities: one triangle of the covariance, and the closed form of the gradient.

A Cholesky factor reads only the lower triangle of K, so only that is computed, as a *packed* vector
that holds its columns one after another. The gradients of log |K| and of δᵀK⁻¹δ are K⁻¹ and
-ααᵀ, with α = K⁻¹δ. Any other use of the factor gets the general gradient of a factorisation.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, AllocDiag, ExtractDiag
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.type import TensorType

from pymc_hug.compiler.graph import graphs, ops
from pymc_hug.compiler.graph.patterns import inputs_of, squared, unpadded
from pymc_hug.compiler.graph.rebuilding import rebuilt, with_types_of
from pymc_hug.compiler.graph.shortcuts import Shortcut, WithGradient
from pymc_hug.core.arrays import Indices

_LEAST_ORDER = 16  # A smaller matrix gains nothing.
_MISMATCH = CheckAndRaise(ValueError, "The parts of a covariance matrix differ in their shapes.")


def triangle(n: int) -> tuple[Indices, Indices]:
    """The row and the column of each packed entry."""
    columns, rows = np.triu_indices(n)
    return rows, columns


def order(size: int) -> int:
    """The rows of a matrix that has `size` packed entries."""
    return math.isqrt(2 * size)


class Triangle(Shortcut):
    """`triangle`, of a tensor."""

    def types(self, *inputs: Variable) -> list[TensorType]:
        return [TensorType("int64", (None,))] * 2

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        columns, rows = pt.triu(pt.ones((inputs[0], inputs[0]), "int8")).nonzero()
        return [rows, columns]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = triangle(int(inputs[0]))

    def infer_shape(self, *arguments: Any) -> Any:
        (n,) = arguments[-2].inputs
        return [(n * (n + 1) // 2,)] * 2


class PackedCholesky(Shortcut):
    """The lower factor, from the packed entries and the number of rows."""

    __props__ = ("n",)

    def __init__(self, n: int | None) -> None:
        self.n = n

    def types(self, *inputs: Variable) -> list[TensorType]:
        return [TensorType("float64", (self.n, self.n))]

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        packed, n = inputs
        matrix = pt.zeros((n, n), "float64")[tuple(Triangle()(n))].set(packed)
        return [pt.linalg.cholesky(matrix)]

    def infer_shape(self, *arguments: Any) -> Any:
        return [(arguments[-2].inputs[1],) * 2]


class PackedInverse(Shortcut):
    """The packed entries of (LLᵀ)⁻¹, from L."""

    def types(self, *inputs: Variable) -> list[TensorType]:
        return [TensorType("float64", (None,))]

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        (factor,) = inputs
        n = factor.shape[0]
        return [pt.linalg.cho_solve((factor, True), pt.eye(n))[tuple(Triangle()(n))]]

    def infer_shape(self, *arguments: Any) -> Any:
        n = arguments[-1][0][0]
        return [(n * (n + 1) // 2,)]


class _Packing:
    """Computes the packed entries of matrices of order n, and as few others as it can.

    A tensor may have further axes after the two that are packed.
    """

    def __init__(self, n: Variable, varying: set[Variable]) -> None:
        self._n = n
        self._places = Triangle()(n)
        self._varying = varying
        self._known: dict[Variable, Variable] = {}

    def __call__(self, x: Variable) -> Variable:
        if x not in self._known:
            self._known[x] = self._packed(x)
        return self._known[x]

    def _along(self, x: Variable, axis: int, role: int) -> Variable:
        """Each entry's row or column, as an index of an axis that must have the right length."""
        return _MISMATCH(self._places[role], pt.eq(x.shape[axis], self._n))

    def _packed(self, x: Variable) -> Variable:
        one_row, one_column = x.type.broadcastable[:2]
        if one_row and one_column:
            return x.squeeze(0)
        if one_row or one_column:
            axis = int(one_row)
            return x.squeeze(1 - axis)[self._along(x, axis, axis)]
        node = x.owner
        op = node.op if node and x in self._varying and not ops.is_overridden(node.op) else None
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return op(*map(self, node.inputs))
        if isinstance(op, Sum) and op.axis and min(op.axis) > 1:
            return self(node.inputs[0]).sum([axis - 1 for axis in op.axis], dtype=x.dtype)
        if isinstance(op, DimShuffle) and op.new_order[:2] == (0, 1):
            rest = (axis if axis == "x" else axis - 1 for axis in op.new_order[2:])
            return self(node.inputs[0]).dimshuffle(0, *rest)
        if isinstance(op, AllocDiag) and x.ndim == 2 and not op.offset:
            (diagonal,) = node.inputs
            rows = self._along(diagonal, 0, 0)
            filled = inputs_of(diagonal, Alloc)
            entries = filled[0] if filled and not filled[0].ndim else diagonal[rows]
            return pt.switch(pt.eq(rows, self._places[1]), entries, np.int8(0))
        return x[self._along(x, 0, 0), self._along(x, 1, 1)]


def with_closed_forms(outputs: Sequence[Variable], variables: Sequence[Variable]) -> list[Variable]:
    """`outputs`, with each large matrix that depends on `variables` packed for its factor."""

    def replace(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        found = None
        if type(op := ops.core(node.op)) is ops.Cholesky and op.lower:
            found = _factor(inputs[0], variables)
        elif type(op) is Sum and op.dtype == "float64" and op.axis != ():
            found = _log_determinant(op, inputs[0]) or _quadratic_form(op, inputs[0])
        return found and with_types_of(node, found)

    return rebuilt(outputs, replace)


def _factor(matrix: Variable, variables: Sequence[Variable]) -> list[Variable] | None:
    static = matrix.type.shape[-1] or matrix.type.shape[-2]
    if matrix.ndim > 2 or matrix.dtype != "float64" or (static or _LEAST_ORDER) < _LEAST_ORDER:
        return None
    if matrix not in (varying := graphs.varying([matrix], variables)):
        return None
    packed = _Packing(n := matrix.shape[0], varying)(matrix)
    return [WithGradient(_factor_pullback)(PackedCholesky(static)(packed, n), packed)]


def _parts(tensor: Variable) -> list[Variable]:
    """The bare factor and the packed entries, if this is a result of `_factor`."""
    tensor = unpadded(tensor)
    inputs = inputs_of(tensor, WithGradient)
    return inputs if inputs and tensor.owner.op.rule is _factor_pullback else []


def _log_determinant(op: Sum, terms: Variable) -> list[Variable] | None:
    logged = inputs_of(terms, ps.Log)
    source = inputs_of(logged[0], ExtractDiag) if logged and terms.ndim == 1 else []
    if not (source and logged[0].owner.op.offset == 0 and (parts := _parts(source[0]))):
        return None
    return [WithGradient(_log_determinant_pullback, 1)(op(terms), *parts)]


def _quadratic_form(op: Sum, terms: Variable) -> list[Variable] | None:
    if (white := squared(terms)) is None or not (given := inputs_of(white, ops.SolveTriangular)):
        return None
    solver = ops.core(white.owner.op)
    is_plain = solver.lower and solver.b_ndim == 1 and not solver.unit_diagonal
    last = terms.ndim - 1
    if not (is_plain and (parts := _parts(given[0])) and last in (op.axis or [last])):
        return None
    factor, packed = parts
    gaps = given[1].astype("float64")
    forms = WithGradient(_quadratic_pullback, 2)(terms.sum(axis=-1), factor, white, packed, gaps)
    return [forms.sum([axis for axis in op.axis or range(last) if axis != last])]


def _places(factor: Variable) -> tuple[Variable, Variable, Variable]:
    """The rows and columns of the packed entries, and half of how many entries each stands for."""
    rows, columns = Triangle()(factor.owner.inputs[1])
    return rows, columns, pt.switch(pt.eq(rows, columns), 0.5, 1.0).astype("float64")


def _factor_pullback(factor: Variable, packed: Variable, cotangent: Variable) -> list[Variable]:
    """Murray's (2016) formula. The cotangent of a factor that multiplies a vector has rank one."""
    rows, columns, halves = _places(factor)
    if parts := inputs_of(cotangent, Dot):
        product = (factor.T @ parts[0]) @ parts[1]
    else:
        product = factor.T @ cotangent
    n = factor.shape[0]
    lower = pt.switch(pt.tri(n, dtype="bool"), product, 0.0) * (1 - pt.eye(n) / 2)
    half = pt.linalg.solve_triangular(factor.T, lower, lower=False)
    whole = pt.linalg.solve_triangular(factor.T, half.T, lower=False)
    return [(whole[rows, columns] + whole[columns, rows]) * halves]


def _log_determinant_pullback(
    _: Variable, factor: Variable, packed: Variable, cotangent: Variable
) -> list[Variable]:
    return [cotangent * (_places(factor)[2] * PackedInverse()(factor))]


def _quadratic_pullback(
    _: Variable, factor: Variable, white: Variable, packed: Variable, gaps: Variable, seed: Variable
) -> list[Variable]:
    rows, columns, halves = _places(factor)
    solved = pt.linalg.solve_triangular(factor.T, white, lower=False, b_ndim=1)
    weighted = 2 * seed[..., None] * solved
    if all(seed.type.broadcastable):
        products = weighted.ravel()[rows] * solved.ravel()[columns]
    else:
        left, right = (each.reshape((-1, factor.shape[0])) for each in (weighted, solved))
        products = (left.T @ right)[rows, columns]
    return [-halves * products, pt.specify_shape(weighted, gaps.type.shape)]
