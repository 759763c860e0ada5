"""A search for a second mode, which chains that start together would all miss."""

from collections.abc import Sequence
from typing import NamedTuple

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
from pymc_hug.kernels.pointer import CALLS, evaluate
from pymc_hug.maps.lens import recast

_FIRST_DRAW = 135  # By then the metric makes a climb short.
_DISTANCES = (3.0, 10.0, 30.0)  # in units or deviations, whichever is larger
_FLAT = 1e-3  # the whitened slope at a summit
_CLIMB, _CROSSING = 60, 5  # evaluations
_COST = _CLIMB + _CROSSING
_NEGLIGIBLE = 10  # A summit this much lower in ℓ is unlikely to have weight.
_VISITED = 6  # deviations, within which the chain would have met a summit
_VALLEY = 4  # A dip in ℓ that is any shallower gets crossed.


class Peak(NamedTuple):
    """The highest of some points, and ℓ there."""

    x: Array
    lp: float


class LeftBehind(Stage):
    """Whether a point that the chain has passed is higher than its draws, and beyond a valley."""

    def reserve(self, at: Context) -> int:
        return min(_CROSSING, at.tuning.request.budget // 4)

    def fit(self, at: Context, draws: Draws, peers: Sequence[Stage]) -> tuple[Peak, Array]:
        x, values = recast(draws.x, draws.values, at.tuning.mapping, None)
        best = np.argmax(values[:, 0])
        return Peak(x[best], values[best, 0]), x.std(axis=0)

    def adopt(self, at: Context, lesson: tuple[Peak, Array]) -> None:
        (home, spread), tuning, target = lesson, at.tuning, at.target
        seen = Peak(*tuning.highest)
        target.lens.use(target.handle, None)
        tuning.left_behind = seen.lp > home.lp and _is_apart(
            target, home, seen, spread, min(self.reserve(at), _CROSSING)
        )
        target.lens.use(target.handle, tuning.mapping)


class Modes(Stage):
    """Sends scouts with the evaluations that draws leave over."""

    def __init__(self) -> None:
        self._scouts: Scouts | None = None

    def observe(self, at: Context, block: Block) -> None:
        if self._scouts and not self._scouts.done and at.spare(block) >= _COST:
            # A map says little about far places, so scouts do without it.
            tuning, target = at.tuning, at.target
            target.lens.use(target.handle, None)
            self._scouts.advance(
                target, tuning.unmapped_metric if tuning.mapping else tuning.metric
            )
            target.lens.use(target.handle, tuning.mapping)
            tuning.other_mode = self._scouts.found

    def fit(self, at: Context, draws: Draws, peers: Sequence[Stage]) -> Array | None:
        if at.draw < _FIRST_DRAW or self._scouts or at.tuning.request.init == "none":
            return None
        return recast(draws.x, draws.values, at.tuning.mapping, None)[0].std(axis=0)

    def adopt(self, at: Context, spread: Array | None) -> None:
        if spread is not None:
            x = recast(at.position.x[None], at.position.values[None], at.tuning.mapping, None)[0]
            self._scouts = Scouts(at.tuning.origin, x[0].copy(), spread, at.rng, at.company)


class _Spent(Exception):
    """A climb has used its evaluations."""


class Scouts:
    """Climbs from the chain's own position, from `origin`, and from pairs of far points around it.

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
        self._origin, self._x, self._spread = origin, x, spread
        self._starts = [origin]
        for distance in _DISTANCES[place % len(_DISTANCES) :: count]:
            direction = rng.standard_normal(x.size)
            offset = distance * np.maximum(1.0, spread) * direction / np.abs(direction).max()
            self._starts += [origin + offset, origin - offset]
        self._home: Peak | None = None
        self._extensions = len(self._starts)
        self.found = self.done = False

    def advance(self, target: Target, metric: Metric) -> None:
        """Send one scout, at a cost of at most `_COST` evaluations."""
        if self._home is None:
            peak, arrived = self._climb(target, metric, self._x)
            self._home, self.done = peak, not arrived
            return
        start = self._starts.pop(0)
        while not self._is_plausible(target, start):
            start = (start + self._x) / 2
        peak, arrived = self._climb(target, metric, start)
        if arrived:
            high = peak.lp > self._home.lp - _NEGLIGIBLE
            self.found = high and _is_apart(target, self._home, peak, self._spread, _CROSSING)
        elif peak.lp > self._home.lp and self._extensions:
            # This is a better mode if it has a summit. The neck of a funnel has none.
            self._starts.insert(0, peak.x)
            self._extensions -= 1
        self.done = self.found or not self._starts

    def _is_plausible(self, target: Target, x: Array) -> bool:
        return np.allclose(x, self._x) or target.is_plausible(x, (self._x, self._origin))

    @one_thread()
    def _climb(self, target: Target, metric: Metric, start: Array) -> tuple[Peak, bool]:
        """The highest point that L-BFGS finds from `start`, and whether it is a summit."""
        handle, values = target.handle, np.empty(layout.size(start.size, 0))
        limit, peaks = handle[CALLS] + _CLIMB, list[Peak]()

        def depth(z: Array) -> tuple[float, Array]:
            x = start + metric.times(z)
            if handle[CALLS] == limit:
                raise _Spent
            if peaks and not self._is_plausible(target, x):
                return 1 - min(peak.lp for peak in peaks), 0 * z  # The line search turns back.
            if not evaluate(handle, x, values):
                raise _Spent
            peaks.append(Peak(x, values[0]))
            return -values[0], -metric.whitened(values[layout.gradient(z.size)])

        try:
            with np.errstate(all="ignore"):
                options = {"gtol": _FLAT, "ftol": 0.0, "maxcor": 6, "maxfun": 2 * _CLIMB}
                result = minimize(depth, 0 * start, jac=True, method="L-BFGS-B", options=options)
            arrived = 0 < abs(result.jac).max() <= _FLAT or len(peaks) == 1 == result.nfev
        except _Spent:
            arrived = False
        return max(peaks, key=lambda peak: peak.lp, default=Peak(start, -np.inf)), bool(arrived)


def _is_apart(target: Target, home: Peak, away: Peak, spread: Array, n_probes: int) -> bool:
    """Whether `away` is beyond the draws about `home`, with a valley on the way."""
    start, end = unwrapped(np.array([target.canonical(p.x) for p in (home, away)]), target.periods)
    if np.all(np.abs(end - start) <= _VISITED * spread):
        return False
    for share in np.linspace(0, 1, n_probes + 2)[1:-1]:
        if not target.evaluate(start + share * (end - start))[0] >= min(home.lp, away.lp) - _VALLEY:
            return True
    return False
