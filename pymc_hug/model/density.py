"""A model's log-density as a compiled function of one flat vector."""

import operator
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_hug.compiler.function import Function, SecondEntry
from pymc_hug.compiler.graph import graphs, internals
from pymc_hug.compiler.graph.data import DataWatch
from pymc_hug.compiler.graph.internals import without_c
from pymc_hug.compiler.graph.precision import in_double, is_single
from pymc_hug.compiler.graph.shortening import shortened
from pymc_hug.compiler.llvm.program import Instance, LogDensityOutputs
from pymc_hug.core.arrays import Array
from pymc_hug.core.target import Hierarchy
from pymc_hug.kernels import layout
from pymc_hug.model.background import Background
from pymc_hug.model.constraints import Residual, noise_variables
from pymc_hug.model.copies import Copies
from pymc_hug.model.discrete.part import DiscretePart
from pymc_hug.model.hierarchy.reader import Reader
from pymc_hug.model.initial import Point
from pymc_hug.model.layout import Layout
from pymc_hug.model.priors import Priors
from pymc_hug.model.slow_parts import announce_terms
from pymc_hug.model.target import ModelTarget
from pymc_hug.model.terms import Terms, hold, log_density, terms_of

_PROBES = 4  # Points at which the density is checked to be repeatable.
MOST_WITHOUT_GRADIENT = 40  # parameters
_DIFFERENCES = {False: 1e-6, True: 1e-3}  # relative steps, by whether a variable is float32
_RANDOM = (
    "The model's log-density is random, as it is with pm.Minibatch or an unregistered random "
    "variable, so the chain would have the wrong distribution. Use the full data and a "
    "deterministic log-density, or use pm.fit."
)


