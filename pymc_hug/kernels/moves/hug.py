"""The Hug move: Algorithm 1 of Andrieu and Sanz-Serna, for one or several constraints.

Where the posterior is stiffer than the step size suits, a chain would stick, and for the same
reason seldom enter. So a Hug that misses by far may be tried again with finer steps. The second try
is accepted by the rule of Tierney and Mira (1999), as Modi, Barnett and Carpenter (2024) apply it
to trajectories: it counts the chance that a first try from its end would have missed too.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.state import Manifold
from pymc_hug.kernels import layout
from pymc_hug.kernels.mass import trajectory
from pymc_hug.kernels.metric import drift, whiten
from pymc_hug.kernels.moves.move import Move, Tally
from pymc_hug.kernels.normals import find_normals, shrink
from pymc_hug.kernels.randomness import Stream, fill_normal, uniform
from pymc_hug.kernels.reflection import substeps
from pymc_hug.kernels.state import RANK, Site, Workspace, has_gradient, metropolis
from pymc_hug.kernels.vectors import add, copy, dot, multiply, normalise
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import EVERYTHING, GRADIENT_ONLY, WANTED, visit

BOUNCES = {2: 1, 4: 10}  # in one step, by the order of the integrator
RETRY_STEP_DIVISOR = 3  # A second try divides the step size by this, and multiplies the steps.
DIVERGENCE = 1e3  # a change of energy, as in PyMC's NUTS
# Beside a thin manifold a harmless miss changes ℓ by far more, so there a divergence is a miss of
# 1,400 noise deviations.
_THIN_DIVERGENCE = 1e6
_SECOND_ORDER, _FOURTH_ORDER = substeps(2), substeps(4)
_HOPELESS = -3.0  # a log ratio that would hold a chain for twenty Hugs


@part
def velocity_log_density(square: float, normal_square: float, rank: float, squeeze: float) -> float:
    """log q(v | x) up to a constant, where the normal part has deviation 1 - squeeze."""
    excess = 1.0 / ((1.0 - squeeze) * (1.0 - squeeze)) - 1.0
    return -0.5 * (square + excess * normal_square) - rank * math.log(1.0 - squeeze)


@part
def _velocity_at(work: Workspace, site: Site, squeeze: float, manifold: Manifold | None) -> float:
    v = work.v
    normal = shrink(v, site.geometry, 0.0, manifold, work.across) if squeeze > 0.0 else 0.0
    return velocity_log_density(dot(v, v), normal, site.geometry[RANK], squeeze)


@part
def bounce(
    work: Workspace,
    ends: tuple[Site, Site],
    length: tuple[float, int],
    squeeze: float,
    manifold: Manifold | None,
    shares: Array,
) -> tuple[float, bool]:
    """Go from the first of the `ends` with the velocity in `work`, and fill in the second.

    `length` is the step size and the number of steps. Returns the log of the acceptance ratio,
    which is NaN if an evaluation failed, and whether there was a fold. The way back has the same
    speeds, so giving up at a high one is reversible.
    """
    start, end = ends
    step_size, n_steps = length
    handle = work.handle
    metric = work.metric
    v = work.v
    heading = work.spare
    scratch = work.scratch
    x = end.x
    n_midpoints = n_steps * shares.size
    across = work.across
    forward = _velocity_at(work, start, squeeze, manifold)
    copy(x, start.x)
    if manifold is not None:  # noqa: SIM102, since Numba prunes only a plain test for None
        if manifold.places.size > 0:
            outcome = trajectory(work, end, length, manifold, shares)
            if outcome == 0.0:
                find_normals(metric, end, manifold, scratch)
                outcome = _velocity_at(work, end, squeeze, manifold) - forward
            elif outcome < 0.0:
                end.values[0] = -np.inf
            return end.values[0] - start.values[0] + outcome, False
    copy(heading, v)
    folded = False
    owed = 0.0
    # The short steps along a manifold turn so little that a few can pass between looks for a fold.
    stride = 1 if manifold is None else 4 if shares.size == 1 else shares.size
    for k in range(n_midpoints + 1):
        # The second half of one bounce and the first half of the next are one drift.
        half = 0.5 * shares[k % shares.size] * step_size if k < n_midpoints else 0.0
        drift(metric, x, owed + half, v, scratch)
        owed = half
        handle[WANTED] = GRADIENT_ONLY if k < n_midpoints else EVERYTHING
        usable = visit(handle, x, end.values)
        handle[WANTED] = EVERYTHING
        if not usable:
            return np.nan, folded
        find_normals(metric, end, manifold, scratch)
        if k == n_midpoints:
            break
        if manifold is not None:
            # Half a kick on each side of the reflection, which cancels their normal parts.
            whiten(metric, end.values[layout.gradient(x.size)], scratch)
            add(v, half, scratch)
        shrink(v, end.geometry, 2.0, manifold, across)
        if manifold is not None:
            add(v, half, scratch)
            if dot(v, v) > 2.0 * (DIVERGENCE + v.size):  # It would go on to absurd points.
                end.values[0] = -np.inf
                return -np.inf, folded
        if n_steps > 1 and not folded and (n_midpoints - 1 - k) % stride == 0:
            # The first heading is carried along the tangent spaces.
            shrink(heading, end.geometry, 1.0, manifold, across)
            normalise(heading)
            folded = dot(heading, v) < 0.0
    backward = _velocity_at(work, end, squeeze, manifold)
    return end.values[0] - start.values[0] + backward - forward, folded


@part
def log_chance_of_retry(log_ratio: float) -> float:
    """The log of the chance that a first try with this ratio is rejected and tried again."""
    return math.log1p(-math.exp(log_ratio)) if log_ratio < _HOPELESS else -np.inf


@part
def hug(
    work: Workspace,
    settings: "Hug",
    manifold: Manifold | None,
    shares: Array,
    rng: Stream,
) -> tuple[float, float, float, bool]:
    """Draw a velocity, bounce, and accept or reject the end point.

    Returns the first try's acceptance probability, the last try's change in ℓ (NaN if an evaluation
    failed), the first normal fraction, and whether the first try folded back.
    """
    here = work.here
    there = work.there
    v = work.v
    squeeze = settings.squeeze
    n = settings.n_bounces
    fill_normal(rng, v)
    normal = shrink(v, here.geometry, squeeze, manifold, work.across) * (1.0 - squeeze) ** 2
    fraction = math.sqrt(normal / dot(v, v))
    step_size = settings.step_size * (1.0 + settings.jitter * (2.0 * uniform(rng) - 1.0))
    copy(work.first_v, v)
    first, folded = bounce(work, (here, there), (step_size, n), squeeze, manifold, shares)
    if np.isnan(first):  # Finer steps do not avoid a wall.
        return 0.0, np.nan, fraction, folded
    level_error = there.values[0] - here.values[0]
    chance = uniform(rng)
    acceptance = metropolis(here, there, first, chance)
    if settings.delayed_rejection and first < _HOPELESS and chance >= acceptance:
        copy(v, work.first_v)
        finer = step_size / RETRY_STEP_DIVISOR, n * RETRY_STEP_DIVISOR
        second = bounce(work, (here, there), finer, squeeze, manifold, shares)[0]
        level_error = np.nan if np.isnan(second) else there.values[0] - here.values[0]
        second = second - log_chance_of_retry(first)
        chance = uniform(rng)
        if second > 0.0 or chance < math.exp(second):  # The way back can only lower the ratio.
            multiply(v, -1.0)
            back = bounce(work, (there, work.ghost), (step_size, n), squeeze, manifold, shares)[0]
            metropolis(here, there, second + log_chance_of_retry(back), chance)
    return acceptance, level_error, fraction, folded


def hug_cost(midpoints: int, retried: bool) -> int:
    """The evaluations of a Hug, with those of a second try and the way back if it is `retried`."""
    return (
        midpoints
        and (midpoints + 1) * (1 + retried) + (RETRY_STEP_DIVISOR * midpoints + 1) * retried
    )


@dataclass(frozen=True, kw_only=True)
class Hug(Move):
    """One Hug in each cycle, unless `n_bounces` is zero. `HugHop` documents the settings."""

    step_size: float = 1.0
    n_bounces: int = 0
    jitter: float = 0.0
    squeeze: float = 0.0
    order: int = 2
    delayed_rejection: bool = False

    STATISTICS: ClassVar[tuple[str, ...]] = (
        "acceptance_rate",
        "normal_fraction",
        "fold_rate",
        "failure_rate",  # of Hugs that met a point where the function could not be used
        "level_error",  # the largest in size
        "diverging",
    )
    REPORTED: ClassVar[tuple[str, ...]] = (
        *("acceptance_rate", "level_error", "normal_fraction", "fold_rate"),
        *("step_size", "n_bounces"),
    )

    def cost(self) -> int:
        return hug_cost(self.n_bounces * BOUNCES[self.order], False)

    def extra_cost(self) -> int:
        midpoints = self.n_bounces * BOUNCES[self.order]
        return hug_cost(midpoints, self.delayed_rejection) - hug_cost(midpoints, False)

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
        if settings.n_bounces == 0 or tally.arcs_only or not has_gradient(work):
            return
        shares = _FOURTH_ORDER if settings.order == 4 else _SECOND_ORDER
        acceptance, level_error, fraction, folded = hug(work, settings, manifold, shares, rng)
        tally.acceptance_rate += acceptance
        tally.normal_fraction += fraction
        tally.fold_rate += folded
        tally.failure_rate += np.isnan(level_error)
        if abs(tally.level_error) < abs(level_error) < np.inf:
            tally.level_error = level_error
        if not abs(level_error) <= (DIVERGENCE if manifold is None else _THIN_DIVERGENCE):
            tally.diverging = 1.0

    @staticmethod
    @part
    def summarise(settings: Any, tally: Tally) -> None:
        tally.acceptance_rate /= settings.n_cycles
        tally.normal_fraction /= settings.n_cycles
        tally.fold_rate /= settings.n_cycles
        tally.failure_rate /= settings.n_cycles
        # A move that is left out is the identity, and always accepted.
        if settings.n_bounces == 0 or tally.arcs_only:
            tally.acceptance_rate = 1.0
