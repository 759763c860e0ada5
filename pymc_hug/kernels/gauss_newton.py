"""The Gauss-Newton Hop, which moves across the level sets of m constraints."""

import math

import numpy as np

from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array, inlined, part
from pymc_hug.kernels.metric import drift
from pymc_hug.kernels.reflection import shrink_normal
from pymc_hug.kernels.state import Settings, Site, Workspace, fill_normal, metropolis, visit
from pymc_hug.kernels.vectors import add, copy, dot, multiply


@inlined
def pull(site: Site, settings: Settings, noise: Array, i: int) -> float:
    """The mean change proposed in constraint i, whose centre and deviation are in `noise`.

    A `hop_scale` of one or more proposes afresh about the centre; less keeps a part of the
    present value, as a Crank-Nicolson proposal does.
    """
    kept = math.sqrt(max(0.0, 1.0 - settings.hop_scale**2))
    return (1.0 - kept) * (noise[0, i] - site.values[layout.constraint(site.x.size, i)])


@inlined
def log_width(site: Site, settings: Settings, noise: Array) -> float:
    """The log of the geometric mean of the proposal's deviations in the normal space."""
    total = 0.0
    for i in range(noise.shape[1]):
        total += math.log(settings.hop_scale * noise[1, i] / site.lower[i, i])
    return total / noise.shape[1]


@part
def across_log_density(
    r: Array, site: Site, settings: Settings, noise: Array, scratch: Array
) -> float:
    """log q of the whitened jump r from `site`, up to a constant."""
    m = noise.shape[1]
    for i in range(m):
        scratch[i] = dot(r, site.basis[i])
    exponent = 0.0
    for i in range(m):
        surprise = dot(site.lower[i, : i + 1], scratch) - pull(site, settings, noise, i)
        exponent += (surprise / (settings.hop_scale * noise[1, i])) ** 2
    width = log_width(site, settings, noise)
    copy(scratch, r)
    shrink_normal(scratch, site.basis, 1.0)
    exponent += dot(scratch, scratch) / (settings.hop_ratio * math.exp(width)) ** 2
    # m of these widths are ½ log det(JJᵀ); the rest belong to the tangential part.
    return -0.5 * exponent - r.size * width


@part
def hop_across(
    work: Workspace, settings: Settings, noise: Array, rng: np.random.Generator
) -> float:
    """Propose x + J⁺(u - f) + h T z, and return the acceptance probability."""
    handle, metric, m, here, there, r, solution, scratch = work
    fill_normal(rng, r)
    shrink_normal(r, here.basis, 1.0)
    multiply(r, settings.hop_ratio * math.exp(log_width(here, settings, noise)))
    for i in range(m):
        change = pull(here, settings, noise, i)
        change += settings.hop_scale * noise[1, i] * rng.standard_normal()
        solution[i] = (change - dot(here.lower[i, :i], solution)) / here.lower[i, i]
        add(r, solution[i], here.basis[i])
    copy(there.x, here.x)
    drift(metric, there.x, 1.0, r, scratch)
    if not visit(handle, metric, there, m):
        return 0.0
    log_ratio = there.values[0] - here.values[0]
    log_ratio -= across_log_density(r, here, settings, noise, scratch)
    multiply(r, -1.0)
    log_ratio += across_log_density(r, there, settings, noise, scratch)
    return metropolis(here, there, log_ratio, rng.random())
