"""Looking for a second mode, which chains that start together would all miss.

Points are in the model's coordinates, since a bijector says little about far places. The exception
is the search in a centred hierarchy, which has no summit there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.climbing import Peak, climb
from pymc_hug.adaptation.mixing import unwrapped
from pymc_hug.adaptation.pilot import Pilot
from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.adaptation.window import Window
from pymc_hug.core import metric_fit
from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.metric import Metric, diagonal
from pymc_hug.core.request import Request
from pymc_hug.core.stages import stages_of
from pymc_hug.core.state import Position
from pymc_hug.core.target import Facts, Target, evaluation_cost
from pymc_hug.kernels import layout
from pymc_hug.reparam.transform import recast
from pymc_hug.runtime.pointer import CALLS

FIRST_DRAW = 135  # The search starts once the metric makes L-BFGS quick, and here at the latest.
_DISTANCES = (3.0, 10.0, 30.0)  # of the starts, in units or deviations, whichever is larger
# Further starts, at any distance up to those, may take so many nanoseconds, which no user notices.
_SPARE_TIME = 8e6
_PYTHON = 8e4  # nanoseconds for a climb, beside its evaluations
_LEVEL = 1e-3  # Summits whose heights differ by less are taken for copies.
_CLIMB = 60  # The most evaluations for one run of L-BFGS.
_CROSSING = 5  # Evaluations between two summits, in search of a valley.
_AS_HIGH = 10  # A summit that is less than this lower in ℓ is reported without being weighed.
_VISITED = 6  # deviations, within which the chain would have met a summit
_VALLEY = 4  # A dip in ℓ that is any shallower gets crossed.
_DIP = 2  # But from this depth on it is crossed so seldom that jumps would pay.


class Watch:
    """What one chain knows of other modes.

    Attributes
    ----------
    left_behind
        Whether a point that the chain has passed is higher than its draws, and beyond a valley.
    windows_apart
        In how many windows in a row the chains that it learns with have disagreed. After one, they
        may yet meet. After two, the count is kept.
    is_unweighed
        Whether a survey has seen several modes, and failed to weigh them.
    """

    def __init__(self, origin: Array) -> None:
        self.origin = origin
        self.highest = Peak(origin, -np.inf)
        self.left_behind = self.is_unweighed = False
        self.windows_apart = 0
        self.multi_start: MultiStart | None = None

    @property
    def found(self) -> bool:
        by_climbs = self.multi_start is not None and self.multi_start.found
        return self.left_behind or self.is_unweighed or by_climbs

    @property
    def leads(self) -> list[Position]:
        """The places that it has come across in other modes, whatever their mass."""
        search = self.multi_start
        return [in_model(each, search.bijector) for each in search.leads] if search else []

    @property
    def has_sign(self) -> bool:
        """Whether there is one that further windows would not change."""
        search = self.multi_start
        return self.windows_apart > 1 or bool(search and (search.found or search.leads))

    def compare(self, are_apart: bool) -> None:
        """Take note of whether the chains disagreed in a window."""
        if self.windows_apart < 2:
            self.windows_apart = self.windows_apart + 1 if are_apart else 0

    @property
    def copies(self) -> bool:
        """Whether there is another mode of the same height, in a model that has labels."""
        return bool(self.multi_start and self.multi_start.copies)

    def see(self, x: Array, lp: Array) -> None:
        if lp[best := np.argmax(lp)] > self.highest.lp:
            self.highest = Peak(x[best].copy(), lp[best])

    def search(self, target: Target, rng: np.random.Generator, limit: int) -> None:
        """Go on, until the target has counted `limit` evaluations at most."""
        while self.multi_start and self.is_busy(limit - int(target.counters[CALLS])):
            self.multi_start.advance(target, rng, limit - _CROSSING)

    def is_busy(self, budget: int) -> bool:
        """Whether the search has more to do, and could do some of it within this `budget`."""
        unfinished = self.multi_start is not None and not self.multi_start.done
        return unfinished and budget >= _CLIMB + 2 * _CROSSING


def reserve(request: Request) -> int:
    return min(_CROSSING, request.budget // 4)


def review(
    watches: Sequence[Watch],
    contexts: Sequence[tuple[Target, Position, np.random.Generator]],
    window: Window,
    top: float,
    tuning: Tuning,
    problem: Problem,
) -> None:
    """Compare what each chain has passed with a window, and begin the search when it is time.

    `top` is the window's highest ℓ in the coordinates of the tuning's bijector.
    """
    if not len(window.x):
        return
    best = np.argmax(window.values[:, 0])
    spread = window.x.std(axis=0)
    metric = tuning.metric
    home = Peak(window.x[best], window.values[best, 0])
    probes = reserve(problem.request)
    swept = bool(probes and problem.target.facts.sweep_cost)
    for watch, (target, _, _) in zip(watches, contexts, strict=True):
        higher = watch.highest.lp > home.lp
        if higher and tuning.from_graph:  # A neck is high too, until its width is allowed for.
            x = watch.highest.x[None]
            values = np.append(watch.highest.lp, 0 * home.x)[None]
            higher = recast(x, values, None, tuning.bijector)[1][0, 0] > top
        if higher and swept:
            # It may have been high only for the discrete values that the chain had then.
            higher = target.bind().evaluate(watch.highest.x)[0] > home.lp
        # A straight way between two points of a non-centred form dips, though they are in one mode.
        way = tuning.bijector if tuning.from_graph else None
        watch.left_behind = bool(higher) and _is_apart(
            target.bind(), home, watch.highest, spread, probes - swept, way
        )
    wanted = problem.request.init == "auto" and not problem.constraints
    if not (wanted and (tuning.is_enough or window.draw >= FIRST_DRAW)) or watches[0].multi_start:
        return
    facts = problem.target.facts
    positions = [position for _, position, _ in contexts]
    origins = [watch.origin for watch in watches]
    way = tuning.bijector if _has_no_summit(tuning, facts) else None
    if way:
        mapped = window.recast(None, way)
        best = np.argmax(mapped.values[:, 0])
        home, spread = Peak(mapped.x[best], mapped.values[best, 0]), mapped.x.std(axis=0)
        origins = [home.x] * len(watches)
    else:
        positions = [in_model(each, tuning.bijector) for each in positions]
    if tuning.bijector and not way:
        x, gradients = map(window.centred, (window.x, window.values[:, layout.gradient(problem.d)]))
        metric = metric_fit.fit("low_rank", x, gradients, diagonal(np.ones(problem.d)))
    draws = Draws(home, spread, top, None if way else tuning.bijector)
    each = _CLIMB * evaluation_cost(facts, way, metric.stretch.size) + _PYTHON
    n_more = int(_SPARE_TIME / each / len(watches)) if facts.bounded_time else 0
    for place, (watch, (_, _, rng)) in enumerate(zip(watches, contexts, strict=True)):
        distances = _DISTANCES[place % len(_DISTANCES) :: len(watches)]
        starts = _starts(origins[place], np.maximum(1.0, spread), distances, n_more, rng)
        watch.multi_start = MultiStart(positions[place].copy(), starts, draws, metric, way)


def _has_no_summit(tuning: Tuning, facts: Facts) -> bool:
    """Whether it is a centred hierarchy, whose bijector gives it summits at a small cost."""
    is_plain = facts.bounded_time and not (facts.periods.any() or stages_of(tuning.bijector))
    return tuning.from_graph and bool(facts.dependent.any()) and is_plain


def _starts(
    origin: Array, unit: Array, distances: Sequence[float], n_more: int, rng: np.random.Generator
) -> list[Array]:
    starts = [origin]
    for distance in distances:
        direction = rng.standard_normal(origin.size)
        offset = distance * unit * direction / np.abs(direction).max()
        starts += [origin + offset, origin - offset]
    reaches = _DISTANCES[-1] ** rng.random((n_more, 1))
    return [*starts, *(origin + reaches * unit * rng.uniform(-1, 1, (n_more, origin.size)))]


def in_model(position: Position, bijector: Bijector | None) -> Position:
    """A copy of a chain's position, in the model's coordinates."""
    (x,), (values,) = recast(position.x[None], position.values[None], bijector, None)
    return Position(x.copy(), values.copy(), position.direction.copy(), position.discrete.copy())


class Draws(NamedTuple):
    """The region that a window's draws cover."""

    best: Peak
    spread: Array  # their deviations
    top: float  # their highest ℓ in the coordinates of the bijector
    bijector: Bijector | None

    def are_near(self, summit: Peak, target: Target) -> bool:
        """Whether they lie about this summit, which for a Gaussian is d/2 above them."""
        values = np.append(summit.lp, 0 * summit.x)[None]
        height = recast(summit.x[None], values, None, self.bijector)[1][0, 0] - self.top
        beyond = _is_beyond(target, self.best.x, summit.x, self.spread)
        return not (beyond or height > summit.x.size / 2 + _VALLEY)


