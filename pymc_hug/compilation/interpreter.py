"""Evaluating a graph Op by Op, for values that are needed too seldom to be worth compiling."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_hug.compilation import internals

# PyTensor's Python for these loops over the entries, or is slow to get started.
_SHORTCUTS: dict[str, Any] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda x, y: np.full(np.broadcast(x, y).shape, y),
    "Softplus": lambda x: np.logaddexp(0, x),
    "Sub": np.subtract,
    "TrueDiv": np.true_divide,
    "Switch": np.where,
}


def name_of(op: Any) -> str:
    """Ops are known by name, because their modules differ between versions of PyTensor."""
    return type(op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)).__name__


def perform(node: Any, arguments: Sequence[Any]) -> list[Any]:
    """The values of a node's outputs."""
    if shortcut := _SHORTCUTS.get(name_of(node.op)):
        return [np.asarray(shortcut(*arguments), node.outputs[0].dtype)]
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    if internals.prepare(node):
        node.op.perform(node, list(arguments), cells)
    else:
        storage = {v: [value] for v, value in zip(node.inputs, arguments, strict=True)}
        internals.run_thunk(node, storage | dict(zip(node.outputs, cells, strict=True)))
    return [cell[0] for cell in cells]


def leaf_value(variable: Any) -> Any:
    """The value of a constant or a shared variable."""
    return variable.get_value(borrow=True) if hasattr(variable, "get_value") else variable.data


class Interpreter:
    """`outputs` as a function of `inputs`, which need not be leaves of the graph."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._nodes = list(toposort(self._outputs, blockers=self._inputs))

    def __call__(self, *arguments: Any) -> list[Any]:
        values = self.everything(*arguments)
        return [values[output] for output in self._outputs]

    def everything(self, *arguments: Any) -> dict[Any, Any]:
        """The value of each variable in the graph."""
        values = _Values(zip(self._inputs, arguments, strict=True))
        with np.errstate(all="ignore"):
            for node in self._nodes:
                results = perform(node, [values[variable] for variable in node.inputs])
                values.update(zip(node.outputs, results, strict=True))
        return values


def evaluate(outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
    return Interpreter(list(given), outputs)(*given.values())


class _Values(dict[Any, Any]):
    def __missing__(self, variable: Any) -> Any:
        return leaf_value(variable)
