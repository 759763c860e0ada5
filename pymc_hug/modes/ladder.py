"""Parallel tempering with a tuned ladder, as a search for modes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import regimes
from pymc_hug.core.arrays import Array
from pymc_hug.core.metric import diagonal
from pymc_hug.core.state import VALUES, Position
from pymc_hug.core.target import Overlay, Target
from pymc_hug.engine.mixture import inputs_of, values_at
from pymc_hug.kernels import cycles, tempering
from pymc_hug.kernels.moves import Settings
from pymc_hug.kernels.records import Kernel
from pymc_hug.kernels.tempering import HOPS, HUGS, REFUSALS, SLOPES

N_RUNGS = 16
_MOVES = Settings(n_bounces=2, jitter=0.8, n_hops=2, hop_ratio=regimes.HOP_RATIO)
EVALUATIONS = N_RUNGS * (1 + _MOVES.cycle_cost)  # in a scan
_FIRST_ROUND = 4  # scans. Each round has twice those of the one before.
_KEPT = 256  # scans of the last round, evenly spread
_TAIL = 0.03  # of the prior, beyond which the reference need not reach as far
_WIDTH = 2 * 1.88  # of a standard normal between those tails
_UNKNOWN = 10.0  # the deviation of the reference where there are no prior draws
_NEAR = 3.0  # Every chain is within so many deviations of the reference.
_ACCEPTANCE = 0.6  # of Hugs
_LEAST_REFUSAL = 0.02  # A pair of rungs that always swaps still keeps some of the ladder.


class Reference(NamedTuple):
    """Independent normal laws for the continuous coordinates, and uniform ones for the rest."""

    centre: Array
    scale: Array
    bounds: Array  # of the discrete entries, in two rows

    @staticmethod
    def of(prior: Array, chains: Array, target: Target) -> "Reference":
        """The one that covers these rows from the prior, and those where the chains stand."""
        d = target.facts.owners.size
        centre, scale = chains.mean(axis=0), np.full(chains.shape[1], _UNKNOWN)
        known = np.isfinite(prior).sum(axis=0) > len(prior) / 4
        ordered = np.sort(np.where(np.isfinite(prior), prior, np.nan)[:, known], axis=0)
        last = np.isfinite(ordered).sum(axis=0) - 1
        ends = np.round([_TAIL * last, (1 - _TAIL) * last]).astype(int)
        low, high = np.take_along_axis(ordered, ends, axis=0)
        centre[known], scale[known] = (low + high) / 2, (high - low) / _WIDTH
        scale = np.maximum(scale, np.abs(chains - centre).max(axis=0) / _NEAR)
        bounds = np.empty((2, 0))
        if sweeper := target.sweeper:
            reach = _NEAR * scale[d:] + 1
            bounds = np.clip(np.round([centre[d:] - reach, centre[d:] + reach]), *sweeper.bounds)
            for variable in (each for each in sweeper.plans if each.is_gibbs):
                bounds[:, variable.piece] = sweeper.bounds[:, variable.piece]
        return Reference(centre[:d], np.where(scale > 0, scale, 1.0)[:d], bounds)

    def draws(self, n: int, rng: np.random.Generator) -> Array:
        x = rng.normal(self.centre, self.scale, (n, self.centre.size))
        z = rng.uniform(self.bounds[0], self.bounds[1] + 1, (n, self.bounds.shape[1]))
        return np.hstack([x, np.floor(z)])

    def log_density(self, rows: Array) -> Array:
        """Up to a constant. It is NaN where the rungs do not go."""
        offsets = (rows[:, : self.centre.size] - self.centre) / self.scale
        is_near = (np.abs(offsets) < tempering.REACH).all(axis=1)
        return np.where(is_near, -0.5 * (offsets**2).sum(axis=1), np.nan)


class Ladder:
    """Rungs from the `reference` to the posterior, which start at the best of some `rows`.

    It takes over the `target`. After each round of scans but the last, the powers are set so that
    all neighbours swap equally often, and each rung's steps so that they suit its slopes.

    Attributes
    ----------
    powers, scales
        Each rung's power of the posterior, and the scales of its metric.
    rows
        For some scans of the last round, the state of each rung.
    """

    def __init__(
        self,
        target: Target,
        reference: Reference,
        rows: Array,
        n_scans: int,
        rng: np.random.Generator,
    ) -> None:
        self._reference = reference
        self._rng = rng
        d, n_discrete = reference.centre.size, reference.bounds.shape[1]
        values = values_at(target, rows, with_gradient=True)
        ratios = values[:, 0] - reference.log_density(rows)
        rows, values, ratios = (each[np.isfinite(ratios)] for each in (rows, values, ratios))
        least = 1 / (N_RUNGS + ratios.max() - np.median(ratios))
        self.powers = np.append(0.0, np.geomspace(least, 1.0, N_RUNGS - 1))
        chosen = np.argmax(self.powers[:, None] * ratios + rng.gumbel(size=(N_RUNGS, len(rows))), 1)
        self._states = np.hstack([rows[chosen], np.ones((N_RUNGS, n_discrete + 1))])
        self._ratios = ratios[chosen]
        self._steps = np.full(N_RUNGS, 0.5)
        self._set_scales(self.powers[:, None] * np.abs(values[chosen, 1:]))
        self._settings = replace(_MOVES, hop_scale=regimes.first_hop_scale(False, d))

        self._position = Position(
            np.zeros(d), np.zeros(1 + d), np.ones(1), np.ones((2, n_discrete))
        )
        power = np.ones(1)
        if sweeper := target.sweeper:
            power = sweeper.power
            sweeper.bounds[:] = reference.bounds
            sweeper.prepare(self._position, rng, True)
        arrays = power, *map(np.ascontiguousarray, reference[:2])
        given = np.array([0, d, *(each.ctypes.data for each in arrays)])
        self._target = target.under(Overlay(tempering.tempered().address or 0, given, arrays))
        n_rounds = max(1, round(math.log2(n_scans / _FIRST_ROUND)))
        self._rounds = [_FIRST_ROUND * 2**k for k in range(n_rounds)]
        self._scans = 0  # in this round
        self._totals = np.zeros((N_RUNGS, SLOPES + d))
        self.rows = np.empty((0, N_RUNGS, d + n_discrete))

    def advance(self, most: int) -> bool:
        """Make up to `most` scans, and say whether any are left."""
        length = self._rounds[0]
        rows = self.scan(min(most, length - self._scans))
        if len(self._rounds) == 1:
            wanted = np.arange(self._scans - len(rows), self._scans) % max(1, length // _KEPT) == 0
            self.rows = np.concatenate([self.rows, rows[wanted]])
        if self._scans == length:
            self._rounds.pop(0)
            if self._rounds:
                self._tune()
        return bool(self._rounds)

    def scan(self, n: int) -> Array:
        """Make `n` scans as the ladder now is, and return each rung's rows."""
        target, position = self._target, self._position
        kernel = Kernel(self._settings, diagonal(np.ones(position.x.size)), None)
        block, call = cycles.prepared(position, kernel, self._rng)
        bounds = np.ascontiguousarray(self._reference.bounds)
        shared = block.info[0], position.discrete.ravel(), inputs_of(target), bounds
        rungs = self.powers, self.scales, self._states, self._ratios, self._totals
        rows = np.empty((n, N_RUNGS, position.x.size + position.discrete[VALUES].size))
        with target.guard():
            tempering.scan(target.handle, call, shared, rungs, self._scans, rows)
        self._scans += n
        return rows

    def _set_scales(self, slopes: Array) -> None:
        """A normal law's deviation is about one over its slope, whichever mode a state is in."""
        widths = 1 / np.hypot(slopes, 1 / self._reference.scale)
        self.scales = np.ascontiguousarray(self._steps[:, None] * widths)

    def _tune(self) -> None:
        means = self._totals / self._scans
        self._totals[:] = self._scans = 0
        means[0, HUGS:] = means[1, HUGS:]  # The first rung makes no moves.
        self._steps = np.minimum(self._steps * np.exp(2 * (means[:, HUGS] - _ACCEPTANCE)), 1.0)
        factor = math.exp(2 * (means[:, HOPS].mean() - regimes.HOP_ACCEPTANCE))
        self._settings = replace(self._settings, hop_scale=self._settings.hop_scale * factor)

        barrier = np.cumsum(np.append(0.0, np.maximum(means[:-1, REFUSALS], _LEAST_REFUSAL)))
        rungs = np.arange(N_RUNGS)
        places = np.interp(np.linspace(0, barrier[-1], N_RUNGS), barrier, rungs)
        spread = np.exp(np.interp(places, rungs[1:], np.log(self.powers[1:])))
        self.powers = spread * np.minimum(places, 1.0)
        nearest = np.round(places).astype(int)
        self._steps = self._steps[nearest]
        self._set_scales(means[nearest, SLOPES:])
