"""The way from a start onto a thin posterior's manifold."""

import numpy as np

from pymc_hug.adaptation.descent import Descent
from pymc_hug.adaptation.noise import first_step_size, probe_noise, pull, split
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.starts import disperse
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.threads import one_thread
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import diagonal
from pymc_hug.kernels.pointer import CALLS, Handle, evaluate

_ATTEMPTS, _ITERATIONS = 10, 300
_ARRIVED = 1.5  # noise deviations, about as far off as a real draw is


class ManifoldError(ValueError):
    """The constraints do not describe a manifold that the posterior lies near."""


class Landing:
    """Levenberg-Marquardt steps that raise ℓ, until the constraints no longer pull.

    It stops there, short of any mode. A `Descent` goes first, to find the scales and the
    bulk of all that the constraints leave free. An attempt that stalls is followed by one from
    a new start.
    """

    def __init__(self, request: Request, descent: Descent, noise: Array, origin: Array) -> None:
        self.metric, self.noise = descent.metric, noise
        self._request, self._descent, self._origin = request, descent, origin
        self.step_size, self.done = 0.5, False
        self._damping, self._attempt, self._iteration = 1.0, 1, 0
        self._nearest = np.inf

    def advance(
        self, target: Target, position: Position, rng: np.random.Generator, budget: int
    ) -> float:
        """Spend one draw, and return the share of steps that were taken."""
        handle = target.handle
        limit, taken = handle[CALLS] + budget, []
        while handle[CALLS] + 2 <= limit and not self.done:
            if not self._descent.done:
                taken.append(self._descent.advance(target, position, rng, limit - handle[CALLS]))
                self.metric = self._descent.metric
            elif self._iteration < _ITERATIONS and self._damping < 1e40:
                with np.errstate(all="ignore"):
                    taken.append(self._iterate(handle, position))
            else:
                self._restart(handle, position, rng, int(limit - handle[CALLS]))
        return float(np.mean(taken)) if taken else 0.0

    @one_thread()
    def _iterate(self, handle: Handle, position: Position) -> bool:
        self._iteration += 1
        if self._request.noise is None:
            self.noise = probe_noise(handle, position, self.metric)
        self._nearest = min(self._nearest, pull(position.values, self.metric, self.noise))
        if self._nearest < _ARRIVED:
            self._finish(position)
            return True
        gradient, _, jacobian = split(position.values, self.metric)
        _, strengths, normals = np.linalg.svd(jacobian / self.noise[1, :, None], False)
        across = normals @ gradient
        step = (gradient - across @ normals) / self._damping
        step += across / (strengths**2 + self._damping) @ normals
        x, values = position.x + self.metric.times(step), np.empty_like(position.values)
        if better := evaluate(handle, x, values) and values[0] > position.values[0]:
            position.x[:], position.values[:] = x, values
        self._damping = max(self._damping / 3, 1e-12) if better else self._damping * 4
        return bool(better)

    def _finish(self, position: Position) -> None:
        if self._request.metric_kind:
            # The descent saw only the width across the manifold. Draws soon narrow a scale
            # that is too wide, but take long to widen one, so err on the wide side.
            held = split(position.values, self.metric)[2].any(axis=0)
            self.metric = diagonal(np.maximum(self.metric.scale, held))
        self.step_size, self.done = first_step_size(position.values, self.metric, self.noise), True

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
