"""The parts of a graph that only other steps change, which need evaluating once in a draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from numpy.typing import NDArray
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from pymc_hug.model import internals
from pymc_hug.model.sources import require_deterministic


class Background:
    """Splits from `outputs` the largest pieces that depend on `others` and not on `own`.

    Attributes
    ----------
    outputs, inputs
        What is left of the graph, and all that it needs besides `own`.
    """

    def __init__(
        self,
        own: Sequence[Variable],
        outputs: Sequence[Variable],
        others: Sequence[Variable],
        mode: Mode | str | None = None,
    ) -> None:
        ours, theirs, nodes = set(own), set(others), list(toposort(outputs))
        for node in nodes:
            for group in (ours, theirs):
                if not group.isdisjoint(node.inputs):
                    group.update(node.outputs)
        border = [v for node in nodes if node.outputs[0] in ours for v in node.inputs]
        pieces = [
            v
            for v in dict.fromkeys([*border, *outputs])
            if v.owner and v in theirs and v not in ours and _is_real(v)
        ]
        stand_ins = [piece.type(name=f"background piece {i}") for i, piece in enumerate(pieces)]
        self.outputs = clone_replace(list(outputs), dict(zip(pieces, stand_ins, strict=True)))
        self.inputs = [*others, *stand_ins]
        self._n_others, self._function = len(others), None
        self._seen: list[Variable] = []
        self._values: dict[str, Any] = {}
        if pieces:
            self._function = pytensor.function(others, pieces, mode, on_unused_input="ignore")
            require_deterministic(self._function.maker.fgraph)

    def values(self, point: Mapping[str, NDArray], force: bool) -> Mapping[str, Any]:
        """`point`, with the pieces as they are there."""
        if self._function is None:
            return point
        others = [np.array(point[v.name], v.dtype) for v in self.inputs[: self._n_others]]
        shared = [internals.storage(variable)[0] for variable in self._function.get_shared()]
        now = [*(array.tobytes() for array in others), *map(id, shared)]
        if force or now != self._seen:
            names = [variable.name for variable in self.inputs[self._n_others :]]
            self._values = dict(zip(names, self._function(*others), strict=True))
            self._seen, self._alive = now, shared  # An id is unique only while its array lives.
        return {**point, **self._values}


def _is_real(variable: Variable) -> bool:
    """Shapes and indices stay in the graph, where rewrites need them."""
    return type(variable.type) is TensorType and variable.dtype.startswith("float")
