"""The graphs that get compiled: derivatives with respect to one flat vector."""

import math
import traceback
from collections.abc import Callable, Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from pymc_hug.model.internals import lower_dims, rewrite_pregrad, unwrapped

# What PyTensor raises for an Op that has no gradient.
NO_GRADIENT = (NotImplementedError, NullTypeGradError)


def flatten_inputs(
    outputs: Sequence[Variable], variables: Sequence[Variable], shapes: Sequence[tuple[int, ...]]
) -> tuple[Variable, list[Variable]]:
    """Return a float64 vector x, and `outputs` with `variables` read from pieces of x."""
    x = pt.vector("x", dtype="float64", shape=(sum(map(math.prod, shapes)),))
    pieces, start = {}, 0
    for variable, shape in zip(variables, shapes, strict=True):
        stop = start + math.prod(shape)
        piece = x[start:stop].reshape(shape) if shape else x[start]
        pieces[variable] = variable.type.filter_variable(piece.astype(variable.dtype))
        start = stop
    return x, list(graph_replace(list(outputs), pieces, strict=False))


def inlined(
    outputs: Sequence[Variable], wanted: Callable[[Apply], bool] = lambda node: True
) -> list[Variable]:
    """`outputs` without the Ops that only wrap a graph, where that has a `wanted` node."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        inner = unwrapped(node.op, inputs)
        if inner and any(map(wanted, toposort(inner := inlined(inner), blockers=inputs))):
            pairs = zip(node.outputs, inner, strict=True)
            new.update((old, old.type.filter_variable(result)) for old, result in pairs)
        elif inputs != list(node.inputs):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [new.get(output, output) for output in outputs]


def plain(outputs: Sequence[Variable]) -> list[Variable]:
    """`outputs`, `inlined` and without checks."""
    outputs, new = inlined(outputs), dict[Variable, Variable]()
    for node in toposort(outputs):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, CheckAndRaise):
            new[node.outputs[0]] = inputs[0]
        elif inputs != list(node.inputs):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
            new.update(zip(node.outputs, results, strict=True))
    return [new.get(output, output) for output in outputs]


def stabilise(outputs: Sequence[Variable]) -> list[Variable]:
    """Rewrite a copy of `outputs` into forms such as softplus, whose gradients stay finite."""
    return list(rewrite_pregrad(clone_replace(list(outputs))))


def gradients(scalar: Variable, variables: Sequence[Variable]) -> list[Variable]:
    """The gradient for each variable, as a vector."""
    parts = pytensor.grad(scalar, list(variables), disconnected_inputs="ignore")
    return [pt.as_tensor(part, allow_xtensor_conversion=True).ravel() for part in parts]


def jacobian(vector: Variable, variables: Sequence[Variable]) -> Variable:
    """The matrix with a row for each entry of `vector`, and a column for each input entry."""
    size = vector.type.shape[0] or vector.shape[0]
    return _products(pt.eye(size, dtype=vector.dtype), vector, variables)


def _products(seeds: Variable, vector: Variable, variables: Sequence[Variable]) -> Variable:
    """`seeds` times the Jacobian, by one reverse pass for each row after a shared forward one."""
    weights = pt.vector(dtype=vector.dtype, shape=vector.type.shape)
    row = pt.concatenate(gradients((weights * vector).sum(), variables))
    if any(hasattr(variable.type, "dims") for variable in variables):
        row = lower_dims(row)
    rows = vectorize_graph(row, {weights: seeds})
    # A row that does not depend on the weights is zero, and was not given a batch axis.
    return rows if rows.ndim == 2 else pt.zeros((seeds.shape[0], row.shape[0]))


def viewed(f: Variable, variables: Sequence[Variable]) -> tuple[list[Variable], list[Variable]]:
    """The inputs that a `Projection` sets, and the two outputs that it describes.

    The last input is a number of idle passes. PyTensor's Python cannot vectorise over none.
    """
    flat, picks, entries = pt.dvector("seeds"), pt.lvector("picks"), pt.lvector("entries")
    m = f.shape[0]
    seeds = flat.reshape((flat.shape[0] // pt.maximum(m, 1), m)).astype(f.dtype)
    seeds = pt.specify_shape(seeds, (None, f.type.shape[0]))
    values = pt.concatenate([(seeds * f).sum(axis=1), f, [m.astype(f.dtype)]])
    idle = pt.lscalar("idle")
    passes = pt.concatenate([seeds, pt.zeros((idle, m), f.dtype)])
    products = pt.concatenate([_products(passes, f, variables).ravel(), pt.zeros(1, f.dtype)])
    return [flat, picks, entries, idle], [values[picks], products[entries]]


def op_without_gradient(error: Exception) -> str | None:
    """The name of the Op whose method raised `error`, which PyTensor's message may lack."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return next((str(owner) for owner in reversed(owners) if isinstance(owner, Op)), None)
