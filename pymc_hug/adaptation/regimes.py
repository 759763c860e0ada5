"""All that differs between a free posterior and one that is thin about a manifold."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_hug.adaptation import metric as metrics
from pymc_hug.adaptation import views
from pymc_hug.adaptation.descent import Descent
from pymc_hug.adaptation.following import Following
from pymc_hug.adaptation.landing import Landing
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.threads import one_thread
from pymc_hug.adaptation.views import View
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels import layout
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import Metric, diagonal

_LONG = 64  # dimensions
_HOPS_FOR_A_SCALE = 8  # of the noise, in a cycle
QUARTER_TURN = 1.9  # the duration that takes a standard normal to an independent point


class Footing(NamedTuple):
    """What the moves begin with."""

    metric: Metric
    step_size: float
    view: View = views.NOTHING
    noise: Array = np.empty((2, 0))


class Regime(ABC):
    """For `d` dimensions. Lengths are in deviations of the posterior."""

    name: ClassVar[str]
    largest_step: ClassVar[dict[int, float]]  # by order
    first_duration: ClassVar[float]  # of a trajectory
    least_duration: ClassVar[float]  # A trial sees one cycle ahead, so it overrates short ones.
    share: ClassVar[float]  # cycles in a draw, over the slowest autocorrelation time
    rough_after_approach: ClassVar[bool]  # whether the approach leaves the metric far off
    has_slow_waves = False  # long correlations, which the metric leaves as they are

    def __init__(self, request: Request, d: int) -> None:
        self._request, self.d = request, d

    @abstractmethod
    def hop_scales(self, periodic: bool) -> tuple[float, float]:
        """The first scale of a Hop, and the largest."""

    @abstractmethod
    def acceptance(self, n_bounces: float) -> float:
        """The rate that Hugs of this length aim at."""

    def hop_acceptance(self) -> float:
        """Near the best rate for a random walk in one dimension, which ℓ is."""
        return 0.42

    def largest_hop_ratio(self, hop_scale: float) -> float:
        return math.inf

    @abstractmethod
    def n_hops(self, n_midpoints: int, hops_per_bounce: float) -> int: ...

    @abstractmethod
    def is_far(self, target: Target, x: Array) -> bool:
        """Whether the start is further off than a chain could go with no tuning."""

    @abstractmethod
    def approach(self, position: Position, origin: Array, given: Array) -> Descent | Landing:
        """The way into the bulk."""

    @abstractmethod
    def footing(self, target: Target, x: Array, approach: Descent | Landing | None) -> Footing:
        """After the approach, or in place of one."""

    @abstractmethod
    def fit_metric(
        self, draws: Draws, position: Position, view: View, previous: Metric, rough: bool
    ) -> Metric: ...


class Free(Regime):
    name = "free"
    largest_step = {2: 2.0, 4: 2.0}  # a quarter turn of a standard normal, which accepts all
    first_duration, least_duration = QUARTER_TURN, 1.2
    share = 0.42
    rough_after_approach = False

    def hop_scales(self, periodic: bool) -> tuple[float, float]:
        # ℓ spreads as √d. Round a circle, Hops of any length are accepted.
        return 1.6 * math.sqrt(self.d), 4 * math.sqrt(self.d) if periodic else math.inf

    def acceptance(self, n_bounces: float) -> float:
        # Rejecting a short trajectory wastes little, so it can afford to be bolder.
        return 0.65 if n_bounces < 1.5 else 0.8 if n_bounces < 2.5 else 0.85

    def hop_acceptance(self) -> float:
        # In few dimensions a chain comes near the mode, where long Hops are seldom accepted.
        return super().hop_acceptance() + 0.08 * min(1.0, 10 / self.d)

    def largest_hop_ratio(self, hop_scale: float) -> float:
        # That of an isotropic Hop. Near a mode, one that is wider across the gradient than along
        # it is refused however small it is, so its scale would shrink for ever.
        return hop_scale

    def n_hops(self, n_midpoints: int, hops_per_bounce: float) -> int:
        return max(1, round(hops_per_bounce * n_midpoints))

    def is_far(self, target: Target, x: Array) -> bool:
        return False

    def approach(self, position: Position, origin: Array, given: Array) -> Descent:
        request = self._request
        return Descent(position, request.first_metric(self.d), request.metric_kind, given)

    def footing(self, target: Target, x: Array, approach: Descent | Landing | None) -> Footing:
        if approach:
            return Footing(approach.metric, approach.step_size)
        return Footing(self._request.first_metric(self.d), 0.5)

    def fit_metric(
        self, draws: Draws, position: Position, view: View, previous: Metric, rough: bool
    ) -> Metric:
        # Chains in different modes must not stretch the metric from one to the other.
        x, gradients = map(draws.centred, (draws.x, draws.values[:, layout.gradient(self.d)]))
        return metrics.fit(self._request.metric_kind or "diag", x, gradients, previous)


class Thin(Regime):
    name = "thin"
    largest_step = {2: 1.0, 4: 3.0}  # A longer kick is accepted on average, but sticks in tails.
    first_duration, least_duration = 3.0, 1.8
    share = 0.6  # Tails along a manifold mix more slowly than its bulk.
    rough_after_approach = True
    _FAR = 10  # noise deviations, which no real draw is off by

    def __init__(self, request: Request, target: Target, x: Array, m: int) -> None:
        super().__init__(request, x.size)
        self.following = Following(request, target, x, m)
        self._owners = target.owners
        self.has_slow_waves = self.following.is_sparse and self.d > _LONG
        self._n_noise_scales = target.noise_scales.size

    def hop_scales(self, periodic: bool) -> tuple[float, float]:
        return 1.0, 1.0  # which proposes the constraints afresh

    def acceptance(self, n_bounces: float) -> float:
        return 0.75

    def n_hops(self, n_midpoints: int, hops_per_bounce: float) -> int:
        # A Gauss-Newton Hop renews the constraints in one go, so a few are enough. An unknown
        # noise takes a walk of them, each followed by a leap in its scale.
        walk = min(_HOPS_FOR_A_SCALE * self._n_noise_scales, 2 + n_midpoints // 2)
        return min(3, 1 + n_midpoints // 20) + walk

    @one_thread()
    def is_far(self, target: Target, x: Array) -> bool:
        scale = np.sqrt(self._request.first_metric(self.d).variances())
        if not (here := self.following.linearise(target, x, scale)):
            return True
        self.following.probe(target, x, here, scale)
        if not here.jacobian.max() > here.jacobian.min() * (here.jacobian.min() < 0):
            return True  # It is all zero, and shows no way to go.
        return bool(np.abs(self.following.pull(here, scale)).max() > self._FAR)

    def approach(self, position: Position, origin: Array, given: Array) -> Landing:
        request = self._request
        descent = Descent(
            position, request.first_metric(self.d), request.metric_kind and "diag", given
        )
        return Landing(self.following, descent, origin)

    @one_thread()
    def footing(self, target: Target, x: Array, approach: Descent | Landing | None) -> Footing:
        following = self.following
        metric = approach.metric if approach else self._request.first_metric(self.d)
        scale = np.sqrt(metric.variances())
        if not (here := following.linearise(target, x, scale)):
            raise ValueError(
                "ManifoldHug cannot start, because a constraint or its Jacobian is not finite "
                "where the log-density is. Give other initvals or other constraints."
            )
        following.probe(target, x, here, scale)
        if approach and self._request.metric_kind:
            metric = diagonal(scale := following.widened(here, x, scale))
        view, noise, sharpness = following.choose(here, scale)
        # A step leaves a manifold of curvature one by its square, which the noise must cover.
        return Footing(metric, 0.5 / max(1.0, sharpness) ** 0.5, view, noise)

    def fit_metric(
        self, draws: Draws, position: Position, view: View, previous: Metric, rough: bool
    ) -> Metric:
        kind = "diag" if self.following.is_sparse else self._request.metric_kind or "diag"
        jacobian = view.matrix(position.values[layout.jacobian(self.d, view.rank)], self.d)
        fitted = metrics.fit_along(kind, draws.x, jacobian, previous, rough)
        return metrics.levelled(fitted, self._owners) if self.following.is_sparse else fitted


def regime_of(request: Request, target: Target, x: Array) -> Regime:
    blob = not isinstance(request.rank, str) and not np.any(request.rank)
    if blob or not (m := target.count_constraints(x)):
        return Free(request, x.size)
    return Thin(request, target, x, m)
