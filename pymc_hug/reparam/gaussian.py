"""The bijector from a standard normal to a Gaussian whose precision depends on other coordinates.

For a log-density -xᵀHx/2 + bᵀx and H = L D Lᵀ, it is x = L⁻ᵀ(D⁻¹L⁻¹b + u/√D). The sparse
factorisation is part of the program, so it is redone, and differentiated, at every evaluation.

Where rounding would make the density wrong, the log-determinant is NaN. That rejects the point and
counts as a failed evaluation, so a neck that is too deep for a float is reported.
"""

from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector, Tape
from pymc_hug.reparam import tape
from pymc_hug.reparam.builder import ONE, Builder, Registers
from pymc_hug.reparam.residuals import Residuals
from pymc_hug.reparam.tape.machine import Machine

_LEAST_PIVOT = 1e-12  # The least pivot, over its diagonal entry. That leaves it four digits.
_SCRAMBLE = 2654435761  # Knuth's multiplier, to break ties in a fixed but irregular way


class Entries(NamedTuple):
    """Terms of H, with i ≥ j, or of b, with j = -1. Each is a weight times two coefficients."""

    i: Registers
    j: Registers
    left: Registers
    right: Registers


class _Means:
    """The map between x and its residuals. Both ways read the same constants, whatever they are."""

    def __init__(self, builder: Builder, residuals: Residuals) -> None:
        self._builder = builder
        self._entries = residuals.means.tocoo()
        self._weights = builder.constant(self._entries.data)
        self._depths = residuals.depths[self._entries.row]

    def _added(self, x: Registers, chosen: np.ndarray, operation: int) -> Registers:
        monomials = np.append(ONE, x)
        builder = self._builder
        rows, index = np.unique(self._entries.row[chosen], return_inverse=True)
        builder.accumulate(sums := builder.zeros(rows.size), monomials[rows], ONE)
        terms = monomials[self._entries.col[chosen]]
        builder.accumulate(sums[index], self._weights[chosen], terms, operation)
        monomials[rows] = sums
        return monomials[1:]

    def subtract(self, x: Registers) -> Registers:
        return self._added(x, self._depths > 0, tape.SUBTRACT_PRODUCT)

    def add(self, r: Registers) -> Registers:
        for depth in np.unique(self._depths):
            r = self._added(r, self._depths == depth, tape.ADD_PRODUCT)
        return r


class Factor(NamedTuple):
    """A factorisation that can be run. The last constants stand for the weights of the entries."""

    bijector: Bijector
    work: int  # its products
    members: Registers
    rounds: list[tuple[Registers, Registers]]  # the places in L, as pivots and their neighbours
    numbers: Tape  # which gives √D, D⁻¹L⁻¹b, and the entries of L
    residuals: Residuals

    def weighted(self, weights: Array) -> "Factor":
        constants = np.append(self.bijector.constants[: -weights.size], weights)
        return self._replace(bijector=self.bijector._replace(constants=constants))

    def beginning_with(self, constants: Array) -> "Factor":
        """The factor with other values for the constants that its builder came with."""
        return self._replace(bijector=self.bijector.beginning_with(constants))

    def held(self, point: Array) -> Bijector:
        """The affine bijector that it is for the scales in `point`."""
        builder = Builder(point.size)
        sizes = [self.members.size] * 2 + [p.size for p, _ in self.rounds]
        numbers = Machine(self.numbers, self.bijector.constants, point.size)(point[None])[0]
        root, mean, *ratios = np.split(builder.constant(numbers), np.cumsum(sizes)[:-1])
        rounds = [(*places, ratio) for places, ratio in zip(self.rounds, ratios, strict=True)]
        means = _Means(builder, self.residuals)
        log = np.log(numbers[: root.size]).sum()
        logs = builder.constant([-log, log])
        x, u = _substitute(
            builder, means.subtract(builder.inputs), self.members, root, mean, rounds
        )
        return builder.finish(np.append(logs[0], means.add(x)), np.append(logs[1], u))


