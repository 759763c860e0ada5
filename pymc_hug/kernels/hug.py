"""The Hug move: Algorithm 1 of Andrieu and Sanz-Serna, for one or several constraints."""

import math
from typing import NamedTuple

import numpy as np

from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array, inlined, part
from pymc_hug.kernels.metric import drift, whiten
from pymc_hug.kernels.reflection import reflect, shrink_normal
from pymc_hug.kernels.state import Settings, Site, Workspace, fill_normal, metropolis, visit
from pymc_hug.kernels.vectors import add, copy, dot, normalise


class HugInfo(NamedTuple):
    acceptance: float
    level_error: float  # NaN if an evaluation failed
    normal_fraction: float
    folded: bool


@part
def velocity_log_density(v: Array, site: Site, squeeze: float) -> float:
    """log q(v | x) up to a constant, where the normal part has deviation 1 - squeeze."""
    result = -0.5 * dot(v, v)
    if squeeze > 0.0 and site.lower[0, 0] > 0.0:
        excess = 1.0 / (1.0 - squeeze) ** 2 - 1.0
        for normal in site.basis:
            result -= 0.5 * excess * dot(v, normal) ** 2 + math.log1p(-squeeze)
    return result


@inlined
def turned_back(heading: Array, v: Array, basis: Array) -> bool:
    """Carry the first heading to this tangent space, and say whether v now opposes it."""
    shrink_normal(heading, basis, 1.0)
    normalise(heading)
    return dot(heading, v) < 0.0


@inlined
def trajectory(work: Workspace, step_size: float, n_steps: int, shares: Array) -> tuple[bool, bool]:
    """Take `there` and `v` to the end of a trajectory. Returns (succeeded, folded)."""
    handle, metric, m, here, there, v, heading, scratch = work
    x, basis = there.x, there.basis
    copy(x, here.x)
    copy(heading, v)
    folded, owed = False, 0.0
    for _ in range(n_steps):
        for share in shares:
            # The second half of one bounce and the first half of the next are one drift.
            half = 0.5 * share * step_size
            drift(metric, x, owed + half, v, scratch)
            owed = half
            if not visit(handle, metric, there, m):
                return False, folded
            reflect(v, basis)
            if m > 0:
                whiten(metric, there.values[layout.gradient(x.size)], scratch)
                # The normal part is larger by 1/σ², so one projection leaves some behind.
                shrink_normal(scratch, basis, 1.0)
                shrink_normal(scratch, basis, 1.0)
                add(v, 2.0 * half, scratch)
            if n_steps > 1 and not folded:
                folded = turned_back(heading, v, basis)
    drift(metric, x, owed, v, scratch)
    return visit(handle, metric, there, m), folded


@part
def hug(work: Workspace, settings: Settings, shares: Array, rng: np.random.Generator) -> HugInfo:
    """Draw a velocity, bounce, and accept or reject the end point."""
    here, there, v, squeeze = work.here, work.there, work.v, settings.squeeze
    fill_normal(rng, v)
    normal_square = shrink_normal(v, here.basis, squeeze) * (1.0 - squeeze) ** 2
    normal_fraction = min(math.sqrt(normal_square / dot(v, v)), 1.0)
    forward = velocity_log_density(v, here, squeeze)
    step_size = settings.step_size * (1.0 + settings.jitter * (2.0 * rng.random() - 1.0))
    succeeded, folded = trajectory(work, step_size, settings.n_bounces, shares)
    if not succeeded:
        return HugInfo(0.0, np.nan, normal_fraction, folded)
    level_error = there.values[0] - here.values[0]
    log_ratio = level_error + velocity_log_density(v, there, squeeze) - forward
    acceptance = metropolis(here, there, log_ratio, rng.random())
    return HugInfo(acceptance, level_error, normal_fraction, folded)
