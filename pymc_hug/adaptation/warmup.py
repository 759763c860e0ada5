"""One chain's way through the schedule, which may be stopped after any draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import schedule
from pymc_hug.adaptation.regimes import Regime
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.stages.base import Context
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.tuning import Frozen, Tuning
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


class Warmup:
    """Tuning from the walker's position. `origin` is where it stood before dispersal."""

    def __init__(self, request: Request, regime: Regime, walker: Walker, origin: Array) -> None:
        target, position, _ = walker
        self.tuning = tuning = Tuning(request, regime, origin, bool(target.periods.any()))
        if request.noise is None:
            tuning.noise = regime.first_noise(target.handle, position, tuning.metric)
        else:
            tuning.noise = request.noise
        self._approach = None
        if request.init == "auto":
            self._approach = regime.approach(request, position, tuning.metric, tuning.noise, origin)
            tuning.rough = regime.rough_after_approach
        else:
            tuning.begin(regime.first_step_size(position, tuning.metric, tuning.noise))
        self._stages = [
            (stage(), phases.split())
            for stage, regimes, phases in schedule.STAGES
            if regime.name in regimes.split()
        ]
        rows = capacity(regime.d)
        self._window = Window(max(rows, 2 * regime.d) if request.metric_kind == "dense" else rows)
        self._draw = 0
        self._open(walker, schedule.window(0, tuning.rough))

    @property
    def due(self) -> bool:
        """Whether the phase is over, so that `learn` must come before the next draw."""
        return not self._approach and self._draw >= self._phases[0].end

    def freeze(self) -> Frozen:
        """What to sample with if tuning ends now."""
        settling = self._phases[0].is_settling(self._draw)
        return (settling and self.tuning.fallback) or self.tuning.frozen()

    def advance(self, walker: Walker, moved: bool) -> Block:
        """Make one draw. `moved` says that another step has changed the target since the last."""
        (target, position, rng), tuning = walker, self.tuning
        budget = tuning.request.budget + 1 - int(target.handle[CALLS])
        self._draw += 1
        if approach := self._approach:
            rate = approach.advance(target, position, rng, budget)
            tuning.metric, tuning.noise = approach.metric, approach.noise
            tuning.begin(approach.step_size)
            if approach.done:
                self._approach = None
                self._open(walker, schedule.window(self._draw, tuning.rough))
            return cycles.at_rest(position, tuning.settings(True)[0], rate)

        at = self._context(walker)
        # A later stage has the first say.
        choice = next(filter(None, (stage.choose(at) for stage, _ in self._stages[::-1])), None)
        settings = tuning.settings(False, choice)[0]
        if self.due:
            budget -= sum(stage.reserve(at) for stage, phases in self._stages if at.phase in phases)
        n_cycles = min(settings.n_cycles, budget // cycles.cycle_cost(settings))
        if n_cycles == 0:
            return cycles.at_rest(position, settings)
        kernel = Kernel(settings._replace(n_cycles=n_cycles), tuning.metric, tuning.noise)
        n_values = layout.size_without_jacobian(tuning.regime.d, tuning.regime.m)
        block = cycles.run(
            target.handle, position, kernel, rng, 1, n_values, 1 + min(n_cycles, _PATH)
        )
        self._window.add(block.x, block.values)
        at = at._replace(choice=choice, moved=moved)
        for stage, _ in self._stages:
            stage.observe(at, block)
        return block

    def _context(self, walker: Walker) -> Context:
        return Context(self.tuning, *walker, self._draw, self._phases[0].name)

    def _open(self, walker: Walker, phases: list[schedule.Phase]) -> None:
        self._phases = phases
        for stage, _ in self._stages:
            stage.begin(self._context(walker))


def learn(warmups: Sequence[Warmup], walkers: Sequence[Walker]) -> None:
    """End the phase of chains that are all `due`, and let them learn from each other's draws."""
    first, pairs = warmups[0], list(zip(warmups, walkers, strict=True))
    phase = first._phases[0]
    draws = None
    for index, (stage, phases) in enumerate(first._stages):
        if phase.name in phases and all(len(warmup._window) for warmup in warmups):
            draws = draws or Draws.pooled([w._window.draws(at.target.periods) for w, at in pairs])
            peers = [warmup._stages[index][0] for warmup in warmups]
            lesson = stage.fit(first._context(walkers[0]), draws, peers)
            for peer, (warmup, walker) in zip(peers, pairs, strict=True):
                before = warmup.tuning.mapping
                peer.adopt(warmup._context(walker), lesson)
                if warmup.tuning.mapping is not before:
                    warmup._window.recast(before, warmup.tuning.mapping)
                    draws = None
    for warmup, walker in pairs:
        warmup._window.forget(phase.forget)
        warmup._open(walker, warmup._phases[1:] or schedule.window(phase.end, warmup.tuning.rough))
