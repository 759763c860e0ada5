"""The way from a start onto a thin posterior's manifold."""

import numpy as np

from pymc_hug.adaptation import views
from pymc_hug.adaptation.descent import Descent
from pymc_hug.adaptation.following import Following
from pymc_hug.adaptation.starts import disperse
from pymc_hug.adaptation.survey import Damped, Linear
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.threads import one_thread
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import CALLS, evaluate

_ATTEMPTS, _ITERATIONS = 10, 300
_ARRIVED = 1.5  # deviations in each direction, about as far off as a real draw is
_OUTLIER = 5.0  # deviations in one constraint
_POOR_FIT = 3.0  # noise deviations, as a root mean square; a better fit is worth looking for
_STALLED = 1e30  # damping


class Landing:
    """Levenberg-Marquardt steps that raise ℓ, until the constraints no longer pull.

    It stops there, short of any mode. A `Descent` goes first, to find the scales and the bulk of
    all that the constraints leave free. An attempt that stalls or fits poorly is followed by one
    from a new start, and the best is kept.
    """

    def __init__(self, following: Following, descent: Descent, origin: Array) -> None:
        self.metric, self.step_size, self.done = descent.metric, 0.5, False
        self._following, self._descent, self._origin = following, descent, origin
        self._damping, self._attempt, self._iteration = 1.0, 1, 0
        self._here: Linear | None = None
        self._best: Position | None = None

    def advance(
        self, target: Target, position: Position, rng: np.random.Generator, budget: int
    ) -> float:
        """Spend one draw, and return the share of steps that were taken."""
        handle, taken = target.handle, list[float]()
        # The last iteration is followed by a choice of view, which costs as much again.
        limit, cost = handle[CALLS] + budget, 4 * self._following.cost(position.x.size) + 2
        while not self.done and (handle[CALLS] + cost <= limit or not taken):
            if not self._descent.done:
                taken.append(self._descent.advance(target, position, rng, limit - handle[CALLS]))
                self.metric = self._descent.metric
            else:
                with one_thread(), np.errstate(all="ignore"):
                    taken.append(self._iterate(target, position, rng, int(limit - handle[CALLS])))
        return float(np.mean(taken))

    def _iterate(
        self, target: Target, position: Position, rng: np.random.Generator, spare: int
    ) -> bool:
        following, scale, arrived = self._following, np.sqrt(self.metric.variances()), False
        self._iteration += 1
        if self._here is None and (here := following.linearise(target, position.x, scale)):
            following.probe(target, position.x, here, scale)
            self._here, arrived = here, self._has_arrived(here, scale)
        target.follow(views.NOTHING)
        if (
            not (here := self._here)
            or arrived
            or self._iteration > _ITERATIONS
            or self._damping > _STALLED
        ):
            self._end_attempt(target, position, rng, spare, arrived)
            return True
        step = Damped(following.whitened(here, scale), self._damping).step(here.gradient * scale)
        x, values = position.x + scale * step, np.empty_like(position.values)
        if better := evaluate(target.handle, x, values) and values[0] > position.values[0]:
            position.x[:], position.values[:], self._here = x, values, None
        self._damping = max(self._damping / 3, 1e-12) if better else self._damping * 4
        return bool(better)

    def _has_arrived(self, here: Linear, scale: Array) -> bool:
        gradient = here.gradient * scale
        gain = gradient @ Damped(self._following.whitened(here, scale), 1.0).step(gradient)
        worst = np.abs(self._following.pull(here, scale)).max()
        return bool(gain < _ARRIVED**2 * (scale.size + 2) and worst < _OUTLIER)

    def _end_attempt(
        self,
        target: Target,
        position: Position,
        rng: np.random.Generator,
        spare: int,
        arrived: bool,
    ) -> None:
        if self._best is None or position.values[0] > self._best.values[0]:
            self._best = position.copy()
        if arrived and self._here:
            centre, deviation = self._following.noise
            self.done = bool(np.mean(((self._here.f - centre) / deviation) ** 2) < _POOR_FIT**2)
        if not self.done:
            self.done = self._attempt == _ATTEMPTS
            start = (
                self._best
                if self.done
                else Position(self._origin.copy(), position.values.copy(), position.climb)
            )
            if self.done or disperse(target.handle, start, rng, max(1, spare // 2)):
                position.x[:], position.values[:] = start.x, start.values
        self._damping, self._attempt, self._iteration, self._here = 1.0, self._attempt + 1, 0, None
