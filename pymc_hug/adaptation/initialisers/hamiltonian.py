"""Hamiltonian Monte Carlo as an initialiser."""

import math

import numpy as np

from pymc_hug.adaptation.window import Recorder
from pymc_hug.core import metric_fit
from pymc_hug.core.arrays import Array, Mask
from pymc_hug.core.metric import Metric, diagonal
from pymc_hug.core.state import Position
from pymc_hug.core.target import Target
from pymc_hug.kernels import layout
from pymc_hug.kernels.leapfrog import leapfrog
from pymc_hug.runtime.pointer import CALLS, Handle, evaluate

_WINDOWS = (10, 10, 10, 10, 20, 20, 50)  # transitions; the last repeats while ℓ climbs
_MOST_WINDOWS = 24  # An improper posterior would climb for ever.
_PER_DRAW = 4  # transitions, so that this takes about 33 draws
_GROWTH = 30  # A scale that grows by this much in a window has not been found yet.
_ABYSS = -1e10  # Far below this, the rounding of ℓ swamps a trajectory's energy.


class Hamiltonian:
    """Hamiltonian transitions, which take a chain from its start to the typical set.

    If a `kind` of metric is given, it fits a new one of that kind at short intervals.

    An optimiser would be no use: a centred hierarchical model has no mode to stop at. The
    coordinates that the user has `given` wait until the rest have found their bulk, or the fall of
    those could throw them out of their basin. If its step size is at least `brief_from`, it ends
    as soon as it has arrived, without the longer windows that refine the metric.
    """

    def __init__(
        self,
        position: Position,
        metric: Metric,
        kind: str | None,
        given: Mask,
        brief_from: float = math.inf,
    ) -> None:
        self._brief_from = brief_from
        self._held = given & ~given.all()
        self.metric = _from_slopes(position) if kind else metric
        self.centre: Array | None = None
        self._kind = kind
        self._scrambling = True
        self.step_size = 0.1
        self.done = False
        self._window = Recorder(max(_WINDOWS))
        self.n_windows = 0
        self.rows = np.empty((0, 0)), np.empty((0, 0))  # x and its values, in the last window

    def advance(
        self, target: Target, position: Position, rng: np.random.Generator, budget: int
    ) -> float:
        """Spend one draw, and return the mean acceptance."""
        handle, counters = target.handle, target.counters
        limit = counters[CALLS] + budget
        rates: list[float] = []
        while self._scrambling and counters[CALLS] < limit:
            self._scrambling = position.values[0] < _ABYSS and _scramble(
                handle, position, limit - counters[CALLS]
            )
            if self._kind:
                self.metric = _from_slopes(position)
        while len(rates) < _PER_DRAW and counters[CALLS] < limit and not self.done:
            done = len(self._window)
            end = _WINDOWS[min(self.n_windows, len(_WINDOWS) - 1)]
            places = range(done, min(end, done + _PER_DRAW - len(rates)))
            metric = self.metric._replace(scale=self.metric.scale * ~self._held)
            sizes = self.step_size, 1.0 if self._kind else 1e100
            made = leapfrog(handle, position, metric, sizes, places, int(limit), rng)
            self.step_size = made.step_size
            rates = rates + made.acceptances.tolist()
            self._window.add(made.x, made.values)
            if len(self._window) == end:
                self._close_window(position, target.facts.periods)
        return sum(rates) / max(1, len(rates))

    def _close_window(self, position: Position, periods: Array) -> None:
        self.rows = x, values = self._window.rows(periods)
        lp, gradients = layout.columns(values, x.shape[1])[:2]
        self._window = Recorder(max(_WINDOWS))
        self.n_windows += 1
        before = self.metric
        if self._kind:
            kind = "auto" if self._kind == "dense" else self._kind
            self.metric = metric_fit.fit(kind, x, gradients, before)
        self.centre = metric_fit.centre(self.metric, x, gradients)
        half = len(lp) // 2
        climbing = lp[half:].mean() - lp[:half].mean() > 2 + math.sqrt(x.shape[1])
        growing = np.any(self.metric.scale > _GROWTH * before.scale)
        least = _WINDOWS.count(_WINDOWS[0]) if self.step_size >= self._brief_from else len(_WINDOWS)
        arrived = self.n_windows >= least and not (climbing or growing)
        self.done = arrived or self.n_windows == _MOST_WINDOWS
        if self._held.any() and not (climbing and self.n_windows < len(_WINDOWS) // 2):
            if self._kind:
                scale = np.sqrt(self.metric.variances())
                self.metric = diagonal(np.where(self._held, _from_slopes(position).scale, scale))
            self._held = np.zeros_like(self._held)


def _from_slopes(position: Position) -> Metric:
    """A Gaussian of deviation s has a gradient of 1 / s², one unit from its mean."""
    slope = np.abs(position.values[layout.gradient(position.x.size)])
    return diagonal(np.clip(slope, 1.0, 1e100) ** -0.5)


def _scramble(handle: Handle, position: Position, budget: int) -> bool:
    """Take a step up the gradient that gains a good share of -ℓ, and say whether there was one."""
    lp, gradient = position.values[0], position.values[layout.gradient(position.x.size)]
    if not (steepest := np.abs(gradient).max()):
        return False
    direction = gradient / steepest
    values = np.empty_like(position.values)
    # This would reach the top of a parabola of height zero, and goes up an exponential by e².
    step = -2 * (lp / steepest) * direction / (direction @ direction)
    for share in 0.5 ** np.arange(min(6, budget)):
        if evaluate(handle, x := position.x + share * step, values) and values[0] > 0.9 * lp:
            position.x[:] = x
            position.values[:] = values
            return True
    return False
