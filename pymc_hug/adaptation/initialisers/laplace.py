"""A climb and its curvature as an initialiser, for a posterior that is nearly Gaussian."""

import numpy as np

from pymc_hug.adaptation.climbing import Peak, climb
from pymc_hug.adaptation.initialisers.hamiltonian import Hamiltonian
from pymc_hug.core import metric_fit
from pymc_hug.core.arrays import Array
from pymc_hug.core.metric import Metric
from pymc_hug.core.state import Position
from pymc_hug.core.target import Target
from pymc_hug.core.threads import one_thread
from pymc_hug.kernels import layout
from pymc_hug.runtime.pointer import CALLS, values_at

_CLIMB = 60  # The most evaluations in a climb.
_ROUNDS = 5  # The most climbs, each followed by the curvature where it ended.
_PROBE = 0.05  # The step of the differences that give the curvature, in deviations.
_SETTLED = 10.0  # A curvature that is within this factor of the last was measured with sound steps.
_FLATTEST = 1e-12  # The least curvature, as a share of the greatest.
_NEAR = 3.0  # deviations, within which two climbs have ended at the same summit
_OUTWEIGHED = 10.0  # the log of a ratio of masses, beyond which the lesser summit is dropped
_TRIALS = 24  # points that are drawn from the approximation
_MISFIT = 2.5  # the largest interquartile range of their log weights
_FIRST_RADIUS = 6.0  # deviations along a ray
_BEND = 0.5  # Along a ray, the slope of ℓ may not fall below this share of what it has been.
_REACH = 3.0  # units or deviations, whichever is larger, within which a wider part is looked for
_DEPTHS = (12.0, 250.0)  # Rays go this much deeper than any such part could matter, and no deeper.
_STEP_SIZE = 1.6  # A Gaussian accepts a quarter turn in one bounce.
_CHEAP = 32  # dimensions, whose curvature takes less time to decompose than Python takes to ask
_DECOMPOSING = 0.005  # nanoseconds of a gradient, for each d³, from which a larger one pays


def is_affordable(target: Target, budget: int) -> bool:
    """Whether a draw can hold any one stage, and dense algebra is quick beside the gradients."""
    d = target.facts.owners.size
    quick = d <= _CHEAP or _DECOMPOSING * d**3 < target.facts.cost()
    return quick and d <= metric_fit.LARGEST_RANK["auto"] and budget >= _stage_cost(d)


def _stage_cost(d: int) -> int:
    return max(_CLIMB + 1 + d, 2 * d + _TRIALS)


def curvature(target: Target, x: Array, metric: Metric) -> tuple[Metric, bool] | None:
    """The metric that the curvature at x gives, measured with steps that suit an earlier `metric`.

    Also says whether that is settled: x is a summit, and those steps were sound.
    """
    axes = metric.times_rows(np.eye(x.size))
    rows = [target.evaluate(each) for each in (x, *(x + _PROBE * axes))]
    if not all(np.isfinite(row).all() for row in rows):
        return None
    gradients = metric.whitened(np.array(rows)[:, layout.gradient(x.size)])
    hessian = (gradients[0] - gradients[1:]) / _PROBE
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    if not 0 < (greatest := np.abs(curvatures).max()) < np.inf:
        return None
    widths = np.maximum(np.abs(curvatures), _FLATTEST * greatest) ** -0.5
    distance = np.linalg.norm(gradients[0] @ directions * widths)
    is_settled = distance < 0.2 and curvatures[0] > 1 / _SETTLED and greatest < _SETTLED
    return metric_fit.from_root(axes.T @ directions * widths), bool(is_settled)


