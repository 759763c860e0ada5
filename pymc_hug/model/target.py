"""A model's function as a chain's `Target`."""

from contextlib import AbstractContextManager

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.projection import NOTHING, Projection
from pymc_hug.core.target import Facts
from pymc_hug.reparam.transform import Transform
from pymc_hug.runtime.program import Instance
from pymc_hug.runtime.projecting import Projector

_KEPT = 4  # bindings. A chain goes back and forth between a few.


class ModelTarget:
    def __init__(
        self,
        facts: Facts,
        instance: Instance,
        projection: Projection = NOTHING,
        transform: Transform | None = None,
    ) -> None:
        self.facts, self.instance, program = facts, instance, instance.program
        self.handle, self.counters = instance.handle.copy(), instance.counters
        self.n_constraints = program.constraints.values.n if program.constraints else 0
        self._projection, self._transform, self._bound = projection, transform, list[ModelTarget]()
        self._size = program.size + projection.rank + projection.entries.size
        if projection.rank and program.constraints:
            f = instance.view(program.constraints.values)
            self._projector = Projector(projection, facts.owners.size, f, program.row_address)
            self._projector.attach(self.handle)
        if transform:
            transform.attach(self.handle)

    @property
    def is_native(self) -> bool:
        return not self.instance.callbacks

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
        bound = ModelTarget(self.facts, self.instance, projection, transform)
        self._bound = [bound, *self._bound[: _KEPT - 1]]
        return bound

    def twin(self) -> "ModelTarget":
        """The same model and data, for another thread."""
        return ModelTarget(self.facts, self.instance.twin())

    def evaluate(self, x: Array) -> Array:
        try:
            return self.instance.rows(x[None], self.handle, self._size)[0]
        except FloatingPointError:
            return np.full(1, np.nan)

    def to_model(self, u: Array, lp: Array) -> tuple[Array, Array]:
        return self._transform.to_model(u, lp) if self._transform else (u, lp)

    def from_model(self, x: Array) -> Array:
        return self._transform.from_model(x) if self._transform else x

    def guard(self) -> AbstractContextManager[object]:
        return self.instance.guard()
