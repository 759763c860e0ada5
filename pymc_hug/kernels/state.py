"""The records that the moves work on."""

from typing import NamedTuple

import numpy as np

from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array, inlined, kernel, part
from pymc_hug.kernels.metric import Metric, whiten
from pymc_hug.kernels.pointer import FAILURES, Handle, evaluate
from pymc_hug.kernels.reflection import RANK_TOLERANCE, factorise
from pymc_hug.kernels.vectors import copy


class Settings(NamedTuple):
    """What the moves need to know. Numba compiles for these types exactly."""

    step_size: float
    n_bounces: int
    hop_scale: float
    hop_ratio: float
    n_hops: int
    n_cycles: int
    jitter: float
    squeeze: float
    order: int


class Site(NamedTuple):
    """A position with all that is known there."""

    x: Array
    values: Array  # the function's output
    basis: Array  # orthonormal normals in whitened coordinates, one in each row
    lower: Array  # the whitened Jacobian is lower @ basis


class Workspace(NamedTuple):
    """A chain during one call: where it is, what it proposes, and vectors to work in."""

    handle: Handle
    metric: Metric
    m: int
    here: Site
    there: Site
    v: Array
    spare: Array
    scratch: Array


@kernel
def new_site(x: Array, values: Array, m: int) -> Site:
    rows = max(m, 1)
    return Site(x, values, np.empty((rows, x.size)), np.zeros((rows, rows)))


@kernel
def new_workspace(handle: Handle, metric: Metric, x: Array, values: Array) -> Workspace:
    """A workspace that updates `x` and `values` in place. Its normals are yet to be found."""
    d = x.size
    m = layout.n_constraints(values, d)
    here, there = new_site(x, values, m), new_site(np.empty(d), np.empty(values.size), m)
    return Workspace(handle, metric, m, here, there, np.empty(d), np.empty(d), np.empty(d))


@inlined
def find_normals(metric: Metric, site: Site, m: int) -> bool:
    """Fill in the basis from the values. Returns False for a Jacobian without full rank.

    A zero gradient is no failure: it leaves a zero basis, so that reflections do nothing.
    """
    _, values, basis, lower = site
    d = basis.shape[1]
    for i in range(basis.shape[0]):
        whiten(metric, values[layout.normal(d, m, i)], basis[i])
    if factorise(basis, lower, RANK_TOLERANCE):
        return True
    lower[0, 0] = 0.0
    for i in range(d):
        basis[0, i] = 0.0
    return m == 0


@inlined
def visit(handle: Handle, metric: Metric, site: Site, m: int) -> bool:
    """Evaluate at the site's position, and say whether a move may use the result."""
    if not evaluate(handle, site.x, site.values):
        return False
    full_rank = find_normals(metric, site, m)
    handle[FAILURES] += not full_rank
    return full_rank


@part
def metropolis(here: Site, there: Site, log_ratio: float, uniform: float) -> float:
    """Move if `uniform` is below the acceptance probability, and return that probability."""
    if np.isnan(log_ratio):
        return 0.0
    probability = np.exp(min(log_ratio, 0.0))
    if uniform < probability:
        copy(here.x, there.x)
        copy(here.values, there.values)
        for i in range(here.basis.shape[0]):
            copy(here.basis[i], there.basis[i])
            copy(here.lower[i], there.lower[i])
    return probability


@inlined
def fill_normal(rng: np.random.Generator, out: Array) -> None:
    for i in range(out.size):
        out[i] = rng.standard_normal()
