"""The Hop move of Ludkin and Sherlock, which changes the log-density."""

import math

import numpy as np

from pymc_hug.kernels.jit import Array, inlined, part
from pymc_hug.kernels.metric import drift
from pymc_hug.kernels.state import Settings, Site, Workspace, fill_normal, metropolis, visit
from pymc_hug.kernels.vectors import copy, dot


@inlined
def spreads(site: Site, settings: Settings) -> tuple[float, float]:
    """The proposal's deviations along the gradient and across it. Without one, they agree."""
    slope = site.lower[0, 0]
    across = math.sqrt(settings.hop_ratio * settings.hop_scale)
    if slope == 0.0:
        return across, across
    return settings.hop_scale / max(slope, 1.0), across / max(slope, 1.0)


@inlined
def hop_log_density(r: Array, site: Site, settings: Settings) -> float:
    """log q of the whitened jump ±r from `site`, up to a constant."""
    along, across = spreads(site, settings)
    normal = site.basis[0]
    overlap, rest = dot(r, normal), 0.0
    for i in range(r.size):
        rest += (r[i] - overlap * normal[i]) ** 2
    exponent = (overlap / along) ** 2 + rest / across**2
    return -0.5 * exponent - math.log(along) - (r.size - 1) * math.log(across)


@part
def hop(
    work: Workspace, settings: Settings, climb: float, rng: np.random.Generator
) -> tuple[float, float]:
    """One Hop, up the gradient if `climb` is 1 and down if it is -1.

    Returns the acceptance probability and the next `climb`. Keeping the direction until a
    rejection (Gustafson's guided walk) stops ℓ from diffusing. The sign is a uniform
    auxiliary variable; the move swaps it for that of the reverse jump, then negates it.
    Each half-space holds half of q, so the ratio is that of the plain Hop.
    """
    handle, metric, _, here, there, r, _, scratch = work
    along, across = spreads(here, settings)
    normal = here.basis[0]
    fill_normal(rng, r)
    overlap = dot(r, normal)
    change = along * climb * abs(overlap) - across * overlap
    for i in range(r.size):
        r[i] = across * r[i] + change * normal[i]
    copy(there.x, here.x)
    drift(metric, there.x, 1.0, r, scratch)
    if not visit(handle, metric, there, 0):
        return 0.0, -climb
    log_ratio = there.values[0] - here.values[0]
    log_ratio += hop_log_density(r, there, settings) - hop_log_density(r, here, settings)
    uniform = rng.random()
    acceptance = metropolis(here, there, log_ratio, uniform)
    if uniform >= acceptance:
        return acceptance, -climb
    # Where the gradient is zero, no jump has a direction and both signs are equally likely.
    onward = dot(r, there.basis[0]) if there.lower[0, 0] > 0.0 else rng.random() - 0.5
    return acceptance, math.copysign(1.0, onward)
