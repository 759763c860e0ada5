"""All that differs between a free posterior and one that is thin about a manifold."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from pymc_hug.adaptation import metric as metrics
from pymc_hug.adaptation.descent import Descent
from pymc_hug.adaptation.landing import Landing
from pymc_hug.adaptation.noise import first_step_size, has_full_rank, probe_noise, pull
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels import layout
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import Metric, diagonal
from pymc_hug.kernels.pointer import Handle

QUARTER_TURN = 1.9  # the duration that takes a standard normal to an independent point


class Regime(ABC):
    """For `d` dimensions and `m` constraints. Lengths are in deviations of the posterior."""

    name: ClassVar[str]
    largest_step: ClassVar[dict[int, float]]  # by order
    first_duration: ClassVar[float]  # of a trajectory
    least_duration: ClassVar[float]  # A trial sees one cycle ahead, so it overrates short ones.
    share: ClassVar[float]  # cycles in a draw, over the slowest autocorrelation time
    rough_after_approach: ClassVar[bool]  # whether the approach leaves the metric far off

    def __init__(self, d: int, m: int) -> None:
        self.d, self.m = d, m

    @abstractmethod
    def hop_scales(self, periodic: bool) -> tuple[float, float]:
        """The first scale of a Hop, and the largest."""

    @abstractmethod
    def acceptance(self, n_bounces: float) -> float:
        """The rate that Hugs of this length aim at."""

    @abstractmethod
    def n_hops(self, n_midpoints: int, hops_per_bounce: float) -> int: ...

    @abstractmethod
    def can_leave(self, position: Position) -> bool: ...

    @abstractmethod
    def is_far(self, handle: Handle, position: Position, request: Request) -> bool:
        """Whether the start is further off than a chain could go with no tuning."""

    @abstractmethod
    def first_noise(self, handle: Handle, position: Position, metric: Metric) -> Array: ...

    @abstractmethod
    def first_step_size(self, position: Position, metric: Metric, noise: Array) -> float: ...

    @abstractmethod
    def approach(
        self, request: Request, position: Position, metric: Metric, noise: Array, origin: Array
    ) -> Descent | Landing:
        """The way into the bulk."""

    @abstractmethod
    def fit_metric(
        self, kind: str, draws: Draws, position: Position, previous: Metric, rough: bool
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

    def n_hops(self, n_midpoints: int, hops_per_bounce: float) -> int:
        return max(1, round(hops_per_bounce * n_midpoints))

    def can_leave(self, position: Position) -> bool:
        return True

    def is_far(self, handle: Handle, position: Position, request: Request) -> bool:
        return False

    def first_noise(self, handle: Handle, position: Position, metric: Metric) -> Array:
        return np.empty((2, 0))

    def first_step_size(self, position: Position, metric: Metric, noise: Array) -> float:
        return 0.5

    def approach(
        self, request: Request, position: Position, metric: Metric, noise: Array, origin: Array
    ) -> Descent:
        return Descent(position, metric, request.metric_kind)

    def fit_metric(
        self, kind: str, draws: Draws, position: Position, previous: Metric, rough: bool
    ) -> Metric:
        return metrics.fit(kind, draws.x, layout.columns(draws.values, self.d)[1], previous)


class Thin(Regime):
    name = "thin"
    largest_step = {2: 1.0, 4: 3.0}  # A longer kick is accepted on average, but sticks in tails.
    first_duration, least_duration = 3.0, 1.8
    share = 0.6  # Tails along a manifold mix more slowly than its bulk.
    rough_after_approach = True
    _FAR = 10  # noise deviations, which no real draw is off by

    def hop_scales(self, periodic: bool) -> tuple[float, float]:
        return 1.0, 1.0  # which proposes the constraints afresh

    def acceptance(self, n_bounces: float) -> float:
        return 0.75

    def n_hops(self, n_midpoints: int, hops_per_bounce: float) -> int:
        # A Gauss-Newton Hop renews the constraints in one go, so a few are enough.
        return min(3, 1 + n_midpoints // 20)

    def can_leave(self, position: Position) -> bool:
        return has_full_rank(position.values, diagonal(np.ones(self.d)))

    def is_far(self, handle: Handle, position: Position, request: Request) -> bool:
        metric, noise = request.first_metric(self.d), request.noise
        noise = self.first_noise(handle, position, metric) if noise is None else noise
        return pull(position.values, metric, noise) > self._FAR

    def first_noise(self, handle: Handle, position: Position, metric: Metric) -> Array:
        return probe_noise(handle, position, metric)

    def first_step_size(self, position: Position, metric: Metric, noise: Array) -> float:
        return first_step_size(position.values, metric, noise)

    def approach(
        self, request: Request, position: Position, metric: Metric, noise: Array, origin: Array
    ) -> Landing:
        descent = Descent(position, metric, request.metric_kind and "diag")
        return Landing(request, descent, noise, origin)

    def fit_metric(
        self, kind: str, draws: Draws, position: Position, previous: Metric, rough: bool
    ) -> Metric:
        jacobian = layout.columns(position.values, self.d)[3]
        return metrics.fit_along(kind, draws.x, jacobian, previous, rough)


def regime_of(position: Position) -> Regime:
    d = position.x.size
    m = layout.n_constraints(position.values, d)
    return Thin(d, m) if m else Free(d, 0)
