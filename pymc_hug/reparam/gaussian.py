"""The bijector from a standard normal to a Gaussian whose precision depends on other coordinates.

For a log-density -xᵀHx/2 + bᵀx and H = L D Lᵀ, it is x = L⁻ᵀ(D⁻¹L⁻¹b + u/√D). The factorisation is
part of the program, so it is redone whenever those coordinates change. b is a further row of H,
which the factorisation turns into D⁻¹L⁻¹b.

A term -(w·x)²/2 with a full w, such as a soft sum to zero, would fill the factor. So w is a further
row too, and u is first narrowed along it, by Sherman and Morrison's formula.

Where rounding would make the density wrong, the log-determinant is NaN. That rejects the point and
counts as a failed evaluation, so a neck that is too deep for a float is reported.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.reparam import ordering, tape
from pymc_hug.reparam.builder import ONE, Builder, Registers
from pymc_hug.reparam.residuals import Residuals

_LEAST_PIVOT = 1e-12  # The least pivot, over its diagonal entry. That leaves it four digits.
_BORDER = 1e150  # The diagonal entry of a further row, which keeps its pivot positive.

Cells = Callable[[Registers, Registers], Registers]  # from two coordinates to their entry of H
Columns = tuple[Registers, Registers, Registers]  # entries of L: columns, rows and registers


class Entries(NamedTuple):
    """Terms of H, with i ≥ j; of b, with j = -1; or of the k-th w, with j = -2 - k.

    Each is a weight times two coefficients.
    """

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


def weighted(bijector: Bijector, weights: Array) -> Bijector:
    """A bijector from `factorised`, with these weights for its entries."""
    return bijector._replace(constants=np.append(bijector.constants[: -weights.size], weights))


def factorised(builder: Builder, entries: Entries, residuals: Residuals, most: float) -> Bijector:
    """The bijector for the `entries`, which are those of the log-density of the `residuals`.

    Its last constants stand for their weights. Raises `TooLargeError` for a factor with more
    than `most` entries.
    """
    d = builder.inputs.size
    i, j, left, right = entries
    members = np.unique(i[i == j])
    borders = d + np.arange(max(1, -int(j.min())))
    off = (j >= 0) & (i != j)
    pattern = ordering.eliminate(i[off], j[off], members, borders, most)
    means = _Means(builder, residuals)
    limit, large = builder.constant([_LEAST_PIVOT * tape.LARGEST_GUARDED, _BORDER])
    weights = builder.constant(np.ones(i.size))

    cells = _cells(builder, pattern, members, borders)
    builder.accumulate(
        cells(i, np.where(j < 0, d - 1 - j, j)), weights, builder.product(left, right)
    )
    column, row = pattern.core
    updated = [row[column != row], *(other for _, other in pattern.rounds)]
    reduced = np.intersect1d(members, np.concatenate(updated))
    builder.accumulate(raw := builder.zeros(reduced.size), cells(reduced, reduced), ONE)
    parts = [_eliminate_round(builder, cells, *each) for each in pattern.rounds]
    if column.size:
        builder.accumulate(cells(borders, borders), large, ONE)
        builder.factorise(core := cells(column, row), cells(row, row))
        below = (column != row) & (column < d)
        parts.append((column[below], row[below], core[below]))
    solved = np.empty((borders.size, d), np.int64)
    for column, row, ratio in parts:
        solved[row[row >= d] - d, column[row >= d]] = ratio[row >= d]
    parts = [(column[row < d], row[row < d], ratio[row < d]) for column, row, ratio in parts]

    root = builder.apply(tape.SQRT, cells(members, members))
    logs = builder.apply(tape.LOG, root)
    narrowings = _Narrowings(builder, root, solved[:, members])
    logs = np.append(logs, narrowings.logs)
    determinant = builder.total(logs, tape.SUBTRACT_PRODUCT)
    loss = builder.apply(tape.DIVIDE, raw, cells(reduced, reduced))
    builder.accumulate(determinant, loss, limit, tape.GUARD)
    determinant = builder.total(determinant)  # What follows is not held.

    x = builder.inputs.copy()
    whitened = builder.apply(tape.DIVIDE, narrowings.forward(x[members]), root)
    x[members] = builder.apply(tape.ADD, narrowings.mean, whitened)
    for index, (column, row, ratio) in reversed(list(enumerate(parts))):
        if index < len(pattern.rounds):
            builder.accumulate(x[column], ratio, x[row], tape.SUBTRACT_PRODUCT)
        else:
            builder.substitute(x[column][::-1], ratio[::-1], x[row][::-1])
    x = means.add(x)
    builder.accumulate(determinant, x[members], root, tape.GUARD)  # a deviation under one ulp

    known = means.subtract(builder.inputs)
    u = known.copy()
    u[members] = builder.apply(tape.SUBTRACT, known[members], narrowings.mean)
    for column, row, ratio in parts:
        builder.accumulate(u[column], ratio, known[row])
    u[members] = narrowings.inverse(builder.apply(tape.MULTIPLY, u[members], root))
    return builder.finish(np.append(determinant, x), np.append(builder.total(logs), u))


def _cells(
    builder: Builder, pattern: ordering.Elimination, members: Registers, borders: Registers
) -> Cells:
    """Registers for the matrix. They are in the order of their use, so that runs are of vectors."""
    size = 1 + borders.max()
    diagonal = np.setdiff1d(members, pattern.core[0])
    lists = [(diagonal, diagonal)]
    for pivot, other in pattern.rounds:
        order = np.lexsort((pivot, ordering.neighbours(pivot)[0]))
        lists.append((pivot[order], other[order]))
    lists.append(pattern.core)

    def key(a: Registers, b: Registers) -> Registers:
        return np.maximum(a, b) * size + np.minimum(a, b)

    keys = np.concatenate([key(*each) for each in lists])
    order = np.argsort(keys)
    keys, registers = keys[order], builder.zeros(keys.size)[order]
    return lambda a, b: registers[np.searchsorted(keys, key(a, b))]


def _eliminate_round(builder: Builder, cells: Cells, pivot: Registers, other: Registers) -> Columns:
    rank, a, b = ordering.neighbours(pivot)
    order = np.lexsort((pivot, rank))
    pairing = np.lexsort((pivot[a], rank[b], rank[a]))
    a, b = (np.append(np.argsort(order)[each[pairing]], np.arange(order.size)) for each in (a, b))
    pivot = pivot[order]
    other = other[order]
    column = cells(pivot, other)
    ratio = builder.apply(tape.DIVIDE, column, cells(pivot, pivot))
    wanted = other[b] < builder.inputs.size  # Nothing reads where two further rows meet.
    a = a[wanted]
    b = b[wanted]
    builder.accumulate(cells(other[a], other[b]), ratio[b], column[a], tape.SUBTRACT_PRODUCT)
    return pivot, other, ratio


class _Narrowings:
    """The map S from a standard normal to one of precision I + Σ vvᵀ, where v = D^-½ L⁻¹ w.

    `solved` has D⁻¹L⁻¹b, and then the same for each w.

    Attributes
    ----------
    mean
        The mean of Lᵀx.
    logs
        Terms of -log det S.
    """

    def __init__(self, builder: Builder, root: Registers, solved: Registers) -> None:
        self._builder = builder
        self._each = list[tuple[Registers, Registers, Registers]]()
        self.mean = solved[0]
        self.logs = np.arange(0)
        if len(solved) == 1:
            return
        apply = builder.apply
        rows = apply(tape.MULTIPLY, solved, root)
        for k in range(1, len(rows)):
            v = rows[k]
            builder.accumulate(square := builder.total(np.full(1, ONE)), v, v)
            stretch = apply(tape.SQRT, square)
            widening = apply(tape.DIVIDE, ONE, apply(tape.ADD, stretch, ONE))
            narrowing = apply(
                tape.DIVIDE, apply(tape.SUBTRACT, builder.zeros(1), widening), stretch
            )
            self._each.append((v, narrowing, widening))
            self.logs = np.append(self.logs, apply(tape.LOG, stretch))
            rows = np.array([self._along(row, v, narrowing) for row in rows])
        self.mean = apply(tape.DIVIDE, self.forward(rows[0]), root)

    def _along(self, given: Registers, v: Registers, factor: Registers) -> Registers:
        """(I + factor vvᵀ) times `given`."""
        builder = self._builder
        builder.accumulate(overlap := builder.zeros(1), v, given)
        change = builder.apply(tape.MULTIPLY, v, builder.apply(tape.MULTIPLY, overlap, factor))
        return builder.apply(tape.ADD, given, change)

    def forward(self, u: Registers) -> Registers:
        for v, narrowing, _ in reversed(self._each):
            u = self._along(u, v, narrowing)
        return u

    def inverse(self, s: Registers) -> Registers:
        for v, _, widening in self._each:
            s = self._along(s, v, widening)
        return s
