"""Making graphs from graphs: derivatives, and the rewrites that come before linking."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType

from pymc_hug.compiler.graph import branches, ops
from pymc_hug.compiler.graph.distances import with_fixed_distances
from pymc_hug.compiler.graph.internals import (
    inner_graph,
    lower_dims,
    rewrite_for_linking,
    unwrapped,
    without_c,
)
from pymc_hug.compiler.graph.masks import without_masks
from pymc_hug.compiler.graph.rebuilding import rebuilt, with_types_of
from pymc_hug.compiler.graph.sealing import sealed
from pymc_hug.compiler.graph.shortcuts import WithGradient, expanded

# What PyTensor raises for an Op that has no gradient.
NO_GRADIENT = (NotImplementedError, NullTypeGradError)


class RandomGraphError(ValueError):
    """The graph draws random numbers, so it is not a function of its inputs."""


def inlined(
    outputs: Sequence[Variable], wanted: Callable[[Apply], bool] = lambda node: True
) -> list[Variable]:
    """`outputs` without the Ops that only wrap a graph, where that has a `wanted` node."""

    def opened(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        inner = _opened(node, inputs) or []
        is_wanted = any(map(wanted, toposort(inner, blockers=inputs)))
        return inner if is_wanted else None

    return rebuilt(outputs, opened)


def _opened(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """The graph that the node wraps, with all the wrappers inside it opened too."""
    inner = _unwrapped(node, inputs)
    return inner and with_types_of(
        node, rebuilt(inner, _opened, dict(zip(inputs, inputs, strict=True)))
    )


def _unwrapped(node: Apply, inputs: Sequence[Variable]) -> list[Variable] | None:
    if ops.is_overridden(node.op):
        return None
    if not isinstance(node.op, Blockwise):
        return unwrapped(node.op, inputs)
    batch = node.op.batch_ndim(node)
    cores = [each.type.clone(shape=each.type.shape[batch:])() for each in inputs]
    inner = unwrapped(node.op.core_op, cores)
    if inner is None:
        return None
    results = vectorize_graph(inner, dict(zip(cores, inputs, strict=True)))
    # A result that reads no batched input lacks the batch's axes.
    kinds = ((a.type, b.type) for a, b in zip(results, node.outputs, strict=True))
    fits = (
        a.ndim == b.ndim and a.broadcastable[:batch] == b.broadcastable[:batch] for a, b in kinds
    )
    return results if all(fits) else None


def plain(outputs: Sequence[Variable]) -> list[Variable]:
    """`outputs`, `inlined` and without checks."""

    def unchecked(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        return inputs[:1] if isinstance(node.op, CheckAndRaise) else None

    return rebuilt(inlined(outputs), unchecked, strict=False)


def stabilise(outputs: Sequence[Variable]) -> list[Variable]:
    """Rewrite a copy of `outputs` into forms such as softplus, whose gradients stay finite."""
    outputs = with_fixed_distances(without_masks(outputs))
    with without_c():
        return list(rewrite_pregrad(clone_replace(outputs)))


def gradients(scalar: Variable, variables: Sequence[Variable]) -> list[Variable]:
    """The gradient for each variable, as a vector."""
    differentiate = partial(pytensor.grad, wrt=list(variables), disconnected_inputs="ignore")
    parts = branches.lazy_gradients(scalar, differentiate)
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


def for_linking(outputs: Sequence[Variable]) -> list[Variable]:
    """A copy with the rewrites that keep results finite and accurate. Fusing is left to us."""
    outputs = [pt.as_tensor(each, allow_xtensor_conversion=True) for each in outputs]
    outputs = clone_replace(without_masks(expanded(outputs, WithGradient)))
    outputs = sealed(inlined(rewrite_for_linking(sealed(outputs))))
    if any(isinstance(leaf.type, RandomType) for leaf in graph_inputs(outputs)):
        raise RandomGraphError("The graph draws random numbers each time it is evaluated.")
    return outputs


def shapes_of(tensors: Sequence[Variable]) -> list[Variable]:
    """Graphs of the tensors' shapes, which run none of their Ops if that can be avoided."""
    return rewrite_for_linking(clone_replace([each.shape for each in tensors]))


def reads_shapes_alone(outputs: Sequence[Variable], leaves: set[Variable]) -> bool:
    """Whether `outputs` depend on the values of none of the `leaves`."""
    uses = (node for node in toposort(outputs) if not leaves.isdisjoint(node.inputs))
    return all(isinstance(node.op, ops.SHAPES) for node in uses)


def varying(outputs: Sequence[Variable], leaves: Iterable[Variable]) -> set[Variable]:
    """The `leaves`, and all on the way to `outputs` that depends on their values."""
    found = set(leaves)
    for node in toposort(outputs):
        if not (found.isdisjoint(node.inputs) or isinstance(node.op, ops.SHAPES)):
            found.update(node.outputs)
    return found


def takes_bounded_time(outputs: Sequence[Variable], leaves: Iterable[Variable]) -> bool:
    """Whether no user's Op is on the way, nor a loop whose length depends on the `leaves`."""
    moving = varying(outputs := inlined(outputs), leaves)

    def is_bounded(node: Apply) -> bool:
        if not isinstance(node.op, Scan):
            return ops.is_builtin(node.op)
        inputs, results = inner_graph(node.op)
        fixed = not (node.op.info.as_while or node.inputs[0] in moving)
        return fixed and takes_bounded_time(results, inputs)

    return all(map(is_bounded, toposort(outputs)))


def op_without_gradient(error: Exception) -> str | None:
    """The name of the Op whose method raised `error`, which PyTensor's message may lack."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return next((str(owner) for owner in reversed(owners) if isinstance(owner, Op)), None)
