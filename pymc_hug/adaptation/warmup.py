"""One chain's way through the schedule, which may be stopped after any draw."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import fields, initialisers, locks, modes, schedule
from pymc_hug.adaptation.adapters import length, order, step_size, surrogate
from pymc_hug.adaptation.initialisers import Initialiser, Start
from pymc_hug.adaptation.initialisers.field import Field
from pymc_hug.adaptation.pilot import sweep
from pymc_hug.adaptation.settings import Frozen, Trial, frozen, kernel_of, settings_of
from pymc_hug.adaptation.tuning import Problem, Tuning, first_tuning, step_sizes_from
from pymc_hug.adaptation.visits import Visits
from pymc_hug.adaptation.window import Batch, Recorder, capacity
from pymc_hug.constraints.projected_model import ProjectedModel
from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.metric import Metric
from pymc_hug.core.request import Request
from pymc_hug.core.state import Position
from pymc_hug.core.target import Target
from pymc_hug.kernels import cycles, layout
from pymc_hug.kernels.moves import Info
from pymc_hug.kernels.records import Block, Kernel
from pymc_hug.runtime.pointer import CALLS

_PATH = 12  # cycles of a batch whose positions are recorded; ranking more costs more than it tells
_FOLLOWED = 400  # discrete entries whose mixing is measured
_HELD = 8  # draws for which discrete values that the user gave wait for the continuous ones


class WarmupContext(NamedTuple):
    """The parts of a chain's context that its warm-up uses and changes."""

    target: Target
    position: Position
    rng: np.random.Generator


class _Plan(NamedTuple):
    """A batch of draws with the same settings, and the parts of it made so far."""

    kernel: Kernel
    trial: Trial | None
    end: int
    parts: list[Block]


