"""Bulk ESS, tail ESS and rank R-hat (Vehtari and others, 2021), for many entries at once.

The figures are ArviZ's. It takes each entry in turn, which for a large model is far slower than
sampling it was.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from pymc_hug.core.arrays import Array
from pymc_hug.kernels import ranks

LARGEST_RHAT = 1.01
FEWEST_DRAWS = 8  # A shorter chain gives no estimate.
TAILS = (0.05, 0.95)
APART = 1.1  # an R-hat, from which chains plainly disagree
_MIXED = 50  # the ESS of a chain that mixes well on its own
_NUMBERS = 100_000  # in a chunk, so that it stays in the cache


class Chunk(NamedTuple):
    """Some entries of a variable, from the `first` on, as (chain, draw, entry)."""

    name: str
    first: int
    values: np.ndarray


class Worst(NamedTuple):
    """The least bulk or tail ESS and the largest R-hat, each with its variable and flat index."""

    ess: float = math.inf
    rhat: float = 0.0
    slowest: tuple[str, int] = ("", 0)
    least_agreed: tuple[str, int] = ("", 0)

    def joined(self, other: "Worst") -> "Worst":
        slow = other if other.ess < self.ess else self
        apart = other if other.rhat > self.rhat else self
        return Worst(slow.ess, apart.rhat, slow.slowest, apart.least_agreed)


def chunks(draws: Mapping[str, np.ndarray]) -> Iterator[Chunk]:
    for name, values in draws.items():
        columns = values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
        width = max(1, _NUMBERS // max(1, values.shape[0] * values.shape[1]))
        for first in range(0, columns.shape[2], width):
            yield Chunk(name, first, columns[..., first : first + width])


def worst(draws: Mapping[str, np.ndarray]) -> Worst:
    """The least ESS and the greatest R-hat of any entry. The axes are (chain, draw, ...)."""
    return reduce(Worst.joined, map(worst_of, chunks(draws)), Worst())


def worst_of(chunk: Chunk, tails: Sequence[float] = TAILS) -> Worst:
    """Entries that are constant, or that hold a NaN, are left out."""
    name, first, values = chunk
    if np.iscomplexobj(values):
        parts = (worst_of(Chunk(name, first, part), tails) for part in (values.real, values.imag))
        return Worst.joined(*parts)
    if values.dtype.kind in "iu":  # whose digits a float may not hold
        values = (values - values[:1, :1]).astype(np.int64)
    rows = np.array(np.ascontiguousarray(values).transpose(2, 0, 1), float, order="C")
    if not (kept := np.flatnonzero(rows.max(axis=(1, 2)) > rows.min(axis=(1, 2)))).size:
        return Worst()
    if rows.shape[2] < FEWEST_DRAWS:
        return Worst(0.0, math.inf, (name, first), (name, first))
    ess, rhat = precision(rows if kept.size == len(rows) else rows[kept], tails)
    places = [(name, first + int(kept[index])) for index in (ess.argmin(), rhat.argmax())]
    return Worst(float(ess.min()), float(rhat.max()), *places)


def are_separate(draws: Mapping[str, np.ndarray], worst: Worst) -> bool:
    """Whether the chains disagree on an entry in which each mixes well, or stands still."""
    if worst.rhat <= APART:
        return False
    name, index = worst.least_agreed
    entry = draws[name].reshape(*draws[name].shape[:2], -1)[..., index : index + 1]
    return all(worst_of(Chunk(name, 0, own[None])).ess >= _MIXED for own in entry)


def precision(rows: Array, tails: Sequence[float] = TAILS) -> tuple[Array, Array]:
    """The least of the bulk and tail ESS, and R-hat, of each (chain, draw) array in `rows`."""
    count, chains, draws = rows.shape
    rows = np.delete(rows, draws // 2, axis=2) if draws % 2 else rows
    series = _series(np.clip(rows, -1e307, 1e307).reshape(count, -1), tails)
    times, rhats = _times_and_rhats(series.reshape(-1, 2 * chains, draws // 2))
    times = times.reshape(count, -1)
    rhats = rhats.reshape(count, -1)
    n = series.shape[2]
    longest = np.maximum(times[:, ranks.BULK :].max(axis=1), 1 / np.log10(n))
    return n / longest, np.fmax(rhats[:, ranks.BULK], rhats[:, ranks.FOLDED])


def ess_of_means(rows: Array) -> Array:
    """The effective draws for the mean of each (chain, draw) array in `rows`."""
    count, chains, draws = rows.shape
    if draws < FEWEST_DRAWS:
        return np.zeros(count)
    rows = np.delete(rows, draws // 2, axis=2) if draws % 2 else rows
    centred = rows - rows.mean(axis=(1, 2), keepdims=True)
    scale = np.abs(centred).max(axis=(1, 2), keepdims=True)
    series = np.float32(centred / np.where(scale > 0, scale, 1.0))
    times = _times_and_rhats(np.ascontiguousarray(series.reshape(count, 2 * chains, -1)))[0]
    return rows[0].size / np.maximum(times, 1 / np.log10(rows[0].size))


@lru_cache(maxsize=1)
def _scores_by_rank(n: int) -> np.ndarray:
    return ndtri((np.arange(2 * n - 1) / 2 + 5 / 8) / (n + 1 / 4)).astype(np.float32)


def _series(flat: Array, tails: Sequence[float]) -> ranks.Series:
    count, n = flat.shape
    mask = (1 << flat.shape[1].bit_length()) - 1
    series = np.empty((count, ranks.TAILS + len(tails), n), np.float32)
    edges = (np.array(tails) * (n - 1)).astype(np.int64)
    buffers = (np.empty((2, n)), np.arange(n))
    # Sorting is several times quicker than argsort, so the index rides in the last bits.
    orders = flat.view(np.int64) & ~mask
    orders |= buffers[1]
    orders.view(float).sort()
    if not ranks.transform(flat, orders, mask, _scores_by_rank(n), edges, buffers, series):
        ranks.transform(flat, flat.argsort(), mask, _scores_by_rank(n), edges, buffers, series)
    return series


def _times_and_rhats(series: ranks.Series) -> tuple[Array, Array]:
    found = np.empty((len(series), 3))
    ranks.summarise(series, np.empty((len(series), 0)), found)
    if (slow := np.flatnonzero(np.isnan(found[:, 0]))).size:
        series, again, size = (
            series[slow],
            found[slow],
            fft.next_fast_len(2 * series.shape[2], True),
        )
        power = (np.abs(fft.rfft(series.astype(float), size)) ** 2).sum(axis=1)
        ranks.summarise(series, fft.irfft(power, size), again)
        found[slow] = again
    return found[:, 0], found[:, 1]
