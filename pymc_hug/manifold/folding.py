"""Folding back: when it happened, why it must, and how likely it is."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc

from pymc_hug import checks
from pymc_hug.kernels.hug import turned_back
from pymc_hug.kernels.jit import Array
from pymc_hug.manifold.constraint import Constraint
from pymc_hug.manifold.geometry import Geometry
from pymc_hug.manifold.integrator import Trajectory
from pymc_hug.manifold.ode import Solution


def fold_times(c: Constraint, path: Trajectory | Solution) -> Array:
    """The first kept time after each reversal of one path.

    The first heading is carried along without twisting, and a fold is a change in the sign
    of the velocity's component along it. A geodesic never folds, however far round it goes.
    Rows must be close enough for the tangent space to turn little between them.
    """
    if path.x.ndim != 2:
        raise ValueError("fold_times takes one path. For a batch, read its n_folds.")
    heading, times = path.v[0].copy(), []
    for t, x, v in zip(path.t, path.x, path.v, strict=True):
        if turned_back(heading, v.copy(), Geometry(c, x).basis):
            heading = -heading
            times.append(t)
    return np.array(times)


def first_integral(c: Constraint, x: ArrayLike, v: ArrayLike) -> float:
    """‖v⊥‖ / ‖∇f(x)‖, which the ODE conserves when there is one constraint."""
    geometry = Geometry(c, x)
    if len(geometry.basis) != 1:
        raise ValueError(
            f"The first integral exists for m = 1 only, not m = {len(geometry.basis)}."
        )
    return float(np.linalg.norm(geometry.normal(v)) / np.linalg.norm(c.jacobian(x)))


def gradient_ceiling(c: Constraint, x0: ArrayLike, v0: ArrayLike) -> float:
    """The value that ‖∇f‖ cannot pass along the ODE, for m = 1; infinite for a tangent start."""
    constant = first_integral(c, x0, v0)
    return float(np.linalg.norm(checks.vector("v0", v0))) / constant if constant else math.inf


def normal_fraction_cdf(fraction: ArrayLike, n: int, m: int = 1) -> Array:
    """P(‖v⊥‖ ≤ `fraction`) for v uniform on the unit sphere of Rⁿ, with m constraints.

    ‖v⊥‖² has the law Beta(m / 2, (n - m) / 2).
    """
    m = checks.integer("m", m, 1)
    n = checks.integer("n", n, m + 1)
    return betainc(
        m / 2, (n - m) / 2, np.clip(checks.finite_array("fraction", fraction), 0, 1) ** 2
    )
