"""A Hug along constraints whose kinetic energy is vᵀMv / 2, for a banded mass matrix M.

With M the precision of a path's prior, its long waves move as fast as its short ones. J M⁻¹ Jᵀ is
then dense, so a bounce solves the saddle-point system [[M, Jᵀ], [J, 0]]. That is banded, when each
constraint comes just after the last of its coordinates.

A matrix here has a row for each of those places, and in column q the entry q before the diagonal.
The factor L D Lᵀ has 1 / D in column 0. As in `gram`, a constraint that is weak, or nearly follows
from those before it, gets a zero there and is left out at that point.
"""

import math

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.state import Manifold
from pymc_hug.kernels import layout
from pymc_hug.kernels.gram import WEAK
from pymc_hug.kernels.state import Site, Workspace
from pymc_hug.runtime.jit import part, raw
from pymc_hug.runtime.pointer import EVERYTHING, GRADIENT_ONLY, WANTED, visit

_CANCELLED = 1e-6  # A pivot that is less than this share of its terms has lost too many digits.
_FASTEST = 1e4  # a mean squared speed, in deviations, that would go on to absurd points


def buffer_size(manifold: Manifold | None) -> int:
    """The numbers for two factors and a vector."""
    return 0 if manifold is None else 2 * manifold.mass.size + manifold.places.size


@part
def _factorise(manifold: Manifold, jacobian: Array, out: Array) -> None:
    """Factorise the system, or with no `jacobian`, M alone."""
    n, width = manifold.mass.shape
    m = manifold.starts.size - 1
    places, starts, columns = raw(manifold.places), raw(manifold.starts), raw(manifold.columns)
    mass = raw(manifold.mass)
    factor = raw(out)
    for k in range(n * width):
        factor[k] = mass[k]
    for i in range(m):
        p = places[n - m + i]
        factor[p * width] = -((WEAK * manifold.noise[1, i]) ** 2)  # the least that is followed
        for k in range(starts[i], starts[i + 1] if jacobian.size else 0):
            factor[p * width + p - places[columns[k]]] = jacobian[k]
    for p in range(n):
        at = p * width
        reach = p if p < width - 1 else width - 1
        for q in range(reach - 1, 0, -1):
            for r in range(q + 1, reach + 1):
                factor[at + q] -= factor[at + r] * factor[at - q * width + r - q]
        total = 0.0
        size = 0.0
        for q in range(1, reach + 1):
            term = factor[at + q]
            factor[at + q] *= factor[at - q * width]
            total += term * factor[at + q]
            size += abs(term * factor[at + q])
        if factor[at] > 0.0:
            factor[at] = 1.0 / (factor[at] - total)
        else:
            is_followed = total > -factor[at] and total > _CANCELLED * size
            factor[at] = -1.0 / total if is_followed else 0.0


@part
def _divide_by_lower(factor: Array, width: int, vector: Array) -> None:
    entries, w = raw(factor), raw(vector)
    for p in range(vector.size):
        for q in range(p if p < width - 1 else width - 1, 0, -1):
            w[p] -= entries[p * width + q] * w[p - q]


@part
def _divide_by_upper(factor: Array, width: int, vector: Array) -> None:
    entries, w = raw(factor), raw(vector)
    for p in range(vector.size - 1, 0, -1):
        for q in range(1, p + 1 if p < width else width):
            w[p - q] -= entries[p * width + q] * w[p]


@part
def _bounce_velocity(
    site: Site, manifold: Manifold, v: Array, kick: float, factor: Array, vector: Array
) -> None:
    """Reflect v, and add `kick` times the tangent part of M⁻¹∇ℓ. One solve gives both."""
    d = v.size
    m = manifold.starts.size - 1
    width = manifold.mass.shape[1]
    places, starts, columns = raw(manifold.places), raw(manifold.starts), raw(manifold.columns)
    jacobian = site.values[layout.size(d, m) :]
    gradient = site.values[layout.gradient(d)]
    w, velocity = raw(vector), raw(v)
    _factorise(manifold, jacobian, factor)
    for j in range(d):
        w[places[j]] = kick * gradient[j]
    for i in range(m):
        change = 0.0
        for k in range(starts[i], starts[i + 1]):
            change += raw(jacobian)[k] * velocity[columns[k]]
        w[places[d + i]] = -2.0 * change
    _divide_by_lower(factor, width, vector)
    for p in range(d + m):
        w[p] *= raw(factor)[p * width]
    _divide_by_upper(factor, width, vector)
    for j in range(d):
        velocity[j] += w[places[j]]


@part
def trajectory(
    work: Workspace, end: Site, length: tuple[float, int], manifold: Manifold, shares: Array
) -> float:
    """Move `end.x` and the whitened velocity in `work`, and fill in the values at the end.

    Returns zero, or else NaN if an evaluation failed, or -inf if the speed became absurd.
    """
    step_size, n_steps = length
    x = end.x
    v = work.spare
    places = manifold.places
    size = manifold.mass.size
    width = manifold.mass.shape[1]
    own, factor, w = work.band[:size], work.band[size : 2 * size], work.band[2 * size :]
    _factorise(manifold, w[:0], own)
    for p in range(w.size):
        w[p] = 0.0
    for j in range(x.size):
        w[places[j]] = work.v[j] * math.sqrt(own[places[j] * width])
    _divide_by_upper(own, width, w)
    for j in range(x.size):
        v[j] = w[places[j]]
    n_midpoints = n_steps * shares.size
    owed = 0.0
    for k in range(n_midpoints + 1):
        half = 0.5 * shares[k % shares.size] * step_size if k < n_midpoints else 0.0
        square = 0.0
        for j in range(x.size):
            x[j] += (owed + half) * v[j]
            square += (v[j] / work.metric.scale[j]) ** 2
        if square > _FASTEST * x.size:
            return -np.inf
        owed = half
        work.handle[WANTED] = GRADIENT_ONLY if k < n_midpoints else EVERYTHING
        usable = visit(work.handle, x, end.values)
        work.handle[WANTED] = EVERYTHING
        if not usable:
            return np.nan
        if k < n_midpoints:
            _bounce_velocity(end, manifold, v, 2.0 * half, factor, w)
    for p in range(w.size):
        w[p] = 0.0
    for j in range(x.size):
        w[places[j]] = v[j]
    for p in range(w.size):
        for q in range(1, p + 1 if p < width else width):
            w[p - q] += own[p * width + q] * w[p]
    for j in range(x.size):
        work.v[j] = w[places[j]] / math.sqrt(own[places[j] * width])
    return 0.0
