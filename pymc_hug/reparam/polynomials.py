"""Tensors whose entries are sums of terms: a weight, times a coefficient, times a monomial.

A weight is a number. A coefficient is a register that depends on the scales alone. A monomial is
numbered: it is one (0), a coordinate (1 to d), or a product that the caller keeps (above d).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_hug.core.arrays import Array
from pymc_hug.reparam import tape
from pymc_hug.reparam.builder import ONE, Builder, Registers

MOST_TERMS = 5_000_000  # about 160 MB
WIDE = 256  # A sum of more terms, spread over as many entries, is left to the linear metric.
_UNROLLED = 12  # rows of a matrix. A larger one, on its own, goes to a routine.


class TooLargeError(Exception):
    """A polynomial would take too much memory."""


class Polynomial(NamedTuple):
    """A tensor whose entries are sums of terms, with an entry in these arrays for each term.

    The terms are sorted by row, which is the flat index of their entry.
    """

    shape: tuple[int, ...]
    row: Registers
    coefficient: Registers
    monomial: Registers
    weight: Array

    @staticmethod
    def of(
        weights: ArrayLike, coefficients: ArrayLike = ONE, monomials: ArrayLike = 0
    ) -> "Polynomial":
        """The polynomial that has one term in each entry."""
        weights, coefficients, monomials = np.broadcast_arrays(
            np.array(weights, float), coefficients, monomials
        )
        row = np.flatnonzero(weights)
        return Polynomial(
            weights.shape, row, *(a.ravel()[row] for a in (coefficients, monomials, weights))
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def places(self) -> Registers:
        """Index these as a tensor, and pass the result to `take`."""
        return np.arange(self.size).reshape(self.shape)

    def only(self, keep: np.ndarray) -> "Polynomial":
        return Polynomial(self.shape, *(part[keep] for part in self[1:]))

    def take(self, places: ArrayLike) -> "Polynomial":
        """The entries at these flat indices, in their shape."""
        flat = np.ravel(places)
        counts = np.bincount(self.row, minlength=self.size)
        wide = (counts > WIDE) & (np.bincount(flat, minlength=self.size) > WIDE)
        if wide.any():
            return self.only(~wide[self.row]).take(places)
        lengths = counts[flat]
        if lengths.sum() > MOST_TERMS:
            raise TooLargeError
        row = np.repeat(np.arange(flat.size), lengths)
        index = np.arange(row.size) + (np.cumsum(counts)[flat] - np.cumsum(lengths))[row]
        return Polynomial(
            np.shape(places), row, self.coefficient[index], self.monomial[index], self.weight[index]
        )

    def spread(self, shape: tuple[int, ...]) -> "Polynomial":
        if math.prod(shape) == self.size:
            return self._replace(shape=shape)
        if math.prod(shape) > MOST_TERMS:
            raise TooLargeError
        return self.take(np.broadcast_to(self.places(), shape))

    def gathered(self, places: ArrayLike, shape: tuple[int, ...]) -> "Polynomial":
        """Add each entry to the one at its place in a new tensor."""
        row = np.ravel(places)[self.row]
        coefficient = self.coefficient - self.coefficient.min(initial=0)  # Constants are negative.
        kind = self.monomial * np.int64(1 + coefficient.max(initial=0)) + coefficient
        n_kinds = 1 + int(kind.max(initial=0))
        if math.prod(shape) * n_kinds >= 2**63:
            raise TooLargeError
        # The terms come in sorted runs, which a stable sort of one key only has to merge.
        keys = row * np.int64(n_kinds) + kind
        order = np.argsort(keys, stable=True)
        first = np.flatnonzero(np.diff(keys[order], prepend=-1))
        weight = np.add.reduceat(self.weight[order], first) if first.size else self.weight
        kept = order[first[weight != 0]]
        parts = (row[kept], self.coefficient[kept], self.monomial[kept], weight[weight != 0])
        return Polynomial(shape, *parts)

    def sum(self, axes: Sequence[int]) -> "Polynomial":
        axes = [axis % len(self.shape) for axis in axes]
        kept = [1 if axis in axes else n for axis, n in enumerate(self.shape)]
        shape = tuple(n for axis, n in enumerate(self.shape) if axis not in axes)
        places = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), self.shape)
        return self.gathered(places, shape)


def joined(polynomials: Sequence[Polynomial]) -> Polynomial:
    """All the entries, in one vector."""
    offsets = np.cumsum([0, *(polynomial.size for polynomial in polynomials)])
    shifted = [(f.row + offset, *f[2:]) for f, offset in zip(polynomials, offsets, strict=False)]
    return Polynomial((int(offsets[-1]),), *map(np.concatenate, zip(*shifted, strict=True)))


def added(*polynomials: Polynomial) -> Polynomial:
    shape = np.broadcast_shapes(*(polynomial.shape for polynomial in polynomials))
    places = np.tile(np.arange(math.prod(shape)), len(polynomials))
    return joined([polynomial.spread(shape) for polynomial in polynomials]).gathered(places, shape)


def _lower(entries: Registers, shape: tuple[int, ...]) -> Polynomial:
    """The lower triangular matrix that has these coefficients, by columns."""
    square = np.full(shape[-2:], ONE)
    square.T[np.triu_indices(shape[-1])] = entries
    return Polynomial.of(np.tri(shape[-1]).reshape(shape), square)


def _mixed(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words


class Scales:
    """Arithmetic with polynomials that have no monomials, which is written to a program."""

    def __init__(self, d: int) -> None:
        self.builder = Builder(d)

    def factors(self, polynomial: Polynomial) -> tuple[Array, Registers]:
        """Each entry as one number times one coefficient."""
        weight = np.zeros(polynomial.size)
        coefficient = np.full(polynomial.size, ONE)
        single = np.bincount(polynomial.row, minlength=polynomial.size)[polynomial.row] == 1
        weight[polynomial.row[single]], coefficient[polynomial.row[single]] = (
            polynomial.weight[single],
            polynomial.coefficient[single],
        )
        if not single.all():
            rows = np.unique(polynomial.row[~single])
            weight[rows], coefficient[rows] = 1.0, self._sums(polynomial.only(~single), rows)
        return weight.reshape(polynomial.shape), coefficient.reshape(polynomial.shape)

    def _sums(self, polynomial: Polynomial, rows: Registers) -> Registers:
        # Equal sums get one register. They are known by a hash of their terms' bits.
        terms = polynomial.weight.view(np.uint64) ^ _mixed(polynomial.coefficient.astype(np.uint64))
        marks = np.zeros(polynomial.size, np.uint64)
        np.add.at(marks, polynomial.row, _mixed(terms))
        marks = marks[rows]
        _, first, index = np.unique(marks, return_index=True, return_inverse=True)
        distinct = polynomial.take(rows[first])
        out = self.builder.zeros(first.size)
        weights = self.builder.constant(distinct.weight)
        self.builder.accumulate(out[distinct.row], weights, distinct.coefficient)
        return out[index]

    def apply(self, operation: int, *polynomials: Polynomial) -> Polynomial:
        """A function of one argument or two."""
        shape = np.broadcast_shapes(*(polynomial.shape for polynomial in polynomials))
        arguments = [
            np.broadcast_to(self.registers(polynomial), shape).ravel() for polynomial in polynomials
        ]
        return Polynomial.of(1.0, self.builder.once(operation, *arguments).reshape(shape))

    def registers(self, polynomial: Polynomial) -> Registers:
        weight, coefficient = self.factors(polynomial)
        if (rows := np.flatnonzero(weight != 1)).size:
            coefficient.reshape(-1)[rows] = self._sums(Polynomial.of(weight, coefficient), rows)
        return coefficient

    def reciprocal(self, polynomial: Polynomial) -> Polynomial:
        weight, coefficient = self.factors(polynomial)
        if (varies := coefficient != ONE).any():
            coefficient[varies] = self.builder.once(
                tape.DIVIDE, 0 * coefficient[varies], coefficient[varies]
            )
        return Polynomial.of(1 / weight, coefficient)

    def times(self, scale: Polynomial, polynomial: Polynomial) -> Polynomial:
        """The product with any polynomial."""
        shape = np.broadcast_shapes(scale.shape, polynomial.shape)
        polynomial = polynomial.spread(shape)
        weight, coefficient = (
            np.broadcast_to(a, shape).ravel()[polynomial.row] for a in self.factors(scale)
        )
        polynomial = polynomial._replace(weight=polynomial.weight * weight.astype(float)).only(
            weight != 0
        )
        coefficient = coefficient[weight != 0]
        return polynomial._replace(
            coefficient=self.builder.product(coefficient, polynomial.coefficient)
        )

    def cholesky(self, matrix: Polynomial) -> Polynomial:
        """The lower factor of each matrix in the last two axes."""
        n = matrix.shape[-1]
        places = matrix.places()
        if matrix.size == n * n > _UNROLLED**2:
            return self._large_cholesky(matrix)
        columns = []
        for j in range(n):
            root = self.apply(tape.SQRT, matrix.take(places[..., j : j + 1, j : j + 1]))
            below = self.times(
                Polynomial.of(np.arange(n)[:, None] >= j), matrix.take(places[..., j, None])
            )
            column = Polynomial.of(*self.factors(self.times(self.reciprocal(root), below)))
            row = self.times(Polynomial.of(-1.0), column.take(np.swapaxes(column.places(), -1, -2)))
            matrix = added(matrix, self.times(column, row))
            columns.append(self.times(Polynomial.of(np.arange(n) == j), column))
        return added(*columns)

    def _triangle(self, matrix: Polynomial) -> Registers:
        """The lower triangle of one matrix, by columns."""
        n = matrix.shape[-1]
        column, row = np.triu_indices(n)
        return self.registers(matrix.take(row * n + column))

    def _large_cholesky(self, matrix: Polynomial) -> Polynomial:
        builder = self.builder
        column, row = np.triu_indices(matrix.shape[-1])
        cells = builder.apply(tape.ADD_PRODUCT, self._triangle(matrix))
        builder.factorise(cells, (diagonal := cells[column == row])[row])
        roots = builder.apply(tape.SQRT, diagonal)[column]
        factor = builder.apply(tape.MULTIPLY, np.where(column == row, ONE, cells), roots)
        return _lower(factor, matrix.shape)

    def inverse(self, lower: Polynomial) -> Polynomial:
        """The inverse of each lower triangular matrix, by forward substitution."""
        n = lower.shape[-1]
        places = lower.places()
        if lower.size == n * n > _UNROLLED**2:
            entries = self._triangle(lower)
            return _lower(self.builder.apply(tape.INVERT, entries), lower.shape)
        rest = Polynomial.of(np.eye(n)).spread(lower.shape)
        rows = []
        for j in range(n):
            pivot = self.reciprocal(lower.take(places[..., j : j + 1, j : j + 1]))
            row = Polynomial.of(
                *self.factors(self.times(pivot, rest.take(places[..., j : j + 1, :])))
            )
            below = Polynomial.of(-1.0 * (np.arange(n)[:, None] > j))
            rest = added(rest, self.times(self.times(below, lower.take(places[..., j, None])), row))
            rows.append(self.times(Polynomial.of(np.arange(n)[:, None] == j), row))
        return added(*rows)
