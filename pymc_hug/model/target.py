"""A model's function as a chain's `Target`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext

import numpy as np

from pymc_hug.compiler.llvm.program import Instance
from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.projection import NOTHING, Projection
from pymc_hug.core.target import Facts, Overlay
from pymc_hug.kernels.sweeper import Plan, Sweeper
from pymc_hug.reparam.transform import Transform
from pymc_hug.runtime.pointer import ADDRESS, OVERLAY
from pymc_hug.runtime.projecting import Projector

_KEPT = 4  # Bindings that are cached, since a chain goes back and forth between a few.


class Discrete:
    """One thread's programs for the discrete variables.

    `names` are those of the inputs from which the `model` reads each variable. One that is
    summed out has none, and the `joint` log-density is then a program of its own.
    `unsummed` gives the model's function without that sum, and the names of its inputs.
    """

    def __init__(
        self,
        model: Instance,
        plans: Sequence[Plan],
        names: Sequence[str | None],
        terms: Sequence[Instance],
        joint: Instance | None,
        unsummed: Callable[[Indices], tuple[Instance, list[str | None]]] | None = None,
    ) -> None:
        self.unsummed = unsummed
        nodes = [model.program.inputs.get(name) for name in names]
        inputs = [model.view(node) if node else None for node in nodes]
        self.sweeper = Sweeper(plans, terms, inputs)
        self._names = names
        self.joint = joint
        self.instances = [*terms, *([joint] if joint else [])]

    def twin(self, model: Instance) -> "Discrete":
        terms = [each.twin() for each in self.sweeper.instances]
        joint = self.joint
        plans = self.sweeper.plans
        joint = joint and joint.twin()
        return Discrete(model, plans, self._names, terms, joint, self.unsummed)


class ModelTarget:
    def __init__(
        self,
        facts: Facts,
        instance: Instance,
        projection: Projection = NOTHING,
        transform: Transform | None = None,
        discrete: Discrete | None = None,
        overlay: Overlay | None = None,
    ) -> None:
        self.discrete = discrete
        self.sweeper = discrete.sweeper if discrete else None
        self.facts = facts
        self.instance = instance
        program = instance.program
        self.handle = instance.handle.copy()
        self.counters = instance.counters
        self.n_constraints = program.second.values.n if program.second else 0
        self._projection = projection
        self._transform = transform
        self._bound = list[ModelTarget]()
        self._unsummed: ModelTarget | None = None
        self._source: object = None
        self._size = program.size + projection.rank + projection.entries.size
        self._overlay = overlay
        if overlay:
            overlay.given[0] = program.address
            self.handle[[ADDRESS, OVERLAY]] = overlay.address, overlay.given.ctypes.data
        if projection.rank and program.second:
            f = instance.view(program.second.values)
            self._projector = Projector(projection, facts.owners.size, f, program.row_address)
            self._projector.attach(self.handle)
        if transform:
            transform.attach(self.handle)
        if self.sweeper:
            self.sweeper.attach(self.handle)

    @property
    def is_native(self) -> bool:
        return not any(each.callbacks for each in self._instances)

    @property
    def _instances(self) -> list[Instance]:
        return [self.instance, *(self.discrete.instances if self.discrete else ())]

    def joint(self, rows: Array, lp: Array) -> Array:
        return self.discrete.joint.rows(rows)[:, 0] if self.discrete and self.discrete.joint else lp

    def bind(
        self,
        projection: Projection = NOTHING,
        bijector: Bijector | None = None,
        evaluations: int = 0,
    ) -> "ModelTarget":
        transform = None
        for known in (self, *self._bound):
            own = known._transform
            if (own and own.bijector) is bijector and (not own or own.evaluations == evaluations):
                if known._projection is projection:
                    return known
                transform = own
        transform = transform or (bijector and Transform(bijector, evaluations))
        parts = (projection, transform, self.discrete, self._overlay)
        bound = ModelTarget(self.facts, self.instance, *parts)
        self._bound = [bound, *self._bound[: _KEPT - 1]]
        return bound

    def unsummed(self) -> "ModelTarget":
        if not (self.discrete and self.discrete.unsummed):
            return self.bind()
        # The source is another one once other steps have moved their variables.
        if not self._unsummed or self._source is not self.discrete.unsummed:
            self._source = self.discrete.unsummed
            instance, names = self.discrete.unsummed(self.counters)
            sweeper = self.discrete.sweeper
            discrete = Discrete(instance, sweeper.plans, names, sweeper.instances, None)
            self._unsummed = ModelTarget(self.facts, instance, discrete=discrete)
        return self._unsummed

    def under(self, overlay: Overlay) -> "ModelTarget":
        return ModelTarget(self.facts, self.instance, discrete=self.discrete, overlay=overlay)

    def twin(self) -> "ModelTarget":
        twin = self.instance.twin()
        return ModelTarget(self.facts, twin, discrete=self.discrete and self.discrete.twin(twin))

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
        if self.is_native:
            return nullcontext()
        with ExitStack() as stack:
            for instance in self._instances:
                stack.enter_context(instance.guard())
            return stack.pop_all()
