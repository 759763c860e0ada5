"""Tensors of known shape, whose entries are in columns of expressions.

A tensor with one long axis has a column for each position on its other axes. So a sum or a softmax
over a short axis is arithmetic between columns, and stays in the same loop over the rows.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from pymc_hug.compiler.ir.expressions import Expressions, Indices, Node

Shape = tuple[int, ...]
# What depends on data alone. The constant of a sparse product is a SciPy matrix instead.
Data: TypeAlias = NDArray[Any]

MOST_COLUMNS = 8  # The most columns of a tensor, since each adds its own code.
_LEAST_ROWS = 16  # With fewer rows, one flat loop beats a loop over columns.
_SHORT_VECTOR = 3  # Up to this size, each entry of a vector is a node of its own.
_SMALL_MATRIX = 9  # The same, for a matrix.


class NoRuleError(Exception):
    """The Op cannot be written as expressions."""


class WholeGraphError(Exception):
    """A fixed number of doubles cannot stand for some value. Its `args` name the Ops at fault."""


def split(array: NDArray) -> list[NDArray]:
    """The entries of each column that a tensor of this shape has."""
    size = array.size
    longest = max(array.shape, default=1)
    if size <= (_SHORT_VECTOR if size == longest else _SMALL_MATRIX):
        return list(array.reshape(-1, 1))
    if size > longest and (longest < _LEAST_ROWS or size > MOST_COLUMNS * longest):
        return [array.reshape(-1)]
    moved = np.moveaxis(array, array.shape.index(longest), -1)
    return [moved[index] for index in np.ndindex(moved.shape[:-1])]


def numbered(shape: Shape) -> Indices:
    return np.arange(math.prod(shape)).reshape(shape)


class Tensor:
    """A tensor that varies with the inputs, and whose entries are in nodes of a `graph`.

    They are at `places` in the joined `nodes`. With no places given, the nodes are its columns.
    """

    def __init__(
        self, graph: Expressions, shape: Shape, nodes: Sequence[Node], places: Indices | None = None
    ) -> None:
        self.graph = graph
        self.shape = shape
        self.nodes = list(nodes)
        self.size = math.prod(shape)
        self.ndim = len(shape)
        if places is None:
            self.columns = self.nodes
        else:
            self.places = places

    @staticmethod
    def of(graph: Expressions, node: Node, shape: Shape) -> "Tensor":
        """The tensor that has the entries of `node` in C order."""
        places = numbered(shape) if node.n > 1 else np.broadcast_to(np.int64(0), shape)
        return Tensor(graph, shape, [node], places)

    @cached_property
    def places(self) -> Indices:
        places = np.empty(self.size, np.int64)
        start = 0
        for node, entries in zip(self.nodes, split(numbered(self.shape)), strict=True):
            places[entries] = start + np.arange(node.n)
            start += node.n
        return places.reshape(self.shape)

    @cached_property
    def columns(self) -> list[Node]:
        return list(map(self.take, split(self.places)))

    def take(self, places: Indices) -> Node:
        return self.graph.gather(self.nodes, places if places.strides[0] else places[:1])

    def flat(self) -> Node:
        """One node with all the entries in C order, each in a place of its own."""
        return self.graph.spread(self.take(self.places.reshape(-1)), self.size)

    def moved(self, move: Callable[[Indices], Any]) -> "Tensor":
        """The tensor whose places `move` makes of this one's."""
        places = np.asarray(move(self.places))
        return Tensor(self.graph, places.shape, self.nodes, places)

    def __getitem__(self, index: Any) -> "Tensor":
        return self.moved(lambda places: places[index])


Value: TypeAlias = Tensor | Data  # of a variable of PyTensor's graph
Operand: TypeAlias = Value | float
AnyValue = TypeVar("AnyValue", bound=Value)


def data(values: Sequence[Value]) -> list[Data]:
    """The same values, for a caller who has seen that none varies."""
    return cast(list[Data], list(values))


def moved(value: AnyValue, move: Callable[[NDArray], Any]) -> AnyValue:
    """The `value` with its entries rearranged by a NumPy function."""
    result = value.moved(move) if isinstance(value, Tensor) else move(np.asarray(value))
    return cast(AnyValue, result)


def as_tensor(graph: Expressions, value: Operand) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return Tensor.of(graph, graph.constant(value), np.shape(value))


def together(graph: Expressions, values: Sequence[Operand], move: Callable[..., Any]) -> Tensor:
    """The tensor whose places `move` makes of those of several."""
    nodes: list[Node] = []
    arguments = []
    for value in values:
        if not isinstance(value, Tensor) and not np.size(value):
            arguments.append(np.zeros(np.shape(value), np.int64))
            continue
        tensor = as_tensor(graph, value)
        arguments.append(tensor.places + sum(node.n for node in nodes))
        nodes += tensor.nodes
    places = np.asarray(move(*arguments))
    return Tensor(graph, places.shape, nodes, places)


def columns_of(graph: Expressions, value: Operand, shape: Shape) -> list[Node]:
    """The columns that `value` has once it is broadcast to this shape."""
    if not isinstance(value, Tensor):
        columns = split(np.broadcast_to(value, shape))
        return [graph.constant(column if column.strides[0] else column[:1]) for column in columns]
    if value.shape == shape:
        return value.columns
    return list(map(value.take, split(np.broadcast_to(value.places, shape))))


def entrywise(graph: Expressions, function: Callable[..., Node], *values: Operand) -> Tensor:
    """A `function` of nodes, applied to each entry of the broadcast `values`."""
    shape = np.broadcast_shapes(
        *(np.shape(v) if not isinstance(v, Tensor) else v.shape for v in values)
    )
    if 0 in shape:
        return Tensor(graph, shape, [], np.zeros(shape, np.int64))
    columns = zip(*(columns_of(graph, value, shape) for value in values), strict=True)
    return Tensor(graph, shape, [function(*arguments) for arguments in columns])


def apply(graph: Expressions, op: str, *values: Operand) -> Tensor:
    return entrywise(graph, lambda *nodes: graph.apply(op, *nodes), *values)
