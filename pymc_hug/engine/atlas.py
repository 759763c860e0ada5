"""The fixed kernel of a posterior with several modes, and the draws that a chain makes with it."""

from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.settings import Frozen
from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.chart import Chart
from pymc_hug.core.state import SCALES, VALUES, Position
from pymc_hug.core.target import Target
from pymc_hug.engine.mixture import Mixture
from pymc_hug.kernels import cycles
from pymc_hug.kernels.moves import COUNTERS, Info
from pymc_hug.kernels.records import Block
from pymc_hug.runtime.pointer import evaluate

_TOTALS = [Info._fields.index(name) for name in (*COUNTERS, "diverging")]  # over a draw's rounds


class Mode(NamedTuple):
    """A chart and a kernel, which have the same bijector."""

    chart: Chart
    frozen: Frozen
    step_scales: Array  # of the discrete entries
    mass: float  # its share of the posterior, as warm-up estimated it


class Atlas(NamedTuple):
    """A draw has `n_rounds`, each of `n_jumps` and then one draw of a mode's kernel."""

    modes: tuple[Mode, ...]
    n_jumps: int
    n_rounds: int = 1


class Journey(NamedTuple):
    """Consecutive draws with an atlas."""

    rows: Array
    lp: Array
    info: Array
    kernels: Indices  # for each draw, the mode whose kernel made its last round
    modes: Indices  # and the mode whose law is highest there
    acceptance: Array  # of its jumps, or NaN if it proposed none


class Traveller:
    """Makes draws with an atlas, for one thread."""

    def __init__(self, atlas: Atlas, target: Target) -> None:
        self.atlas = atlas
        self._mixture = mixture = Mixture([each.chart for each in atlas.modes], target)
        self._targets = [
            mode.frozen.bound(mixture.confined(k)) for k, mode in enumerate(atlas.modes)
        ]

    def travel(self, position: Position, mode: int, rng: np.random.Generator, n: int) -> Journey:
        """Make `n` draws from a position in the coordinates of this `mode`, and move it.

        It ends in those of the last of the result's `kernels`.
        """
        modes, n_jumps, n_rounds = self.atlas
        mixture = self._mixture
        d = position.x.size
        rows = np.empty((n, d + position.discrete.shape[1]))
        lp, kernels = np.empty(n), np.empty(n, int)
        info = np.empty((n_rounds, n, len(Info._fields)))
        jumps = np.empty((n_rounds, n, 2))
        calls = dict[int, tuple[Block, tuple]]()
        for i in range(n):
            for turn in range(n_rounds):
                mode, *jumps[turn, i] = mixture.jump(position, mode, n_jumps, rng)
                kernel = modes[mode].frozen.kernel
                handle = self._targets[mode].handle
                position.discrete[SCALES] = modes[mode].step_scales
                if not kernel.settings.n_arcs:  # which would find the gradient themselves
                    evaluate(handle, position.x, position.values)
                block, arguments = calls[mode] = calls.get(mode) or cycles.prepared(
                    position, kernel, rng
                )
                block.info[:] = 0.0
                cycles.make_draws(handle, *arguments)
                info[turn, i] = block.info
            rows[i, :d], rows[i, d:] = position.x, position.discrete[VALUES]
            lp[i], kernels[i] = position.values[0], mode
        for k in np.unique(kernels):
            own = kernels == k
            rows[own, :d], lp[own] = self._targets[k].to_model(rows[own, :d], lp[own])
        shares = mixture.laws(rows[:, :d])[1]
        lp -= shares[np.arange(n), kernels]
        position.values[0] -= shares[-1, mode]
        shares = mixture.laws(rows)[1] if rows.shape[1] > d else shares
        info[-1, :, _TOTALS] = info[..., _TOTALS].sum(axis=0).T
        accepted, tried = jumps.sum(axis=0).T
        acceptance = np.divide(accepted, tried, out=np.full(n, np.nan), where=tried > 0)
        return Journey(rows, lp, info[-1], kernels, shares.argmax(axis=1), acceptance)
