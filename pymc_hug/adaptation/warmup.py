"""One chain's way through the schedule, which may be stopped after any draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import schedule, views
from pymc_hug.adaptation.regimes import Free, Regime
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.stages.base import Context
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.tuning import Choice, Frozen, Tuning
from pymc_hug.adaptation.window import Draws, Window, capacity
from pymc_hug.kernels import cycles, layout
from pymc_hug.kernels.cycles import Block, Kernel, Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import CALLS

_PATH = 12  # cycles of a draw that a stage can look at


class Walker(NamedTuple):
    """What a warm-up works on."""

    target: Target
    position: Position
    rng: np.random.Generator


class Plan(NamedTuple):
    """A block in the making."""

    kernel: Kernel
    choice: Choice | None
    end: int
    parts: list[Block]


class Warmup:
    """Tuning from the walker's position. `origin` is where it stood before dispersal."""

    def __init__(
        self, request: Request, regime: Regime, walker: Walker, origin: Array, given: Array
    ) -> None:
        self._given = given  # the coordinates whose start the user chose
        self.draw, self._company = 0, (0, 1)
        self.settled = False  # whether the last long window changed little
        self._enter(request, regime, walker, origin)

    def _enter(self, request: Request, regime: Regime, walker: Walker, origin: Array) -> None:
        self.tuning = Tuning(request, regime, origin, walker.target)
        self._stages = [
            (stage(), phases.split())
            for stage, regimes, phases in schedule.STAGES
            if regime.name in regimes.split()
        ]
        rows = capacity(regime.d)
        self.window = Window(max(rows, 2 * regime.d) if request.metric_kind == "dense" else rows)
        self._phases: list[schedule.Phase] = []
        self._plan: Plan | None = None
        walker.target.follow(views.NOTHING)
        self._approach = (
            regime.approach(walker.position, origin, self._given)
            if request.init == "auto"
            else None
        )
        if not self._approach:
            self._land(walker)

    def _land(self, walker: Walker) -> None:
        """End the approach, wherever it has got to."""
        tuning, approach, self._approach = self.tuning, self._approach, None
        footing = tuning.regime.footing(walker.target, walker.position.x, approach)
        tuning.metric, tuning.rough = (
            footing.metric,
            not approach or tuning.regime.rough_after_approach,
        )
        tuning.begin(footing.step_size)
        if footing.view.rank:
            self._context(walker).follow(footing.view, footing.noise)
        self._give_up_constraints(walker)

    def _give_up_constraints(self, walker: Walker) -> None:
        """If there are none left to follow, the posterior is a blob."""
        tuning = self.tuning
        if tuning.regime.name == "thin" and not tuning.view.rank:
            self._enter(
                tuning.request, Free(tuning.request, tuning.regime.d), walker, tuning.origin
            )
            self.tuning.highest = tuning.highest

    @property
    def due(self) -> bool:
        """Whether the phase or the approach is over, so that `learn` must come next."""
        return not self._approach and (not self._phases or self.draw >= self._phases[0].end)

    @property
    def phase(self) -> schedule.Phase | None:
        return self._phases[0] if self._phases else None

    def see(self, x: Array, lp: Array) -> None:
        """Note rows that the chain has passed, as the model has them."""
        if lp[best := np.argmax(lp)] > self.tuning.highest[1]:
            self.tuning.highest = x[best].copy(), lp[best]

    def freeze(self, walker: Walker) -> Frozen:
        """What to sample with if tuning ends now."""
        while self._approach:
            self._land(walker)
        settling = self._phases and self._phases[0].is_settling(self.draw)
        return (settling and self.tuning.fallback) or self.tuning.frozen()

    def advance(self, walker: Walker, most: int, moved: bool) -> Block:
        """Make up to `most` draws. `moved` says that another step has changed the target."""
        (target, position, rng), tuning = walker, self.tuning
        budget = tuning.request.budget + 1 - int(target.handle[CALLS])
        if approach := self._approach:
            self.draw += 1
            rate = approach.advance(target, position, rng, budget)
            tuning.begin(approach.step_size)
            block = cycles.at_rest(position, tuning.settings(True)[0], rate)
            if approach.done:
                self._land(walker)
            return block

        plan = self._plan = self._plan or self._new_plan(walker, budget, moved)
        n_draws, n_cycles = min(most, plan.end - self.draw), plan.kernel.settings.n_cycles
        self.draw += n_draws
        if n_cycles == 0:
            self._plan = None
            return cycles.at_rest(position, plan.kernel.settings)
        # A path with gaps would not join up.
        steps = n_draws * n_cycles if n_cycles <= _PATH else _PATH * (not plan.parts)
        wanted = moved or (plan.choice and not plan.choice.order)
        n_values = layout.size(tuning.regime.d, tuning.view.rank)
        part = cycles.run(
            target.handle, position, plan.kernel, rng, n_draws, n_values, 1 + steps if wanted else 0
        )
        plan.parts.append(part)
        if self.draw == plan.end:
            block, self._plan = Block.joined(plan.parts), None
            self.window.add(block.x, block.values[:, : layout.size(tuning.regime.d, 0)])
            at = self._context(walker)._replace(
                choice=plan.choice, moved=moved and len(block.x) == 1
            )
            for stage, _ in self._stages:
                stage.observe(at, block)
        return part

    def _new_plan(self, walker: Walker, budget: int, moved: bool) -> Plan:
        tuning, at, phase = self.tuning, self._context(walker), self._phases[0]
        # A later stage has the first say.
        choice = next(filter(None, (stage.choose(at) for stage, _ in self._stages[::-1])), None)
        settings = tuning.settings(False, choice)[0]
        end = min(self.draw + (1 if moved else phase.block_size(self._company[1])), phase.end)
        if end == phase.end:
            budget -= sum(stage.reserve(at) for stage, phases in self._stages if at.phase in phases)
        if (affordable := max(budget, 0) // cycles.cycle_cost(settings)) < settings.n_cycles:
            settings, end = settings._replace(n_cycles=affordable), self.draw + 1
        return Plan(tuning.kernel(settings, tuning.view, tuning.noise), choice, end, [])

    def _context(self, walker: Walker) -> Context:
        phase = self.phase.name if self.phase else ""
        return Context(self.tuning, *walker, self.draw, phase, company=self._company)


def learn(warmups: Sequence[Warmup], walkers: Sequence[Walker]) -> None:
    """End the phase of chains in one regime that are all `due`, and let them learn together."""
    first, pairs = warmups[0], list(zip(warmups, walkers, strict=True))
    phase, draws = first.phase, None
    for warmup in warmups:
        warmup.tuning.unsettled &= bool(phase and phase.name == "trial")
    for index, (stage, phases) in enumerate(first._stages):
        if phase and phase.name in phases and all(len(warmup.window) for warmup in warmups):
            draws = draws or Draws.pooled([w.window.draws(at.target.periods) for w, at in pairs])
            peers = [warmup._stages[index][0] for warmup in warmups]
            lesson = stage.fit(first._context(walkers[0]), draws, peers)
            for peer, (warmup, walker) in zip(peers, pairs, strict=True):
                before = warmup.tuning.mapping
                peer.adopt(warmup._context(walker), lesson)
                if warmup.tuning.mapping is not before:
                    warmup.window.recast(before, warmup.tuning.mapping)
                    draws = None
    start = max(warmup.draw for warmup in warmups)
    ahead = first._phases[1:] or schedule.window(start, first.tuning.rough)
    for place, (warmup, walker) in enumerate(pairs):
        warmup.window.forget(phase.forget if phase else 1.0)
        settings = warmup.tuning.settings(True)[0]
        easy = phase and phase.may_end_tuning(settings.n_cycles * cycles.cycle_cost(settings))
        warmup.settled = bool(easy and not warmup.tuning.unsettled)
        warmup._phases, warmup._company = ahead, (place, len(pairs))
        for stage, _ in warmup._stages:
            stage.begin(warmup._context(walker))
        warmup._give_up_constraints(walker)
