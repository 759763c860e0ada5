"""A model and a step's settings, compiled: what `pm.sample` and `sample` both draw with."""

import logging
import time
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from pymc import Model
from pymc.util import is_transformed_name
from pytensor.graph.basic import Variable

from pymc_hug.adaptation.initialisers import Start
from pymc_hug.adaptation.settings import Frozen
from pymc_hug.compiler.graph.internals import building
from pymc_hug.core.request import Request
from pymc_hug.driver import sizes
from pymc_hug.engine import loading
from pymc_hug.engine.chain import Chain
from pymc_hug.engine.run import ChainContext
from pymc_hug.engine.snapshot import Snapshot
from pymc_hug.engine.start import chain_from, new_chain
from pymc_hug.model.constrained import Constrained
from pymc_hug.model.constraints import Residual
from pymc_hug.model.density import Density
from pymc_hug.model.initial import InitialPoints, Point
from pymc_hug.model.layout import Layout
from pymc_hug.model.outputs import OutputReader, Outputs
from pymc_hug.model.target import ModelTarget
from pymc_hug.runtime.pointer import CALLS
from pymc_hug.storage import bijectors
from pymc_hug.storage.archive import Archive
from pymc_hug.storage.fingerprint import Fingerprint, fingerprint
from pymc_hug.storage.tuned import as_arguments

_log = logging.getLogger("pymc")  # so that it is as quiet as the rest of a run
_BLOB = (
    "ManifoldHug found no thin manifold to follow: the posterior is a blob. It is using the moves "
    "of HugHop, which would get there sooner."
)
_TUNED = "tuned"
_UNTUNED = (
    "With tune=0 this {name} runs untuned: a step keeps no tuning from one run to the next. To go "
    "on with that of an earlier result, build a new step with {name}(**step.tuned(idata))."
)


