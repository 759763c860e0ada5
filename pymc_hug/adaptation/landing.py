"""The way from a start onto a thin posterior's manifold."""

import numpy as np

from pymc_hug.adaptation.descent import Descent, disperse
from pymc_hug.adaptation.request import Request
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import Metric
from pymc_hug.kernels.pointer import CALLS, Handle, evaluate
from pymc_hug.kernels.reflection import RANK_TOLERANCE, orthonormalise

_ATTEMPTS, _ITERATIONS = 10, 300


class ManifoldError(ValueError):
    """The constraints do not describe a manifold that the posterior lies near."""


def split(values: Array, metric: Metric) -> tuple[Array, Array, Array]:
    """The whitened gradient, the constraints, and their whitened Jacobian."""
    d = metric.scale.size
    m = values.size // (d + 1) - 1
    gradient, f, jacobian = np.split(values[1:], [d, d + m])
    return metric.whitened(gradient), f, metric.whitened(jacobian.reshape(m, d))


def has_full_rank(values: Array, metric: Metric) -> bool:
    jacobian = split(values, metric)[2]
    return orthonormalise(jacobian, np.empty((len(jacobian),) * 2), RANK_TOLERANCE)


def _least_squares(rows: Array, vector: Array, transposed: bool) -> Array:
    """Solve with `rows` or its transpose, whatever the lengths of the rows."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-150)
    rows = rows / lengths[:, None]
    if transposed:
        return np.linalg.lstsq(rows.T, vector)[0] / lengths
    return np.linalg.lstsq(rows, vector / lengths)[0]


def _forces(values: Array, metric: Metric) -> Array:
    """The slope of -ℓ in each constraint: (f - centre) / deviation² for Gaussian noise."""
    gradient, _, jacobian = split(values, metric)
    return -_least_squares(jacobian, gradient, transposed=True)


def probe_noise(handle: Handle, position: Position, metric: Metric) -> Array:
    """Each constraint's centre and deviation, from one more evaluation a short way across."""
    _, f, jacobian = split(position.values, metric)
    forces, lengths = _forces(position.values, metric), np.linalg.norm(jacobian, axis=1)
    change = 1e-6 * lengths
    x = position.x + metric.times(_least_squares(jacobian, change, transposed=False))
    values = np.empty_like(position.values)
    with np.errstate(all="ignore"):
        # The second guess suits noise about zero that is not Gaussian; the first, none at all.
        guesses = [lengths**-2.0, np.abs(forces / f)]
        if evaluate(handle, x, values):
            guesses.append((_forces(values, metric) - forces) / change)
        precision = np.max(np.nan_to_num(guesses, posinf=0.0), axis=0).clip(1e-200, 1e200)
    return np.array([f - forces / precision, precision**-0.5])


class Landing:
    """Levenberg-Marquardt steps that raise ℓ, until the constraints no longer pull.

    It stops there, short of any mode. A `Descent` goes first, to find the scales and the
    bulk of all that the constraints leave free. An attempt that stalls is followed by one from
    a new start.
    """

    def __init__(self, request: Request, descent: Descent, noise: Array, origin: Array) -> None:
        self.metric, self.noise, self._request, self._origin = (
            descent.metric,
            noise,
            request,
            origin,
        )
        self._descent = descent
        self.step_size, self.done = 0.5, False
        self._damping, self._attempt, self._iteration = 1.0, 1, 0
        self._nearest = np.inf

    def advance(
        self, handle: Handle, position: Position, rng: np.random.Generator, budget: int
    ) -> float:
        """Spend one draw, and return the share of steps that were taken."""
        limit, taken = handle[CALLS] + budget, []
        while handle[CALLS] + 2 <= limit and not self.done:
            if not self._descent.done:
                taken.append(self._descent.advance(handle, position, rng, limit - handle[CALLS]))
                self.metric = self._descent.metric
            elif self._iteration < _ITERATIONS and self._damping < 1e40:
                with np.errstate(all="ignore"):
                    taken.append(self._iterate(handle, position))
            else:
                self._restart(handle, position, rng, int(limit - handle[CALLS]))
        return float(np.mean(taken)) if taken else 0.0

    def _iterate(self, handle: Handle, position: Position) -> bool:
        self._iteration += 1
        if self._request.noise is None:
            self.noise = probe_noise(handle, position, self.metric)
        gradient, _, jacobian = split(position.values, self.metric)
        _, strengths, normals = np.linalg.svd(jacobian / self.noise[1, :, None], False)
        if has_full_rank(position.values, self.metric):
            pull = np.sqrt(np.mean((_forces(position.values, self.metric) * self.noise[1]) ** 2))
            self._nearest = min(self._nearest, pull)
            if pull < 1.5:
                self.step_size, self.done = min(0.5, 0.5 / np.sqrt(strengths[0])), True
                return True
        across = normals @ gradient
        step = (gradient - across @ normals) / self._damping
        step += across / (strengths**2 + self._damping) @ normals
        x, values = position.x + self.metric.times(step), np.empty_like(position.values)
        if better := evaluate(handle, x, values) and values[0] > position.values[0]:
            position.x[:], position.values[:] = x, values
        self._damping = max(self._damping / 3, 1e-12) if better else self._damping * 4
        return bool(better)

    def _restart(
        self, handle: Handle, position: Position, rng: np.random.Generator, tries: int
    ) -> None:
        if self._attempt == _ATTEMPTS:
            raise ManifoldError(self._failure(position))
        start = Position(self._origin.copy(), position.values.copy(), position.climb)
        if disperse(handle, start, rng, tries):
            position.x[:], position.values[:] = start.x, start.values
        self._damping, self._attempt, self._iteration = 1.0, self._attempt + 1, 0

    def _failure(self, position: Position) -> str:
        opening = f"ManifoldHug could not find the manifold from {_ATTEMPTS} starts: "
        if self._nearest < np.inf:
            return (
                f"{opening}the constraints stayed {self._nearest:.3g} noise deviations from being "
                "met. Check that the model can reproduce the observations, give initvals nearer "
                "to a solution, or use HugHop."
            )
        idle = np.flatnonzero(~split(position.values, self.metric)[2].any(axis=1))
        return (
            f"{opening}the constraints' Jacobian was rank-deficient throughout"
            + (f" (entries {idle.tolist()} do not vary)" if idle.size else "")
            + ". Remove constraints that repeat others or cannot change, or use HugHop."
        )
