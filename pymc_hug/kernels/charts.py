"""The charts of several modes, as compiled code reads them: their maps and their laws.

A descriptor has the entries below, the last of which leads to a row for each chart. All but counts
are addresses. `engine.mixture` fills it in.
"""

import math

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.chart import N_BINS
from pymc_hug.core.metric import Metric
from pymc_hug.kernels.metric import drift, whiten_offset
from pymc_hug.kernels.moves.surrogate import t_log_density
from pymc_hug.kernels.vectors import dot
from pymc_hug.runtime.jit import bare_kernel, part, pointer_function
from pymc_hug.runtime.pointer import (
    CAPACITY,
    GRADIENT_ONLY,
    OK,
    OVERLAY,
    WANTED,
    WRAPPER,
    Handle,
    array_at,
    at,
    jump,
)

# PLACES has those discrete entries that are not summed out. LAWS gets a number for each chart.
N_CHARTS, D, N_PLACES, PLACES, PERIODS, BUFFERS, LAWS, ROWS = range(8)
FORWARD, INVERSE, CENTRE, SCALE, DIRECTIONS, STRETCH, RANK, EDGES, SHARES, NUMBERS, ROW = range(11)
LOG_WEIGHT, LOG_VOLUME, LOG_PEAK, NU = range(4)  # a chart's NUMBERS
N_BUFFERS = 4  # each of length d + 1
_OUTSIDE = -30.0  # the log of the probability that counts for a value just beyond a histogram
_NOWHERE = -1e300  # stands for -inf, so that differences stay finite
# The least log share. Less would be lost in rounding, and would make a Hug look divergent.
_LEAST_SHARE = -200.0


@part
def row_of(given: Indices, chart: int) -> Indices:
    return at(given[ROWS] + 8 * ROW * chart, np.int64)


@part
def number(row: Indices, which: int) -> float:
    return at(row[NUMBERS], np.float64)[which]


@part
def _buffer(given: Indices, index: int) -> int:
    return given[BUFFERS] + 8 * index * (given[D] + 1)


@part
def _metric(given: Indices, row: Indices) -> Metric:
    directions = array_at(row[DIRECTIONS], (row[RANK], given[D]))
    return Metric(
        array_at(row[SCALE], (given[D],)), directions, array_at(row[STRETCH], (row[RANK],))
    )


@part
def mapped(given: Indices, machine: np.int64, point: Array, image: Array) -> float:
    """Write a point's image under one way of a bijector, and return the log-determinant."""
    d = given[D]
    if machine == 0:
        for i in range(d):
            image[i] = point[i]
        return 0.0
    handle = at(machine, np.int64)
    handle[CAPACITY] = d + 1
    out = at(_buffer(given, 0), np.float64)
    jump(handle[WRAPPER], point, out, handle)
    for i in range(d):
        image[i] = out[1 + i]
    return out[0]


@part
def whitened(given: Indices, row: Indices, x: Array, w: Array) -> float:
    """Write the chart's w for x, and return the log-determinant of the way back."""
    centre, periods = array_at(row[CENTRE], (x.size,)), at(given[PERIODS], np.float64)
    u = array_at(_buffer(given, 1), (given[D],))
    for i in range(u.size):
        turns = np.floor((x[i] - centre[i]) / periods[i] + 0.5) if periods[i] > 0.0 else 0.0
        u[i] = x[i] - turns * periods[i]
    determinant = mapped(given, row[INVERSE], u, u)
    whiten_offset(_metric(given, row), u, centre, w)
    return number(row, LOG_VOLUME) - determinant


@part
def placed(given: Indices, row: Indices, w: Array, x: Array) -> float:
    """Write the x for the chart's w, and return the log-determinant.

    That is NaN beyond half a period from the centre, where `whitened` would not lead back.
    """
    centre, periods = array_at(row[CENTRE], (x.size,)), at(given[PERIODS], np.float64)
    for i in range(x.size):
        x[i] = centre[i]
    drift(_metric(given, row), x, 1.0, w, array_at(_buffer(given, 1), (given[D],)))
    determinant = mapped(given, row[FORWARD], x, x)
    for i in range(x.size):
        if 0.0 < periods[i] <= 2.0 * abs(x[i] - centre[i]):
            return np.nan
    return number(row, LOG_VOLUME) + determinant