class Sampler:
    """A model, compiled for one step's variables and settings.

    `name` is that of the step, and `find_constraints` gives those that it follows.

    Attributes
    ----------
    guesses
        Chains on a posterior much like this one. If there are any, warm-up goes on from them.
    """

    def __init__(
        self,
        name: str,
        model: Model,
        variables: Sequence[Variable],
        request: Request,
        find_constraints: Callable[[], Sequence[Residual]],
        point: Point | None,
        compile_kwargs: Mapping[str, object] | None,
    ) -> None:
        self.name = name
        self.model = model
        self.variables = variables
        self.request = request
        self._find_constraints = find_constraints
        self._compile_kwargs = compile_kwargs
        self.initial = InitialPoints(model)
        self.archive = Archive()
        self.guesses: Sequence[Snapshot] = ()
        self._outputs: dict[tuple[object, ...], Outputs] = {}
        with loading.in_background(thin=bool(constraints := find_constraints())):
            self._compile(point := point or self.initial.default(), constraints)
            target = self.target(point)
        if self.density.d == 1 and request.n_hops == 0 and not request.surrogate:
            warnings.warn("Hug cannot move in one dimension. Leave n_hops unset.", stacklevel=4)
        self.density.require_repeatable(target, point)
        if routes := self.density.routes:
            listed = ", ".join(f"{variable} ({route})" for variable, route in routes.items())
            _log.info(f"{name} takes these discrete variables: {listed}")
        if not self.density.has_gradient:
            _log.info(f"{name} found no gradient, so it samples by values of the log-density alone")

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_outputs": {}}

    def _compile(self, point: Point, constraints: Sequence[Residual]) -> None:
        layout = Layout(self.variables, point)
        ours = layout.sizes(layout.continuous)
        sizes.require_fitting_bijector(self.request.bijector_variables, ours)
        self._sized_request = sizes.for_size(self.request, sum(size for _, size in ours))
        with building():
            self.density = Density(
                self.model,
                self.variables,
                constraints,
                point,
                self._compile_kwargs,
                self.request.needs_no_gradient,
            )
        self._outputs = {} if self.density.layout.auxiliary is not None else self._outputs

    def target(self, point: Point) -> ModelTarget:
        """A new one, for the model and its data as they are now, checked against the settings."""
        if not (self.density.is_of(self.model) and self.density.layout.fits(point)):
            self._compile(point, self._find_constraints())
        target = self.density.target(point)[0]
        if self.density.is_constrained:
            sizes.check_constraints(self.request, self.density.d, target.n_constraints)
        return target

    def start(
        self,
        target: ModelTarget,
        point: Point,
        rng: np.random.Generator,
        tune: bool,
        draw_cost: float = 0.0,
        initvals: Mapping | None = None,
        number: int = 0,
    ) -> ChainContext:
        density = self.density
        request = self._sized_request._replace(draw_cost=draw_cost)
        if tune:
            self.archive.is_news(_TUNED)
        elif request.is_open and self.archive.has_heard(_TUNED):
            warnings.warn(_UNTUNED.format(name=self.name), stacklevel=3)
        density.layout.require_exact(point)
        chosen = self.initial.chosen(point, initvals)
        given = np.array([name in chosen for name, _ in density.variables])[density.owners]
        x, z = np.split(density.layout.flatten(point), [density.d])
        start = Start(x, given, z, any(each.name in chosen for each in density.layout.discrete))
        began = time.perf_counter()
        with target.guard():
            chain = None
            if self.guesses:
                chain = chain_from(self.guesses[number % len(self.guesses)], request, target, rng)
            chain = chain or new_chain(self.name, request, target, start, rng, tune)
        context = ChainContext(chain, target, rng)
        context.evaluation_time = (time.perf_counter() - began) / max(1, target.counters[CALLS])
        return context

    def report(self, chain: Chain, frozen_now: bool) -> None:
        """Pass on what a chain has to say, and keep its tuning for `tuned`."""
        while chain.complaints:
            warnings.warn(f"A {self.name} chain {chain.complaints.pop(0)}", stacklevel=3)
        if not (frozen_now and isinstance(frozen := chain.phase, Frozen)):
            return
        variables = self.density.variables
        self.archive.put(chain.summary.tuning_id, as_arguments(frozen, variables))
        if frozen.bijector:
            names = ", ".join(bijectors.changed_variables(frozen.bijector, variables))
            if self.archive.is_news(names):
                _log.info(f"{self.name} reparameterised: [{names}]")
        chosen = isinstance(self.request.rank, str)
        if chosen and not frozen.projection.rank and self.archive.is_news(_BLOB):
            warnings.warn(_BLOB, stacklevel=3)

    def constrained(self, point: Point) -> Constrained:
        return Constrained(self.model, self.density.layout, point)

    def reader(self, outputs: Outputs, point: Point, context: ChainContext) -> OutputReader:
        """A reader of the outputs, for the shapes that they have where a chain stands."""
        layout = self.density.layout
        row = context.chain.where(context.target)[0][0]
        return outputs.reader(layout.completed(layout.update(point, row)))

    @property
    def sizes(self) -> list[tuple[str, int]]:
        """The name and size of each variable, in the order of a draw."""
        layout = self.density.layout
        return layout.sizes([*layout.continuous, *layout.discrete])

    def state(self, outputs: Outputs) -> tuple[list[tuple[str, int]], Fingerprint, list[str]]:
        """What a result keeps of the model: its sizes, its fingerprint and its deterministics."""
        names = [each.name for each in self.model.deterministics if each.name in outputs.dtypes]
        return self.sizes, fingerprint(self.model), names

    def outputs(self, var_names: Sequence[str] | None, transformed: bool) -> Outputs:
        """The variables that `pymc.sample` would record."""
        model = self.model
        known = [v.name for v in self.model.unobserved_RVs]
        values = [v for v in model.value_vars if transformed and is_transformed_name(v.name)]
        known += [v.name for v in values]
        listed = [var_names] if isinstance(var_names, str) else var_names
        names = None if listed is None else tuple(listed)
        if names == ():
            raise ValueError(f"var_names is empty. Leave it out, or choose from {known}.")
        if missing := sorted(set(names or ()) - set(known)):
            raise ValueError(f"var_names has {missing}, but the model's variables are {known}.")
        key = (names, transformed, *known)
        layout = self.density.layout
        if key not in self._outputs:
            if names is None:
                wanted = model.unobserved_value_vars
                wanted = [v for v in wanted if transformed or not is_transformed_name(v.name)]
            else:
                wanted = model.replace_rvs_by_values(
                    [v for v in model.unobserved_RVs if v.name in names]
                )
                wanted += [v for v in values if v.name in names]
            self._outputs[key] = Outputs(model, [*layout.continuous, *layout.discrete], wanted)
        return self._outputs[key]
