"""The settings of the moves, and the rules that change them."""

import math

import numpy as np

from pymc_hug.adaptation import mixing
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.scale import Scale
from pymc_hug.adaptation.trial import LENGTH_FACTORS, Trial
from pymc_hug.kernels.cycles import BOUNCES, Info, cycle_cost
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.state import Settings

# A quarter turn of a standard normal, which accepts every Hug.
_LARGEST_STEP = 2.0
# By order. A kick that is any longer is accepted on average, but sticks in the tails.
_LARGEST_THIN_STEP = {2: 1.0, 4: 3.0}
_DURATION = 1.9
_HOP_ACCEPTANCE = 0.42
# Cycles per draw, as shares of the autocorrelation time of the slowest coordinate and of ℓ.
# Tails along a manifold mix more slowly than its bulk.
_SHARE, _THIN_SHARE, _LP_SHARE = 0.42, 0.6, 0.2


class Tuner:
    """Settings for a chain in `d` dimensions with `m` constraints (none for plain Hug-Hop)."""

    def __init__(self, request: Request, d: int, m: int, periodic: bool) -> None:
        # Round a circle, Hops of any length are accepted.
        self._largest_hop = 1.0 if m else 4 * math.sqrt(d) if periodic else math.inf
        self._request, self._d, self._m = request, d, m
        self.order = request.order or 2
        self.unit = 1.0  # the posterior's deviation in whitened coordinates
        self.begin(0.5)
        self._hop_scale = Scale(1.0 if m else 1.6 * math.sqrt(d))
        self._hop_ratio = 0.5
        self._duration = 3.0 if m else _DURATION  # of a trajectory, in units
        self._caution = Scale(1.0)  # shortens trajectories that run into walls
        self._hops_per_bounce = 0.65
        self._n_cycles = 1.0

    def begin(self, step_size: float) -> None:
        """Start from this step size, or at order 4 from one that costs half as much again."""
        self._step_size = {2: Scale(min(step_size, 2.0)), 4: Scale(min(7 * step_size, 2.0))}

    def settings(
        self,
        settled: bool,
        order: int | None = None,
        n_bounces: int | None = None,
        hop_ratio: float | None = None,
    ) -> tuple[Settings, bool]:
        """The settings to keep, or to try next, and whether the budget cut them short."""
        request, order = self._request, order or self.order
        scale, bounces = self._step_size[order], BOUNCES[order]
        usual = request.n_bounces
        if usual is None:
            step_size = request.step_size or scale.value(True)
            # In one dimension Hug goes nowhere, so it is left out unless it is the only move.
            usual = (
                max(1, round(self._length(step_size))) if self._d > 1 else int(request.n_hops == 0)
            )
        wanted = n_bounces or usual
        room = request.budget // (request.n_cycles or 1)

        n_hops = request.n_hops
        if n_hops is None:
            # A Gauss-Newton Hop renews the constraints in one go, so a few are enough.
            n_hops = min(3, 1 + wanted * bounces // 20) if self._m else self._hops(wanted)
            taken = (request.n_bounces or 0) * bounces or max(2 * room // 3 - 1, bounces)
            n_hops = max(1, min(n_hops, room - 1 - taken))
        n_bounces = min(wanted, max(0, room - 1 - n_hops) // bounces)
        cost = n_bounces * bounces + (n_bounces > 0) + n_hops
        # A trial of another length spends about as much on a draw as the usual one does.
        cycles = request.n_cycles or max(1, round(self._n_cycles * (usual + 1) / (wanted + 1)))
        n_cycles = min(cycles, request.budget // cost)
        settings = Settings(
            step_size=request.step_size or scale.value(settled),
            n_bounces=n_bounces,
            hop_scale=request.hop_scale or self._hop_scale.value(settled),
            hop_ratio=request.hop_ratio or hop_ratio or self._hop_ratio,
            n_hops=n_hops,
            n_cycles=n_cycles,
            jitter=request.jitter,
            squeeze=request.squeeze,
            order=order,
        )
        return settings, n_bounces < wanted or n_cycles < cycles

    def _length(self, step_size: float) -> float:
        return self._duration * self._caution.value(True) * self.unit / step_size

    def _hops(self, n_bounces: int) -> int:
        return max(1, round(self._hops_per_bounce * n_bounces))

    def observe(self, used: Settings, info: Info) -> None:
        """Move the step size and the Hop's scale towards their acceptance rates."""
        if used.n_bounces:
            target = self._request.target_accept or self._target(used.step_size)
            largest = self.unit * (_LARGEST_THIN_STEP[used.order] if self._m else _LARGEST_STEP)
            if self._request.n_bounces is None:
                self._caution.update(0.4 - info.failure_rate, 1.0)
                # Smaller steps do not avoid a wall, so the Hugs that survive judge the step.
                target *= 1 - info.failure_rate if used.n_bounces > 1 else 1
            self._step_size[used.order].update(info.acceptance_rate - target, largest)
        if used.n_hops:
            self._hop_scale.update(info.hop_acceptance_rate - _HOP_ACCEPTANCE, self._largest_hop)

    def _target(self, step_size: float) -> float:
        if self._m:
            return 0.75
        # Rejecting a short trajectory wastes little, so it can afford to be bolder.
        length = self._request.n_bounces or self._length(step_size)
        return 0.65 if length < 1.5 else 0.8 if length < 2.5 else 0.85

    def loosen(self, fully: bool) -> None:
        for scale in (*self._step_size.values(), self._hop_scale, self._caution):
            scale.loosen(fully)

    def rival_order(self) -> int | None:
        """The other order, if the user left the choice open and it could be the cheaper."""
        request = self._request
        room = request.budget // (request.n_cycles or 1) - 1 - (request.n_hops or 1)
        if request.order or request.step_size or room < BOUNCES[4] * (request.n_bounces or 1):
            return None
        return 6 - self.order if self._step_size[2].value(True) < 0.15 * self.unit else None

    def choose_order(self) -> None:
        """At equal acceptance, the order that goes further for one evaluation wins."""
        if self.rival_order():
            self.order = max(BOUNCES, key=lambda o: self._step_size[o].value(True) / BOUNCES[o])

    def new_trial(self, periods: Array) -> Trial:
        now = self.settings(True)[0]
        lengths, ratios = [now.n_bounces], [now.hop_ratio]
        if self._request.n_bounces is None and now.n_bounces:
            tried = [max(1, round(factor * now.n_bounces)) for factor in LENGTH_FACTORS]
            tried.append(max(1, round(_DURATION * self.unit / now.step_size)))
            lengths += [self.settings(True, n_bounces=n)[0].n_bounces for n in tried]
        if self._request.hop_ratio is None:
            ratios += [max(now.hop_ratio / 2, 0.05), min(now.hop_ratio * 1.5, 1.0)]
        return Trial(list(dict.fromkeys(lengths)), list(dict.fromkeys(ratios)), periods)

    def conclude(self, trial: Trial) -> None:
        before, n_bounces = self.settings(True)[0], trial.best_length()
        self._hop_ratio = trial.best_ratio()
        if self._request.n_bounces is None and n_bounces:
            # A trial sees one cycle ahead, so it overrates lengths below a quarter turn.
            least = 1.8 if self._m else 1.2
            self._duration = max(least, self._duration * n_bounces / self._length(before.step_size))
            after = self.settings(True)[0]
            self._n_cycles = max(1.0, self._n_cycles * cycle_cost(before) / cycle_cost(after))

    def balance(self, trace: Array, n_cycles: int, most_cycles: float) -> None:
        """Choose the Hops per Hug and the cycles per draw. A row of `trace` is ℓ, then x."""
        times = mixing.autocorrelation_time(mixing.features(trace)).reshape(2, -1)
        lp_time = mixing.time_in_cycles(times[0, 0], n_cycles)
        time = mixing.time_in_cycles(mixing.longest(times[:, 1:], len(trace)), n_cycles)
        if self._request.n_hops == 0:
            lp_time = 0.0  # Hug alone is not meant to change ℓ.
        elif len(trace) >= 50:
            factor = 1.25 if lp_time > 3 * time else 0.7 if lp_time < 0.5 * time else 1.0
            self._hops_per_bounce = float(np.clip(self._hops_per_bounce * factor, 0.15, 1.0))
        wanted = min(
            max((_THIN_SHARE if self._m else _SHARE) * time, _LP_SHARE * lp_time), most_cycles
        )
        self._n_cycles = float(np.clip(wanted, max(1.0, n_cycles / 3), 4 * n_cycles))
