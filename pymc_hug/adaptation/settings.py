"""From a tuning to the kernel that it stands for, within what the user has fixed."""

from dataclasses import asdict, fields, replace
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import proportions, regimes
from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.core import costs
from pymc_hug.core.arrays import Indices
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.projection import Projection
from pymc_hug.core.stages import stages_of
from pymc_hug.core.state import Manifold
from pymc_hug.core.target import Target, arc_cost, held_stages
from pymc_hug.kernels.moves import Settings
from pymc_hug.kernels.moves.block import BlockUpdate, shifts
from pymc_hug.kernels.moves.hug import BOUNCES, RETRY_STEP_DIVISOR, hug_cost
from pymc_hug.kernels.moves.surrogate import Surrogate
from pymc_hug.kernels.records import Kernel

_TRIED_ARCS = 2  # in a draw of warm-up, which leaves the gradient's moves to be tuned as if alone
_SHORT_SHARES = (0.25, 0.1)  # of the arcs of a model with no gradient, by whether it fits well
# If tuning goes on after the surrogate fits well, a gradient that takes over so many nanoseconds
# is evaluated in this share of the draws.
_DEAR = 20_000.0
_SPARING = 0.25
_STARTING = 0.1  # The gradients before the first window, shared among a thousand draws.
_IN_A_CYCLE = 4  # about the evaluations of Hug and Hop, where a posterior is round
_MOST_BLOCKS = 3
_APART_SHARE, _MOST_APART = 0.18, 0.7  # The first is for each update that the tails need.
_SHARE_OF_BUDGET = 10  # evaluations that a draw must be allowed, for each block update in a cycle
_HUG_SHARE = 2 / 3  # Hug's share of a budget that is too small for both moves.


class Trial(NamedTuple):
    """Settings to try in place of the usual ones."""

    order: int | None = None
    n_bounces: int | None = None


class Frozen(NamedTuple):
    """The fixed kernel that tuning ends with, and the coordinates that it moves in."""

    kernel: Kernel
    bijector: Bijector | None
    projection: Projection
    capped: bool  # The budget cut the draw short.

    def bound(self, target: Target) -> Target:
        """The target in these coordinates."""
        settings = self.kernel.settings
        evaluations = settings.n_arcs + settings.n_cycles * settings.cycle_cost
        return target.bind(self.projection, self.bijector, evaluations)


def settings_of(
    tuning: Tuning, problem: Problem, settled: bool = True, trial: Trial | None = None
) -> Settings:
    """The `settled` settings to keep, or those to try next."""
    return _within_budget(tuning, problem, settled, trial or Trial())[0]


def kernel_of(tuning: Tuning, problem: Problem, settings: Settings) -> Kernel:
    noise = np.ascontiguousarray(tuning.noise)
    scales = problem.target.facts.noise_scales
    manifold = None
    if problem.constraints:
        manifold = Manifold(noise, *tuning.projection.pattern, scales, *tuning.mass)
    fixed = problem.request.fixed_surrogate
    centre = fixed.centre if fixed else tuning.centre
    kernel = Kernel(settings, tuning.metric, manifold, centre if settings.n_arcs else None)
    if not settings.n_blocks:
        return kernel
    held = _held(tuning)
    return kernel._replace(centre=centre, held=held, shifts=shifts(tuning.metric, held))


def _held(tuning: Tuning) -> Indices:
    found = stages_of(tuning.bijector)
    return found.held if found else np.arange(0)


def frozen(tuning: Tuning, problem: Problem, n_draws: int = 0, needs_arcs: bool = False) -> Frozen:
    """The kernel after `n_draws` of warm-up. A chain with no gradient at hand `needs_arcs`."""
    request = problem.request
    settings, capped = _within_budget(tuning, problem, True, Trial())
    if needs_arcs and request.surrogate is None:
        problem = problem._replace(request=request._replace(surrogate=True))
    overhead = request.draw_cost
    if overhead:
        overhead += n_draws * costs.WARM_UP_OVERHEAD + _STARTING * problem.target.facts.cost()
    settings = proportions.best(tuning, problem, settings, overhead)
    if not settings.n_arcs:
        settings = replace(settings, **asdict(Surrogate()))
    return Frozen(kernel_of(tuning, problem, settings), tuning.bijector, tuning.projection, capped)


