"""A model's function as a chain's `Target`."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from pymc_hug.constraints import projections
from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.projection import NOTHING, Projection
from pymc_hug.core.target import Facts
from pymc_hug.kernels import layout
from pymc_hug.model.function import CompiledFunction
from pymc_hug.reparam.transform import Transform
from pymc_hug.runtime.pointer import SIZE, new_counters

_KEPT = 4  # bindings. A chain goes back and forth between a few.


class ModelTarget:
    def __init__(
        self,
        facts: Facts,
        function: CompiledFunction,
        projection: Projection = NOTHING,
        transform: Transform | None = None,
    ) -> None:
        self.facts, self._function, self._transform = (
            facts,
            function.twin(function.counters),
            transform,
        )
        self.handle, self.counters = self._function.handle, self._function.counters
        self._projection, self._bound = projection, list[ModelTarget]()
        if function.n_switches:
            idle = np.array(bool(function.callback) and not projection.seeds.size, np.int64)
            self._function.switch(
                projection.seeds.ravel(), projection.picks, projection.entries, idle
            )
        self.handle[SIZE] = (
            layout.size(facts.owners.size, projection.rank) + projection.entries.size
        )
        if transform:
            transform.attach(self.handle)

    @cached_property
    def is_native(self) -> bool:
        return self._function.callback is None

    def bind(
        self, projection: Projection = NOTHING, bijector: Bijector | None = None
    ) -> "ModelTarget":
        transform = None
        for known in (self, *self._bound):
            if (known._transform and known._transform.bijector) is bijector:
                if known._projection is projection:
                    return known
                transform = known._transform
        transform = transform or (bijector and Transform(bijector))
        bound = ModelTarget(self.facts, self._function, projection, transform)
        self._bound = [bound, *self._bound[: _KEPT - 1]]
        return bound

    def twin(self) -> "ModelTarget":
        """The same model and data, for another thread."""
        return ModelTarget(self.facts, self._function.twin(new_counters()))

    def count_constraints(self, x: Array) -> int:
        """It is -1 if the model raises at `x`."""
        if not self._function.n_switches:
            return 0
        return int(np.nan_to_num(self.bind(projections.COUNT).evaluate(x)[-1], nan=-1))

    def evaluate(self, x: Array) -> Array:
        try:
            return self._function(x)
        except FloatingPointError:
            return np.full(1, np.nan)

    def to_model(self, u: Array, lp: Array) -> tuple[Array, Array]:
        return self._transform.to_model(u, lp) if self._transform else (u, lp)

    def from_model(self, x: Array) -> Array:
        return self._transform.from_model(x) if self._transform else x

    def guard(self) -> AbstractContextManager[object]:
        return self._function.guard()
