"""What each class of Op does to polynomials. Any other Op gives an opaque result."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import math, special
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from scipy import sparse

from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.graph.interpreter import perform
from pymc_hug.model.hierarchy.tracing import NoRuleError, Rule, Tracer, is_scale, rule
from pymc_hug.reparam import tape
from pymc_hug.reparam.polynomials import (
    Polynomial,
    added,
    joined,
)

_LARGEST_MATRIX = 48  # Rows of the largest matrices in a batch, each of which takes n³ terms.
_LARGEST_CUMSUM = 500_000  # Entries in the triangular matrix that stands for a cumulative sum.


@rule(ps.Second, ps.Cast)
def _last_input(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    if isinstance(op, ps.Cast) and node.outputs[0].dtype == "bool":
        raise NoRuleError
    return [tracer.polynomial(node.inputs[-1]).spread(tracer.shape(node))]


@rule(*ops.MOVES)
def _move(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    """Run the Op on the entries' numbers, to see where each goes."""
    if isinstance(op, DimShuffle) and node.outputs[0].dtype == "bool":
        (truths,) = tracer.inputs(node)
        return [truths.take(perform(node, [truths.places()])[0])]
    polynomials = []
    arguments = []
    count = 0
    for variable in node.inputs:
        if getattr(variable, "dtype", "").startswith("float"):
            polynomials.append(tracer.polynomial(variable))
            arguments.append(np.asarray(count + polynomials[-1].places(), float))
            count += polynomials[-1].size
        elif variable in tracer.traced or (
            isinstance(node.op, Join | MakeVector) and variable.ndim
        ):
            raise NoRuleError
        else:
            arguments.append(tracer.numbers[variable])
    return [joined(polynomials).take(np.asarray(p, np.int64)) for p in perform(node, arguments)]


