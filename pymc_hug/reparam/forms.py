"""Tensors whose entries are sums of terms: a number, times a feature, times an atom.

A feature is a register that depends on the scales alone. An atom is one (0), a coordinate
(1 to d), or a product that the caller keeps track of (above d).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_hug.core.arrays import Array
from pymc_hug.reparam.builder import ONE, Builder, Registers
from pymc_hug.runtime import tape

MOST_TERMS = 5_000_000  # about 160 MB
WIDE = 256  # A sum of more terms, spread over as many entries, is left to the linear metric.


class TooLargeError(Exception):
    """A form would take too much memory."""


class Form(NamedTuple):
    """The terms are sorted by row, which is the flat index of their entry."""

    shape: tuple[int, ...]
    row: Registers
    feature: Registers
    atom: Registers
    weight: Array

    @staticmethod
    def of(weights: ArrayLike, features: ArrayLike = ONE, atoms: ArrayLike = 0) -> "Form":
        """One term for each entry."""
        weights, features, atoms = np.broadcast_arrays(np.array(weights, float), features, atoms)
        row = np.flatnonzero(weights)
        return Form(weights.shape, row, *(a.ravel()[row] for a in (features, atoms, weights)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def places(self) -> Registers:
        """Index these as a tensor, and pass the result to `take`."""
        return np.arange(self.size).reshape(self.shape)

    def only(self, keep: np.ndarray) -> "Form":
        return Form(self.shape, *(part[keep] for part in self[1:]))

    def take(self, places: ArrayLike) -> "Form":
        """The entries at these flat indices, in their shape."""
        flat, counts = np.ravel(places), np.bincount(self.row, minlength=self.size)
        wide = (counts > WIDE) & (np.bincount(flat, minlength=self.size) > WIDE)
        if wide.any():
            return self.only(~wide[self.row]).take(places)
        lengths = counts[flat]
        if lengths.sum() > MOST_TERMS:
            raise TooLargeError
        row = np.repeat(np.arange(flat.size), lengths)
        index = np.arange(row.size) + (np.cumsum(counts)[flat] - np.cumsum(lengths))[row]
        return Form(
            np.shape(places), row, self.feature[index], self.atom[index], self.weight[index]
        )

    def spread(self, shape: tuple[int, ...]) -> "Form":
        if math.prod(shape) == self.size:
            return self._replace(shape=shape)
        if math.prod(shape) > MOST_TERMS:
            raise TooLargeError
        return self.take(np.broadcast_to(self.places(), shape))

    def gathered(self, places: ArrayLike, shape: tuple[int, ...]) -> "Form":
        """Add each entry to the one at its place in a new tensor."""
        row = np.ravel(places)[self.row]
        order = np.lexsort((self.feature, self.atom, row))
        keys = np.stack([row, self.feature, self.atom])[:, order]
        first = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
        weight = np.add.reduceat(self.weight[order], first) if first.size else self.weight
        row, feature, atom = keys[:, first]
        return Form(shape, row, feature, atom, weight).only(weight != 0)

    def sum(self, axes: Sequence[int]) -> "Form":
        axes = [axis % len(self.shape) for axis in axes]
        kept = [1 if axis in axes else n for axis, n in enumerate(self.shape)]
        shape = tuple(n for axis, n in enumerate(self.shape) if axis not in axes)
        places = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), self.shape)
        return self.gathered(places, shape)


def joined(forms: Sequence[Form]) -> Form:
    """All the entries, in one vector."""
    offsets = np.cumsum([0, *(form.size for form in forms)])
    shifted = [(f.row + offset, *f[2:]) for f, offset in zip(forms, offsets, strict=False)]
    return Form((int(offsets[-1]),), *map(np.concatenate, zip(*shifted, strict=True)))


def added(*forms: Form) -> Form:
    shape = np.broadcast_shapes(*(form.shape for form in forms))
    places = np.tile(np.arange(math.prod(shape)), len(forms))
    return joined([form.spread(shape) for form in forms]).gathered(places, shape)


def _mixed(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words


class Scales:
    """Arithmetic with forms that have no atoms, which is written to a program."""

    def __init__(self, d: int) -> None:
        self.builder = Builder(d)

    def factors(self, form: Form) -> tuple[Array, Registers]:
        """Each entry as one number times one feature."""
        weight, feature = np.zeros(form.size), np.full(form.size, ONE)
        single = np.bincount(form.row, minlength=form.size)[form.row] == 1
        weight[form.row[single]], feature[form.row[single]] = (
            form.weight[single],
            form.feature[single],
        )
        if not single.all():
            rows = np.unique(form.row[~single])
            weight[rows], feature[rows] = 1.0, self._sums(form.only(~single), rows)
        return weight.reshape(form.shape), feature.reshape(form.shape)

    def _sums(self, form: Form, rows: Registers) -> Registers:
        # Equal sums get one register. They are known by a hash of their terms' bits.
        terms = form.weight.view(np.uint64) ^ _mixed(form.feature.astype(np.uint64))
        marks = np.zeros(form.size, np.uint64)
        np.add.at(marks, form.row, _mixed(terms))
        marks = marks[rows]
        _, first, index = np.unique(marks, return_index=True, return_inverse=True)
        distinct, out = form.take(rows[first]), self.builder.zeros(first.size)
        weights = self.builder.constant(distinct.weight)
        self.builder.accumulate(out[distinct.row], weights, distinct.feature)
        return out[index]

    def apply(self, operation: int, *forms: Form) -> Form:
        """A function of one argument or two."""
        shape = np.broadcast_shapes(*(form.shape for form in forms))
        arguments = [np.broadcast_to(self.registers(form), shape).ravel() for form in forms]
        return Form.of(1.0, self.builder.once(operation, *arguments).reshape(shape))

    def registers(self, form: Form) -> Registers:
        weight, feature = self.factors(form)
        if (rows := np.flatnonzero(weight != 1)).size:
            feature.reshape(-1)[rows] = self._sums(Form.of(weight, feature), rows)
        return feature

    def reciprocal(self, form: Form) -> Form:
        weight, feature = self.factors(form)
        if (varies := feature != ONE).any():
            feature[varies] = self.builder.once(tape.DIVIDE, 0 * feature[varies], feature[varies])
        return Form.of(1 / weight, feature)

    def times(self, scale: Form, form: Form) -> Form:
        """The product with any form."""
        shape = np.broadcast_shapes(scale.shape, form.shape)
        form = form.spread(shape)
        weight, feature = (np.broadcast_to(a, shape).ravel()[form.row] for a in self.factors(scale))
        form, feature = (
            form._replace(weight=form.weight * weight.astype(float)).only(weight != 0),
            feature[weight != 0],
        )
        return form._replace(feature=self.builder.product(feature, form.feature))

    def cholesky(self, matrix: Form) -> Form:
        """The lower factor of each matrix in the last two axes."""
        n, places, columns = matrix.shape[-1], matrix.places(), []
        for j in range(n):
            root = self.apply(tape.SQRT, matrix.take(places[..., j : j + 1, j : j + 1]))
            below = self.times(
                Form.of(np.arange(n)[:, None] >= j), matrix.take(places[..., j, None])
            )
            column = Form.of(*self.factors(self.times(self.reciprocal(root), below)))
            row = self.times(Form.of(-1.0), column.take(np.swapaxes(column.places(), -1, -2)))
            matrix = added(matrix, self.times(column, row))
            columns.append(self.times(Form.of(np.arange(n) == j), column))
        return added(*columns)

    def inverse(self, lower: Form) -> Form:
        """The inverse of each lower triangular matrix, by forward substitution."""
        n, places = lower.shape[-1], lower.places()
        rest, rows = Form.of(np.eye(n)).spread(lower.shape), []
        for j in range(n):
            pivot = self.reciprocal(lower.take(places[..., j : j + 1, j : j + 1]))
            row = Form.of(*self.factors(self.times(pivot, rest.take(places[..., j : j + 1, :]))))
            below = Form.of(-1.0 * (np.arange(n)[:, None] > j))
            rest = added(rest, self.times(self.times(below, lower.take(places[..., j, None])), row))
            rows.append(self.times(Form.of(np.arange(n)[:, None] == j), row))
        return added(*rows)