@part
def carried(row: Indices, entry: int, point: float, source: np.int64) -> tuple[float, float]:
    """Take a value to its quantile in a histogram if the `source` is EDGES, and back if SHARES.

    Also returns the log of the histogram's density there. Beyond its ends the first is NaN.
    """
    offset = 8 * entry * (N_BINS + 1)
    knots = at(row[source] + offset, np.float64)
    images = at(row[EDGES + SHARES - source] + offset, np.float64)
    if not knots[0] <= point < knots[N_BINS]:
        distance = knots[0] - point if point < knots[0] else point - knots[N_BINS]
        return np.nan, _OUTSIDE - math.log1p(distance)
    k = 0
    while point >= knots[k + 1]:
        k += 1
    slope = (images[k + 1] - images[k]) / (knots[k + 1] - knots[k])
    log_density = math.log(slope) if source == EDGES else -math.log(slope)
    return images[k] + slope * (point - knots[k]), log_density


@part
def find_laws(given: Indices, x: Array, z: Array) -> float:
    """Fill in LAWS with each chart's weighted log-density, and return that of their mixture.

    If z is empty, they are the densities of x alone.
    """
    laws, places = at(given[LAWS], np.float64), at(given[PLACES], np.int64)
    w = array_at(_buffer(given, 2), (given[D],))
    peak = _NOWHERE
    for chart in range(given[N_CHARTS]):
        row = row_of(given, chart)
        law = number(row, LOG_WEIGHT) + number(row, LOG_PEAK) - whitened(given, row, x, w)
        law += t_log_density(dot(w, w), w.size, number(row, NU))
        for entry in range(given[N_PLACES] if z.size else 0):
            law += carried(row, entry, z[places[entry]] + 0.5, np.int64(EDGES))[1]
        laws[chart] = law if _NOWHERE < law < np.inf else _NOWHERE
        peak = laws[chart] if laws[chart] > peak else peak
    total = 0.0
    for chart in range(given[N_CHARTS]):
        total += math.exp(laws[chart] - peak)
    return peak + math.log(total)


@part
def log_share(given: Indices, chart: int, mixture: float) -> float:
    """A chart's share of the `mixture` that `find_laws` last returned."""
    share = at(given[LAWS], np.float64)[chart] - mixture
    return share if share > _LEAST_SHARE else _LEAST_SHARE


@pointer_function
def confined(x: Array, out: Array, handle: Handle) -> int:
    """An overlay: the posterior, times one chart's share of the mixture at x.

    The gradient is left as it is, since every move is exact whatever field guides it.
    """
    own = at(handle[OVERLAY], np.int64)
    status = jump(own[0], x, out, handle)
    if status == OK and handle[WANTED] != GRADIENT_ONLY:
        given = at(own[1], np.int64)
        point = array_at(_buffer(given, 3), (given[D],))
        for i in range(point.size):
            point[i] = x[i]
        out[0] += log_share(given, own[2], find_laws(given, point, point[:0]))
    return status


@bare_kernel
def laws_at(address: int, xs: Array, zs: Array, out: Array) -> None:
    """For each row, write the mixture's log-density, and then each chart's log share of it."""
    given = at(address, np.int64)
    for i in range(len(xs)):
        out[i, 0] = find_laws(given, xs[i], zs[i])
        for chart in range(given[N_CHARTS]):
            out[i, 1 + chart] = log_share(given, chart, out[i, 0])


@part
def place_discrete(given: Indices, row: Indices, quantiles: Array, z: Array) -> float:
    """Write the values that have these `quantiles` in a chart, and return their log probability."""
    places = at(given[PLACES], np.int64)
    total = 0.0
    for entry in range(given[N_PLACES]):
        value, log_density = carried(row, entry, quantiles[entry], np.int64(SHARES))
        if np.isnan(value):
            return np.nan
        z[places[entry]] = np.floor(value)
        total += log_density
    return total


@bare_kernel
def place_rows(address: int, charts: Indices, xs: Array, quantiles: Array, zs: Array) -> None:
    """Turn each row of `xs` from the w of its chart into x, or into NaN if it has none."""
    given = at(address, np.int64)
    w = array_at(_buffer(given, 2), (given[D],))
    for i in range(len(xs)):
        row = row_of(given, charts[i])
        mapped(given, np.int64(0), xs[i], w)
        determinant = placed(given, row, w, xs[i])
        if np.isnan(determinant) or np.isnan(place_discrete(given, row, quantiles[i], zs[i])):
            xs[i, 0] = np.nan