@rule(*ops.WRITES)
def _write(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    if op.set_instead_of_inc:
        return _move(op, tracer, node)
    start = tracer.polynomial(node.inputs[0])
    if any(variable in tracer.traced for variable in node.inputs[2:]):
        raise NoRuleError
    base, _, *index = (tracer.numbers[variable] for variable in node.inputs)
    change = tracer.polynomial(node.inputs[1])
    counts, places = (
        perform(node, [np.zeros_like(base), np.asarray(entries, base.dtype), *index])[0]
        for entries in (np.ones(change.shape), change.places())
    )
    if counts.max(initial=0) > 1:
        raise NoRuleError
    scattered = tracer.scales.times(Polynomial.of(counts), change.take(places.astype(np.int64)))
    return [added(start, scattered)]


@rule(ps.Switch)
def _switch(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    condition, *branches = node.inputs
    shape = tracer.shape(node)
    for wall, other in (branches, branches[::-1]):
        if wall not in tracer.traced and not np.isfinite(tracer.numbers[wall]).any():
            return [tracer.polynomial(other).spread(shape)]
    polynomials = [tracer.polynomial(variable) for variable in branches]
    if condition not in tracer.traced:
        first = np.asarray(tracer.numbers[condition]) != 0
        truths = [Polynomial.of(first), Polynomial.of(~first)]
    elif not is_scale(truth := tracer.polynomial(condition)):
        raise NoRuleError
    elif all(map(is_scale, polynomials)):
        return [tracer.function(ps.Switch, [truth, *polynomials]).spread(shape)]
    else:
        truths = [tracer.function(kind, [truth, Polynomial.of(0.0)]) for kind in (ps.NEQ, ps.EQ)]
    return [added(*map(tracer.scales.times, truths, polynomials)).spread(shape)]


def _elementwise(*kinds: type) -> Callable[[Callable[..., Polynomial]], Rule]:
    """Register a function of the tracer, the node and the inputs, whose result is broadcast."""

    def register(function: Callable[..., Polynomial]) -> Rule:
        @rule(*kinds)
        def broadcast(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
            if isinstance(op, ps.Mul | ps.TrueDiv):
                tracer.note_scalings(node.inputs)
            if not isinstance(node.op, Elemwise):
                raise NoRuleError
            return [function(tracer, node, *tracer.inputs(node)).spread(tracer.shape(node))]

        return broadcast

    return register


def _of_scales(tracer: Tracer, node: Apply, *inputs: Polynomial) -> Polynomial:
    """The rule for any other scalar Op, which `functions` may know if it acts on scales alone."""
    if not all(map(is_scale, inputs)):
        raise NoRuleError
    return tracer.function(type(node.op.scalar_op), list(inputs))


_elementwise(ps.ScalarOp)(_of_scales)


@_elementwise(ps.Add)
def _add(tracer: Tracer, node: Apply, *terms: Polynomial) -> Polynomial:
    return added(*terms)


@_elementwise(ps.Sub, ps.Neg)
def _subtract(tracer: Tracer, node: Apply, *terms: Polynomial) -> Polynomial:
    return added(*terms[:-1], tracer.scales.times(Polynomial.of(-1.0), terms[-1]))


@_elementwise(ps.Mul)
def _multiply(tracer: Tracer, node: Apply, *factors: Polynomial) -> Polynomial:
    return reduce(tracer.times, sorted(factors, key=lambda each: (not is_scale(each), each.size)))


@_elementwise(ps.TrueDiv)
def _divide(tracer: Tracer, node: Apply, a: Polynomial, b: Polynomial) -> Polynomial:
    if not is_scale(b):
        raise NoRuleError
    return tracer.times(tracer.scales.reciprocal(b), a)


@_elementwise(ps.Reciprocal)
def _reciprocal(tracer: Tracer, node: Apply, a: Polynomial) -> Polynomial:
    if not is_scale(a):
        raise NoRuleError
    return tracer.scales.reciprocal(a)


@_elementwise(ps.Sqr)
def _square(tracer: Tracer, node: Apply, a: Polynomial) -> Polynomial:
    return tracer.times(a, a)


@_elementwise(ps.Abs)
def _absolute(tracer: Tracer, node: Apply, a: Polynomial) -> Polynomial:
    return _of_scales(tracer, node, a) if is_scale(a) else tracer.monomials(a, None)


@_elementwise(ps.Pow)
def _power(tracer: Tracer, node: Apply, a: Polynomial, exponent: Polynomial) -> Polynomial:
    powers = np.unique(tracer.numbers[node.inputs[1]])
    power = powers[0] if powers.size == 1 and node.inputs[1] not in tracer.traced else None
    if power == 2:
        return tracer.times(a, a)
    if power is not None and is_scale(a):
        if power % 2 == 1:  # The general rule goes by logarithms, and so drops the sign.
            return tracer.scales.times(a, tracer.function(ps.Pow, [a, Polynomial.of(power - 1)]))
        if power == -2:
            return tracer.scales.reciprocal(tracer.times(a, a))
    return _of_scales(tracer, node, a, exponent)


def _axes(op: Op, a: Polynomial) -> tuple[int, ...]:
    return tuple(range(len(a.shape))) if op.axis is None else tuple(np.atleast_1d(op.axis))


def _first_scale(tracer: Tracer, node: Apply) -> Polynomial:
    """The first input, for a rule that needs it to depend on the scales alone."""
    if not is_scale(first := tracer.polynomial(node.inputs[0])):
        raise NoRuleError
    return first


@rule(math.Sum)
def _sum(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    (a,) = tracer.inputs(node)
    return [a.sum(_axes(op, a))]


@rule(special.Softmax)
def _softmax(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    a = _first_scale(tracer, node)
    terms = tracer.scales.apply(tape.EXP, a)
    total = terms.sum(_axes(op, a))
    total = total._replace(shape=np.expand_dims(total.places(), _axes(op, a)).shape)
    return [tracer.scales.times(tracer.scales.reciprocal(total), terms)]


@rule(math.Max, math.Min)
def _extreme(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    a = _first_scale(tracer, node)
    axes = _axes(op, a)
    places = np.moveaxis(a.places(), axes, range(len(axes)))
    parts = [a.take(each) for each in places.reshape(-1, *places.shape[len(axes) :])]
    if len(parts) > _LARGEST_MATRIX:
        raise NoRuleError
    kind = ps.Maximum if isinstance(op, math.Max) else ps.Minimum
    return [reduce(lambda *pair: tracer.function(kind, list(pair)), parts)]


@rule(CumOp)
def _cumsum(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    (a,) = tracer.inputs(node)
    if (
        op.mode != "add"
        or not a.shape
        or op.axis is None
        or a.shape[op.axis] ** 2 > _LARGEST_CUMSUM
    ):
        raise NoRuleError
    columns = a.take(np.moveaxis(a.places(), op.axis, -1)[..., None])
    sums = tracer.dot(Polynomial.of(np.tri(a.shape[op.axis])), columns)
    return [sums.take(np.moveaxis(sums.places()[..., 0], -1, op.axis))]


@rule(math.Dot)
def _dot(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    tracer.note_scalings(node.inputs)
    return [tracer.dot(*tracer.inputs(node))]


@rule(*ops.SPARSE_PRODUCTS)
def _sparse_dot(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    tracer.note_scalings(node.inputs)
    left, right = node.inputs
    if left in tracer.traced or not sparse.issparse(tracer.numbers[left]):
        raise NoRuleError
    matrix = sparse.coo_array(tracer.numbers[left])
    dense = tracer.polynomial(right)
    terms = dense.take(dense.places().reshape(matrix.shape[1], -1)[matrix.col])
    places = matrix.row[:, None] * terms.shape[1] + np.arange(terms.shape[1])
    products = tracer.scales.times(Polynomial.of(matrix.data[:, None]), terms)
    return [products.gathered(places, tracer.shape(node))]


def _small_matrix(tracer: Tracer, node: Apply) -> Polynomial:
    matrix = _first_scale(tracer, node)
    n = matrix.shape[-1] if len(matrix.shape) > 1 else np.inf
    # A large covariance is worth reading only if it can be that of the coordinates.
    if n > _LARGEST_MATRIX and (matrix.size > n * n or n > tracer.scales.builder.inputs.size):
        raise NoRuleError
    return matrix


@rule(ops.Cholesky)
def _cholesky(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    return [_transposed(tracer.scales.cholesky(_small_matrix(tracer, node)), not op.lower)]


@rule(ops.SolveTriangular, ops.CholeskySolve)
def _solve(op: Op, tracer: Tracer, node: Apply) -> list[Polynomial]:
    tracer.note_scalings(node.inputs)
    a = _small_matrix(tracer, node)
    b = tracer.polynomial(node.inputs[1])
    if getattr(op, "unit_diagonal", False):
        raise NoRuleError
    inverse = tracer.scales.inverse(_transposed(a, not op.lower))
    columns = b.take(b.places()[..., None]) if op.b_ndim == 1 else b
    if isinstance(op, ops.CholeskySolve):
        result = tracer.dot(_transposed(inverse, True), tracer.dot(inverse, columns))
    else:
        result = tracer.dot(_transposed(inverse, not op.lower), columns)
    return [result._replace(shape=result.shape[:-1]) if op.b_ndim == 1 else result]


def _transposed(polynomial: Polynomial, wanted: bool) -> Polynomial:
    return polynomial.take(np.swapaxes(polynomial.places(), -1, -2)) if wanted else polynomial
