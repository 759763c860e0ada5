"""A search for a second mode, which chains that start together would all miss."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from pymc_hug.adaptation.mixing import unwrapped
from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.threads import one_thread
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels import layout
from pymc_hug.kernels.cycles import Block
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import Metric
from pymc_hug.kernels.pointer import CALLS, Handle, evaluate
from pymc_hug.maps.lens import recast

_FIRST_DRAW = 135  # By then the metric makes a climb short.
_DISTANCES = (3.0, 10.0, 30.0)  # in units or deviations, whichever is larger
_FLAT = 1e-3  # the whitened slope at a summit
_CLIMB, _CROSSING = 60, 5  # evaluations
_COST = _CLIMB + _CROSSING
_NEGLIGIBLE = 10  # A summit this much lower in ℓ is unlikely to have weight.
_VISITED = 6  # deviations, within which the chain would have met a summit
_VALLEY = 4  # A dip in ℓ that is any shallower gets crossed.


class Modes(Stage):
    """Sends scouts with the evaluations that draws leave over."""

    def __init__(self) -> None:
        self._scouts: Scouts | None = None

    def observe(self, at: Context, block: Block) -> None:
        if self._scouts and not self._scouts.done and at.spare(block) >= _COST:
            # A learned map says little about far places, so scouts do without it.
            tuning, target, given = at.tuning, at.target, at.tuning.request.mapping
            target.lens.use(target.handle, given)
            metric = tuning.metric if tuning.mapping is given else tuning.unmapped_metric
            self._scouts.advance(target, metric)
            target.lens.use(target.handle, tuning.mapping)
            tuning.other_mode = self._scouts.found

    def fit(self, at: Context, draws: Draws, peers: Sequence[Stage]) -> Array | None:
        if at.draw < _FIRST_DRAW or self._scouts or at.tuning.request.init == "none":
            return None
        return _unmapped(at, draws.x, draws.values).std(axis=0)

    def adopt(self, at: Context, spread: Array | None) -> None:
        if spread is not None:
            x = _unmapped(at, at.position.x[None], at.position.values[None])[0].copy()
            self._scouts = Scouts(at.tuning.origin, x, spread, at.rng, at.company)


def _unmapped(at: Context, x: Array, values: Array) -> Array:
    learned = at.tuning.mapping is not at.tuning.request.mapping
    return recast(x, values, at.tuning.mapping, None)[0] if learned else x


class _Spent(Exception):
    """A climb has used its evaluations."""


class Scouts:
    """Climbs from the chain's own position, then from pairs of far points around `origin`.

    The chain is not moved. A summit counts as another mode if the chain has been nowhere
    near it, it is not far lower than the chain's own, and a deep valley lies between them.
    """

    def __init__(
        self,
        origin: Array,
        x: Array,
        spread: Array,
        rng: np.random.Generator,
        company: tuple[int, int],
    ) -> None:
        place, count = company  # Chains that learn together share out the distances.
        self._distances = _DISTANCES[place % len(_DISTANCES) :: count]
        self._origin, self._x, self._spread = origin, x, spread
        self._seed, self._sent = int(rng.integers(2**63)), 0
        self._home: tuple[Array, float] | None = None
        self.found = self.done = False

    def advance(self, target: Target, metric: Metric) -> None:
        """Send one scout, at a cost of at most `_COST` evaluations."""
        handle = target.handle
        if self._home is None:
            self._home = _climb(handle, metric, self._x)
            self.done = self._home is None
            return
        pair, side = divmod(self._sent, 2)
        direction = np.random.default_rng([self._seed, pair]).standard_normal(self._x.size)
        offset = self._distances[pair] * np.maximum(1.0, self._spread) * direction
        summit = _climb(
            handle, metric, self._origin + (-1) ** side * offset / np.abs(direction).max()
        )
        self._sent += 1
        self.found = summit is not None and self._is_apart(target, self._home, summit)
        self.done = self.found or self._sent == 2 * len(self._distances)

    def _is_apart(
        self, target: Target, home: tuple[Array, float], away: tuple[Array, float]
    ) -> bool:
        pair = unwrapped(np.array([target.canonical(x) for x, _ in (home, away)]), target.periods)
        home, away = (pair[0], home[1]), (pair[1], away[1])
        if away[1] < home[1] - _NEGLIGIBLE or np.all(
            np.abs(away[0] - home[0]) <= _VISITED * self._spread
        ):
            return False
        values = np.empty(layout.size(self._x.size, 0))
        for share in np.linspace(0, 1, _CROSSING + 2)[1:-1]:
            x = home[0] + share * (away[0] - home[0])
            if (
                not evaluate(target.handle, x, values)
                or values[0] < min(home[1], away[1]) - _VALLEY
            ):
                return True
        return False


@one_thread()
def _climb(handle: Handle, metric: Metric, start: Array) -> tuple[Array, float] | None:
    """The summit above `start` and ℓ there, if L-BFGS reaches one."""
    limit, values = handle[CALLS] + _CLIMB, np.empty(layout.size(start.size, 0))

    def depth(z: Array) -> tuple[float, Array]:
        if handle[CALLS] == limit or not evaluate(handle, start + metric.times(z), values):
            raise _Spent
        return -values[0], -metric.whitened(values[layout.gradient(z.size)])

    try:
        with np.errstate(all="ignore"):
            options = {"gtol": _FLAT, "ftol": 0.0, "maxcor": 6}
            result = minimize(depth, 0 * start, jac=True, method="L-BFGS-B", options=options)
    except _Spent:
        return None
    return (start + metric.times(result.x), -result.fun) if abs(result.jac).max() <= _FLAT else None