def _arcs(tuning: Tuning, problem: Problem, settled: bool, trial: Trial) -> Surrogate:
    """The surrogate's settings in warm-up. Arcs would blur a contest of lengths, so it has none."""
    request = problem.request
    if fixed := request.fixed_surrogate:
        return Surrogate(**{each.name: getattr(fixed, each.name) for each in fields(Surrogate)})
    if tuning.centre is None or trial.n_bounces:
        return Surrogate()
    arcs = Surrogate(
        n_arcs=min(_TRIED_ARCS, request.budget // 3) or 1,
        arc=tuning.arc.value(settled),
        nu=min(tuning.nu, regimes.most_degrees_of_freedom(problem.d)),
        gradient_share=_SPARING
        if tuning.fits_well and problem.target.facts.cost() > _DEAR
        else 1.0,
    )
    if problem.target.facts.has_gradient:
        return arcs
    n_arcs = min(max(_TRIED_ARCS, round(tuning.n_cycles)), max(1, request.budget - problem.d - 2))
    return replace(arcs, n_arcs=n_arcs, short_share=_SHORT_SHARES[tuning.fits_well])


def _blocks(tuning: Tuning, problem: Problem, settled: bool) -> BlockUpdate:
    """As many block updates as take about half of a cycle's time, or as the tails need."""
    if not _held(tuning).size:
        return BlockUpdate()
    if fixed := problem.request.fixed_surrogate:
        return BlockUpdate(**{each.name: getattr(fixed, each.name) for each in fields(BlockUpdate)})
    facts = problem.target.facts
    found = held_stages(facts, tuning.bijector)
    if not found or tuning.centre is None:
        return BlockUpdate()
    ratio = _IN_A_CYCLE * (facts.cost() + found.moving_cost) / arc_cost(facts, tuning.bijector, 0)
    n_blocks = max(1, min(round(ratio), _MOST_BLOCKS - _TRIED_ARCS * tuning.fits_well))
    n_blocks = max(n_blocks, round(tuning.least_blocks / tuning.n_cycles))
    n_blocks = min(n_blocks, problem.request.budget // _SHARE_OF_BUDGET)
    share = min(_APART_SHARE * tuning.least_blocks, _MOST_APART)
    angle = tuning.block_arc.value(settled)
    return BlockUpdate(n_blocks=n_blocks, block_arc=angle, apart_share=share)


def _within_budget(
    tuning: Tuning, problem: Problem, settled: bool, trial: Trial
) -> tuple[Settings, bool]:
    """The settings, and whether the budget cut them short."""
    arcs = _arcs(tuning, problem, settled, trial)
    n_sweeps = int(problem.target.facts.sweep_cost > 0)
    if not (problem.target.facts.has_gradient or problem.request.fixed_surrogate):
        capped = arcs.n_arcs < round(tuning.n_cycles)
        return Settings(n_sweeps=n_sweeps, **vars(arcs)), capped
    request = problem.request
    blocks = _blocks(tuning, problem, settled)
    budget = request.budget - arcs.opening_cost() - blocks.opening_cost()
    others = (request.n_leaps or 0) + n_sweeps + blocks.cost()
    thin = bool(problem.constraints)
    order = trial.order or tuning.order
    step_size = tuning.step_sizes[order]
    bounces = BOUNCES[order]
    usual = request.n_bounces
    if usual is None:
        usual = max(1, round(tuning.length(request.step_size or step_size.value())))
        # In one dimension Hug goes nowhere, so it is left out unless it is the only move.
        usual = usual if problem.d > 1 else int(request.n_hops == 0)
    wanted = trial.n_bounces or usual
    cycle_budget = budget // (request.n_cycles or 1) - others
    required = bool(request.delayed_rejection)
    fixed = request.step_size or request.n_bounces or request.n_cycles
    retrying = required or (request.delayed_rejection is None and not fixed)
    # The evaluations that must be allowed for each step of a Hug, and for its end points.
    each, ends = ((2 + RETRY_STEP_DIVISOR) * bounces, 3) if required else (bounces, 1)

    n_hops = request.n_hops
    if n_hops is None:
        n_hops = regimes.n_hops(thin, wanted * bounces, problem.target.facts.noise_scales.size)
        taken = (request.n_bounces or 0) * each or max(int(_HUG_SHARE * cycle_budget) - ends, each)
        n_hops = max(1, min(n_hops, cycle_budget - ends - taken))
    n_bounces = min(wanted, max(0, cycle_budget - ends - n_hops) // each)
    cost = hug_cost(n_bounces * bounces, required) + n_hops + others

    # A trial of another length spends about as much on a draw as the usual one does.
    cycles = request.n_cycles or max(1, round(tuning.n_cycles * (usual + 1) / (wanted + 1)))
    n_cycles = max(1, min(cycles, budget // max(1, cost)))
    n_leaps = request.n_leaps
    if n_leaps is None:
        n_leaps = min(round(tuning.random_walks / n_cycles), budget // n_cycles - cost)
    capped = n_bounces < wanted or n_cycles < cycles

    hop_scale = tuning.hop_scale.value(settled)
    hop_ratio = regimes.HOP_RATIO
    if request.hop_scale is None and not thin:
        # Near a mode, a Hop that is wider across the gradient than along it is refused however
        # small it is, so its scale would shrink for ever.
        hop_ratio = min(hop_ratio, hop_scale)
    settings = Settings(
        step_size=request.step_size or step_size.value(settled),
        n_bounces=n_bounces,
        hop_scale=request.hop_scale or hop_scale,
        hop_ratio=request.hop_ratio or hop_ratio,
        n_hops=n_hops,
        n_cycles=n_cycles,
        jitter=request.jitter,
        squeeze=request.squeeze,
        order=order,
        n_leaps=n_leaps,
        n_sweeps=n_sweeps,
        delayed_rejection=retrying and n_bounces > 0,
        **vars(arcs),
        **vars(blocks),
    )
    return settings.within(request.budget, required), capped
