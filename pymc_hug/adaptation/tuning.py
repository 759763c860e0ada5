"""What a chain has learned so far. It is a value, which adapters replace and never change."""

import math
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import regimes
from pymc_hug.adaptation.robbins_monro import RobbinsMonro
from pymc_hug.constraints.mass import Mass
from pymc_hug.constraints.projected_model import ProjectedModel
from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.metric import Metric
from pymc_hug.core.projection import NOTHING, Projection
from pymc_hug.core.request import Request
from pymc_hug.core.stages import stages_of
from pymc_hug.core.target import Target
from pymc_hug.kernels.moves.surrogate import RIGHT_ANGLE

_FIRST_WATCHED = 8  # coordinates, until draws show which are slowest
_FOURTH_OVER_SECOND = 7  # a step of order 4 that costs half as much again for its length
FIRST_STEP = 0.5
_ROUND_STEP = 0.2
_LEAST_BUDGET = 30  # evaluations in a draw. With fewer, Hug and Hop can spare none for arcs.

_LONG = 64  # dimensions


class Problem(NamedTuple):
    """What an adapter may consult. `constraints` is None unless the posterior is thin."""

    request: Request
    target: Target
    constraints: ProjectedModel | None

    @property
    def d(self) -> int:
        return self.target.facts.owners.size

    @property
    def has_surrogate(self) -> bool:
        """Whether warm-up fits one. Unless it must, it fits none to a periodic coordinate."""
        request = self.request
        facts = self.target.facts
        is_required = request.surrogate is True or not facts.has_gradient
        suits = request.budget >= _LEAST_BUDGET and not facts.periods.any()
        return request.fits_surrogate and not self.constraints and (is_required or suits)

    @property
    def is_long_path(self) -> bool:
        """Whether it is thin and chain-like, with slow waves that the metric leaves as they are."""
        return bool(self.constraints and self.constraints.is_sparse) and self.d > _LONG

    @property
    def may_end_early(self) -> bool:
        """Whether arcs can show the tuning to be enough. They say nothing of discrete variables."""
        return self.has_surrogate and not self.target.facts.discrete_owners.size

    @property
    def regime(self) -> regimes.Regime:
        if self.constraints:
            return regimes.THIN
        if self.target.facts.sweep_cost:
            return regimes.SWEPT
        return regimes.FREE if self.target.facts.has_gradient else regimes.GRADIENT_FREE


class Tuning(NamedTuple):
    """All that warm-up has learned about one chain.

    Times are in units of `unit`, the posterior's deviation in whitened coordinates.
    """

    metric: Metric
    bijector: Bijector | None
    step_sizes: dict[int, RobbinsMonro]  # by order
    hop_scale: RobbinsMonro
    order: int
    duration: float  # of a trajectory
    path: float  # the duration of all those in a draw
    watched: Indices  # the coordinates whose mixing is measured
    length_factor: RobbinsMonro = RobbinsMonro.at(1.0)  # shortens trajectories that run into walls
    unit: float = 1.0
    projection: Projection = NOTHING
    noise: Array = np.empty((2, 0))  # of the projection's combinations
    mass: Mass = Mass()
    random_walks: float = 0.0  # in a draw
    crossings: tuple[float, float] = (0.0, 0.0)  # into another rank so far, and the moves tried
    from_graph: bool = False  # The bijector has a neck that the graph shows.
    measured: bool = True  # The last window was long enough to show how slowly the chain mixes.
    fit_error: str = ""  # why the last bijector could not be fitted
    centre: Array | None = None  # of the surrogate
    nu: float = math.inf  # its degrees of freedom, as far as the draws limit them
    arc: RobbinsMonro = RobbinsMonro.at(RIGHT_ANGLE)
    block_arc: RobbinsMonro = RobbinsMonro.at(RIGHT_ANGLE)
    least_blocks: int = 1  # in a draw, for the tails of the scales
    arc_gain: float = 0.0  # one less the correlation that an arc leaves, by the recent ones
    arc_weight: float = 0.0  # how many those are
    misfit: float = math.inf  # that of the worst coordinate, if the arcs were good enough to ask
    fits_well: bool = False  # The last window's arcs showed the surrogate to be near the posterior.
    is_enough: bool = False  # The last window showed that more would gain little.

    @property
    def n_cycles(self) -> float:
        return max(1.0, self.path / self.duration)

    @property
    def has_round_field(self) -> bool:
        """Whether the bijector is a field's, and leaves Hug little more to learn."""
        return bool(stages_of(self.bijector)) and self.step_sizes[2].value() > _ROUND_STEP

    def length(self, step_size: float) -> float:
        """The steps in a trajectory."""
        return self.duration * self.length_factor.value() * self.unit / step_size


def step_sizes_from(step_size: float) -> dict[int, RobbinsMonro]:
    sizes = {2: step_size, 4: _FOURTH_OVER_SECOND * step_size}
    return {k: RobbinsMonro.at(min(size, regimes.LARGEST_STEP)) for k, size in sizes.items()}


def first_tuning(problem: Problem) -> Tuning:
    request = problem.request
    d = problem.d
    duration = problem.regime.first_duration
    return Tuning(
        metric=request.first_metric(d),
        bijector=request.bijector,
        step_sizes=step_sizes_from(FIRST_STEP),
        hop_scale=RobbinsMonro.at(regimes.first_hop_scale(bool(problem.constraints), d)),
        order=request.order or 2,
        duration=duration,
        path=duration,
        watched=np.arange(min(d, _FIRST_WATCHED)),
    )
