"""All that a density has for its discrete variables. It is good for one set of data."""

import hashlib
import pickle
from collections.abc import Mapping, Sequence
from operator import is_

import numpy as np
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_hug.model import graphs, internals
from pymc_hug.model.discrete.latents import Latents
from pymc_hug.model.function import Function, Values
from pymc_hug.model.layout import Layout
from pymc_hug.model.target import Discrete
from pymc_hug.model.terms import total
from pymc_hug.runtime.program import Instance


class DiscretePart:
    """`terms` are the model's, and `others` the variables of other steps."""

    def __init__(
        self,
        model: Model,
        terms: Mapping[Variable, Variable],
        layout: Layout,
        others: Sequence[Variable],
        point: Values,
        may_sum: bool,
    ) -> None:
        groups, self._auxiliary = (layout.continuous, layout.discrete, others), layout.auxiliary
        self.latents = latents = Latents(model, terms, groups, point, may_sum)
        self._functions = [each.function for each in latents.conditionals]
        self._has_joint = bool(latents.n_summed) or self._auxiliary is not None
        if self._has_joint:
            own, lp = (
                [*layout.continuous, *layout.discrete],
                graphs.stabilise([total(terms.values())]),
            )
            self._functions.append(Function(own, lp, others, model.check_bounds))
        self.sweep_cost = sum(each.cost for each in latents.conditionals) * bool(latents.swept)
        self._shared = [v for v in graph_inputs(terms.values()) if isinstance(v, SharedVariable)]
        self._data = self._current()
        self._digest = _digest(self._data)

    def _current(self) -> list[object]:
        return [internals.storage(each)[0] for each in self._shared]

    def has_its_data(self, in_place: bool) -> bool:
        """An array that was edited `in_place` takes longer to notice."""
        if not in_place and all(map(is_, self._current(), self._data)):
            return True
        self._data = self._current()
        return _digest(self._data) == self._digest

    def marginal_terms(self) -> dict[Variable, Variable]:
        """Those that the continuous variables move on."""
        extra = {} if self._auxiliary is None else {self._auxiliary: -0.5 * self._auxiliary**2}
        return self.latents.marginal_terms() | extra

    def instances(self, model: Instance, point: Values) -> Discrete:
        made, swept = [each.instance(point) for each in self._functions], self.latents.swept
        conditionals, joint = self.latents.conditionals, made.pop() if self._has_joint else None
        names = [str(swept.index(c.value)) if c.value in swept else None for c in conditionals]
        return Discrete(model, [each.plan for each in conditionals], names, made, joint)

    def set_inputs(self, discrete: Discrete, point: Values) -> None:
        for function, instance in zip(self._functions, discrete.instances, strict=True):
            instance.set_inputs(function.inputs(point))


def _digest(data: list[object]) -> bytes:
    plain = [
        (each.shape, each.tobytes()) if isinstance(each, np.ndarray) else each for each in data
    ]
    return hashlib.sha1(pickle.dumps(plain)).digest()
