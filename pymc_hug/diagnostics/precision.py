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

from pymc_hug.core.arrays import Array, Indices

LARGEST_RHAT = 1.01
FEWEST_DRAWS = 8  # in a chain, for any estimate
TAILS = (0.05, 0.95)
_APART, _MIXED = 1.1, 50  # the R-hat between chains, and an ESS that each has on its own
_NUMBERS = 100_000  # in a chunk, so that it stays in the cache
_DIRECT_LAGS = 64  # Beyond these, a Fourier transform is quicker.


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
    """Of all entries. The arrays have the axes (chain, draw, ...)."""
    return reduce(Worst.joined, map(worst_of, chunks(draws)), Worst())


def worst_of(chunk: Chunk, tails: Sequence[float] = TAILS) -> Worst:
    """Entries that are constant, or that hold a NaN, are left out."""
    name, first, values = chunk
    if np.iscomplexobj(values):
        parts = (worst_of(Chunk(name, first, part), tails) for part in (values.real, values.imag))
        return Worst.joined(*parts)
    if values.dtype.kind in "iu":  # whose digits a float may not hold
        values = (values - values[:1, :1]).astype(np.int64)
    rows = np.array(values.transpose(2, 0, 1), float, order="C")
    if not (kept := np.flatnonzero(rows.max(axis=(1, 2)) > rows.min(axis=(1, 2)))).size:
        return Worst()
    if rows.shape[2] < FEWEST_DRAWS:
        return Worst(0.0, math.inf, (name, first), (name, first))
    ess, rhat = precision(rows if kept.size == len(rows) else rows[kept], tails)
    places = [(name, first + int(kept[index])) for index in (ess.argmin(), rhat.argmax())]
    return Worst(float(ess.min()), float(rhat.max()), *places)


def are_separate(draws: Mapping[str, np.ndarray], worst: Worst) -> bool:
    """Whether the chains disagree on an entry in which each mixes well, or stands still."""
    if worst.rhat <= _APART:
        return False
    name, index = worst.least_agreed
    entry = draws[name].reshape(*draws[name].shape[:2], -1)[..., index : index + 1]
    return all(worst_of(Chunk(name, 0, own[None])).ess >= _MIXED for own in entry)


def precision(rows: Array, tails: Sequence[float] = TAILS) -> tuple[Array, Array]:
    """The least of the bulk and tail ESS, and R-hat, of each (chain, draw) array in `rows`."""
    count, chains, draws = rows.shape
    rows = np.delete(rows, draws // 2, axis=2) if draws % 2 else rows
    halves, flat = (count, 2 * chains, draws // 2), np.clip(rows, -1e307, 1e307).reshape(count, -1)
    scores, ordered = _normal_scores(flat)
    ess, rhat = _ess_and_rhat(scores.reshape(halves))
    for share in tails:
        below = flat <= ordered[:, int(share * (flat.shape[1] - 1)), None]
        ess = np.fmin(ess, _ess_and_rhat(below.reshape(halves).astype(np.float32))[0])
    middle = flat.shape[1] // 2
    flat -= (ordered[:, middle - 1, None] + ordered[:, middle, None]) / 2
    folded = _normal_scores(np.abs(flat, out=flat))[0]
    return ess, np.fmax(rhat, _moments(folded.reshape(halves))[2])


@lru_cache(maxsize=1)
def _scores_by_rank(n: int) -> np.ndarray:
    """At every half rank, since ties share the mean of theirs."""
    return ndtri((np.arange(2 * n - 1) / 2 + 5 / 8) / (n + 1 / 4)).astype(np.float32)


def _order(flat: Array) -> tuple[Indices, Array]:
    """The flat indices that sort each row, and the sorted rows."""
    (count, n), mask = flat.shape, (1 << flat.shape[1].bit_length()) - 1
    # Sorting is several times quicker than argsort, so the index rides in the last bits.
    order, starts = flat.view(np.int64) & ~mask, n * np.arange(count)[:, None]
    order |= np.arange(n)
    order.view(float).sort()
    order &= mask
    order += starts
    ordered = flat.take(order)
    if (ordered[:, 1:] < ordered[:, :-1]).any():  # Those bits mattered.
        ordered = flat.take(order := flat.argsort() + starts)
    return order, ordered


def _normal_scores(flat: Array) -> tuple[np.ndarray, Array]:
    (order, ordered), n = _order(flat), flat.shape[1]
    table, scores = _scores_by_rank(n), np.empty(flat.size, np.float32)
    scores[order] = table[::2]
    repeats = np.zeros(flat.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=repeats[:, :-1])
    if (tied := np.flatnonzero(repeats)).size:  # each with the next
        starts = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
        lengths = np.diff(starts, append=tied.size)
        shared = np.repeat(table[2 * (tied[starts] % n) + lengths], lengths)
        scores[order.take(tied)] = scores[order.take(tied + 1)] = shared
    return scores, ordered


def _moments(series: np.ndarray) -> tuple[Array, Array, Array]:
    """Centre each chain. Give the variance within chains, that over all, and R-hat."""
    n, means = series.shape[2], series.mean(axis=2, keepdims=True)
    series -= means
    within = np.vecdot(series, series).mean(axis=1, dtype=float) / (n - 1)
    total = within * (n - 1) / n + means[..., 0].var(axis=1, ddof=1, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return within, total, np.sqrt(total / within)


def _ess_and_rhat(series: np.ndarray) -> tuple[Array, Array]:
    """By Geyer's initial monotone sequence. A constant row counts as independent draws."""
    (count, chains, n), (within, total, rhat) = series.shape, _moments(series)
    time, rows = np.ones(count), np.flatnonzero(total > 0)
    products = np.empty((rows.size, 0))
    while rows.size:
        known, active = products.shape[1], series if rows.size == count else series[rows]
        if known < _DIRECT_LAGS < n:
            lags = range(known, max(4, 2 * known))
            more = [np.vecdot(active[..., t:], active[..., : n - t]).sum(axis=1) for t in lags]
            products = np.column_stack([products, *more])
        else:
            size = fft.next_fast_len(2 * n, real=True)
            power = (np.abs(fft.rfft(active.astype(float), size)) ** 2).sum(axis=1)
            products = fft.irfft(power, size)[:, : max(2, (n - 1) // 2 * 2)]
        rho = 1 - (within[rows, None] - products / (chains * n)) / total[rows, None]
        rho[:, 0] = 1
        sums = rho[:, ::2] + rho[:, 1::2]
        pairs = np.minimum.accumulate(sums, axis=1)
        if not known < _DIRECT_LAGS < n:
            pairs[:, -1] = 0
        end = np.arange(rows.size), (pairs <= 0).argmax(axis=1)
        last = np.maximum(rho[:, ::2][end], np.where(sums[end] < 0, 0, -np.inf))
        time[rows] = 2 * np.maximum(pairs, 0).sum(axis=1) - 1 + last
        rows, products = rows[pairs[:, -1] > 0], products[pairs[:, -1] > 0]
    return chains * n / np.maximum(time, 1 / np.log10(chains * n)), rhat
