"""The Hops for each Hug and the cycles in a draw, from autocorrelation times."""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation import mixing
from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels.cycles import Block
from pymc_hug.kernels.jit import Array

_LP_SHARE = 0.2  # cycles in a draw, over the autocorrelation time of ℓ: an ESS of 800 by default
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
        tuning, trace = at.tuning, np.concatenate(self._trace)
        trace = mixing.unwrapped(trace, np.append(0.0, at.target.periods[tuning.watched]))
        n_cycles, hops = round(self._n_cycles / len(trace)), tuning.hops_per_bounce
        times = mixing.autocorrelation_time(mixing.features(trace)).reshape(2, -1)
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
        at.tuning.hops_per_bounce, at.tuning.n_cycles = lesson
