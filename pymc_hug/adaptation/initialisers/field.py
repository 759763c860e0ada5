"""A start from the marginal law of a field's scales, in the coordinates of the field's bijector.

Hamiltonian moves take long to settle a field whose scales are far off. In these coordinates the
field is nearly a standard normal whatever its scales are, so the two can be climbed together with
no neck to fall into. Where the data are not Normal, the bijector is fitted again about the summits,
as in Newton's method.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.climbing import Peak, climb
from pymc_hug.core import metric_fit
from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.metric import Metric, diagonal
from pymc_hug.core.state import Position
from pymc_hug.core.target import Target
from pymc_hug.core.threads import one_thread
from pymc_hug.kernels import layout

_CLIMB = 10  # evaluations, between two measurements of the curvature
_MOST_CLIMBS = 5
_ARRIVED = 0.5  # A climb that gains less is the last.
_PROBE = 0.05  # The step of the differences that give it, in deviations.
_WIDENING = 2.0  # A curvature may widen a scale by this factor, or up to one.
_SHRINKINGS = 0.25 ** np.arange(6)  # of the draws about a summit, until one is typical
_DRAWS = 6
_CLOSE = 0.03  # A bijector with less misfit, in a typical coordinate, is not fitted again.
_MOST_ROUNDS = 10


class Field:
    """Climbs in the `held` scales and the `mapped` coordinates, and draws about the summit.

    `scale` has a first guess at the width of each coordinate. `heights` has the ℓ that the chain
    reached with each earlier bijector.

    Attributes
    ----------
    rows
        Those draws and their values, once they have been made. The chain is at the first.
    """

    step_size = 1.0

    def __init__(self, scale: Array, mapped: Mask, held: Indices, heights: Sequence[float]) -> None:
        self.metric = diagonal(scale)
        self.centre: Array | None = None
        self.rows: tuple[Array, Array] | None = None
        self.heights = list(heights)
        self.done = False
        self._mapped = mapped
        self._held = held
        self._free = mapped | np.isin(np.arange(mapped.size), held)

    def misfit(self) -> float:
        """How far its draws are from a standard normal's, in a typical mapped coordinate."""
        if not (self.rows and self._mapped.any()):
            return math.inf
        x, values = self.rows
        return float(np.mean((x + values[:, layout.gradient(x.shape[1])])[:, self._mapped] ** 2))

    def wants_another_fit(self) -> bool:
        """Whether there is some misfit, and the last fit was a clear gain."""
        before, now = [-math.inf, *self.heights][-2:]
        has_gained = now > before + 1 + math.sqrt(self._mapped.sum())
        return bool(has_gained and len(self.heights) < _MOST_ROUNDS and self.misfit() > _CLOSE)

    def advance(
        self, target: Target, position: Position, rng: np.random.Generator, budget: int
    ) -> float:
        """Spend one draw, and return the mean acceptance."""
        with one_thread(), np.errstate(all="ignore"):
            middle = np.where(self._mapped, 0.0, position.x)
            peak = Peak(position.x.copy(), position.values[0])
            if (lp := target.evaluate(middle)[0]) > peak.lp:
                peak = Peak(middle, lp)
            self._measure(target, peak.x)
            for _ in range(_MOST_CLIMBS):
                before = peak.lp
                peak = climb(target, peak.x, self._moving(), _CLIMB, [position.x])[0]
                self._measure(target, peak.x)
                if peak.lp < before + _ARRIVED:
                    break
            self.centre = peak.x
            self.heights.append(peak.lp)
            self.rows = self._draw(target, peak, rng) or (position.x[None], position.values[None])
        position.x, position.values = (each[0].copy() for each in self.rows)
        return 1.0

    def _draw(
        self, target: Target, peak: Peak, rng: np.random.Generator
    ) -> tuple[Array, Array] | None:
        offsets = self._moving().times_rows(rng.standard_normal((_DRAWS, peak.x.size)))
        for share in _SHRINKINGS:
            x = peak.x + share * offsets
            first = target.evaluate(x[0])
            # A Gaussian would fall by half as much.
            if np.isfinite(first).all() and first[0] > peak.lp - _DRAWS - self._free.sum():
                rows = [first, *map(target.evaluate, x[1:])]
                usable = [i for i, row in enumerate(rows) if np.isfinite(row).all()]
                return x[usable], np.array([rows[i] for i in usable])
        return None

    def _moving(self) -> Metric:
        return self.metric._replace(scale=self.metric.scale * self._free)

    def _measure(self, target: Target, x: Array) -> None:
        """Fit the metric of the held coordinates to the curvature at `x`."""
        held = self._held
        scale = self.metric.scale.copy()
        steps = np.zeros((1 + held.size, x.size))
        steps[1 + np.arange(held.size), held] = _PROBE * scale[held]
        rows = [target.evaluate(x + step) for step in steps]
        if not (held.size and all(np.isfinite(row).all() for row in rows)):
            return
        gradients = np.array(rows)[:, 1 + held] * scale[held]
        hessian = (gradients[0] - gradients[1:]) / _PROBE
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        axes *= scale[held, None]
        widest = np.maximum(1 / np.linalg.norm(axes, axis=0), _WIDENING)
        fitted = metric_fit.from_root(axes * np.minimum(np.abs(curvatures) ** -0.5, widest))
        scale[held] = fitted.scale
        directions = np.zeros((fitted.stretch.size, x.size))
        directions[:, held] = fitted.directions
        self.metric = Metric(scale, directions, fitted.stretch)