class Warmup:
    """Tuning from the context's position.

    Attributes
    ----------
    settled
        Whether its last window was one after which warm-up may end, once the step size has settled.
    has_pilots
        Whether pilots were then left to run, which all the chains wait for.
    confirmed
        Whether it may end at once: the tuning is enough, and the search for modes is over.
    searches
        Whether it looks for mass elsewhere.
    """

    def __init__(
        self,
        request: Request,
        constraints: ProjectedModel | None,
        start: Start,
        context: WarmupContext,
    ) -> None:
        self.request = request
        self.start = start
        self.modes = modes.Watch(start.x)
        self.locks = locks.Search()
        self.draw = 0
        self.settled = self.confirmed = self.has_pilots = False
        self.searches = True
        self._n_chains = 1
        self._spare = 0  # the evaluations that the last batch left for the searches
        self._begin(constraints, context)

    def problem(self, target: Target) -> Problem:
        return Problem(self.request, target, self.constraints)

    def _begin(self, constraints: ProjectedModel | None, context: WarmupContext) -> None:
        self.constraints = constraints
        self.tuning = first_tuning(problem := self.problem(context.target))
        self.phases: list[schedule.Phase] = []
        self._plan: _Plan | None = None
        self._lengths = list[int]()
        self._n_batches = 0
        self._new_recorder(problem.d)
        self._initialiser: Initialiser | None = None
        self._idle = settings_of(self.tuning, problem)  # which the initialiser's draws report
        self._seeks_field = fields.may_have_one(problem, self.start)
        self._before_field: tuple[Initialiser | None, Tuning, Position] | None = None
        if self.request.init == "auto":
            self._initialiser = initialisers.choose(problem, context.position, self.start)
        else:
            self._end_initialiser(context)

    def assume(
        self, metric: Metric, centre: Array, step_size: float, bijector: Bijector | None = None
    ) -> None:
        """Begin with what is known of the chain's mode, in place of an initialiser."""
        self.tuning = self.tuning._replace(
            bijector=bijector,
            metric=metric,
            centre=None if self.tuning.centre is None else centre,
            step_sizes=step_sizes_from(step_size),
        )

    @property
    def has_sign(self) -> bool:
        """Whether it has seen any sign of another mode."""
        watch = self.modes
        return watch.has_sign or watch.found or watch.windows_apart > 0 or bool(self.locks.locked)

    @property
    def may_pause(self) -> bool:
        """Whether a survey can take over. With discrete variables, it needs all the pilots."""
        return self.modes.has_sign and not self.start.z.size

    def _new_recorder(self, d: int) -> None:
        dense = self.request.metric_kind == "dense"
        self.recorder = Recorder(max(capacity(d), 2 * d) if dense else capacity(d))

    def _end_initialiser(self, context: WarmupContext) -> None:
        """Take the first settings from the initialiser, whether or not it has finished."""
        initialiser = self._initialiser
        self._initialiser = None
        self.tuning, self.constraints = initialisers.first_settings(
            self.tuning, self.problem(context.target), context.position, initialiser
        )
        self._give_up_constraints(context)

    def _give_up_constraints(self, context: WarmupContext) -> None:
        """Start again as a free posterior, if no constraint is left to follow."""
        if self.constraints and not self.tuning.projection.rank:
            self._begin(None, context)

    @property
    def due(self) -> bool:
        """Whether the phase or the initialiser is over, so that adaptation must come next."""
        if self._initialiser:
            return self.awaiting_field is not None
        return not self.phases or self.draw >= self.phases[0].end

    @property
    def awaiting_field(self) -> fields.Paused | None:
        """The initialiser, if it has paused for the graph to be asked about a field."""
        return fields.paused(self._initialiser) if self._seeks_field else None

    def start_field(self, field: Field, bijector: Bijector, has_neck: bool, here: Position) -> None:
        """Go on from that pause with another initialiser, in the field's coordinates."""
        self._before_field = self._before_field or (self._initialiser, self.tuning, here.copy())
        self._initialiser = field
        self.tuning = self.tuning._replace(bijector=bijector, from_graph=has_neck)

    def resume(self, context: WarmupContext, keeps_field: bool) -> None:
        """Go on from that pause to the windows, or else as if no field had been tried."""
        self._seeks_field = False
        before, self._before_field = self._before_field, None
        if keeps_field:
            self._end_initialiser(context)
        elif before:
            self._initialiser, self.tuning, position = before
            context.position.x, context.position.values = position.x, position.values

    @property
    def is_searching(self) -> bool:
        """Whether the search for other modes has more to do, and its draws can afford that."""
        return self.modes.is_busy(self._spare)

    def next_phase(
        self, context: WarmupContext, start: int, n_chains: int, searching: bool, has_field: bool
    ) -> None:
        """Move on to the next phase of the schedule.

        A new window is counted from draw `start`, the last that any of the chains has made. They
        are `searching` if any is still looking for other modes. `has_field` says that all have a
        round one.
        """
        problem = self.problem(context.target)
        ended = self.phases[:1]
        long_enough = self.draw >= problem.regime.least_warm_up
        self.settled = long_enough and any(phase.name in schedule.WINDOW_ENDS for phase in ended)
        self.confirmed = self.tuning.is_enough and not searching
        self.has_pilots = self.locks.is_busy
        if self.settled and (self.has_pilots or not self.tuning.measured):
            # At the cap, knowing more would not help, and a draw has nothing to spare for pilots.
            self.settled = frozen(self.tuning, problem).capped
            self.has_pilots &= not self.settled
        if not self.phases[1:]:
            self._new_recorder(problem.d)
        if self.tuning.is_enough and searching:
            self.phases = [schedule.Phase("search", start, start + 1)]
        else:
            self.phases = self.phases[1:] or schedule.phases(
                start, problem.may_end_early, self.tuning.fits_well, has_field
            )
        self._n_chains = n_chains
        if self.phases[0].name == "trial":
            self._lengths = length.candidates(self.tuning, problem)
        self._give_up_constraints(context)

    def freeze(self, context: WarmupContext) -> Frozen:
        """What to sample with if tuning ends now."""
        while self._initialiser:
            self._end_initialiser(context)
        problem = self.problem(context.target)
        return frozen(self.tuning, problem, self.draw, _lacks_gradient(context.position))

    def n_uncovered(self, target: Target) -> int:
        """How many coordinates are in a hierarchy whose neck, if it has one, is left as it is."""
        uncovered = target.facts.dependent
        bijector = self.tuning.bijector
        if bijector and uncovered.any() and (self.tuning.from_graph or self.request.bijector):
            with suppress(Exception):  # A graph that cannot be read covers nothing.
                # A bijector opens the neck for one value of a variable that is not a coordinate.
                covered = target.facts.hierarchy().covered() & ~target.facts.conditional
                uncovered = uncovered & ~(covered & bijector.changed())
        return int(uncovered.sum())

    def advance(self, context: WarmupContext, most: int, moved: bool) -> Block:
        """Make up to `most` draws. `moved` says that another step has changed the target."""
        target, position, rng = context
        problem = self.problem(context.target)
        bound = target.bind(self.tuning.projection, self.tuning.bijector)
        budget = self.request.budget + 1 - int(target.counters[CALLS])
        if initialiser := self._initialiser:
            self.draw += 1
            if self.draw > _HELD * self.start.z_given:
                budget -= sweep(bound, position)
            rate = initialiser.advance(bound, position, rng, budget)
            idle = replace(self._idle, step_size=self.request.step_size or initialiser.step_size)
            block = cycles.at_rest(position, idle, rate)
            if initialiser.done:
                self._end_initialiser(context)
            return block

        plan = self._plan = self._plan or self._new_plan(problem, position, budget, moved)
        n_draws = min(most, plan.end - self.draw)
        n_cycles = plan.kernel.settings.n_cycles
        self.draw += n_draws
        if n_cycles == 0:
            self._plan = None
            return cycles.at_rest(position, plan.kernel.settings)
        # A path with gaps would not join up.
        steps = n_draws * n_cycles if n_cycles <= _PATH else _PATH * (not plan.parts)
        n_path = 1 + steps if moved or (plan.trial and plan.trial.n_bounces) else 0
        n_values = layout.size(problem.d, self.tuning.projection.rank)
        part = cycles.run(bound.handle, position, plan.kernel, rng, n_draws, n_values, n_path)
        plan.parts.append(part)
        if self.draw == plan.end:
            self._plan = None
            self._record(Block.joined(plan.parts), plan.trial, moved, problem)
            self._search(context, self.request.budget + 1 - int(part.last().calls))
        return part

    def _new_plan(self, problem: Problem, position: Position, budget: int, moved: bool) -> _Plan:
        phase = self.phases[0]
        tuning = self.tuning
        self._n_batches += 1
        trial = order.trial(self._n_batches, phase.name, tuning, problem)
        if not trial and phase.name == "trial" and not _lacks_gradient(position):
            trial = length.trial(self._lengths, self.recorder.batches)
        settings = settings_of(tuning, problem, False, trial)
        size = phase.batch_size(self._n_chains, surrogate.is_promising(tuning))
        end = min(self.draw + (1 if moved else size), phase.end)
        if end == phase.end:
            due = (each for each in schedule.ADAPTERS if phase.name in each.phases)
            budget -= sum(each.reserve(problem, self.draw) for each in due)
            budget -= modes.reserve(self.request) if phase.name in schedule.WINDOW_ENDS else 0
        settings = settings.within(budget, bool(self.request.delayed_rejection))
        if (affordable := settings.cycles_within(budget)) < settings.n_cycles:
            settings = replace(settings, n_cycles=affordable)
            end = self.draw + 1
        return _Plan(kernel_of(tuning, problem, settings), trial, end, [])

    def _record(self, block: Block, trial: Trial | None, moved: bool, problem: Problem) -> None:
        tuning = self.tuning
        d = problem.d
        watched = self.tuning.watched
        usable = np.isfinite(block.values).all(axis=1)
        self.recorder.add(block.x[usable], block.values[usable, : layout.size(d, 0)])
        info = block.mean()
        deviations = tuning.noise
        if rank := tuning.projection.rank:
            f: Array = block.values[:, layout.constraints(d, rank)] - tuning.noise[0]
            deviations = np.array([f.sum(axis=0), (f**2).sum(axis=0)])
        followed = [block.values[:, :1], block.x[:, watched], _followed(block.z, problem)]
        self.recorder.batches.append(
            Batch(
                phase=self.phases[0].name,
                settings=block.settings,
                trial=trial,
                trace=np.concatenate(followed, axis=1),
                path=block.path[: 1 + _PATH, watched],
                moved=moved and len(block.x) == 1,
                crossings=len(block.x) * info.rank_crossings,
                deviations=deviations,
            )
        )
        self.tuning = surrogate.updated(tuning, block.settings, info)
        if info.arcs_only < 1:
            info = block.mean(Info(*block.info.T).arcs_only == 0) if info.arcs_only else info
            self.tuning = step_size.updated(self.tuning, problem, block.settings, info)
        if block.z.size:
            bound = problem.target.bind(bijector=tuning.bijector)
            x, lp = bound.to_model(block.x, block.values[:, 0])
            self.locks.see(Visits.of(block.z, x, lp, problem.target.facts.periods))

    def _search(self, context: WarmupContext, spare: int) -> None:
        """Look for mass elsewhere, with the `spare` evaluations that a draw has left."""
        target, position, rng = context
        self._spare = spare
        limit = int(target.counters[CALLS]) + spare
        self.modes.search(target, rng, limit)
        self.locks.advance(target, rng, limit)
        if target.sweeper:  # Pilots have shown it their own values.
            target.sweeper.load(position)


def _lacks_gradient(position: Position) -> bool:
    return bool(np.isnan(position.values[-1]))


def _followed(z: Array, problem: Problem) -> Array:
    """Some entries of the discrete variables, and their totals, which may be slower."""
    facts = problem.target.facts
    if not facts.sweep_cost:
        return z[:, :0]
    totals = np.add.reduceat(z, np.flatnonzero(np.diff(facts.discrete_owners, prepend=-1)), axis=1)
    return np.hstack([totals, z[:, :: 1 + z.shape[1] // _FOLLOWED]])
