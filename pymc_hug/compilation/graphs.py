"""The graphs that get compiled: derivatives with respect to one flat vector."""

import math
import traceback
from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph

from pymc_hug.compilation.internals import rewrite_pregrad

# What PyTensor raises for an Op that has no gradient.
NO_GRADIENT = (NotImplementedError, NullTypeGradError)


def flatten_inputs(
    outputs: Sequence[Any], variables: Sequence[Any], shapes: Sequence[tuple[int, ...]]
) -> tuple[Any, list[Any]]:
    """Return a float64 vector x, and `outputs` with `variables` read from pieces of x."""
    x = pt.vector("x", dtype="float64", shape=(sum(map(math.prod, shapes)),))
    pieces, start = {}, 0
    for variable, shape in zip(variables, shapes, strict=True):
        stop = start + math.prod(shape)
        piece = x[start:stop].reshape(shape) if shape else x[start]
        pieces[variable] = variable.type.filter_variable(piece.astype(variable.dtype))
        start = stop
    return x, list(graph_replace(list(outputs), pieces, strict=False))


def stabilise(outputs: Sequence[Any]) -> list[Any]:
    """Rewrite a copy of `outputs` into forms such as softplus, whose gradients stay finite."""
    return list(rewrite_pregrad(clone_replace(list(outputs))))


def gradients(scalar: Any, variables: Sequence[Any]) -> list[Any]:
    """The gradient for each variable, as a vector."""
    parts: Any = pytensor.grad(scalar, list(variables), disconnected_inputs="ignore")
    return [pt.as_tensor(part, allow_xtensor_conversion=True).ravel() for part in parts]


def jacobian(vector: Any, variables: Sequence[Any]) -> Any:
    """The matrix with a row for each entry of `vector`, and a column for each input entry."""
    weights: Any = pt.vector(dtype=vector.dtype, shape=vector.type.shape)
    row = pt.concatenate(gradients((weights * vector).sum(), variables))
    size = vector.type.shape[0] or vector.shape[0]
    if vector.type.shape == (1,):
        return pt.atleast_2d(graph_replace(row, {weights: pt.ones(1, vector.dtype)}, strict=False))
    rows = vectorize_graph(row, {weights: pt.eye(size, dtype=vector.dtype)})
    # A row that does not depend on the weights is zero, and was not given a batch axis.
    return rows if rows.ndim == 2 else pt.zeros((size, row.shape[0]))


def op_without_gradient(error: Exception) -> str | None:
    """The name of the Op whose method raised `error`, which PyTensor's message may lack."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return next((str(owner) for owner in reversed(owners) if isinstance(owner, Op)), None)
