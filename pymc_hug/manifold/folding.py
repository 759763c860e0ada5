"""Folding back: when it happened, why it must, and how likely it is."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc

from pymc_hug.core import checks
from pymc_hug.core.arrays import Array
from pymc_hug.kernels.reflection import turned_back
from pymc_hug.manifold.constraint import Constraint
from pymc_hug.manifold.geometry import Geometry
from pymc_hug.manifold.integrator import Trajectory
from pymc_hug.manifold.ode import Solution


def fold_times(c: Constraint, path: Trajectory | Solution) -> Array:
    """The first kept time after each reversal of one path.

    The first heading is carried along without twisting, and a fold is a change in the sign
    of the velocity's component along it. A geodesic never folds, however far round it goes.
    Rows may have any order: folds after time zero come first, then those before it, each going
    away from zero. Neighbouring times must be close enough for the tangent space to turn little.

    Returns
    -------
    ndarray
        One time for each fold.
    """
    if path.x.ndim != 2:
        raise ValueError("fold_times takes one path. For a batch, read its n_folds.")
    times = []
    # Folds are counted outwards from time zero, where the heading is known.
    order = np.argsort(np.abs(path.t), kind="stable")
    for side in (path.t >= 0, path.t <= 0):
        rows = order[side[order]]
        times += _folds(c, path.t[rows], path.x[rows], path.v[rows], path.v[order[0]].copy())
    return np.array(times)


def _folds(c: Constraint, ts: Array, xs: Array, vs: Array, heading: Array) -> list[float]:
    times = []
    for t, x, v in zip(ts, xs, vs, strict=True):
        if turned_back(heading, v.copy(), Geometry(c, x).basis):
            heading = -heading
            times.append(t)
    return times


def first_integral(c: Constraint, x: ArrayLike, v: ArrayLike) -> float:
    """‖v⊥‖ / ‖∇f(x)‖, which the ODE conserves when there is one constraint.

    Returns
    -------
    float
        Its value at this state.
    """
    geometry = Geometry(c, x)
    if len(geometry.basis) != 1:
        raise ValueError(
            f"The first integral exists for m = 1 only, not m = {len(geometry.basis)}."
        )
    return float(np.linalg.norm(geometry.normal(v)) / np.linalg.norm(c.jacobian(x)))


def gradient_ceiling(c: Constraint, x0: ArrayLike, v0: ArrayLike) -> float:
    """The value that ‖∇f‖ cannot pass along the ODE, for m = 1; infinite for a tangent start.

    Returns
    -------
    float
        The bound on ‖∇f‖.
    """
    constant = first_integral(c, x0, v0)
    return float(np.linalg.norm(checks.vector("v0", v0))) / constant if constant else math.inf


def normal_fraction_cdf(fraction: ArrayLike, n: int, m: int = 1) -> Array:
    """P(‖v⊥‖ ≤ `fraction`) for v uniform on the unit sphere of Rⁿ, with m constraints.

    ‖v⊥‖² has the law Beta(m / 2, (n - m) / 2).

    Returns
    -------
    ndarray
        A probability for each fraction.
    """
    m = checks.integer("m", m, 1)
    n = checks.integer("n", n, m + 1)
    return betainc(
        m / 2, (n - m) / 2, np.clip(checks.finite_array("fraction", fraction), 0, 1) ** 2
    )
