"""Hug and Hop on the level sets of a surrogate: a Student t law that is fitted to the posterior.

Hug is exact whatever field it reflects in, as long as its end point is judged by the true ℓ. In
whitened coordinates the surrogate's level sets are spheres, where Hug's limiting ODE is a great
circle. So an *arc* needs no bounces and no gradient. It takes w to

    w cos θ + ξ √s sin θ,

where ξ is standard normal and s is the t law's hidden variance, drawn given w. The part of ξ across
w turns the point along its sphere, as Hug does. The part along w changes the sphere, as Hop does.
This is the t-preconditioned Crank-Nicolson proposal, which is reversible for the surrogate.

Arcs stick wherever the posterior has more tail than the surrogate. So the moves on the true
gradient follow them. A model with no gradient has short arcs in their place, on a law with so heavy
a tail that they are a random walk.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.state import Manifold
from pymc_hug.kernels.metric import drift, whiten_offset
from pymc_hug.kernels.moves.hop import REMOTE
from pymc_hug.kernels.moves.move import Move, Tally
from pymc_hug.kernels.normals import find_normals
from pymc_hug.kernels.randomness import Stream, chi_squared, fill_normal, uniform
from pymc_hug.kernels.state import Workspace, forget_gradient
from pymc_hug.kernels.vectors import copy, dot
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import FAILURES, counters_of, visit, visit_value

RIGHT_ANGLE = math.pi / 2  # the arc that forgets where it started
SHORTEST = 1 / 16  # of a short arc, as a share of the usual one


@part
def t_log_density(square: float, d: int, nu: float) -> float:
    """The surrogate's log-density, up to a constant, at a whitened point of this squared length."""
    return -0.5 * (nu + d) * math.log1p(square / nu)


@part
def turn(w: Array, proposed: Array, angle: float, nu: float, rng: Stream) -> float:
    """Write the end of an arc from the whitened point w, and return the fall in the t law there."""
    along = math.cos(angle)
    square = dot(w, w)
    variance = (nu + square) / chi_squared(rng, nu + w.size, proposed)
    across = math.sin(angle) * math.sqrt(variance)
    fill_normal(rng, proposed)
    for i in range(w.size):
        proposed[i] = along * w[i] + across * proposed[i]
    return t_log_density(square, w.size, nu) - t_log_density(dot(proposed, proposed), w.size, nu)


@part
def judge_arc(work: Workspace, w: Array, proposed: Array, fall: float, rng: Stream) -> float:
    """Accept or reject `work.there`, which is `proposed` when whitened, and return the chance.

    If the chain moves, w follows it, and its gradient is marked as not known.
    """
    here = work.here
    there = work.there
    if not visit_value(work.handle, there.x, there.values):
        # Far beyond both the surrogate and the chain, an overflow says nothing of lost mass.
        square = dot(w, w)
        usual = square if square > w.size else w.size
        counters_of(work.handle)[FAILURES] -= 0.5 * dot(proposed, proposed) > REMOTE + usual
        return 0.0
    log_ratio = there.values[0] - here.values[0] + fall
    probability = 1.0 if log_ratio >= 0.0 else math.exp(log_ratio) if log_ratio < 0.0 else 0.0
    if uniform(rng) < probability:
        copy(w, proposed)
        copy(here.x, there.x)
        here.values[0] = there.values[0]
        forget_gradient(here)
    return probability


@part
def arc(work: Workspace, angle: float, nu: float, rng: Stream) -> float:
    """Propose one arc from the whitened point in `work.first_v`, and return its acceptance."""
    fall = turn(work.first_v, work.v, angle, nu, rng)
    copy(work.there.x, work.centre)
    drift(work.surrogate, work.there.x, 1.0, work.v, work.scratch)
    return judge_arc(work, work.first_v, work.v, fall, rng)


@part
def find_gradient(work: Workspace) -> None:
    """Evaluate where the chain stands, for the moves that need more than ℓ."""
    here = work.here
    if visit(work.handle, here.x, work.there.values):
        copy(here.values, work.there.values)
        find_normals(work.metric, here, None, work.scratch)
    else:
        here.values[-1] = np.nan  # for `has_gradient` to see


@dataclass(frozen=True, kw_only=True)
class Surrogate(Move):
    """The arcs that open a draw. The surrogate has the kernel's centre and metric.

    Attributes
    ----------
    n_arcs, arc
        How many there are in a draw, and their angle θ.
    nu
        The surrogate's degrees of freedom.
    short_share
        The chance that an arc is a short one.
    gradient_share
        The chance that the gradient is then evaluated, and the draw goes on to Hug and Hop.
    """

    n_arcs: int = 0
    arc: float = RIGHT_ANGLE
    nu: float = 8.0
    short_share: float = 0.0
    gradient_share: float = 1.0

    STATISTICS: ClassVar[tuple[str, ...]] = ("arc_acceptance_rate", "arcs_tried", "arcs_only")
    REPORTED: ClassVar[tuple[str, ...]] = ("arc_acceptance_rate", "arcs_only", "n_arcs")

    def cost(self) -> int:
        return 0

    def opening_cost(self) -> int:
        return self.n_arcs and self.n_arcs + (self.gradient_share > 0)

    @staticmethod
    @part
    def run(
        work: Workspace,
        settings: Any,
        manifold: Manifold | None,
        rng: Stream,
        tally: Tally,
        cycle: int,
    ) -> None:
        if manifold is not None:
            return
        if cycle > 0 or settings.n_arcs == 0:
            return
        whiten_offset(work.surrogate, work.here.x, work.centre, work.first_v)
        for _ in range(settings.n_arcs):
            short = settings.short_share > 0.0 and uniform(rng) < settings.short_share
            angle = settings.arc * (SHORTEST ** uniform(rng) if short else 1.0)
            acceptance = arc(work, angle, 1.0 if short else settings.nu, rng)
            tally.arc_acceptance_rate += 0.0 if short else acceptance
            tally.arcs_tried += 0.0 if short else 1.0
        if uniform(rng) >= settings.gradient_share:
            tally.arcs_only = 1.0
        elif work.held.size == 0:  # Otherwise a block update comes first.
            find_gradient(work)

    @staticmethod
    @part
    def summarise(settings: Any, tally: Tally) -> None:
        tried = tally.arcs_tried
        tally.arc_acceptance_rate = tally.arc_acceptance_rate / tried if tried > 0.0 else 1.0