def factorised(
    builder: Builder, entries: Entries, residuals: Residuals, most_work: float
) -> Factor | None:
    """The factor of the precision, or None if it would take more than `most_work` products.

    The `entries` are those of the log-density of the `residuals`.
    """
    d = builder.inputs.size
    i, j, left, right = entries
    means = _Means(builder, residuals)
    limit = builder.constant(_LEAST_PIVOT * tape.LARGEST_GUARDED)
    weights = builder.constant(np.ones(i.size))
    linear = j < 0
    raw = builder.zeros(d)
    shifts = builder.zeros(d)
    off = ~linear & (i != j)
    keys, first, index = np.unique(i[off] * d + j[off], return_index=True, return_inverse=True)
    # Registers are in the order of their use, here and below, so that runs are of whole vectors.
    cells = builder.zeros(keys.size)[np.argsort(np.argsort(first))]
    out = np.where(linear, shifts[i], raw[i])
    out[off] = cells[index]
    builder.accumulate(out, weights, builder.product(left, right))
    members = np.unique(i[i == j])
    pivots = np.zeros(d, np.int64)
    pivots[members] = builder.apply(tape.MULTIPLY, raw[members], ONE)

    left_over = np.isin(np.arange(d), members)
    rounds = []
    work = i.size
    while left_over.any():
        high, low = np.divmod(keys, d)
        chosen = _independent(high, low, left_over)
        touched = chosen[high] | chosen[low]
        pivot = np.where(chosen[high], high, low)[touched]
        other = (high + low)[touched] - pivot
        order = np.lexsort((other, pivot))
        pivot = pivot[order]
        other = other[order]
        column = cells[touched][order]
        # Each neighbour of a pivot is paired with those before it.
        rank = np.arange(pivot.size) - np.searchsorted(pivot, pivot)
        if (work := work + rank.sum() + 4 * pivot.size) > most_work:
            return None
        a = np.repeat(np.arange(pivot.size), rank)
        b = a - 1 - (np.arange(a.size) - np.repeat(np.cumsum(rank) - rank, rank))
        order, pairing = np.lexsort((pivot, rank)), np.lexsort((pivot[a], rank[b], rank[a]))
        a, b = (np.argsort(order)[each[pairing]] for each in (a, b))
        pivot = pivot[order]
        other = other[order]
        column = column[order]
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
    root = builder.apply(tape.SQRT, pivots[members])
    mean = builder.apply(tape.DIVIDE, shifts[members], pivots[members])
    x, u = _substitute(builder, means.subtract(builder.inputs), members, root, mean, rounds)
    x = means.add(x)
    logs = builder.apply(tape.LOG, root)
    determinant = builder.total(logs, tape.SUBTRACT_PRODUCT)
    reduced = np.unique(np.concatenate([other for _, other, _ in rounds]))
    loss = builder.apply(tape.DIVIDE, raw[reduced], pivots[reduced])
    builder.accumulate(determinant, loss, limit, tape.GUARD)
    builder.accumulate(determinant, x[members], root, tape.GUARD)  # a deviation under one ulp
    bijector = builder.finish(np.append(determinant, x), np.append(builder.total(logs), u))
    numbers = builder.program(np.concatenate([root, mean, *(ratio for *_, ratio in rounds)]))
    return Factor(bijector, work, members, [each[:2] for each in rounds], numbers, residuals)


def _independent(high: Registers, low: Registers, left_over: np.ndarray) -> np.ndarray:
    """Coordinates of nearly the least degree, no two of them neighbours."""
    d = left_over.size
    degree = np.bincount(high, minlength=d) + np.bincount(low, minlength=d)
    least = degree[left_over].min()
    chosen = left_over & (degree <= max(least + 1, 1.3 * least))
    priority = (degree << 32) + np.arange(d) * _SCRAMBLE % 2**32
    # That order lets a long line lose a third at once. A pair loses one in any order.
    rivals = chosen[high] & chosen[low]
    contested = np.bincount(np.append(high[rivals], low[rivals]), minlength=d)
    priority = np.where(contested > 1, priority, (degree << 32) + np.arange(d))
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
    known: Registers,
    members: Registers,
    root: Registers,
    mean: Registers,
    rounds: list[tuple[Registers, Registers, Registers]],
) -> tuple[Registers, Registers]:
    """The residuals for the builder's inputs, and the u for the `known` residuals."""
    x = builder.inputs.copy()
    u = known.copy()
    x[members] = builder.apply(tape.ADD, mean, builder.apply(tape.DIVIDE, x[members], root))
    u[members] = builder.apply(tape.SUBTRACT, known[members], mean)
    for pivot, other, ratio in reversed(rounds):
        builder.accumulate(x[pivot], ratio, x[other], tape.SUBTRACT_PRODUCT)
    pivot, other, ratio = map(np.concatenate, zip(*rounds, strict=True))
    builder.accumulate(u[pivot], ratio, known[other])
    u[members] = builder.apply(tape.MULTIPLY, u[members], root)
    return x, u
