"""How fast a chain moves, judged by each coordinate and by its distance from its median."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_hug.core.arrays import Array
from pymc_hug.core.metric_fit import jump_ratio

STILL = 1e-9  # A normal score that varies less is constant.
_WATCHED = 48  # coordinates; ranking more would take longer than drawing them
_NOISE = 1.5  # standard errors, within which a correlation is lost
_STRETCH = 48  # draws
_CLEAR = 4.0  # standard errors, which a stretch's mean is within, beside half a deviation
_CRAWLING = 0.4  # 1 - ρ at lag one. Slower chains may differ only because they have not yet met.


def unwrapped(draws: Array, periods: Array) -> Array:
    """`draws`, with each periodic column moved to within half a period of its circular mean."""
    if not periods.any():
        return draws
    draws = draws.copy()
    columns = periods > 0
    turns = np.exp(2j * np.pi * draws[:, columns] / periods[columns])
    centre = np.angle(turns.mean(axis=0))
    angles = centre + np.angle(turns * np.exp(-1j * centre))
    draws[:, columns] = angles * periods[columns] / (2 * np.pi)
    return draws


def features(draws: Array) -> Array:
    """Normal scores of the columns and of their folded values, as ArviZ's diagnostics use."""
    both = np.vstack([draws.T, np.abs(draws - np.median(draws, axis=0)).T])
    rows, n = both.shape
    order = np.argsort(both, axis=1)
    row = np.arange(rows)[:, None]
    # A value that repeats, as after a rejection, keeps the rank of its first time.
    fresh = np.diff(both[row, order], axis=1, prepend=-np.inf) > 0
    both[row, order] = ndtri((np.arange(n) + 0.5) / n)[
        np.maximum.accumulate(fresh * np.arange(n), axis=1)
    ]
    return both.T


def slowest(draws: Array) -> NDArray[np.intp]:
    """The columns that are worth watching. Choosing them on old draws keeps luck out of it."""
    if draws.shape[1] <= _WATCHED:
        return np.arange(draws.shape[1])
    ratio = np.minimum(jump_ratio(draws), jump_ratio(np.abs(draws - draws.mean(axis=0))))
    return np.sort(np.argpartition(ratio, _WATCHED)[:_WATCHED])


def are_apart(chains: Sequence[Array]) -> bool:
    """Whether, in some column, stretches that each mix well have means too far apart for chance.

    Long chains are cut up, since one that crosses to another mode now and then mixes badly as a
    whole. A stretch that stands still, as a discrete entry may, counts as mixing.
    """
    parts = [
        p for each in chains for p in np.array_split(each, np.clip(len(each) // _STRETCH, 1, 4))
    ]
    means = np.array([each.mean(axis=0) for each in parts])
    spreads = np.array([each.std(axis=0) for each in parts])
    ratios = np.where(spreads > 0, list(map(jump_ratio, parts)), 1.0)
    times = 2 / np.clip(ratios, _CRAWLING, 1.0) - 1
    reach = spreads * (0.5 + _CLEAR * np.sqrt(times / min(map(len, parts)))) + STILL * abs(means)
    mixes = ratios > _CRAWLING
    reach = np.max(reach, axis=0, where=mixes, initial=0.0)
    gaps = np.max(means, 0, where=mixes, initial=-np.inf) - np.min(
        means, 0, where=mixes, initial=np.inf
    )
    return bool((gaps > 2 * reach).any())


def autocorrelation_time(series: Array, about_own_means: bool = True) -> Array:
    """The integrated autocorrelation time of each column, for one chain or a stack of them.

    The sum stops where the correlations are lost in noise, and a geometric tail stands in
    for the rest. A constant column gets the length of the series.
    """
    series = series.reshape(-1, *series.shape[-2:])
    n = series.shape[1]
    total = series.shape[0] * series.shape[1]
    # Chains may be in different modes, which no number of cycles would join.
    centred = series - series.mean(axis=1 if about_own_means else (0, 1), keepdims=True)
    spectrum = np.fft.rfft(centred, 2 * n, axis=1)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=0), axis=0)[: n // 2]
    moving = covariance[0] > STILL
    rho = covariance[1:] / np.where(moving, covariance[0], 1.0)
    counted = np.logical_and.accumulate(rho > _NOISE / np.sqrt(total), axis=0)
    first = np.clip(rho[0], 0.0, 1 - 1 / n)
    summed = 1 + 2 * np.sum(rho * counted, axis=0)
    return np.where(moving, np.maximum(summed, (1 + first) / (1 - first)), n)


def time_in_cycles(time: float, n_cycles: float) -> float:
    """Convert an autocorrelation time in draws, taking the decay to be geometric."""
    rho = ((time - 1) / (time + 1)) ** (1 / n_cycles)
    return (1 + rho) / (1 - rho)
