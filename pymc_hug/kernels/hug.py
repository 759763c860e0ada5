"""The Hug move: Algorithm 1 of Andrieu and Sanz-Serna, for one or several constraints."""

import math

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.state import Manifold, Settings
from pymc_hug.kernels import layout
from pymc_hug.kernels.metric import drift, whiten
from pymc_hug.kernels.normals import find_normals, shrink
from pymc_hug.kernels.randomness import Stream, fill_normal, uniform
from pymc_hug.kernels.state import RANK, Workspace, metropolis
from pymc_hug.kernels.vectors import add, copy, dot, normalise
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import GRADIENT_ONLY, visit


@part
def velocity_log_density(square: float, normal_square: float, rank: float, squeeze: float) -> float:
    """log q(v | x) up to a constant, where the normal part has deviation 1 - squeeze."""
    excess = 1.0 / ((1.0 - squeeze) * (1.0 - squeeze)) - 1.0
    return -0.5 * (square + excess * normal_square) - rank * math.log(1.0 - squeeze)


@part
def hug(
    work: Workspace,
    settings: Settings,
    manifold: Manifold | None,
    shares: Array,
    rng: Stream,
) -> tuple[float, float, float, bool]:
    """Draw a velocity, bounce, and accept or reject the end point.

    Returns the acceptance probability, the change in ℓ (NaN if an evaluation failed), the first
    normal fraction, and whether the trajectory folded back.
    """
    handle, metric, here, there, v, heading, scratch, across = work
    squeeze, x, n_midpoints = settings.squeeze, there.x, settings.n_bounces * shares.size
    fill_normal(rng, v)
    normal = shrink(v, here.geometry, squeeze, manifold, across) * (1.0 - squeeze) * (1.0 - squeeze)
    forward = velocity_log_density(dot(v, v), normal, here.geometry[RANK], squeeze)
    fraction = math.sqrt(normal / dot(v, v))
    step_size = settings.step_size * (1.0 + settings.jitter * (2.0 * uniform(rng) - 1.0))
    copy(x, here.x)
    copy(heading, v)
    folded, owed = False, 0.0
    # The short steps along a manifold turn so little that a few can pass between looks for a fold.
    stride = 1 if manifold is None else 4 if shares.size == 1 else shares.size
    for k in range(n_midpoints + 1):
        # The second half of one bounce and the first half of the next are one drift.
        half = 0.5 * shares[k % shares.size] * step_size if k < n_midpoints else 0.0
        drift(metric, x, owed + half, v, scratch)
        owed = half
        handle[GRADIENT_ONLY] = k < n_midpoints
        usable, handle[GRADIENT_ONLY] = visit(handle, x, there.values), 0
        if not usable:
            return 0.0, np.nan, fraction, folded
        find_normals(metric, there, manifold, scratch)
        if k == n_midpoints:
            break
        if manifold is not None:
            # Half a kick on each side of the reflection, which cancels their normal parts.
            whiten(metric, there.values[layout.gradient(x.size)], scratch)
            add(v, half, scratch)
        shrink(v, there.geometry, 2.0, manifold, across)
        if manifold is not None:
            add(v, half, scratch)
        if settings.n_bounces > 1 and not folded and (n_midpoints - 1 - k) % stride == 0:
            # The first heading is carried along the tangent spaces.
            shrink(heading, there.geometry, 1.0, manifold, across)
            normalise(heading)
            folded = dot(heading, v) < 0.0
    normal = shrink(v, there.geometry, 0.0, manifold, across) if squeeze > 0.0 else 0.0
    backward = velocity_log_density(dot(v, v), normal, there.geometry[RANK], squeeze)
    level_error = there.values[0] - here.values[0]
    acceptance = metropolis(here, there, level_error + backward - forward, uniform(rng))
    return acceptance, level_error, fraction, folded
