"""A mode's own coordinates, in which its part of the posterior is about a standard normal."""

import math
from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.metric import Metric

N_BINS = 16  # of a histogram
_PRIOR_COUNT = 0.5  # draws, which a histogram's bins share
_MARGIN = 4  # A histogram reaches beyond its draws by their range over this.


class Chart(NamedTuple):
    """The map x = bijector(centre + A w), where A is the metric, and a law that goes with it.

    Under that law w has a spherical t distribution. Each discrete entry that is not summed out has
    a histogram, independently of the rest. A value z stands for the interval from z to z + 1.
    """

    bijector: Bijector | None
    centre: Array
    metric: Metric
    edges: Array  # of each histogram's bins
    shares: Array  # the probability below each edge
    log_weight: float = 0.0  # of this law, in a mixture of several

    @property
    def log_volume(self) -> float:
        """The log-determinant of the metric."""
        return float(np.log(self.metric.scale).sum() + np.log(self.metric.stretch).sum())


def histograms(z: Array, bounds: Array) -> tuple[Array, Array]:
    """The `edges` and `shares` for some draws, whose columns have these two rows of bounds."""
    low, high = z.min(axis=0), z.max(axis=0)
    margin = (high - low) // _MARGIN
    low = np.maximum(low - margin, bounds[0])[:, None]
    end = np.minimum(high + margin, bounds[1])[:, None] + 1
    width = np.ceil((end - low) / N_BINS)
    edges = np.minimum(low + width * np.arange(N_BINS + 1), end)
    counts = _PRIOR_COUNT * np.diff(edges) / (end - low)
    np.add.at(counts, (np.arange(len(low))[:, None], ((z.T - low) // width).astype(int)), 1.0)
    below = np.cumsum(np.hstack([0 * low, counts]), axis=1)
    return edges, below / below[:, -1:]


def log_t_constant(d: int, nu: float) -> float:
    """The log-density of a spherical t law at its centre."""
    return math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
