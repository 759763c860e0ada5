"""Getting onto a level set, covering it, and searching it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from pymc_hug import checks
from pymc_hug.kernels.jit import Array
from pymc_hug.manifold.constraint import Constraint, place
from pymc_hug.manifold.geometry import Geometry
from pymc_hug.manifold.integrator import Trajectory, run


@dataclass(frozen=True)
class Minimum:
    """The best point `x` that was found, and the objective's `value` there."""

    x: Array
    value: float


def project(c: Constraint, x: ArrayLike, level: ArrayLike = 0.0) -> Array:
    """A point near `x` where f = `level`, by damped Newton steps of least length.

    It is the nearest point only in the limit of a small distance. Raises RuntimeError if
    the steps do not converge.
    """
    x, level = Geometry(c, x).x, checks.finite_array("level", level)
    if level.shape not in ((), c.f(x).shape):
        raise ValueError(f"level must be a scalar or have shape {c.f(x).shape}, not {level.shape}.")
    c._verify(x)
    return _newton(c, x, level)


def _newton(c: Constraint, x: Array, level: Array) -> Array:
    for _ in range(200):
        try:
            inverse = Geometry(c, x).pseudoinverse()
        except ValueError as error:
            raise RuntimeError(f"The projection onto f = {level} failed. {error}") from error
        step = inverse @ (level - c.f(x))
        length = np.linalg.norm(step)
        close = length <= 1e-7 * (1 + np.linalg.norm(x))
        # Residuals are measured through J⁺, so that the scale of each constraint drops out.
        for share in 0.5 ** np.arange(1 if close else 40):
            try:
                with np.errstate(all="ignore"):
                    left = np.linalg.norm(inverse @ (level - c.f(x + share * step)))
            except (ValueError, ArithmeticError):
                continue
            if left < (1 - share / 4) * length:
                x = x + share * step
                break
        else:
            break
    if not close:
        raise RuntimeError(
            f"The projection onto f = {level} did not converge: f = {c.f(x)} at {place(x)}. "
            "Check that this level is reached anywhere, or start nearer to it."
        )
    return x


def explore(
    c: Constraint,
    x0: ArrayLike,
    step_size: float,
    n_steps: int,
    order: int = 2,
    *,
    max_normal_fraction: float = 0.2,
    refresh_every: int | None = None,
    thin: int = 1,
    rng: Any = None,
) -> Trajectory:
    """Cover the level set through `x0` at unit speed, without folding back.

    A refreshment projects x onto the level set and draws a tangent velocity that does not
    oppose the last one. The points are no sample from any stated law; for that, use
    `ManifoldHug`. Arguments not listed are those of `hug`.

    Parameters
    ----------
    max_normal_fraction
        Refresh when ‖v⊥‖ passes this, which precedes a fold.
    refresh_every
        Refresh after this many steps in any case, since a geodesic may close on itself.
        The default is a hundredth of the run, and at least 10.
    rng
        A seed or a NumPy generator.
    """
    start, rng = Geometry(c, x0), np.random.default_rng(rng)
    limit = checks.number("max_normal_fraction", max_normal_fraction, 0, 1)
    if refresh_every is None:
        refresh_every = max(10, checks.integer("n_steps", n_steps, 0) // 100)
    interval, level = checks.integer("refresh_every", refresh_every, 1), c.f(start.x)

    def heading(geometry: Geometry) -> Array:
        v = geometry.tangent(rng.standard_normal(geometry.x.size))
        return v / np.linalg.norm(v)

    def refresh(state: Array) -> int:
        if not np.array_equal(state[0], start.x):
            state[0] = _newton(c, state[0].copy(), level)
            v = heading(Geometry(c, state[0]))
            state[1:] = v if v @ state[1] >= 0 else -v
        return interval

    return run(c, start.x, heading(start), step_size, n_steps, order, thin, refresh, limit)


def minimize(
    c: Constraint,
    objective: Callable[[Array], float],
    x0: ArrayLike,
    step_size: float = 0.01,
    n_steps: int = 2000,
    *,
    level: ArrayLike = 0.0,
    rng: Any = None,
) -> Minimum:
    """Search f = `level` for the least `objective`, then polish the best point with SLSQP.

    The search projects `x0`, and runs `explore` for `n_steps` forwards and backwards. It
    stays on one connected piece, and promises a local minimum only. Raises RuntimeError if
    the polish fails.
    """

    def value(x: Array) -> float:
        result = np.asarray(objective(x.copy()), dtype=float)
        if result.size != 1 or not np.isfinite(result):
            raise ValueError(f"objective must give one finite number, not {result} at {place(x)}.")
        return result.item()

    start, seed = project(c, x0, level), np.random.default_rng(rng).integers(2**63)
    level, size = np.asarray(level, float), checks.number("step_size", step_size)
    points = np.concatenate([explore(c, start, h, n_steps, rng=seed).x for h in (size, -size)])
    values = np.array([value(x) for x in points])
    best = Geometry(c, _newton(c, points[values.argmin()], level))
    # In these units the constraints are orthonormal and the objective is of size one.
    whiten, unit, base = best.basis @ best.pseudoinverse(), np.ptp(values) or 1.0, values.min()
    equality = {
        "type": "eq",
        "fun": lambda x: whiten @ (c.f(x) - level),
        "jac": lambda x: whiten @ c.jacobian(x),
    }
    result = optimize.minimize(
        lambda x: (value(x) - base) / unit,
        best.x,
        method="SLSQP",
        jac="3-point",
        constraints=equality,
        options={"ftol": 1e-14, "maxiter": 200},
    )
    x = _newton(c, result.x, level)
    # SLSQP also reports failure when rounding keeps it from its tolerance, so judge the point.
    slope = optimize.approx_fprime(x, value, 1e-7)
    flat = np.linalg.norm(Geometry(c, x).tangent(slope)) <= 1e-4 * (np.linalg.norm(slope) + unit)
    if not (result.success or flat):
        raise RuntimeError(
            f"The polish failed at {place(x)}: {result.message}. The objective may be unbounded "
            f"or not smooth. The search's best point was {place(best.x)}."
        )
    return min(Minimum(x, value(x)), Minimum(best.x, value(best.x)), key=lambda m: m.value)
