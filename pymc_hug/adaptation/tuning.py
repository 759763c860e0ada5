"""What a chain has learned so far, and the settings that follow from it."""

from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import views
from pymc_hug.adaptation.regimes import Regime
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.scale import Scale
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.views import View
from pymc_hug.kernels.cycles import BOUNCES, Kernel, cycle_cost
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import diagonal
from pymc_hug.kernels.state import Manifold, Settings
from pymc_hug.maps.program import Map

_FIRST_WATCHED = 8  # coordinates, until draws show which are slowest
_FOURTH_OVER_SECOND = 7  # a step of order 4 that costs half as much again for its length
_LARGEST_FIRST_STEP = 2.0
_INDEPENDENT = 4  # times the usual cycles, after which more would add little


class Choice(NamedTuple):
    """Settings that a stage wants tried in place of the usual ones."""

    order: int | None = None
    n_bounces: int | None = None
    hop_ratio: float | None = None


class Frozen(NamedTuple):
    """All that tuning decides."""

    kernel: Kernel
    mapping: Map | None
    view: View
    capped: bool  # The budget cut the draw short.


class Tuning:
    """The stages read and write these attributes, and share nothing else."""

    def __init__(self, request: Request, regime: Regime, origin: Array, target: Target) -> None:
        self.request, self.regime = request, regime
        self.origin = origin  # where the chain stood before dispersal, in the model's coordinates
        self.metric, self.noise = request.first_metric(regime.d), np.empty((2, 0))
        self.view, self._noise_scales = views.NOTHING, target.noise_scales
        self.mapping = request.mapping
        self.unmapped_metric = self.metric  # the last one from before a map was learned
        self.rough = True  # The metric may be far off.
        self.disturbed = False  # It has just changed by much.
        self.unit = 1.0  # the posterior's deviation in whitened coordinates
        self.watched = np.arange(min(regime.d, _FIRST_WATCHED))
        self.order = request.order or 2
        self.begin(0.5)
        first_hop, self.largest_hop = regime.hop_scales(bool(target.periods.any()))
        self.hop_scale, self.hop_ratio = Scale(first_hop), 0.5
        self.duration = regime.first_duration  # of a trajectory, in units
        self.caution = Scale(1.0)  # shortens trajectories that run into walls
        self.hops_per_bounce, self.n_cycles = 0.65, 1.0
        self.leaps = 0.0  # in a draw
        self.evaluation_cost = np.inf  # nanoseconds, as far as a stage has estimated them
        self.other_mode = self.left_behind = False
        self.highest = origin, -np.inf  # of all the points so far, in the model's coordinates
        self.unsettled = True  # The last window changed something that the others depend on.
        self.fallback: Frozen | None = None  # from before the last new metric or map

    def begin(self, step_size: float) -> None:
        """Tune the step size afresh, from this one."""
        sizes = {2: step_size, 4: _FOURTH_OVER_SECOND * step_size}
        self.step_size = {k: Scale(min(size, _LARGEST_FIRST_STEP)) for k, size in sizes.items()}

    def change_coordinates(self, mapping: Map | None, difficulty: float) -> None:
        """Take a new map. Unless it only refines the old one, what was tuned is void."""
        if self.mapping is None:
            self.unmapped_metric = self.metric
        if not (mapping and self.mapping and mapping.forward.cost() == self.mapping.forward.cost()):
            self.begin(max(self.step_size[2].value(True), difficulty**-0.5))
            self.duration, self.caution = self.regime.first_duration, Scale(1.0)
            self.n_cycles = min(self.n_cycles, difficulty**0.5)
        self.unsettled = True
        self.mapping, self.metric = mapping, diagonal(np.ones(self.regime.d))

    def length(self, step_size: float) -> float:
        """The steps in a trajectory."""
        return self.duration * self.caution.value(True) * self.unit / step_size

    def kernel(self, settings: Settings, view: View, noise: Array) -> Kernel:
        thin = self.regime.name == "thin"
        manifold = (
            Manifold(np.ascontiguousarray(noise), *view.pattern, self._noise_scales)
            if thin
            else None
        )
        return Kernel(settings, self.metric, manifold)

    def frozen(self) -> Frozen:
        settings, capped = self.settings(settled=True)
        if (worth := self.request.draw_cost) and self.request.n_cycles is None:
            # While a draw costs less than keeping it does, make it nearly independent.
            cost = cycle_cost(settings)
            affordable = min(worth / (cost * self.evaluation_cost), self.request.budget // cost)
            wanted = min(affordable, _INDEPENDENT * self.n_cycles)
            settings = settings._replace(n_cycles=max(settings.n_cycles, int(wanted)))
        return Frozen(self.kernel(settings, self.view, self.noise), self.mapping, self.view, capped)

    def settings(self, settled: bool, choice: Choice | None = None) -> tuple[Settings, bool]:
        """The settings to keep, or to try next, and whether the budget cut them short."""
        request, choice = self.request, choice or Choice()
        order = choice.order or self.order
        scale, bounces = self.step_size[order], BOUNCES[order]
        usual = request.n_bounces
        if usual is None:
            usual = max(1, round(self.length(request.step_size or scale.value(True))))
            # In one dimension Hug goes nowhere, so it is left out unless it is the only move.
            usual = usual if self.regime.d > 1 else int(request.n_hops == 0)
        wanted = choice.n_bounces or usual
        room = request.budget // (request.n_cycles or 1) - (request.n_leaps or 0)

        n_hops = request.n_hops
        if n_hops is None:
            n_hops = self.regime.n_hops(wanted * bounces, self.hops_per_bounce)
            taken = (request.n_bounces or 0) * bounces or max(2 * room // 3 - 1, bounces)
            n_hops = max(1, min(n_hops, room - 1 - taken))
        n_bounces = min(wanted, max(0, room - 1 - n_hops) // bounces)
        cost = n_bounces * bounces + (n_bounces > 0) + n_hops + (request.n_leaps or 0)
        # A trial of another length spends about as much on a draw as the usual one does.
        cycles = request.n_cycles or max(1, round(self.n_cycles * (usual + 1) / (wanted + 1)))
        n_cycles = min(cycles, request.budget // cost)
        n_leaps = request.n_leaps
        if n_leaps is None:
            n_leaps = min(round(self.leaps / n_cycles), request.budget // n_cycles - cost)
        hop_scale, hop_ratio = self.hop_scale.value(settled), choice.hop_ratio or self.hop_ratio
        if request.hop_scale is None:
            hop_ratio = min(hop_ratio, self.regime.largest_hop_ratio(hop_scale))
        settings = Settings(
            step_size=request.step_size or scale.value(settled),
            n_bounces=n_bounces,
            hop_scale=request.hop_scale or hop_scale,
            hop_ratio=request.hop_ratio or hop_ratio,
            n_hops=n_hops,
            n_cycles=n_cycles,
            jitter=request.jitter,
            squeeze=request.squeeze,
            order=order,
            n_leaps=n_leaps,
        )
        return settings, n_bounces < wanted or n_cycles < cycles
