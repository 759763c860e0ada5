"""A pilot: a short chain that warm-up starts elsewhere, to see where it goes and what lies there.

It moves in the model's coordinates, by the initialiser's Hamiltonian moves and by sweeps. None of
its draws is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.initialisers.hamiltonian import Hamiltonian
from pymc_hug.core.arrays import Array
from pymc_hug.core.metric import Metric, diagonal
from pymc_hug.core.state import VALUES, Position
from pymc_hug.core.target import Target
from pymc_hug.runtime.pointer import CALLS, evaluate

_ROUND = 8  # evaluations, the fewest in which a sweep and some Hamiltonian steps are worth starting
_KEPT = 12  # rounds, which make up the initialiser's last window
_NEGLIGIBLE = 6.0  # The log of a ratio of masses. A quarter of a percent moves no usual summary.
_ENTROPY_ERROR = 0.25  # as a share of the differences between two pilots, summed over coordinates


class Extent(NamedTuple):
    """What gives the log of a region's mass: the mean of ℓ there, plus the entropy of its law.

    That is estimated as for a Gaussian, up to a constant.
    """

    level: float  # the mean of ℓ
    variance: float  # of that estimate
    entropies: Array  # that of each entry, and last what their correlations take away

    @staticmethod
    def of(level: float, variance: float, metric: Metric, discrete_variances: Array) -> "Extent":
        discrete = 0.5 * np.log1p(2 * math.pi * math.e * discrete_variances)
        parts = np.log(metric.scale), discrete, np.log(metric.stretch).sum()
        return Extent(float(level), float(variance), np.hstack(parts))

    @property
    def log_mass(self) -> float:
        return self.level + float(self.entropies.sum())

    def most_over(self, other: "Extent") -> float:
        """The most that the log of the ratio of their masses may be. Errors partly cancel."""
        error = 2 * math.sqrt(self.variance + other.variance)
        error += _ENTROPY_ERROR * float(np.abs(self.entropies - other.entropies).sum())
        return self.log_mass - other.log_mass + error


class Pilot:
    """A short run from `position`, which it moves, to estimate the mass around there.

    A `brief` one ends as soon as the log-density has stopped rising.

    Unless it `sweeps`, it leaves the discrete variables as they are.

    Attributes
    ----------
    done
        Whether it has come to its end.
    recent
        Its last positions.
    """

    def __init__(self, position: Position, brief: bool = False, sweeps: bool = True) -> None:
        self.position = position
        self._brief = brief
        self._sweeps = sweeps
        self.done = False
        self._swept = np.zeros(position.discrete.shape[1], bool)
        self.moves: Hamiltonian | None = None
        self.recent: list[Position] = []

    def advance(self, target: Target, rng: np.random.Generator, limit: int) -> bool:
        """Go on until it is `done`, which it returns, or the evaluations reach the `limit`."""
        while self.step(target, rng, limit):
            pass
        return self.done

    def step(self, target: Target, rng: np.random.Generator, limit: int) -> bool:
        """Make one round of moves, unless it is `done` or cannot afford one."""
        position = self.position
        if self.done or limit - target.counters[CALLS] < _ROUND:
            return False
        if target.sweeper:
            target.sweeper.prepare(position, rng, True)
            self._swept = target.sweeper.swept
        # Other steps may have changed the target since the last round.
        if not evaluate(target.handle, position.x, position.values):
            self.done = True
            self.recent = []
            return False
        if not self.moves:
            free = np.zeros(position.x.size, bool)
            brief_from = 0.0 if self._brief else math.inf
            self.moves = Hamiltonian(position, diagonal(1.0 + free), "low_rank", free, brief_from)
        if self._sweeps:
            sweep(target, position)
        self.moves.advance(target, position, rng, limit - int(target.counters[CALLS]))
        self.recent = [*self.recent[1 - _KEPT :], position.copy()]
        self.done = self.moves.done
        return True

    def draws(self) -> tuple[Array, Array]:
        """The pilot's last positions, and ℓ at each."""
        x = np.array([each.x for each in self.recent])
        return x, np.array([each.values[0] for each in self.recent])

    def is_negligible(self, control: "Pilot") -> bool:
        """Whether its region surely has far less mass than that of the `control`."""
        if not (self.recent and control.recent):  # Another step has made its place impossible.
            return True
        return self.extent().most_over(control.extent()) < -_NEGLIGIBLE

    def discrete_values(self) -> Array:
        """A row for each of its last positions."""
        return np.array([each.discrete[VALUES] for each in self.recent])

    def extent(self) -> Extent:
        assert self.moves
        lp = self.draws()[1]
        z = self.discrete_values()[:, self._swept]
        return Extent.of(lp.mean(), lp.var() / lp.size, self.moves.metric, z.var(axis=0))


def sweep(target: Target, position: Position) -> int:
    """Make one, which is undone if it leaves no gradient. Returns the evaluations that it took."""
    if not target.sweeper:
        return 0
    before = position.copy()
    if not target.sweeper.sweep(target.handle, position):
        position.values[:], position.discrete[:] = before.values, before.discrete
        target.sweeper.load(position)
    return 1
