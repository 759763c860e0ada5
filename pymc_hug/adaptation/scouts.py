"""A search for a second mode, which chains that start together would all miss."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from pymc_hug.adaptation.mixing import unwrapped
from pymc_hug.adaptation.threads import one_thread
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import Metric
from pymc_hug.kernels.pointer import CALLS, Handle, evaluate

_DISTANCES = (3.0, 10.0, 30.0)
_FLAT = 1e-3  # the whitened slope at a summit
_CLIMB, _CROSSING = 60, 5  # evaluations
COST = _CLIMB + _CROSSING


class _Spent(Exception):
    """A climb has used its evaluations."""


class Scouts:
    """Climbs from the chain's own position, then from pairs of far points around `origin`.

    The chain is not moved. A summit counts as another mode if the chain has been nowhere
    near it, it is not far lower than the chain's own, and a deep valley lies between them.
    """

    def __init__(self, origin: Array, x: Array, spread: Array, rng: np.random.Generator) -> None:
        self._origin, self._x, self._spread = origin, x, spread
        self._seed, self._sent = int(rng.integers(2**63)), 0
        self._home: tuple[Array, float] | None = None
        self.found = self.done = False

    def advance(self, handle: Handle, metric: Metric, copies: Any) -> None:
        """Send one scout, at a cost of at most `COST` evaluations."""
        if self._home is None:
            self._home = _climb(handle, metric, self._x)
            self.done = self._home is None
            return
        pair, side = divmod(self._sent, 2)
        direction = np.random.default_rng([self._seed, pair]).standard_normal(self._x.size)
        offset = _DISTANCES[pair] * np.maximum(1.0, self._spread) * direction
        summit = _climb(
            handle, metric, self._origin + (-1) ** side * offset / np.abs(direction).max()
        )
        self._sent += 1
        self.found = summit is not None and self._is_apart(handle, self._home, summit, copies)
        self.done = self.found or self._sent == 2 * len(_DISTANCES)

    def _is_apart(
        self, handle: Handle, home: tuple[Array, float], away: tuple[Array, float], copies: Any
    ) -> bool:
        pair = unwrapped(np.array([copies.canonical(x) for x, _ in (home, away)]), copies.periods)
        home, away = (pair[0], home[1]), (pair[1], away[1])
        if away[1] < home[1] - 10 or np.all(np.abs(away[0] - home[0]) <= 6 * self._spread):
            return False
        values = np.empty(1 + self._x.size)
        for share in np.linspace(0, 1, _CROSSING + 2)[1:-1]:
            x = home[0] + share * (away[0] - home[0])
            if not evaluate(handle, x, values) or values[0] < min(home[1], away[1]) - 4:
                return True
        return False


@one_thread()
def _climb(handle: Handle, metric: Metric, start: Array) -> tuple[Array, float] | None:
    """The summit above `start` and ℓ there, if L-BFGS reaches one."""
    limit, values = handle[CALLS] + _CLIMB, np.empty(1 + start.size)

    def depth(z: Array) -> tuple[float, Array]:
        if handle[CALLS] == limit or not evaluate(handle, start + metric.times(z), values):
            raise _Spent
        return -values[0], -metric.whitened(values[1:])

    try:
        with np.errstate(all="ignore"):
            options = {"gtol": _FLAT, "ftol": 0.0, "maxcor": 6}
            result = minimize(depth, 0 * start, jac=True, method="L-BFGS-B", options=options)
    except _Spent:
        return None
    return (start + metric.times(result.x), -result.fun) if abs(result.jac).max() <= _FLAT else None