class MultiStart:
    """Climbs from the chain's `position`, and then from each of the `starts`.

    The chain is not moved. A summit is another mode if the chain has been nowhere near it, a deep
    valley lies between them, and it may have mass. Height does not show mass, so a lower summit is
    weighed by a pilot. So is the chain's own summit if no draw is near it: it may be a spike.
    """

    def __init__(
        self,
        position: Position,
        starts: list[Array],
        draws: Draws,
        metric: Metric,
        bijector: Bijector | None,
    ) -> None:
        self.bijector = bijector  # in whose coordinates all of these are
        self._position = position
        self._starts = starts
        self._draws = draws
        self._metric = metric
        self._x = position.x
        self._references = (position.x, starts[0])
        self._extensions = len(starts)
        self._home: Peak | None = None  # the summit that the draws lie about, or the best of them
        self._weighed: list[float] = []  # the heights of the summits that have had a pilot
        self._pilot: Pilot | None = None
        self._control = Pilot(position.copy(), sweeps=False)
        self.found = self.done = self.copies = False
        self.leads = list[Position]()

    def advance(self, target: Target, rng: np.random.Generator, limit: int) -> None:
        """Make one climb, or go on with weighing a summit."""
        target = target.bind(bijector=self.bijector)
        if target.sweeper:  # Every summit is one for the same discrete values.
            target.sweeper.load(self._position)
        if self._pilot:
            self._weigh(self._pilot, target, rng, limit)
        elif self._home is None:
            self._find_home(target)
        else:
            self._explore(target, self._home)
        self.done |= self.found or not (self._starts or self._pilot)

    def _find_home(self, target: Target) -> None:
        summit, arrived = self._climb(target, self._x)
        self._home = summit
        self.done = not arrived
        if arrived and not self._draws.are_near(summit, target):
            self._home = self._draws.best
            self._send_pilot(summit)

    def _explore(self, target: Target, home: Peak) -> None:
        start = self._starts.pop(0)
        while not self._is_plausible(target, start):
            start = (start + self._x) / 2
        peak, arrived = self._climb(target, start)
        if not arrived:
            if peak.lp > home.lp and self._extensions:
                # This is a better mode if it has a summit. The neck of a funnel has none.
                self._starts.insert(0, peak.x)
                self._extensions -= 1
            return
        spread = self._draws.spread
        if not _is_beyond(target, home.x, peak.x, spread / _VISITED):
            return
        if (depth := _valley(target, home, peak, _CROSSING)) > _DIP:
            self.leads.append(self._at(peak))
        if not (depth > _VALLEY and _is_beyond(target, home.x, peak.x, spread)):
            return
        if target.facts.discrete_owners.size and abs(peak.lp - home.lp) < _LEVEL:
            self.copies = True
        elif peak.lp > home.lp - _AS_HIGH:
            self.found = True
        else:
            self._send_pilot(peak)

    def _send_pilot(self, summit: Peak) -> None:
        if all(abs(summit.lp - other) >= _LEVEL for other in self._weighed):
            self._weighed.append(summit.lp)
            self._pilot = Pilot(self._at(summit), sweeps=False)

    def _at(self, summit: Peak) -> Position:
        position = self._position.copy()
        position.x[:] = summit.x
        return position

    def _weigh(self, pilot: Pilot, target: Target, rng: np.random.Generator, limit: int) -> None:
        if not (pilot.advance(target, rng, limit) and self._control.advance(target, rng, limit)):
            return
        self._pilot = None
        if pilot.is_negligible(self._control):
            return
        draws = self._draws
        end = pilot.position
        rows, values = pilot.draws()
        values = np.hstack([values[:, None], 0 * rows])
        is_above = float(recast(rows, values, None, draws.bijector)[1][:, 0].min()) > draws.top
        away = Peak(end.x, end.values[0])
        self.found = is_above or _is_apart(target, draws.best, away, draws.spread, _CROSSING)
        self.leads += [end] if self.found else []

    def _is_plausible(self, target: Target, x: Array) -> bool:
        return target.facts.is_plausible(x, self._references) or np.allclose(x, self._x)

    def _climb(self, target: Target, start: Array) -> tuple[Peak, bool]:
        return climb(target, start, self._metric, _CLIMB, self._references)


