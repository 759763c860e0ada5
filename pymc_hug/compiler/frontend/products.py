"""Matrix products. Small ones are written out, and the rest go to BLAS."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.math import Dot
from pytensor.tensor.type import TensorType
from scipy import sparse

from pymc_hug.compiler.frontend.calls import batched, piece
from pymc_hug.compiler.frontend.reductions import added_at, total
from pymc_hug.compiler.frontend.rules import rule
from pymc_hug.compiler.frontend.tensors import (
    MOST_COLUMNS,
    AnyValue,
    Data,
    NoRuleError,
    Tensor,
    Value,
    apply,
    moved,
    numbered,
    together,
)
from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.ir.compression import MOST_FACTORISED
from pymc_hug.compiler.ir.expressions import Argument, Expressions, Node, is_range
from pymc_hug.compiler.llvm import lapack

WRITTEN_OUT = 4  # A matrix of up to so many rows is written out entry by entry.
_WIDEST = 2048  # columns of a matrix of data, of which a turn of a loop must stay in the cache
_MOST_FILLED = 20_000_000  # entries of a sparse matrix, for it to be held as a dense one
_FEW_PRODUCTS = 256  # For so few products, calling BLAS takes longer than multiplying.


def transposed(value: AnyValue) -> AnyValue:
    return moved(value, lambda p: np.swapaxes(p, -1, -2))


def operand(value: Value, nodes: list[Node]) -> tuple[lapack.Matrix, bool]:
    """A matrix for BLAS, and whether that is its transpose, if this spares a copy."""
    if not isinstance(value, Tensor):
        return np.ascontiguousarray(value, np.float64), False
    flipped = min(value.shape) > 1 and is_range(value.places.T.ravel())
    nodes.append((transposed(value) if flipped else value).flat())
    return Argument(len(nodes) - 1), flipped


def is_one_matrix(value: Value) -> bool:
    return math.prod(value.shape[:-2]) == 1


def on_columns(function: Callable[..., Tensor], a: Value, b: Value) -> Tensor:
    """`function` of one matrix `a` and a batch b, all of whose columns it is given at once."""
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    wide = moved(b, lambda p: np.moveaxis(p, -2, 0).reshape(p.shape[-2], -1))
    result = function(moved(a, lambda p: p.reshape(p.shape[-2:])), wide)
    return result.moved(lambda p: np.moveaxis(p.reshape(len(p), *batch, -1), 0, -2))


def matmul(graph: Expressions, a: Value, b: Value) -> Value:
    """The matrix product. Both have two axes or more, and at least one of them varies."""
    if 0 in a.shape or 0 in b.shape:
        return np.zeros(a.shape) @ np.zeros(b.shape)
    if not isinstance(b, Tensor):
        return transposed(
            matmul(graph, b.T if sparse.issparse(b) else transposed(b), transposed(a))
        )
    if sparse.issparse(a):
        return _sparse_product(graph, sparse.coo_array(a), b)
    n, k = a.shape[-2:]
    m = b.shape[-1]
    long_data = not isinstance(a, Tensor) and is_one_matrix(a) and max(n, k) > MOST_COLUMNS
    if long_data and b.size <= MOST_COLUMNS * k and 1 < min(n, k) <= _WIDEST:
        return on_columns(lambda a, b: _with_data(graph, a, b), a, b)
    if k <= WRITTEN_OUT:
        terms = (apply(graph, "mul", a[..., j, None], b[..., None, j, :]) for j in range(k))
        return reduce(lambda x, y: apply(graph, "add", x, y), terms)
    if n * m <= MOST_COLUMNS or n * k * m <= _FEW_PRODUCTS:
        products = apply(graph, "mul", a[..., None, :], transposed(b)[..., None, :, :])
        return total(products, [products.ndim - 1])
    if is_one_matrix(a):
        return on_columns(lambda a, b: _by_blas(graph, a, b), a, b)
    call = lapack.product(Argument(0), Argument(1), (n, k, m), (False, False))
    return piece(batched(graph, call, [a, b], [2, 2]), 0, (n, m))


def _with_data(graph: Expressions, a: Data, b: Tensor) -> Tensor:
    """The product of a matrix of data and a few columns, in a loop over its longer axis.

    The product with the transpose, which the gradient needs, then shares that loop.
    """
    n, k = a.shape
    columns = [b.take(places) for places in b.places.T]
    if n >= k:
        nodes = [graph.matvec(np.asarray(a, np.float64), column) for column in columns]
    else:
        nodes = [graph.vecmat(column, np.asarray(a.T, np.float64)) for column in columns]
    return together(
        graph, [Tensor.of(graph, node, (n,)) for node in nodes], lambda *p: np.stack(p, 1)
    )


def _by_blas(graph: Expressions, a: Value, b: Value) -> Tensor:
    nodes = list[Node]()
    n, k = a.shape
    m = b.shape[1]
    left, flip_left = operand(a, nodes)
    right, flip_right = operand(b, nodes)
    call = lapack.product(left, right, (n, k, m), (flip_left, flip_right))
    return Tensor.of(graph, graph.call(nodes, call), (n, m))


def _sparse_product(graph: Expressions, a: sparse.coo_array, b: Tensor) -> Value:
    shape = (a.shape[0], b.shape[1])
    if not a.nnz:
        return np.zeros(shape)
    # A narrow design may be reduced to a few rows. If it is not, `compress` drops its zeros again.
    is_narrow = 1 < min(a.shape) <= MOST_FACTORISED and math.prod(a.shape) <= _MOST_FILLED
    if is_narrow and b.shape[1] <= MOST_COLUMNS:
        return _with_data(graph, a.toarray(), b)
    terms = apply(graph, "mul", a.data[:, None], b[a.col])
    return added_at(terms, numbered(shape)[a.row], shape)


@rule(Dot, BatchedDot, *ops.SPARSE_PRODUCTS)
def _dot(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Value:
    if any(not isinstance(each.type, TensorType) for each in node.outputs):
        raise NoRuleError
    a, b = values
    result = matmul(graph, a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b)
    return result[(0 if a.ndim == 1 else slice(None), ..., 0 if b.ndim == 1 else slice(None))]
