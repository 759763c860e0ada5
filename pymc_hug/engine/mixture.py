"""The mixture of some charts' laws, in the memory of one thread.

A *row* is a point in the model's coordinates, followed by the values of all discrete entries.
"""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.regimes import most_degrees_of_freedom
from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.chart import Chart, log_t_constant
from pymc_hug.core.state import VALUES, Position
from pymc_hug.core.target import Overlay, Target
from pymc_hug.kernels import charts as compiled
from pymc_hug.kernels.jumps import jump_between
from pymc_hug.kernels.randomness import stream
from pymc_hug.kernels.rows import evaluate_rows
from pymc_hug.reparam.tape.machine import Machine


def swept_places(target: Target) -> Indices:
    """The discrete entries that the log-density reads. The others are summed out."""
    return np.flatnonzero(target.sweeper.swept if target.sweeper else ())


def inputs_of(target: Target) -> Indices:
    return target.sweeper.inputs if target.sweeper else np.arange(0)


def split(target: Target, rows: Array) -> tuple[Array, Array]:
    """The continuous and the discrete columns."""
    d = target.facts.owners.size
    return np.array(rows[:, :d], order="C"), np.array(rows[:, d:], order="C")


def values_at(target: Target, rows: Array, with_gradient: bool = False) -> Array:
    """A column with ℓ at each row, and more if the gradient is wanted. A failure gives -inf."""
    x, z = split(target, rows)
    out = np.empty((len(x), 1 + x.shape[1] * with_gradient))
    with target.guard():
        evaluate_rows(target.handle, inputs_of(target), x, z, out, np.empty(1 + x.shape[1]))
    return out


class Mixture:
    """The `charts`' laws, with their weights scaled to add up to one, for a `target`'s model."""

    def __init__(self, charts: Sequence[Chart], target: Target) -> None:
        self.target = target
        d = target.facts.owners.size
        n_discrete = target.facts.discrete_owners.size
        self._nu = most_degrees_of_freedom(d)
        weights = np.array([each.log_weight for each in charts])
        self.log_weights = weights - np.logaddexp.reduce(weights)
        self._kept = list[object]()
        self._places = places = swept_places(target)
        rows = np.array(list(map(self._row, charts, self.log_weights)))
        buffers = np.empty((compiled.N_BUFFERS, d + 1)), np.empty(len(charts))
        arrays = (places, target.facts.periods, *buffers, rows)
        header = np.array([len(charts), d, places.size, *map(self._address, arrays)])
        self._descriptor = self._address(header)
        self._buffers = (
            np.empty((3, d)),
            np.empty(places.size),
            np.empty(n_discrete),
            np.empty(d + 1),
        )

    def _address(self, array: np.ndarray) -> int:
        self._kept.append(array := np.ascontiguousarray(array))
        return array.ctypes.data

    def _row(self, chart: Chart, log_weight: float) -> list[int]:
        d = chart.centre.size
        handles = [0, 0]
        if chart.bijector:
            constants, *tapes = chart.bijector
            self._kept += (machines := [Machine(each, constants, d) for each in tapes])
            handles = [self._address(each.handle) for each in machines]
        numbers = np.array([log_weight, chart.log_volume, log_t_constant(d, self._nu), self._nu])
        return [
            *handles,
            *map(self._address, (chart.centre, *chart.metric)),
            chart.metric.stretch.size,
            *map(self._address, (chart.edges, chart.shares, numbers)),
        ]

    def laws(self, rows: Array) -> tuple[Array, Array]:
        """The mixture's log-density at each row, and each chart's log share of it.

        If the rows have no discrete entries, these are of the continuous ones alone.
        """
        out = np.empty((len(rows), 1 + self.log_weights.size))
        compiled.laws_at(self._descriptor, *split(self.target, rows), out)
        return out[:, 0], out[:, 1:]

    def draws(self, n: int, rng: np.random.Generator) -> Array:
        """Independent rows. One that lies beyond its chart's period begins with NaN."""
        facts = self.target.facts
        charts = rng.choice(self.log_weights.size, n, p=np.exp(self.log_weights))
        x = rng.standard_normal((n, facts.owners.size))
        x /= np.sqrt(rng.chisquare(self._nu, (n, 1)) / self._nu)
        z = np.zeros((n, facts.discrete_owners.size))
        compiled.place_rows(self._descriptor, charts, x, rng.random((n, self._places.size)), z)
        return np.hstack([x, z])

    def confined(self, chart: int) -> Target:
        """The posterior times this chart's share, which fades where another's law takes over."""
        own = np.array([0, self._descriptor, chart])
        return self.target.under(Overlay(compiled.confined().address or 0, own, self))

    def jump(
        self, position: Position, chart: int, n_jumps: int, rng: np.random.Generator
    ) -> tuple[int, float, int]:
        """`jump_between`, for a position in the coordinates of this chart's bijector."""
        addresses = self._descriptor, inputs_of(self.target)
        state = position.x, position.values, position.discrete[VALUES]
        counts = chart, n_jumps
        return jump_between(
            self.target.handle, addresses, state, counts, stream(rng), self._buffers
        )