class Density:
    """A model's `Facts` and its function, for `variables` with their shapes in `point`.

    A model with no gradient is refused, unless the step `can_do_without`.

    Attributes
    ----------
    routes
        How each discrete variable is sampled, by its name.
    """

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        constraints: Sequence[Residual],
        point: Point,
        compile_kwargs: Mapping[str, object] | None,
        can_do_without: bool = False,
    ) -> None:
        self._model = model
        self._can_do_without = can_do_without
        self._point = point
        self.layout = Layout(variables, point)
        layout = self.layout
        self._terms = _terms(model)
        self.is_constrained = bool(constraints)
        self.d = layout.d
        self.variables = layout.sizes(layout.continuous)
        variables = layout.continuous
        sizes = [size for _, size in self.variables]
        noisy = noise_variables(constraints, variables)
        self.owners = layout.owners(variables)
        self.discrete_owners = layout.owners(layout.discrete)
        rvs = [model.values_to_rvs.get(variable, variable) for variable in variables]
        free = {*model.free_RVs}
        discrete = {model.values_to_rvs[v] for v in layout.discrete}
        above = [free & {*ancestors(rv.owner.inputs if rv.owner else ())} for rv in rvs]
        self.dependent = np.repeat([bool(each & {*rvs}) for each in above], sizes)
        self.conditional = np.repeat([bool(each - {*rvs}) for each in above], sizes)
        # A bijector would open their neck for one discrete value, and hide that of the others.
        self._unmapped = np.repeat([bool(each & discrete) for each in above], sizes)
        self.noise_scales = np.flatnonzero(np.repeat([v in noisy for v in variables], sizes))
        self.standardised = all(each.family for each in constraints)
        self.gaussian = all(each.family in ("normal", "lognormal") for each in constraints)
        self.coarseness = 1.0 if all(v.dtype == "float64" for v in variables) else 1e4
        copies = Copies(model, variables, layout.completed(point))
        self.periods = copies.periods
        self.canonical = copies.canonical
        self._priors: Priors | None = None
        self._others = [v for v in model.value_vars if v not in (*variables, *layout.discrete)]
        with without_c():  # in which PyMC would fold constants
            terms = terms_of(model, variables, apart=bool(layout.discrete))
        # Which terms a discrete entry is in is read from the data, and so is fixed with them.
        self._premises = terms.premises
        self._data = DataWatch(terms.tensors.values() if layout.discrete else terms.premises)
        self._discrete: DiscretePart | None = None
        self.sweep_cost = 0.0
        self.routes = dict[str, str]()
        if layout.discrete:
            self._compile_with_discrete(terms, compile_kwargs)
        else:
            self._compile(terms, constraints, compile_kwargs)

    def _compile_with_discrete(self, terms: Terms, options: Mapping[str, object] | None) -> None:
        """Compile, with some discrete variables summed out.

        A sum is kept unless its graph fails, or has no gradient where a value is impossible.
        """
        for may_sum in (True, False):
            point = self._values(self._point)
            part = DiscretePart(
                self._model, terms.tensors, self.layout, self._others, point, may_sum
            )
            self._discrete = part
            self.sweep_cost = part.sweep_cost
            self.routes = part.latents.routes
            if not part.latents.n_summed:
                self._compile(terms._replace(tensors=part.marginal_terms()), (), options)
                return
            with suppress(Exception):  # Any fault of the model's shows again without the sum.
                self._compile(terms._replace(tensors=part.marginal_terms()), (), options)
                target = self.target(self._point)[0]
                rng = np.random.default_rng(0)
                x = self.layout.flatten(self._point)[: self.d]
                probes = (target.evaluate(x + rng.uniform(-1, 1, self.d)) for _ in range(_PROBES))
                if all(np.isfinite(each).all() or each[0] == -np.inf for each in probes):
                    return

    def _values(self, point: Point) -> dict[Variable, np.ndarray]:
        point = self.layout.completed(point)
        layout = self.layout
        every = (*layout.continuous, *layout.discrete, *self._others)
        return {variable: np.asarray(point[variable.name]) for variable in every}

    def _compile(
        self,
        terms: Terms,
        constraints: Sequence[Residual],
        compile_kwargs: Mapping[str, object] | None,
    ) -> None:
        model = self._model
        variables = self.layout.continuous
        joined = [pt.concatenate([each.vector for each in constraints])] if constraints else []
        parts, joined = log_density(model, variables, terms, joined)
        lp = parts.total
        self.bounded_time = graphs.takes_bounded_time([lp], variables)
        self._doubles = {
            v: v.type.clone(dtype="float64")(v.name) for v in variables if is_single(v)
        }
        if self._doubles:
            parts, joined = parts.changed(lambda graph: in_double(graph, self._doubles), joined)
            lp = parts.total
            variables = [self._doubles.get(each, each) for each in variables]
        if not (compile_kwargs or {}).get("mode"):
            lp, *joined = shortened([lp, *joined], variables)
        weights = [pt.tensor(dtype="float64", shape=f.type.shape) for f in joined]
        self.has_gradient = True
        try:
            outputs = [lp, *graphs.gradients(lp, variables)]
            for f, each in zip(joined, weights, strict=True):
                outputs += [f, *graphs.gradients((each * f).sum(), variables)]
        except graphs.NO_GRADIENT as error:
            if not self._can_do_without or self.d > MOST_WITHOUT_GRADIENT:
                fault = _no_gradient([lp, *joined], variables, error)
                raise ValueError(f"{fault} {self._remedy()}") from error
            self.has_gradient = False
            outputs = [lp]
        swept = self._discrete.latents.swept if self._discrete else []
        inputs = [*variables, *swept, *self._others]
        self._reader = Reader(parts, variables, inputs, self.layout.completed(self._point))
        n = 1 + len(variables) * self.has_gradient
        difference = 0.0 if self.has_gradient else _DIFFERENCES[bool(self._doubles)]
        checked = model.check_bounds
        try:
            rest = Background([*variables, *swept, *weights], outputs, self._others, checked)
            late = (
                SecondEntry(rest.outputs[n], weights[0], rest.outputs[n + 1 :]) if joined else None
            )
            given = (rest.outputs[:n], [*swept, *rest.inputs], checked, compile_kwargs, late)
            self._function = Function(
                variables, *given, LogDensityOutputs(difference), partial(announce_terms, model)
            )
            self._background = rest
        except graphs.RandomGraphError:
            raise ValueError(_RANDOM) from None

    def _remedy(self) -> str:
        """What to do about a model that is refused for having no gradient."""
        if self._can_do_without:
            return (
                f"Without one, HugHop takes up to {MOST_WITHOUT_GRADIENT} parameters, and this has "
                f"{self.d}. Give that Op a gradient, or give those variables and the others a step "
                "each, as in pm.sample(step=[HugHop([a]), HugHop([b])])."
            )
        return (
            "Give that Op a gradient, or use HugHop with its moves and metric left to warm-up, "
            "which needs none."
        )

    def target(self, point: Point, last: ModelTarget | None = None) -> tuple[ModelTarget, bool]:
        """A target for the present data and other steps' variables, and whether any is new.

        A chain's `last` target is used again if it can be, and must not be used after this.
        """
        force = last is None
        given = self._values(point)
        self._point = point
        if force:
            self._reader.check_data()
        doubles = {new: given[old] for old, new in self._doubles.items()}
        values = self._background.values(given | doubles, force)
        linked = self._function.linked(values, force)
        self._cost = linked.program.bounce_cost
        self._value_cost = linked.program.value_cost
        self.foreign = [f.label for f in linked.foreign]
        target = last
        if not target or target.instance.program is not linked.program:
            instance = Instance(linked.program, last.counters if last else None)
            discrete = self._discrete.instances(instance, given) if self._discrete else None
            target = ModelTarget(self, instance, discrete=discrete)
        changed = target.instance.set_inputs(self._function.inputs(values))
        if self._discrete and target.discrete and self._others:
            self._discrete.set_inputs(target.discrete, given)
        return target, changed or target is not last

    def cost(self) -> float:
        return self._cost

    def value_cost(self) -> float:
        return self._value_cost

    def hierarchy(self) -> Hierarchy:
        return self._reader.hierarchy((self.periods > 0) | self._unmapped)

    def is_plausible(self, x: Array, references: Sequence[Array]) -> bool:
        """A loop or a user's Op may never return from a point that the priors all but exclude."""
        if self.bounded_time:
            return True
        with internals.LOCK:
            self._priors = self._priors or Priors(self._model)
        points = [self.layout.update(self._point, each) for each in (x, *references)]
        return self._priors.allow(points[0], points[1:])

    def is_of(self, model: Model) -> bool:
        """Whether the model still has the terms that were compiled."""
        now = _terms(model)
        same = len(now) == len(self._terms) and all(map(operator.is_, now, self._terms))
        return same and not self._has_other_data(in_place=True)

    @property
    def is_stale(self) -> bool:
        """Whether a term or a discrete variable's route was chosen for data that are replaced."""
        return self._has_other_data(in_place=False)

    def _has_other_data(self, in_place: bool) -> bool:
        if not self._data.has_changed(in_place):
            return False
        if self._discrete or not hold(self._premises):
            return True
        self._data = DataWatch(self._premises)
        return False

    def require_repeatable(self, target: ModelTarget, point: Point) -> None:
        """Catch a Python Op that draws random numbers of its own."""
        if not target.is_native:
            first, again = (
                target.evaluate(self.layout.flatten(point)[: self.d])[0] for _ in range(2)
            )
            if not np.allclose(again, first, rtol=1e-12, atol=1e-9, equal_nan=True):
                raise ValueError(_RANDOM)

    def fault(self, x: Array, values: Array) -> str:
        """Say which variables keep `values`, the output at `x`, from being finite."""
        if np.isfinite(values[0]):
            gradient = values[layout.gradient(self.d)]
            bad = [self.variables[i][0] for i in np.unique(self.owners[~np.isfinite(gradient)])]
            return f"the gradient for {_quoted(bad)} is not finite"
        try:
            terms = self._model.point_logps(self.layout.update(self._point, x))
        except Exception as error:  # whatever the model's own Ops raise
            return f"the log-density raises {error!r}"
        bad = [name for name, term in terms.items() if not np.isfinite(term)]
        if bad:
            return f"the log-density of {_quoted(bad)} is not finite"
        return "its gradient raises, or an integer in it reaches 2**53, which a float cannot hold,"


def _terms(model: Model) -> list[Variable]:
    """The tensors that the model's log-density is made from."""
    values = [model.rvs_to_values[rv] for rv in model.basic_RVs]
    return [*model.basic_RVs, *values, *model.potentials, bool(model.check_bounds)]


def _quoted(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _no_gradient(
    outputs: Sequence[Variable], variables: Sequence[Variable], error: Exception
) -> str:
    blocked = []
    for variable in variables:
        try:
            graphs.gradients(sum(output.sum() for output in outputs), [variable])
        except graphs.NO_GRADIENT:
            blocked.append(variable.name)
    culprit = graphs.op_without_gradient(error) or str(error).strip().partition("\n")[0]
    return f"The model has no gradient for {_quoted(blocked)}, because of {culprit}."
