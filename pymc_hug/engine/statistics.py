"""The statistics of a draw."""

from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.kernels.moves import MOVES, STATISTICS, Figure, Info, Settings


class WarmupSummary(NamedTuple):
    """What is known of a chain when tuning ends. Each field is also a statistic of its draws."""

    capped: bool = False
    other_mode: bool = False
    tuning_id: int = 0
    n_reparameterized: int = 0
    n_uncovered: int = 0
    rank: int = 0
    locked: bool = False
    label_copies: bool = False
    discarded_mass: float = 0.0


_SETTING_TYPES = {field.name: field.type for field in fields(Settings)}
_REPORTED = [*(name for move in MOVES for name in move.REPORTED), "n_cycles"]
_OF_SETTINGS = [name for name in _REPORTED if name in _SETTING_TYPES]
_OF_MOVES = [name for name in _REPORTED if name not in _SETTING_TYPES]
_DTYPES: dict[object, type] = {float: np.float64, int: np.int64, bool: bool}

# The statistics of jumps between modes, as they are for a chain that makes none.
_ONE_MODE = {"mode": 0, "mode_mass": 1.0, "jump_acceptance_rate": 1.0}

# The name and dtype of each variable of ``sample_stats``.
STATS: dict[str, type] = {
    "lp": np.float64,
    "n_steps": np.int64,
    "n_failed": np.int64,
    "diverging": bool,
    "divergences": int,  # as for NUTS, or the two could not share a run
    **{name: _DTYPES[_SETTING_TYPES.get(name, float)] for name in _REPORTED},
    **{name: _DTYPES[kind] for name, kind in WarmupSummary.__annotations__.items()},
    **{name: _DTYPES[type(value)] for name, value in _ONE_MODE.items()},
    # Other samplers use the plain names too, and PyMC then stacks them or keeps just one.
    "hug_lp": np.float64,
    "hug_acceptance_rate": np.float64,
    "hug_diverging": bool,
}


def is_diverging(info: Info) -> Figure:
    # Where the density exists but its gradient does not, the chain is blind to real mass.
    return info.diverging + info.holes > 0


def of_kernels(settings: Sequence[Settings], used: Indices) -> dict[str, Figure]:
    """The statistics that are settings, for draws that each `used` one of several."""
    return {n: np.array([getattr(each, n) for each in settings])[used] for n in _OF_SETTINGS}


class Draws(NamedTuple):
    """Consecutive draws of one chain, as the model has them."""

    x: Array  # with any discrete variables after the continuous ones
    lp: Array
    info: Array
    settings: Settings
    summary: WarmupSummary
    divergences: Indices
    by_mode: dict[str, Figure] | None = None  # the statistics that follow a chain's jumps

    def charged(self, counters: Indices) -> "Draws":
        """The same draws, with evaluations made outside a kernel added to the last one's."""
        self.info[-1, len(STATISTICS) :] += counters
        counters[:] = 0
        return self

    def statistics(self) -> dict[str, Figure]:
        named = _named(self.lp, Info(*self.info.T), self.settings, self.summary, self.divergences)
        return named | (self.by_mode or {})

    def last_statistics(self) -> dict[str, Figure]:
        *rates, calls, failures, holes = self.info[-1].tolist()
        info = Info._make([*rates, int(calls), int(failures), holes])
        return _named(self.lp[-1], info, self.settings, self.summary, int(self.divergences[-1]))


def _named(
    lp: Figure, info: Info, settings: Settings, summary: WarmupSummary, divergences: Figure
) -> dict[str, Figure]:
    diverging = is_diverging(info)
    return {
        "lp": lp,
        "n_steps": info.calls,
        "n_failed": info.failures,
        "diverging": diverging,
        "divergences": divergences,
        **{name: getattr(info, name) for name in _OF_MOVES},
        **{name: getattr(settings, name) for name in _OF_SETTINGS},
        **summary._asdict(),
        **_ONE_MODE,
        "hug_lp": lp,
        "hug_acceptance_rate": info.acceptance_rate,
        "hug_diverging": diverging,
    }