def is_near_gaussian(log_weights: Array) -> bool:
    """Whether some draws from an approximation have nearly equal importance weights."""
    lower, upper = np.sort(log_weights)[[log_weights.size // 4, -1 - log_weights.size // 4]]
    return bool(upper - lower < _MISFIT)


class Laplace:
    """Climbs to a summit, and puts the chain at a draw from the Gaussian with the curvature there.

    A summit may have no mass, as in a spike or a neck, and a chain that was put there would not
    know. So the chain stays at its start until the true ℓ has passed three checks:

    1. A climb from the `origin`, which is the start before dispersal, finds no higher summit. Or it
       finds one with so much more mass that this one is of no account, and takes its place.
    2. Draws from the Gaussian have nearly equal importance weights.
    3. ℓ falls ever more steeply along rays from the summit. A slab around a spike would level off.

    Otherwise the `fallback` takes the chain from its start, as if nothing had been tried.
    """

    def __init__(self, position: Position, origin: Array, fallback: Hamiltonian) -> None:
        self.fallback = fallback
        self._references = (position.x.copy(), origin)
        self._summit = Peak(position.x.copy(), position.values[0])
        self._metric = fallback.metric
        self._stage = "climb"  # the name of the method that comes next, or "done" or "failed"
        self._rounds = 0
        self._first_mass: float | None = None  # the log mass at a summit that has been left
        self._draw = position.x
        # The rays that have not yet gone deep enough, and each one's last fall and greatest slope.
        self._rays = np.empty((0, position.x.size))
        self._falls = self._slopes = np.empty(0)
        self._radius = 0.0

    @property
    def done(self) -> bool:
        return self._stage == "done" or self.fallback.done

    @property
    def metric(self) -> Metric:
        return self._metric if self._stage == "done" else self.fallback.metric

    @property
    def centre(self) -> Array | None:
        return self._summit.x if self._stage == "done" else self.fallback.centre

    @property
    def step_size(self) -> float:
        return _STEP_SIZE if self._stage == "done" else self.fallback.step_size

    def advance(
        self, target: Target, position: Position, rng: np.random.Generator, budget: int
    ) -> float:
        """Spend one draw, and return the mean acceptance."""
        if self._stage == "failed":
            return self.fallback.advance(target, position, rng, budget)
        limit = target.counters[CALLS] + budget - _stage_cost(position.x.size)
        with one_thread(), np.errstate(all="ignore"):
            while self._stage not in ("done", "failed") and target.counters[CALLS] <= limit:
                self._stage = getattr(self, f"_{self._stage}")(target, position, rng)
        return 1.0

    def _climb(self, target: Target, position: Position, rng: np.random.Generator) -> str:
        self._rounds += 1
        summit = climb(target, self._summit.x, self._metric, _CLIMB, self._references)[0]
        if not (found := curvature(target, summit.x, self._metric)):
            return "failed"
        self._summit = summit
        self._metric, is_settled = found
        if is_settled:
            return "compare"
        return "climb" if self._rounds < _ROUNDS else "failed"

    def _compare(self, target: Target, position: Position, rng: np.random.Generator) -> str:
        metric = self._metric
        mass = self._summit.lp + np.log(metric.scale).sum() + np.log(metric.stretch).sum()
        if self._first_mass is not None:
            return "weigh" if mass > self._first_mass + _OUTWEIGHED else "failed"
        other = climb(target, self._references[1], metric, _CLIMB, self._references)[0]
        is_near = np.linalg.norm(metric.solved(other.x - self._summit.x)) < _NEAR
        if is_near or other.lp <= self._summit.lp:
            return "weigh"
        self._first_mass = mass
        self._summit = other
        self._rounds = 0
        return "climb"

    def _weigh(self, target: Target, position: Position, rng: np.random.Generator) -> str:
        d = position.x.size
        whitened = rng.standard_normal((_TRIALS, d))
        points = self._summit.x + self._metric.times_rows(whitened)
        log_weights = self._values(target, points) + 0.5 * (whitened**2).sum(axis=1)
        if not is_near_gaussian(log_weights):
            return "failed"
        self._draw = points[np.argmax(log_weights + rng.gumbel(size=_TRIALS))]
        # Along each coordinate, and along each axis of the Gaussian, by one deviation.
        metric = self._metric
        rays = np.vstack([np.eye(d), metric.directions * metric.scale])
        lengths = np.linalg.norm(metric.solved(rays), axis=1)
        self._rays = rays * (rng.choice([-1.0, 1.0], len(rays)) / lengths)[:, None]
        self._falls, self._slopes = np.zeros((2, len(rays)))
        return "follow"

    def _follow(self, target: Target, position: Position, rng: np.random.Generator) -> str:
        metric = self._metric
        radius = max(_FIRST_RADIUS, 2 * self._radius)
        falls = self._summit.lp - self._values(target, self._summit.x + radius * self._rays)
        slopes = (falls - self._falls) / (radius - self._radius)
        if (slopes <= _BEND * np.maximum(self._slopes, 1.0)).any():
            return "failed"
        # The log of how many times the Gaussian's volume a wider part could have.
        volume = np.log(_REACH * np.maximum(1.0, metric.variances() ** 0.5) / metric.scale).sum()
        shallow = falls < min(_DEPTHS[0] + volume - np.log(metric.stretch).sum(), _DEPTHS[1])
        self._radius = radius
        self._rays = self._rays[shallow]
        self._falls = falls[shallow]
        self._slopes = np.maximum(slopes, self._slopes)[shallow]
        if shallow.any():
            return "follow"
        if not np.isfinite(values := target.evaluate(self._draw)).all():
            return "failed"
        position.x[:] = self._draw
        position.values[:] = values
        return "done"

    def _values(self, target: Target, points: Array) -> Array:
        """ℓ at each point, or -inf where a model that might hang should not be evaluated."""
        references = (*self._references, self._summit.x)
        safe = np.array([target.facts.is_plausible(x, references) for x in points])
        found = np.full(len(points), -np.inf)
        found[safe] = values_at(target.handle, points[safe])
        return found