def _is_apart(
    target: Target,
    home: Peak,
    away: Peak,
    spread: Array,
    n_probes: int,
    bijector: Bijector | None = None,
) -> bool:
    """Whether `away` is beyond the draws about `home`, with a valley on the way."""
    is_beyond = _is_beyond(target, home.x, away.x, spread)
    return is_beyond and _valley(target, home, away, n_probes, bijector) > _VALLEY


def _valley(
    target: Target, home: Peak, away: Peak, n_probes: int, bijector: Bijector | None = None
) -> float:
    """How far ℓ dips below both, on a way that is straight in the coordinates of the `bijector`."""
    ends = _nearest_copies(target, home.x, away.x)
    (start, end), values = recast(ends, np.c_[[home.lp, away.lp], 0 * ends], None, bijector)
    bound = target.bind(bijector=bijector) if bijector else target
    shares = np.linspace(0, 1, n_probes + 2)[1:-1]
    on_the_way = [bound.evaluate(start + share * (end - start))[0] for share in shares]
    return float(np.nan_to_num(values[:, 0].min() - np.min(on_the_way, initial=np.inf), nan=np.inf))


def _is_beyond(target: Target, home: Array, away: Array, spread: Array) -> bool:
    start, end = _nearest_copies(target, home, away)
    return not np.all(np.abs(end - start) <= _VISITED * spread)


def _nearest_copies(target: Target, *points: Array) -> Array:
    return unwrapped(np.array(list(map(target.facts.canonical, points))), target.facts.periods)
