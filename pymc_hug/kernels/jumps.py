"""Jumps between modes: the Warp-U move of Wang, Jones and Meng (2022).

Let r(k | x, z) be chart k's share of the charts' mixture. A chain draws k from r, which makes its
target π(x, z) r(k | x, z). It then proposes another chart by the mixture's weights, and the point
that has the same whitened coordinates there, and the same quantiles in each discrete entry. Where
the charts fit, that is nearly always accepted, however far apart the modes are. Half the time the
quantiles are drawn afresh, for modes that differ only in how their entries combine.

The local moves that follow need a kernel that suits the mode. Choosing one by where the chain is
would spoil its invariance. So it is drawn from r(k | x), and moves on π(x, z) r(k | x).
"""

import math

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.kernels import charts
from pymc_hug.kernels.charts import find_laws, log_share, mapped, number, row_of
from pymc_hug.kernels.descriptor import show
from pymc_hug.kernels.randomness import Stream, uniform
from pymc_hug.kernels.vectors import copy
from pymc_hug.runtime.jit import bare_kernel, part
from pymc_hug.runtime.pointer import FAILURES, Handle, at, counters_of, visit_value


@part
def _by_share(given: Indices, mixture: float, rng: Stream) -> int:
    left = uniform(rng)
    for chart in range(given[charts.N_CHARTS] - 1):
        left -= math.exp(log_share(given, chart, mixture))
        if left < 0.0:
            return chart
    return given[charts.N_CHARTS] - 1


@part
def _by_weight(given: Indices, rng: Stream) -> int:
    left = uniform(rng)
    for chart in range(given[charts.N_CHARTS] - 1):
        left -= math.exp(number(row_of(given, chart), charts.LOG_WEIGHT))
        if left < 0.0:
            return chart
    return given[charts.N_CHARTS] - 1


@part
def height(lp: float, share: float, determinant: float, of_discrete: float, weight: float) -> float:
    """The log of the target's density in a chart's coordinates, over the chance to propose it."""
    return lp + share + determinant - of_discrete - weight


@bare_kernel
def jump_between(
    handle: Handle,
    addresses: tuple[int, Indices],
    position: tuple[Array, Array, Array],
    counts: tuple[int, int],
    rng: Stream,
    buffers: tuple[Array, Array, Array, Array],
) -> tuple[int, float, int]:
    """Try some jumps, and draw the chart whose kernel comes next.

    `counts` has the chart whose bijector the position is in, and the number of jumps. The position
    ends in the new chart's, with its confined ℓ and no gradient. Returns that chart, the sum of the
    acceptance probabilities, and how many proposals they are of.
    """
    address, inputs = addresses
    u, values, z = position
    before, n_jumps = counts
    vectors, quantiles, other_z, out = buffers
    given = at(address, np.int64)
    x = vectors[0]
    y = vectors[1]
    w = vectors[2]
    failures = counters_of(handle)[FAILURES]
    stretch = mapped(given, row_of(given, before)[charts.FORWARD], u, x)
    lp = out[0] if visit_value(handle, x, out) else -np.inf

    mixture = find_laws(given, x, z)
    chart = _by_share(given, mixture, rng)
    row = row_of(given, chart)
    share = log_share(given, chart, mixture)
    of_discrete = 0.0
    for entry in range(quantiles.size):
        value = z[at(given[charts.PLACES], np.int64)[entry]] + uniform(rng)
        quantiles[entry], log_density = charts.carried(row, entry, value, np.int64(charts.EDGES))
        of_discrete = np.nan if np.isnan(quantiles[entry]) else of_discrete + log_density
    determinant = charts.whitened(given, row, x, w)
    here = height(lp, share, determinant, of_discrete, number(row, charts.LOG_WEIGHT))

    accepted = 0.0
    tried = 0
    moved = False
    n_redrawn = quantiles.size if quantiles.size and uniform(rng) < 0.5 else 0
    copy(other_z, z)
    for _ in range(n_jumps):
        other = _by_weight(given, rng)
        if other == chart:
            continue
        tried += 1
        row = row_of(given, other)
        for entry in range(n_redrawn):
            quantiles[entry] = uniform(rng)
        determinant = charts.placed(given, row, w, y)
        of_discrete = charts.place_discrete(given, row, quantiles, other_z)
        if not (abs(here) < np.inf and abs(determinant) < np.inf and abs(of_discrete) < np.inf):
            continue
        show(inputs, other_z)
        if not visit_value(handle, y, out):
            continue
        share = log_share(given, other, find_laws(given, y, other_z))
        there = height(out[0], share, determinant, of_discrete, number(row, charts.LOG_WEIGHT))
        chance = 1.0 if there >= here else math.exp(there - here)
        accepted += chance
        if uniform(rng) < chance:
            copy(x, y)
            copy(z, other_z)
            chart, here, lp, moved = other, there, out[0], True
    show(inputs, z)
    counters_of(handle)[FAILURES] = failures  # A jump that misses says nothing of lost mass.

    mixture = find_laws(given, x, z[:0])
    chart = _by_share(given, mixture, rng)
    if moved or chart != before:
        stretch = -mapped(given, row_of(given, chart)[charts.INVERSE], x, u)
    for i in range(values.size):
        values[i] = np.nan
    values[0] = lp + stretch + log_share(given, chart, mixture)
    return chart, accepted, tried
