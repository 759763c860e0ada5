"""The rules for reading and writing at indices. NumPy finds where each entry goes, once."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_hug.compiler.frontend.reductions import added_at
from pymc_hug.compiler.frontend.rules import batch_ndim, rule
from pymc_hug.compiler.frontend.tensors import (
    NoRuleError,
    Shape,
    Tensor,
    Value,
    apply,
    as_tensor,
    entrywise,
    moved,
    numbered,
    together,
)
from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.graph.indices import indexed_axes, require_in_range
from pymc_hug.compiler.ir import expressions as ex
from pymc_hug.compiler.ir.expressions import Expressions, Indices
from pymc_hug.compiler.llvm import routines

_FEW_CHOICES = 32


def check(node: Apply, values: Sequence[Value]) -> None:
    """Raise if an index from the data is out of range."""
    for place, axis in indexed_axes(node):
        if not isinstance(values[place], Tensor):
            entries = np.asarray(values[place], np.int64)
            require_in_range(node.inputs[0], node.inputs[place], entries, values[0].shape[axis])


class _Index:
    """The index of a node that reads or writes."""

    def __init__(self, graph: Expressions, node: Apply, values: Sequence[Value]) -> None:
        self._graph = graph
        self._op = ops.core(node.op)
        self.batch = batch_ndim(node)
        first = 1 + isinstance(self._op, ops.WRITES)
        self._parts: dict[int, NDArray] = {}  # with zeros for what varies
        self.varying = {p: axis for p, axis in indexed_axes(node) if isinstance(values[p], Tensor)}
        for place, value in enumerate(values[first:], first):
            if not isinstance(value, Tensor):
                self._parts[place] = value
            elif place in self.varying:
                self._parts[place] = np.zeros(value.shape, np.int64)
            else:  # a mask, or the end of a slice
                raise NoRuleError
        self._values = values
        self.batch_shape = np.broadcast_shapes(*(_shape(v)[: self.batch] for v in values))

    def _tuple(self, parts: Sequence[NDArray]) -> tuple:
        waiting = iter(parts)

        def entry(form: object) -> object:
            if isinstance(form, slice):
                return slice(*map(entry, (form.start, form.stop, form.step)))
            return None if form is None else next(waiting)

        return tuple(map(entry, getattr(self._op, "idx_list", None) or [0] * len(parts)))

    def pick(self, array: NDArray, changes: dict[int, NDArray] | None = None) -> NDArray:
        """What the index picks from `array`, with zero for each part that varies."""
        parts = list((self._parts | (changes or {})).values())
        if not self.batch:
            return np.asarray(array[self._tuple(parts)])
        array, *parts = (
            np.broadcast_to(each, self.batch_shape + np.shape(each)[self.batch :])
            for each in (array, *parts)
        )
        picked = [
            array[i][self._tuple([part[i] for part in parts])] for i in np.ndindex(self.batch_shape)
        ]
        return np.reshape(picked, self.batch_shape + np.shape(picked[0]))

    def choices(self, shape: Shape) -> Iterator[tuple[Tensor, int, int]]:
        """For each index that varies: its value at each picked entry, its range and its stride."""
        do = partial(apply, self._graph)
        for place, axis in self.varying.items():
            index = self._values[place]
            size = shape[axis]
            # Index an array that holds its own place on that axis, to see which entry goes where.
            count = np.arange(index.size).reshape(-1, *(1,) * (len(shape) - axis - 1))
            ruler = np.broadcast_to(count, (*shape[:axis], index.size, *shape[axis + 1 :]))
            which = self.pick(ruler, {place: numbered(index.shape)})
            wrapped = do("select", do("lt", index, 0), do("add", index, size), index)
            yield wrapped.moved(partial(np.take, indices=which)), size, math.prod(shape[axis + 1 :])

    def places(self, shape: Shape) -> Value:
        """The flat places that it picks from a tensor of this shape."""
        do = partial(apply, self._graph)
        places: Value = self.pick(numbered(shape))
        for index, _, stride in self.choices(shape):
            places = do("add", places, do("mul", index, stride))
        return places


def _shape(value: Value) -> Shape:
    return value.shape if isinstance(value, Tensor) else np.shape(value)


@rule(*ops.READS)
def _read(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Value:
    source = values[0]
    index = _Index(graph, node, values)
    if not index.varying:
        return moved(source, index.pick)
    (place, axis), *others = index.varying.items()
    is_by_row = 1 < values[place].size <= source.size // source.shape[axis]
    if others or not (
        isinstance(source, Tensor) and is_by_row and source.shape[axis] <= _FEW_CHOICES
    ):
        return looked_up(graph, source, index.places(source.shape))
    # Each row chooses among a few entries of its own, and is then seen to depend on no others.
    ((choice, size, stride),) = index.choices(source.shape)
    firsts = index.pick(numbered(source.shape))
    result, *rest = (
        source.moved(partial(np.take, indices=firsts + k * stride)) for k in range(size)
    )
    for k, candidate in enumerate(rest, 1):
        result = apply(graph, "select", apply(graph, "eq", choice, k), candidate, result)
    return result


def looked_up(graph: Expressions, source: Value, places: Value) -> Tensor:
    """The entries of `source` at flat `places` that vary."""
    table = as_tensor(graph, source).flat()
    return entrywise(graph, lambda at: graph.make(ex.LOOKUP, [table, at], at.n), places)


@rule(*ops.WRITES)
def _write(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Value:
    index = _Index(graph, node, values)
    shape = index.batch_shape + _shape(values[0])[index.batch :]
    base = moved(values[0], lambda p: np.broadcast_to(p, shape))
    places = index.places(shape)
    if 0 in places.shape:
        return base
    new_axes = tuple(range(index.batch, index.batch + places.ndim - len(_shape(values[1]))))
    change = moved(values[1], lambda p: np.broadcast_to(np.expand_dims(p, new_axes), places.shape))
    fits = np.can_cast(node.inputs[1].dtype, node.inputs[0].dtype, "same_kind")
    if not (fits or op.set_instead_of_inc):
        raise NoRuleError  # Each addition would be rounded on its own.
    ignores_repeats = getattr(op, "ignore_duplicates", False)
    if isinstance(places, Tensor):
        size = math.prod(shape)
        if ignores_repeats and not op.set_instead_of_inc:
            change = apply(graph, "add", looked_up(graph, base, places), change)
        arguments = [places.flat(), as_tensor(graph, change).flat()]
        if op.set_instead_of_inc or ignores_repeats:
            arguments.append(as_tensor(graph, base).flat())
            return Tensor.of(
                graph, graph.call(arguments, routines.set_at(places.size, size)), shape
            )
        totals = graph.call(arguments, routines.scatter_at(places.size, size))
        return apply(graph, "add", base, Tensor.of(graph, totals, shape))

    def put(old: Indices, new: Indices) -> Indices:
        result = np.broadcast_to(old, shape).flatten()
        result[places.ravel()] = new.ravel()
        return result.reshape(shape)

    if op.set_instead_of_inc:
        return together(graph, [base, change], put)
    if not ignores_repeats and np.bincount(places.ravel()).max() > 1:
        return apply(graph, "add", base, added_at(as_tensor(graph, change), places, shape))
    spread = together(graph, [0.0, change], put)
    return apply(graph, "add", base, spread) if isinstance(base, Tensor) or base.any() else spread
