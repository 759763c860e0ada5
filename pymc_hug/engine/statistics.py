"""The statistics of a draw."""

from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.state import N_RATES, Figure, Info, Settings

STATS: dict[str, type] = {
    "lp": np.float64,
    "acceptance_rate": np.float64,
    "hop_acceptance_rate": np.float64,
    "step_size": np.float64,
    "n_steps": np.int64,
    "diverging": bool,
    "level_error": np.float64,
    "normal_fraction": np.float64,
    "fold_rate": np.float64,
    "n_failed": np.int64,
    "divergences": int,  # as for NUTS, or the two could not share a run
    "n_bounces": np.int64,
    "n_hops": np.int64,
    "n_cycles": np.int64,
    "capped": bool,
    "other_mode": bool,
    "tuning_id": np.int64,
    "n_reparameterized": np.int64,
    "n_uncovered": np.int64,
    "rank": np.int64,
    "rank_crossings": np.float64,
    "locked": bool,
    "label_copies": bool,
    # Other samplers use the plain names too, and PyMC then stacks them or keeps just one.
    "hug_lp": np.float64,
    "hug_acceptance_rate": np.float64,
    "hug_diverging": bool,
}


class Verdict(NamedTuple):
    """What is known when tuning ends."""

    capped: bool = False
    other_mode: bool = False
    tuning_id: int = 0
    n_reparameterized: int = 0
    n_uncovered: int = 0
    rank: int = 0
    locked: bool = False
    label_copies: bool = False


def is_diverging(info: Info) -> Figure:
    # Where the density exists but its gradient does not, the chain is blind to real mass.
    return info.diverging + info.holes > 0


class Draws(NamedTuple):
    """Consecutive draws of one chain, as the model has them."""

    x: Array  # with any discrete variables after the continuous ones
    lp: Array
    info: Array
    settings: Settings
    verdict: Verdict
    divergences: Indices

    def charged(self, counters: Indices) -> "Draws":
        """The last draw takes over the evaluations that were made outside a kernel."""
        self.info[-1, N_RATES:] += counters
        counters[:] = 0
        return self

    def statistics(self) -> dict[str, Figure]:
        return _named(self.lp, Info(*self.info.T), self.settings, self.verdict, self.divergences)

    def last_statistics(self) -> dict[str, Figure]:
        *rates, calls, failures, holes = self.info[-1].tolist()
        info = Info._make([*rates, int(calls), int(failures), holes])
        return _named(self.lp[-1], info, self.settings, self.verdict, int(self.divergences[-1]))


def _named(
    lp: Figure, info: Info, settings: Settings, verdict: Verdict, divergences: Figure
) -> dict[str, Figure]:
    diverging = is_diverging(info)
    return {
        "lp": lp,
        "acceptance_rate": info.acceptance_rate,
        "hop_acceptance_rate": info.hop_acceptance_rate,
        "step_size": settings.step_size,
        "n_steps": info.calls,
        "diverging": diverging,
        "level_error": info.level_error,
        "normal_fraction": info.normal_fraction,
        "fold_rate": info.fold_rate,
        "n_failed": info.failures,
        "divergences": divergences,
        "n_bounces": settings.n_bounces,
        "n_hops": settings.n_hops,
        "n_cycles": settings.n_cycles,
        "capped": verdict.capped,
        "other_mode": verdict.other_mode,
        "tuning_id": verdict.tuning_id,
        "n_reparameterized": verdict.n_reparameterized,
        "n_uncovered": verdict.n_uncovered,
        "rank": verdict.rank,
        "rank_crossings": info.crossings,
        "locked": verdict.locked,
        "label_copies": verdict.label_copies,
        "hug_lp": lp,
        "hug_acceptance_rate": info.acceptance_rate,
        "hug_diverging": diverging,
    }
