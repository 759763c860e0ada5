"""A first, cheap idea of the mode that a point lies in: by a climb, or else by a pilot."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.climbing import Peak
from pymc_hug.adaptation.initialisers.laplace import curvature, is_near_gaussian
from pymc_hug.adaptation.mixing import unwrapped
from pymc_hug.adaptation.pilot import Extent, Pilot
from pymc_hug.core.arrays import Array, Mask
from pymc_hug.core.chart import Chart, histograms
from pymc_hug.core.metric import Metric
from pymc_hug.core.state import VALUES, Position
from pymc_hug.core.target import Target
from pymc_hug.engine.mixture import Mixture, split, swept_places, values_at

_ROUNDS = 4  # of measuring a curvature, each with the steps that the last suggests
_FINE = 1e-3  # of the first steps
_TRIALS = 24  # points that are drawn from a Gaussian, to see whether it fits
_ROUND_STEP = 1.6  # A Gaussian accepts a quarter turn in one bounce.
_SLACK = (2.0, 2.0)  # beyond the range of a mode's own log ratios: a constant, and deviations


class Cover(NamedTuple):
    """A chart, and the range of ℓ less its log-density over the mode that it was made for.

    Above that range, a point has more density than the chart accounts for. Below it, the point has
    no mass that the chart's tails do not hold already, though it may be in another mode.
    """

    chart: Chart
    law: Mixture  # of that chart alone
    floor: float
    ceiling: float

    @staticmethod
    def of(chart: Chart, target: Target, rows: Array, lp: Array) -> "Cover":
        """From some typical rows, with ℓ at each."""
        law = Mixture([chart], target)
        ratios = lp - law.laws(rows)[0]
        # Beyond its histograms the law has only a floor. One such row would raise the ceiling so
        # far that other modes came under it.
        z = split(target, rows)[1][:, swept_places(target)]
        is_inside = ((chart.edges[:, 0] <= z) & (z < chart.edges[:, -1])).all(axis=1)
        ratios = ratios[np.isfinite(ratios) & is_inside]
        if not ratios.size:
            return Cover(chart, law, np.inf, -np.inf)
        slack = _SLACK[0] + _SLACK[1] * ratios.std()
        return Cover(chart, law, ratios.min() - slack, ratios.max() + slack)

    def explains(self, rows: Array, lp: Array) -> Mask:
        return lp - self.law.laws(rows)[0] <= self.ceiling

    def holds(self, rows: Array, lp: Array) -> Mask:
        ratios = lp - self.law.laws(rows)[0]
        return (self.floor <= ratios) & (ratios <= self.ceiling)


@dataclass(eq=False)
class Sketch:
    """A mode before its kernel is tuned, with a few typical `rows` and ℓ at each."""

    cover: Cover
    extent: Extent
    rows: Array
    lp: Array
    step_size: float
    is_gaussian: bool = False
    finds: int = 0  # how many independent searches have ended in it


def position_at(target: Target, row: Array) -> Position:
    """A new one in the model's coordinates, with all its values."""
    (x,), (z,) = split(target, row[None])
    (values,) = values_at(target, row[None], with_gradient=True)
    return Position(x, values, np.ones(1), np.array([z, np.ones_like(z)]))


def row_of(position: Position) -> Array:
    return np.append(position.x, position.discrete[VALUES])


def discrete_laws(target: Target, rows: Array) -> tuple[Array, Array]:
    """The histograms of a chart for these rows."""
    places = swept_places(target)
    bounds = target.sweeper.bounds[:, places] if target.sweeper else np.empty((2, 0))
    return histograms(split(target, rows)[1][:, places], bounds)


def by_curvature(
    target: Target, summit: Peak, z: Array, metric: Metric, rng: np.random.Generator
) -> Sketch | None:
    """The Laplace approximation at a summit, if it has one. Any z is summed out."""
    is_settled = False
    if target.facts.has_gradient:  # Long steps would pass over a spike, and measure its slab.
        metric = metric._replace(scale=_FINE * metric.scale)
    for _ in range(_ROUNDS):
        if not is_settled and (found := curvature(target, summit.x, metric)):
            metric, is_settled = found
    if not is_settled:
        return None
    d = summit.x.size
    whitened = rng.standard_normal((_TRIALS, d))
    rows = np.hstack([summit.x + metric.times_rows(whitened), np.tile(z, (_TRIALS, 1))])
    lp = values_at(target, rows)[:, 0]
    chart = Chart(None, summit.x, metric, *discrete_laws(target, rows))
    top = np.append(summit.x, z)[None]
    # Draws that the Gaussian has put too far out are no measure of the mode.
    best = np.argsort(-lp)[: _TRIALS // 2]
    cover = Cover.of(chart, target, np.vstack([top, rows[best]]), np.append(summit.lp, lp[best]))
    extent = Extent.of(summit.lp - d / 2, 0.0, metric, np.empty(0))
    weights = lp + 0.5 * (whitened**2).sum(axis=1) - summit.lp
    is_gaussian = is_near_gaussian(weights) and abs(np.median(weights)) < _SLACK[0]
    return Sketch(cover, extent, rows[best], lp[best], _ROUND_STEP, bool(is_gaussian))


def by_pilot(target: Target, pilot: Pilot) -> Sketch | None:
    """What a pilot that has come to its end saw, unless its start was impossible."""
    if not (pilot.moves and len(pilot.recent) > 1):
        return None
    rows, lp = np.array(list(map(row_of, pilot.recent))), pilot.draws()[1]
    x = unwrapped(split(target, rows)[0], target.facts.periods)
    centre = x.mean(axis=0) if pilot.moves.centre is None else pilot.moves.centre
    chart = Chart(None, centre, pilot.moves.metric, *discrete_laws(target, rows))
    cover = Cover.of(chart, target, rows, lp)
    return Sketch(cover, pilot.extent(), rows, lp, pilot.moves.step_size)
