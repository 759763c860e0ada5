"""The map from a standard normal to a Gaussian whose precision depends on other coordinates.

For a log-density -xᵀHx/2 + bᵀx and H = L D Lᵀ, it is x = L⁻ᵀ(D⁻¹L⁻¹b + u/√D). The sparse
factorisation is part of the program, so it is redone, and differentiated, at every evaluation.
"""

from typing import NamedTuple

import numpy as np

from pymc_hug.kernels import tape
from pymc_hug.maps.builder import ONE, Builder, Registers
from pymc_hug.maps.program import Map

_RIDGE = 1e-13  # of the diagonal, so that rounding cannot make a pivot zero deep in a neck
_SCRAMBLE = 2654435761  # Knuth's multiplier, to break ties in a fixed but irregular way


class Entries(NamedTuple):
    """Terms of H, with i ≥ j, or of b, with j = -1. Each is a weight times two features."""

    i: Registers
    j: Registers
    left: Registers
    right: Registers


def conditional_map(builder: Builder, entries: Entries, most_work: float) -> Map | None:
    """The map, whose last constants stand for the weights; None if it has too many products."""
    d, (i, j, left, right) = builder.inputs.size, entries
    ridge, weights = builder.constant(1 + _RIDGE), builder.constant(np.ones(i.size))
    linear, raw, shifts = j < 0, builder.zeros(d), builder.zeros(d)
    off = ~linear & (i != j)
    keys, index = np.unique(i[off] * d + j[off], return_inverse=True)
    cells, out = builder.zeros(keys.size), np.where(linear, shifts[i], raw[i])
    out[off] = cells[index]
    builder.accumulate(out, weights, builder.product(left, right))
    members = np.unique(i[i == j])
    pivots = np.zeros(d, np.int64)
    pivots[members] = builder.apply(tape.MULTIPLY, raw[members], ridge)

    left_over, rounds, work = np.isin(np.arange(d), members), [], i.size
    while left_over.any():
        high, low = np.divmod(keys, d)
        chosen = _independent(high, low, left_over)
        touched = chosen[high] | chosen[low]
        pivot = np.where(chosen[high], high, low)[touched]
        other = (high + low)[touched] - pivot
        order = np.lexsort((other, pivot))
        pivot, other, column = pivot[order], other[order], cells[touched][order]
        # Each neighbour of a pivot is paired with those before it.
        rank = np.arange(pivot.size) - np.searchsorted(pivot, pivot)
        if (work := work + rank.sum() + 4 * pivot.size) > most_work:
            return None
        a = np.repeat(np.arange(pivot.size), rank)
        b = a - 1 - (np.arange(a.size) - np.repeat(np.cumsum(rank) - rank, rank))
        keys, cells, pairs = _filled(
            builder, keys[~touched], cells[~touched], other[a] * d + other[b]
        )
        ratio = builder.apply(tape.DIVIDE, column, pivots[pivot])
        builder.accumulate(
            np.concatenate([pairs, pivots[other], shifts[other]]),
            np.concatenate([ratio[a], ratio, ratio]),
            np.concatenate([column[b], column, shifts[pivot]]),
            tape.SUBTRACT_PRODUCT,
        )
        rounds.append((pivot, other, ratio))
        left_over &= ~chosen
    return _substitute(builder, members, pivots[members], shifts[members], rounds)


def _independent(high: Registers, low: Registers, left_over: np.ndarray) -> np.ndarray:
    """Coordinates of nearly the least degree, no two of them neighbours."""
    d = left_over.size
    degree = np.bincount(high, minlength=d) + np.bincount(low, minlength=d)
    least = degree[left_over].min()
    chosen = left_over & (degree <= max(least + 1, 1.3 * least))
    priority = (degree << 32) + np.arange(d) * _SCRAMBLE % 2**32
    rivals = chosen[high] & chosen[low]
    chosen[np.where(priority[high] > priority[low], high, low)[rivals]] = False
    return chosen


def _filled(
    builder: Builder, keys: Registers, cells: Registers, wanted: Registers
) -> tuple[Registers, Registers, Registers]:
    """The sorted keys and their cells, with `wanted` among them, and the cells of those."""
    merged, index = np.unique(np.concatenate([keys, wanted]), return_inverse=True)
    all_cells = np.full(merged.size, ONE)
    all_cells[index[: keys.size]] = cells
    all_cells[all_cells == ONE] = builder.zeros(merged.size - keys.size)
    return merged, all_cells, all_cells[index[keys.size :]]


def _substitute(
    builder: Builder,
    members: Registers,
    pivots: Registers,
    shifts: Registers,
    rounds: list[tuple[Registers, Registers, Registers]],
) -> Map:
    given, root = builder.inputs, builder.apply(tape.SQRT, pivots)
    mean, logs = builder.apply(tape.DIVIDE, shifts, pivots), builder.apply(tape.LOG, root)
    x, u = given.copy(), given.copy()
    x[members] = builder.apply(tape.ADD, mean, builder.apply(tape.DIVIDE, given[members], root))
    u[members] = builder.apply(tape.SUBTRACT, given[members], mean)
    for pivot, other, ratio in reversed(rounds):
        builder.accumulate(x[pivot], ratio, x[other], tape.SUBTRACT_PRODUCT)
    pivot, other, ratio = map(np.concatenate, zip(*rounds, strict=True))
    builder.accumulate(u[pivot], ratio, given[other])
    u[members] = builder.apply(tape.MULTIPLY, u[members], root)
    forward = np.append(builder.total(logs, tape.SUBTRACT_PRODUCT), x)
    return builder.finish(forward, np.append(builder.total(logs), u))
