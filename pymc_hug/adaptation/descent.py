"""The way from a start into the bulk, which Hug and Hop alone do not find."""

import math
from collections.abc import Iterator

import numpy as np

from pymc_hug.adaptation import metric as metrics
from pymc_hug.adaptation.window import Window
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.leapfrog import leapfrog
from pymc_hug.kernels.metric import Metric, diagonal
from pymc_hug.kernels.pointer import CALLS, Handle, evaluate

_WINDOWS = (10, 10, 10, 10, 20, 20, 50)  # transitions; the last repeats while ℓ climbs
_MOST_WINDOWS = 24
_PER_DRAW = 4
_LONGEST = 30


def disperse(handle: Handle, position: Position, rng: np.random.Generator, tries: int) -> bool:
    """Shift each coordinate by up to one, as PyMC does for NUTS; by less if that fails."""
    values = np.empty_like(position.values)
    for attempt in range(min(tries, 60)):
        x = position.x + rng.uniform(-1, 1, position.x.size) * 0.5 ** max(0, attempt - 5)
        if evaluate(handle, x, values):
            position.x[:], position.values[:] = x, values
            return True
    return False


def ever_further(x: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Points to try when `x` is off the support, from one unit away to a million."""
    for attempt in range(480):
        shift = rng.uniform(-1, 1, x.size) * 2 ** (attempt / 24)
        if attempt % 3 == 1:  # One coordinate may be at fault, and the rest best left alone.
            shift *= rng.random(x.size) < x.size ** -rng.random()
        elif attempt % 3 == 2:  # Or all may be on the same side of a bound.
            shift = np.abs(shift) * (-1) ** attempt
        yield x + shift


class Descent:
    """Hamiltonian Monte Carlo with frequent new metrics of the given `kind`, if one is given.

    An optimiser would be no use: a centred hierarchical model has no mode to stop at.
    """

    def __init__(
        self, position: Position, metric: Metric, kind: str | None, periods: Array
    ) -> None:
        if kind:
            # A Gaussian of deviation s has a gradient of 1 / s², one unit from its mean.
            slope = np.abs(position.values[1 : 1 + position.x.size])
            metric = diagonal(np.clip(slope, 1.0, 1e100) ** -0.5)
        self.metric, self._kind = metric, kind
        self.step_size, self.done = 0.1, False
        self._window = Window(max(_WINDOWS), periods)
        self._n_windows = 0

    def advance(
        self, handle: Handle, position: Position, rng: np.random.Generator, budget: int
    ) -> float:
        """Spend one draw, and return the mean acceptance."""
        limit = handle[CALLS] + budget
        rates: list[float] = []
        while len(rates) < _PER_DRAW and handle[CALLS] < limit and not self.done:
            # A quarter turn sheds the most energy; a long run crosses a long valley.
            quarter = math.ceil(rng.uniform(1.0, 2.0) / self.step_size)
            longest = min(_LONGEST, int(limit - handle[CALLS]))
            n_steps = min(quarter, longest) if len(self._window) % 2 else longest
            x, values, _ = position
            rates.append(leapfrog(handle, x, values, self.metric[:], self.step_size, n_steps, rng))
            factor = 0.25 if rates[-1] < 1e-9 else math.exp(1.5 * (rates[-1] - 0.75))
            self.step_size = min(max(self.step_size * factor, 1e-100), 1.0 if self._kind else 1e100)
            self._window.add(position, 0)
            if len(self._window) == _WINDOWS[min(self._n_windows, len(_WINDOWS) - 1)]:
                self._close_window()
        return float(np.mean(rates)) if rates else 0.0

    def _close_window(self) -> None:
        x, lp, gradients = self._window.arrays()
        self._window.forget(1.0)
        self._n_windows += 1
        before = self.metric
        if self._kind:
            kind = "auto" if self._kind == "dense" else self._kind
            self.metric = metrics.fit(kind, x, gradients[:, : x.shape[1]], before)
        half = len(lp) // 2
        climbing = lp[half:].mean() - lp[:half].mean() > 2 + math.sqrt(x.shape[1])
        growing = np.any(self.metric.scale > 30 * before.scale)
        arrived = self._n_windows >= len(_WINDOWS) and not (climbing or growing)
        self.done = arrived or self._n_windows == _MOST_WINDOWS
