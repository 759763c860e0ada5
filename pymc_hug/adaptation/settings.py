"""From a tuning to the kernel that it stands for, within what the user has fixed."""

import math
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import regimes
from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.projection import Projection
from pymc_hug.core.state import BOUNCES, Kernel, Manifold, Settings
from pymc_hug.core.target import evaluation_cost

_INDEPENDENT = 4  # times the usual cycles, after which more would add little
_HUG_SHARE = 2 / 3  # of a budget that is too small for both moves


class Trial(NamedTuple):
    """Settings to try in place of the usual ones."""

    order: int | None = None
    n_bounces: int | None = None


class Frozen(NamedTuple):
    """All that tuning decides."""

    kernel: Kernel
    bijector: Bijector | None
    projection: Projection
    capped: bool  # The budget cut the draw short.


def settings_of(
    tuning: Tuning, problem: Problem, settled: bool = True, trial: Trial | None = None
) -> Settings:
    """The `settled` settings to keep, or those to try next."""
    return _within_budget(tuning, problem, settled, trial or Trial(), 0.0)[0]


def kernel_of(tuning: Tuning, problem: Problem, settings: Settings) -> Kernel:
    noise, scales = np.ascontiguousarray(tuning.noise), problem.target.facts.noise_scales
    manifold = Manifold(noise, *tuning.projection.pattern, scales) if problem.constraints else None
    return Kernel(settings, tuning.metric, manifold)


def frozen(tuning: Tuning, problem: Problem) -> Frozen:
    free = 0.0  # evaluations that cost as much as a draw's share of the rest of the call
    if problem.request.draw_cost:
        cost = evaluation_cost(problem.target.facts, tuning.bijector, tuning.metric.stretch.size)
        cost += problem.target.facts.sweep_cost / settings_of(tuning, problem).cycle_cost
        free = problem.request.draw_cost / (cost * (1 + len(tuning.projection.seeds)))
    settings, capped = _within_budget(tuning, problem, True, Trial(), free)
    return Frozen(kernel_of(tuning, problem, settings), tuning.bijector, tuning.projection, capped)


def _within_budget(
    tuning: Tuning, problem: Problem, settled: bool, trial: Trial, free: float
) -> tuple[Settings, bool]:
    """The settings, and whether the budget cut them short."""
    request, thin, order = problem.request, bool(problem.constraints), trial.order or tuning.order
    step_size, bounces = tuning.step_sizes[order], BOUNCES[order]
    usual = request.n_bounces
    if usual is None:
        usual = max(1, round(tuning.length(request.step_size or step_size.value())))
        # In one dimension Hug goes nowhere, so it is left out unless it is the only move.
        usual = usual if problem.d > 1 else int(request.n_hops == 0)
    wanted = trial.n_bounces or usual
    n_sweeps = int(problem.target.facts.sweep_cost > 0)
    room = request.budget // (request.n_cycles or 1) - (request.n_leaps or 0) - n_sweeps

    n_hops = request.n_hops
    if n_hops is None:
        n_hops = regimes.n_hops(thin, wanted * bounces, problem.target.facts.noise_scales.size)
        taken = (request.n_bounces or 0) * bounces or max(int(_HUG_SHARE * room) - 1, bounces)
        n_hops = max(1, min(n_hops, room - 1 - taken))
    n_bounces = min(wanted, max(0, room - 1 - n_hops) // bounces)
    cost = n_bounces * bounces + (n_bounces > 0) + n_hops + (request.n_leaps or 0) + n_sweeps

    # A trial of another length spends about as much on a draw as the usual one does.
    cycles = request.n_cycles or max(1, round(tuning.n_cycles * (usual + 1) / (wanted + 1)))
    n_cycles = max(1, min(cycles, request.budget // cost))
    n_leaps = request.n_leaps
    if n_leaps is None:
        n_leaps = min(round(tuning.random_walks / n_cycles), request.budget // n_cycles - cost)
        cost += n_leaps
    capped = n_bounces < wanted or n_cycles < cycles
    if free and request.n_cycles is None:
        # More cycles make a draw more nearly independent, which pays while they cost little.
        longer = (round(k * tuning.n_cycles) for k in range(2, 1 + _INDEPENDENT))
        n_cycles = max(
            [n_cycles, *(n for n in longer if n * cost <= request.budget)],
            key=lambda n: math.tanh(problem.regime.share * n / tuning.n_cycles) / (free + n * cost),
        )

    hop_scale, hop_ratio = tuning.hop_scale.value(settled), regimes.HOP_RATIO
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
    )
    return settings, capped
