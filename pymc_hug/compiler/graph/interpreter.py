"""Evaluating a graph Op by Op, for values that are needed too seldom to be worth compiling."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_hug.compiler.graph import internals, ops

# PyTensor's Python for these loops over the entries, or is slow to get started.
_SHORTCUTS: dict[type, Callable[..., NDArray]] = {
    ps.Add: lambda *terms: reduce(np.add, terms),
    ps.Mul: lambda *factors: reduce(np.multiply, factors),
    ps.Cast: lambda x: x,
    ps.Identity: lambda x: x,
    ps.Second: lambda x, y: np.full(np.broadcast(x, y).shape, y),
    ps.Softplus: lambda x: np.logaddexp(0, x),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    ps.Sub: np.subtract,
    ps.TrueDiv: np.true_divide,
    ps.Switch: np.where,
}


def perform(node: Apply, arguments: Sequence[NDArray]) -> list[NDArray]:
    """The values of a node's outputs."""
    if shortcut := isinstance(node.op, Elemwise) and _SHORTCUTS.get(type(node.op.scalar_op)):
        dtype = node.outputs[0].dtype
        if not isinstance(node.op.scalar_op, ps.Switch | ps.Second):
            # NumPy would work in the dtypes of the first two arguments, which may be narrower.
            arguments = [np.asarray(each).astype(dtype, copy=False) for each in arguments]
        return [np.asarray(shortcut(*arguments), dtype)]
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    if internals.prepare(node):
        node.op.perform(node, list(arguments), cells)
    else:
        storage: dict[Variable, list[Any]] = {
            v: [value] for v, value in zip(node.inputs, arguments, strict=True)
        }
        internals.run_thunk(node, storage | dict(zip(node.outputs, cells, strict=True)))
    return [cell[0] for cell in cells]


def leaf_value(variable: Variable) -> NDArray:
    """The value of a constant or a shared variable."""
    return variable.get_value(borrow=True) if hasattr(variable, "get_value") else variable.data


class Interpreter:
    """`outputs` as a function of `inputs`, which need not be leaves of the graph."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs = list(inputs)
        self._outputs = list(outputs)
        self._nodes = list(toposort(self._outputs, blockers=self._inputs))

    def __call__(self, *arguments: Any) -> list[NDArray]:
        values = self.everything(*arguments)
        return [values[output] for output in self._outputs]

    def everything(self, *arguments: NDArray) -> dict[Variable, NDArray]:
        """The value of each variable in the graph, but for those of a branch that would fail."""
        values = _Values(zip(self._inputs, arguments, strict=True))
        with np.errstate(all="ignore"):
            for node in self._nodes:
                try:
                    results = _results(node, values)
                except Exception as error:  # It counts once an output needs the result.
                    values.errors.update(dict.fromkeys(node.outputs, error))
                else:
                    values.update(zip(node.outputs, results, strict=True))
        for output in self._outputs:
            if output in values.errors:
                raise values.errors[output]
        return values


def _results(node: Apply, values: Mapping[Variable, NDArray]) -> list[NDArray]:
    if not isinstance(node.op, ops.IfElse):
        return perform(node, [values[variable] for variable in node.inputs])
    first = 1 if values[node.inputs[0]] else 1 + len(node.outputs)
    return [values[variable] for variable in node.inputs[first : first + len(node.outputs)]]


def evaluate(outputs: Sequence[Variable], given: Mapping[Variable, NDArray]) -> list[NDArray]:
    return Interpreter(list(given), outputs)(*given.values())


class _Values(dict[Variable, NDArray]):
    def __init__(self, given: Iterable[tuple[Variable, NDArray]]) -> None:
        super().__init__(given)
        self.errors: dict[Variable, Exception] = {}

    def __missing__(self, variable: Variable) -> NDArray:
        if variable in self.errors:
            raise self.errors[variable]
        return leaf_value(variable)
