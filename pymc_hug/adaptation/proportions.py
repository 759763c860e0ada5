"""How much of each move a frozen draw has, for the most effective draws in a given time."""

import math
from dataclasses import replace
from itertools import product

from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.core.target import arc_cost, evaluation_cost
from pymc_hug.kernels.moves import Settings

# Times the cycles that warm-up has asked for. More would add little to a draw.
_MULTIPLES = (1, 2, 3, 4)
_ARCS = (0, 1, 2, 3, 4, 6, 8, 12)
# However good the surrogate looks, the gradient's moves follow in this share of draws at least.
_GRADIENT_SHARES = (1.0, 0.5, 0.25, 0.125)
_SHARE_FOR_MISFIT = 8.0  # That share is also at least this many times the worst misfit.
# Where arcs make the bulk look well mixed, the tails may still need the gradient's moves. So
# doubling those is worth this power of two, for arcs that gain everything.
_CAUTION = 0.15
# Where the fit is off, some points refuse more arcs than others. So a gain counts as a power of
# itself, which rises from one by this times the misfit, up to three.
_UNEVEN = 15.0
_LEAST_ESS = 0.5  # for each draw, as far as it rests on arcs


def best(tuning: Tuning, problem: Problem, settings: Settings, overhead: float) -> Settings:
    """The `settings` of warm-up, with other numbers of cycles and arcs.

    `overhead` is the nanoseconds of a draw that no move adds to. A more nearly independent draw
    pays for as long as it costs little beside that. Only a surrogate that fits well takes the place
    of any of the gradient's moves.
    """
    request = problem.request
    facts = problem.target.facts
    shape = (facts, tuning.bijector, tuning.metric.stretch.size)
    of_arc = arc_cost(*shape)
    of_gradient = evaluation_cost(*shape)
    of_cycle = of_gradient * settings.cycle_cost + facts.sweep_cost
    of_cycle *= 1 + len(tuning.projection.seeds)
    gain = ((1 - settings.short_share) * tuning.arc_gain) ** min(3.0, 1 + _UNEVEN * tuning.misfit)
    decay = 2 * problem.regime.share / tuning.n_cycles  # of a correlation, in a cycle

    def merit(option: tuple[int, int, float]) -> float:
        n_cycles, n_arcs, share = option
        if facts.has_gradient:
            rho = (1 - gain) ** n_arcs * (1 - share + share * math.exp(-decay * n_cycles))
        else:  # The cycles that warm-up has measured are arcs.
            rho = (1 - gain) ** n_arcs if tuning.fits_well else math.exp(-decay * n_arcs)
        ess = (1 - rho) / (1 + rho)
        time = n_arcs * of_arc + share * (n_cycles * of_cycle + bool(n_arcs) * of_gradient)
        time += (1 - share) * settings.n_blocks * of_arc
        is_enough = share == 1 or not tuning.fits_well or ess > _LEAST_ESS
        caution = (share * n_cycles or 1.0) ** (_CAUTION * tuning.arc_gain)
        return is_enough * ess * caution / (overhead + time)

    longer = [max(1, round(k * tuning.n_cycles)) for k in _MULTIPLES[1:]] if overhead else []
    cycles = [settings.n_cycles, *(longer if request.n_cycles is None else ())]
    arcs = [settings.n_arcs]
    shares = [settings.gradient_share]
    if settings.n_arcs and not request.fixed_surrogate:
        arcs = list(_ARCS[bool(request.surrogate) :])
        least = _SHARE_FOR_MISFIT * tuning.misfit if tuning.fits_well else 1.0
        shares = [share for share in _GRADIENT_SHARES if share >= least]
        if not facts.has_gradient:
            cycles, shares = [1], [0.0]
            arcs = arcs[1:] if tuning.fits_well else [settings.n_arcs, *longer]
    # Cycles are added only once every draw has some.
    options = [*product(cycles, arcs, shares[:1]), *product(cycles[:1], arcs, shares[1:])]
    for n_cycles, n_arcs, share in sorted(options, key=merit, reverse=True):
        option = replace(settings, n_cycles=n_cycles, n_arcs=n_arcs, gradient_share=share)
        if n_cycles <= max(option.cycles_within(request.budget), settings.n_cycles * (not n_arcs)):
            return option
    return settings
