"""The continuous variables on their own scales, as the model's author wrote them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomType
from scipy.optimize import linear_sum_assignment

from pymc_hug.compiler.graph import graphs, ops
from pymc_hug.compiler.graph.internals import building, lower_dims
from pymc_hug.compiler.graph.interpreter import Interpreter
from pymc_hug.core.arrays import Array
from pymc_hug.model.initial import Point
from pymc_hug.model.internals import ordering
from pymc_hug.model.layout import Layout

Values = dict[Variable, np.ndarray]  # by random variable

_MOST_LABELS = 50


class Constrained:
    """Takes rows of a `layout` that has all the model's variables to their values, and back."""

    def __init__(self, model: Model, layout: Layout, point: Point) -> None:
        self._model = model
        self._layout = layout
        self._point = point
        self._stand_ins = {rv: rv.type(name=rv.name) for rv in model.free_RVs}

    def _lowered(self, tensors: Sequence[Variable], own: Variable | None = None) -> list[Variable]:
        """The tensors, with a stand-in for every random variable but their `own`."""
        model = self._model
        given = self._stand_ins | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        given = {rv: rv.type.filter_variable(new) for rv, new in given.items() if rv is not own}
        return _plain(clone_replace(list(tensors), given))

    @cached_property
    def _backward(self) -> Interpreter:
        model = self._model
        with building():
            tensors = _plain(model.replace_rvs_by_values(model.free_RVs))
        return Interpreter(model.value_vars, tensors)

    @cached_property
    def _forward(self) -> Interpreter:
        transforms = self._model.rvs_to_transforms
        with building():
            tensors = self._lowered(
                [
                    transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv
                    for rv in self._stand_ins
                ]
            )
        return Interpreter(list(self._stand_ins.values()), tensors)

    def values(self, row: Array) -> Values:
        point = self._layout.update(self._point, row)
        found = self._backward(*(point[each.name] for each in self._model.value_vars))
        return dict(zip(self._stand_ins, found, strict=True))

    def row(self, values: Values) -> Array:
        """It has NaN where a value is outside the range of its transform."""
        names = (self._model.rvs_to_values[rv].name for rv in values)
        return self._layout.flatten(dict(zip(names, self._forward(*values.values()), strict=True)))

    def prior_draws(self, n: int, row: Array, rng: np.random.Generator) -> Array:
        """Rows from the prior. A variable that cannot be drawn is NaN, and acts as it is in `row`.

        An ordered variable is sorted, which is near enough for a place to start from.
        """
        fixed = self.values(row)
        draws = [dict(fixed) for _ in range(n)]
        undrawn = []
        for rv in self._stand_ins:
            try:
                self._draw(rv, draws, rng)
            except Exception:  # as a flat prior does, and a user's Op may in any way
                undrawn.append(self._model.rvs_to_values[rv].name)
                draws = [each | {rv: fixed[rv]} for each in draws]
        rows = np.array(list(map(self.row, draws)))
        marks = {name: np.full(np.shape(v), name in undrawn) for name, v in self._point.items()}
        rows[:, self._layout.flatten(marks) > 0] = np.nan
        return rows

    def _draw(self, rv: Variable, draws: list[Values], rng: np.random.Generator) -> None:
        with building():
            tensors = self._lowered([rv], own=rv)
        if not all(ops.is_builtin(node.op) for node in toposort(tensors)):
            raise NotImplementedError("A loop would be slow, and a user's Op might hang.")
        seeded = [leaf for leaf in graph_inputs(tensors) if isinstance(leaf.type, RandomType)]
        function = Interpreter([*self._stand_ins.values(), *seeded], tensors)
        order = ordering(self._model.rvs_to_transforms[rv])
        for values in draws:
            (value,) = function(*values.values(), *rng.spawn(len(seeded)))
            values[rv] = np.sort(value)[..., :: 1 if order.ascending else -1] if order else value

    def relabelled(self, row: Array, like: Array) -> Iterator[Array]:
        """Copies of `row` with a mixture's labels in the order that brings it nearest to `like`.

        Any axis may hold the labels, so these are guesses, which the log-density must bear out.
        """
        with suppress(Exception):  # A user's transform may fail in any way, or lack `forward`.
            values, wanted = self.values(row), self.values(like)
            real = {rv: value for rv, value in values.items() if value.dtype.kind == "f"}
            sizes = sorted(
                {n for each in real.values() for n in each.shape if 1 < n <= _MOST_LABELS}
            )
            for size, side in product(sizes, (0, -1)):
                axes = {
                    rv: np.flatnonzero(np.equal(each.shape, size))[side]
                    for rv, each in real.items()
                    if size in each.shape
                }
                costs = sum(_mismatch(real[rv], wanted[rv], axis) for rv, axis in axes.items())
                order = linear_sum_assignment(np.transpose(costs))[1]
                if (order != np.arange(size)).any():
                    yield self.row(values | {rv: real[rv].take(order, a) for rv, a in axes.items()})


def _plain(tensors: Sequence[Variable]) -> list[Variable]:
    tensors = [pt.as_tensor(each, allow_xtensor_conversion=True) for each in tensors]
    return graphs.plain(lower_dims(tensors))


def _mismatch(first: Array, second: Array, axis: int) -> Array:
    """The distance of each label of the first from each of the second, for their own size."""
    a, b = (np.moveaxis(each, axis, 0).reshape(each.shape[axis], -1) for each in (first, second))
    size = np.mean(a**2 + b**2) + np.finfo(float).tiny
    return np.mean((a[:, None] - b) ** 2, axis=-1) / size
