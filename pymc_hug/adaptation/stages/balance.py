"""The Hops for each Hug and the cycles in a draw, from autocorrelation times."""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation import mixing
from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels.cycles import Block
from pymc_hug.kernels.jit import Array

_LP_SHARE = 0.2  # cycles in a draw, over the autocorrelation time of ℓ: an ESS of 800 by default
_MANY_CYCLES = 2.5
_FEWEST_DRAWS = 6  # for any estimate
_SURPRISING = 1.7  # A larger rise in the cycles says that the window was too short.
_LEAST_DRAWS = 50  # for comparing two autocorrelation times
_HOPS_PER_BOUNCE = (0.15, 1.0)


class Balance(Stage):
    def begin(self, at: Context) -> None:
        self._trace: list[Array] = []  # ℓ and the watched coordinates
        self._n_cycles = 0  # in all those draws
        self._n_moved = 0  # how many of them followed a move by another step
        # Their squared jumps: over the first cycle, and over the whole draw.
        self._reach = np.zeros((2, at.tuning.watched.size))

    def observe(self, at: Context, block: Block) -> None:
        watched = at.tuning.watched
        self._trace.append(np.column_stack([block.values[:, 0], block.x[:, watched]]))
        self._n_cycles += block.settings.n_cycles * len(block.x)
        if at.moved:
            self._n_moved += 1
            self._reach += (np.array([block.path[1], block.x[0]]) - block.path[0])[:, watched] ** 2

    def fit(self, at: Context, draws: Draws, peers: Sequence["Balance"]) -> tuple[float, float]:
        tuning, hops = at.tuning, at.tuning.hops_per_bounce
        traces = [
            np.concatenate(peer._trace or [np.zeros((1, 1 + tuning.watched.size))])
            for peer in peers
        ]
        n_cycles = sum(peer._n_cycles for peer in peers) / sum(map(len, traces))
        if (length := min(map(len, traces))) < _FEWEST_DRAWS:
            return hops, tuning.n_cycles
        periods = np.append(0.0, at.target.periods[tuning.watched])
        trace = mixing.features(mixing.unwrapped(np.vstack([t[-length:] for t in traces]), periods))
        times = mixing.autocorrelation_time(trace.reshape(len(peers), length, -1)).reshape(2, -1)
        lp_time = mixing.time_in_cycles(times[0, 0], n_cycles)
        time = mixing.time_in_cycles(mixing.longest(times[:, 1:], len(trace)), n_cycles)
        if tuning.request.n_hops == 0:
            lp_time = 0.0  # Hug alone is not meant to change ℓ.
        elif len(trace) >= _LEAST_DRAWS:
            factor = 1.25 if lp_time > 3 * time else 0.7 if lp_time < 0.5 * time else 1.0
            hops = float(np.clip(hops * factor, *_HOPS_PER_BOUNCE))
        wanted = max(tuning.regime.share * time, _LP_SHARE * lp_time)
        if self._n_moved > 1:
            # Once a draw goes no further than its first cycle did, the other steps set the pace.
            wanted = min(wanted, 2 * np.max(self._reach[1] / np.maximum(self._reach[0], 1e-300)))
        # A short window says little, so go only part of the way.
        return hops, float(np.clip(wanted, max(1.0, n_cycles / 3), 4 * n_cycles))

    def adopt(self, at: Context, lesson: tuple[float, float]) -> None:
        at.tuning.unsettled |= lesson[1] > _SURPRISING * at.tuning.n_cycles
        tuning = at.tuning
        tuning.hops_per_bounce, tuning.n_cycles = lesson
        if tuning.regime.has_slow_waves and tuning.n_cycles > _MANY_CYCLES:
            # Many short trajectories diffuse, where one long one would go straight.
            factor = min(3.0, (2 * tuning.n_cycles / _MANY_CYCLES) ** 0.5)
            tuning.duration, tuning.n_cycles = tuning.duration * factor, tuning.n_cycles / factor**2
