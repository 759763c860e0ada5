"""What PyMC asks of a step, answered once for both of ours."""

import copy
import io
import logging
import pickle
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pymc.model import modelcontext
from rich.progress import TextColumn
from rich.table import Column

from pymc_hug.adaptation import views
from pymc_hug.adaptation.request import Request
from pymc_hug.chain.chain import Chain, take_counts
from pymc_hug.chain.start import start
from pymc_hug.chain.statistics import STATS
from pymc_hug.compilation.constraints import Residual
from pymc_hug.compilation.density import Density
from pymc_hug.compilation.initial import InitialPoints, Point
from pymc_hug.compilation.internals import LOCK, BlockedStep, StepMethodState, get_random_generator
from pymc_hug.kernels import loading
from pymc_hug.kernels.tape import run_tape
from pymc_hug.maps import stored
from pymc_hug.steps import arguments
from pymc_hug.steps.archive import Archive
from pymc_hug.steps.tuned import as_arguments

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
_PROGRESS = {
    "divergences": ("Divergences", ""),
    "step_size": ("Step size", ":0.3f"),
    "n_steps": ("Grad evals", ""),
}


@dataclass(kw_only=True)
class HugState(StepMethodState):
    tune: bool
    chain_state: bytes


class HugStep(BlockedStep):
    """The base of `HugHop` and `ManifoldHug`, which differ in their constraints alone."""

    default_blocked = True
    stats_dtypes_shapes: dict[str, Any] = {name: (dtype, []) for name, dtype in STATS.items()}
    _state_class = HugState
    _tuned_names: ClassVar[tuple[str, ...]] = ()

    _mapped_variables: list[tuple[str, int]] | None = None  # those that a given map is for

    tune: bool
    _chain: Chain | None
    _returned: list[bytes]  # the fingerprint of the last point
    _restored: bool  # the chain came from elsewhere, so its data may be out of date

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        # PyMC's default would take in the discrete variables too.
        model = modelcontext(kwargs.get("model"))
        chosen = arguments.continuous_variables(cls.__name__, vars, model)
        return super().__new__(cls, chosen, **kwargs)

    def _set_up(
        self,
        variables: Any,
        request: Request,
        model: Any,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        """Check the rest of the constructor's arguments, and compile."""
        self._model = model = modelcontext(model)
        self.vars = arguments.continuous_variables(type(self).__name__, variables, model)
        self._constraints = self._find_constraints(request)
        self._compile_kwargs, self._archive = compile_kwargs, Archive()
        self.rng, self._initial = get_random_generator(rng), InitialPoints(model)
        self.reset_tuning()

        with loading.in_background(thin=bool(self._constraints)):
            point = initial_point or self._initial.default()
            self._request = request
            d = sum(np.size(point[variable.name]) for variable in self.vars)
            if d == 1 and request.n_hops == 0:
                warnings.warn("Hug cannot move in one dimension. Leave n_hops unset.", stacklevel=3)
            self._density = self._compile(point)
            density = self._target_at(point)
            density.require_repeatable(x := density.flatten(point), density.evaluate(x))
            take_counts(density)  # These checks belong to no draw.
            if request.reparameterize != "none":
                run_tape()

    def _find_constraints(self, request: Request) -> Sequence[Residual]:
        return ()

    def _compile(self, point: Point) -> Density:
        ours = [(variable.name, int(np.size(point[variable.name]))) for variable in self.vars]
        arguments.require_fitting_map(self._mapped_variables, ours)
        self._sized_request = arguments.for_size(self._request, sum(size for _, size in ours))
        with LOCK:
            return Density(self._model, self.vars, self._constraints, point, self._compile_kwargs)

    def _target_at(self, point: Point) -> Density:
        """The target with the present data, checked against the settings."""
        if not self._density.is_of(self._model):  # A term has been added.
            self._constraints = self._find_constraints(self._request)
            self._density = self._compile(point)
        elif not self._density.fits(point):  # pm.set_data has resized a variable.
            self._density = self._compile(point)
        density = self._density
        density.refresh(point, force=True)
        take_counts(density)  # any that an earlier chain left
        density.follow(views.NOTHING)  # An earlier chain's view may not suit new data.
        density.lens.use(density.handle, None)
        if self._constraints and np.isfinite(density.evaluate(x := density.flatten(point))[0]):
            arguments.check_constraints(self._request, density.d, density.count_constraints(x))
        return density

    def _new_chain(
        self,
        target: Density,
        point: Point,
        rng: Any,
        tune: bool,
        draw_cost: float = 0.0,
        initvals: Any = None,
    ) -> Chain:
        request, x = self._sized_request._replace(draw_cost=draw_cost), target.flatten(point)
        name = type(self).__name__
        if tune:
            self._archive.is_news(_TUNED)
        elif request.is_open and self._archive.has_heard(_TUNED):
            warnings.warn(_UNTUNED.format(name=name), stacklevel=3)
        chosen, (names, sizes) = (
            self._initial.chosen(point, initvals),
            zip(*target.variables, strict=True),
        )
        given = np.repeat([each in chosen for each in names], sizes)
        chain = Chain(*start(name, request, target, x, given, rng, tune))
        target.check_indices(target.update(point, chain.where(target)))
        return chain

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw from `point`. Called by `pymc.sample`."""
        if self._restored and not self._density.fits(point):
            self._chain = None
        chain = self._chain
        density = self._density if chain else self._target_at(point)
        stale = density.refresh(point, force=self._restored)
        with density.function.guard():
            if chain is None:
                chain = self._chain = self._new_chain(density, point, self.rng, self.tune)
            # While the point is the one we returned, the chain keeps digits that float32 loses.
            elif density.fingerprint(point) != self._returned:
                chain.reload(density, density.flatten(point))
            elif stale:
                chain.reload(density)
            self._restored, tuning = False, chain.frozen is None
            x, stats = chain.draw(density, self.rng, self.tune)
        if (tuning and chain.frozen) or chain.complaints:
            self._report(chain, frozen_now=tuning)
        point = density.update(point, x)
        self._returned = density.fingerprint(point)
        return point, [stats]

    def _report(self, chain: Chain, frozen_now: bool) -> None:
        """Pass on what a chain has to say, and keep its tuning for `tuned`."""
        name, variables = type(self).__name__, self._density.variables
        while chain.complaints:
            warnings.warn(f"A {name} chain {chain.complaints.pop(0)}", stacklevel=3)
        if not (frozen_now and (frozen := chain.frozen)):
            return
        found = as_arguments(frozen, variables)
        self._archive.put(chain.verdict.tuning_id, {key: found[key] for key in self._tuned_names})
        if frozen.mapping:
            names = ", ".join(stored.changed_variables(frozen.mapping, variables))
            if self._archive.is_news(names):
                _log.info(f"{name} reparameterised: [{names}]")
        chosen = isinstance(self._request.rank, str)
        if chosen and not frozen.view.rank and self._archive.is_news(_BLOB):
            warnings.warn(_BLOB, stacklevel=3)

    def tuned(self, idata: Any, chain: int = 0) -> dict[str, Any]:
        """The settings, metric and map with which a chain of `idata` was sampled by this step.

        They are keyword arguments for a new step, which can go on with ``tune=0``.

        Parameters
        ----------
        idata
            A result of `pymc.sample` with this step, in one process or several.
        chain
            The chain's label.
        """
        if hasattr(idata, "get_sampler_stats"):  # a MultiTrace
            known = "tuning_id" in idata.stat_names
            numbers = idata.get_sampler_stats("tuning_id", chains=chain)[-1] if known else ()
        elif hasattr(idata, "sample_stats"):
            names = [name for name in idata.sample_stats.data_vars if name.endswith("tuning_id")]
            numbers = [idata.sample_stats[name].sel(chain=chain).values[-1] for name in names]
        else:
            raise TypeError(
                f"tuned needs all that sampling returned, with its statistics, not {idata!r:.80}."
            )
        for number in np.ravel(numbers):
            if found := self._archive.get(int(number)):
                return copy.deepcopy(found)
        raise ValueError(
            f"This step has no tuning for chain {chain}. Ask the step that sampled it. After a "
            "parallel run, the workers must have been able to write to a temporary folder."
        )

    def reset_tuning(self) -> None:
        """Forget the chain, so that the next draw starts a new one."""
        self._chain, self._returned = None, []
        self.tune, self._restored = True, False

    def set_rng(self, rng: Any) -> None:
        """Begin a chain, on PyMC 5."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain, on PyMC 6."""
        self.set_rng(rng)
        self.tune = tune > 0

    @property
    def chain_state(self) -> bytes:
        """The chain, in a form that PyMC can copy, compare and store."""
        buffer = io.BytesIO()
        pickler = pickle.Pickler(buffer)
        pickler.fast = True  # With no memo, equal chains give equal bytes.
        pickler.dump((self._chain, self._returned))
        return buffer.getvalue()

    @chain_state.setter
    def chain_state(self, state: bytes) -> None:
        (self._chain, self._returned), self._restored = pickle.loads(state), True

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _restored=True)

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]{form}}}", table_column=Column(title, ratio=1))
            for name, (title, form) in _PROGRESS.items()
        ]
        return columns, {name: [0] * n_chains for name in _PROGRESS}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            return {name: stats[name] for name in _PROGRESS} | {"failing": stats["divergences"] > 0}

        return (update,)
