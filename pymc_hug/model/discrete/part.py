"""All that a density has for its discrete variables. It is good for one set of data."""

from collections.abc import Mapping, Sequence
from functools import partial

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_hug.compiler.function import Function, Values
from pymc_hug.compiler.graph import graphs, internals
from pymc_hug.compiler.graph.shortening import shortened
from pymc_hug.compiler.llvm.program import Instance
from pymc_hug.core.arrays import Indices
from pymc_hug.model.discrete.latents import Latents
from pymc_hug.model.layout import Layout
from pymc_hug.model.target import Discrete
from pymc_hug.model.terms import total


class DiscretePart:
    """The part of a density that deals with discrete variables.

    `terms` are the model's, and `others` the variables of other steps.
    """

    def __init__(
        self,
        model: Model,
        terms: Mapping[Variable, Variable],
        layout: Layout,
        others: Sequence[Variable],
        point: Values,
        may_sum: bool,
    ) -> None:
        groups = (layout.continuous, layout.discrete, others)
        self._auxiliary = layout.auxiliary
        self.latents = latents = Latents(model, terms, groups, point, may_sum)
        self._functions = [each.function for each in latents.conditionals]
        self._layout = layout
        self._others = others
        self._check_bounds = model.check_bounds
        self._has_joint = bool(latents.n_summed) or self._auxiliary is not None
        self._unsummed: Function | None = None
        if self._has_joint:
            (self._lp,) = graphs.stabilise([total(terms.values())])
            own = [*layout.continuous, *layout.discrete]
            self._functions.append(Function(own, [self._lp], others, model.check_bounds))
        self.sweep_cost = sum(each.cost for each in latents.conditionals) * bool(latents.swept)

    def marginal_terms(self) -> dict[Variable, Variable]:
        """The terms that the continuous variables move on, after any summing out."""
        extra = {} if self._auxiliary is None else {self._auxiliary: -0.5 * self._auxiliary**2}
        return self.latents.marginal_terms() | extra

    def instances(self, model: Instance, point: Values) -> Discrete:
        made = [each.instance(point) for each in self._functions]
        swept = self.latents.swept
        conditionals = self.latents.conditionals
        joint = made.pop() if self._has_joint else None
        names = [str(swept.index(c.value)) if c.value in swept else None for c in conditionals]
        unsummed = partial(self._unsummed_instance, point) if self.latents.n_summed else None
        return Discrete(model, [each.plan for each in conditionals], names, made, joint, unsummed)

    def _unsummed_instance(
        self, point: Values, counters: Indices
    ) -> tuple[Instance, list[str | None]]:
        """The log-density and its gradient with all discrete values given, and their inputs."""
        continuous, discrete = self._layout.continuous, self._layout.discrete
        with internals.building():
            if not self._unsummed:
                lp = self._lp if self._auxiliary is None else self._lp - 0.5 * self._auxiliary**2
                (lp,) = shortened([lp], continuous)
                outputs = [lp, *graphs.gradients(lp, continuous)]
                given = [*discrete, *self._others]
                self._unsummed = Function(continuous, outputs, given, self._check_bounds)
            instance = self._unsummed.instance(point, counters)
        return instance, [str(discrete.index(each.value)) for each in self.latents.conditionals]

    def set_inputs(self, discrete: Discrete, point: Values) -> None:
        if discrete.unsummed:
            discrete.unsummed = partial(self._unsummed_instance, point)
        for function, instance in zip(self._functions, discrete.instances, strict=True):
            instance.set_inputs(function.inputs(point))
