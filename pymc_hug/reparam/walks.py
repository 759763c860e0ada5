"""The change of coordinates from the positions of a walk to its steps.

Deep in a neck, the positions' precision would cancel. But there the data cannot see the steps,
whose law is the same for any small scale. So the walk is read as if its scale stopped at a floor,
which is as low as rounding allows.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector, Tape
from pymc_hug.reparam import tape
from pymc_hug.reparam.builder import ONE, Builder, Registers
from pymc_hug.reparam.polynomials import Polynomial, Scales, added, joined
from pymc_hug.reparam.tape.machine import Machine

_FLOOR = 3e-5  # of the deviation of a position. A pivot then keeps six digits.
_HIGHEST_FLOOR = 1 / 30  # of the median size of a step's scale
_MOST_SHARED = 8  # steps in a row that have no coordinate of their own


class Walk:
    """A linear recurrence: each position is its step, plus multiples of earlier positions.

    `lags` has those multiples, with one more than the place of a position as its monomial. For a
    running sum, that is the position before. `own` marks one term in nearly every step, whose
    coordinate is in no other term. That coordinate comes to stand for the position.

    Attributes
    ----------
    sums
        The positions, in the new coordinates.
    """

    def __init__(
        self, scales: Scales, steps: Polynomial, lags: Polynomial, own: np.ndarray
    ) -> None:
        self._lags = lags
        self._scales = scales
        distinct, index = np.unique(steps.coefficient[own], return_inverse=True)
        builder = scales.builder
        self._distinct = distinct
        self._floors = builder.constant(np.zeros(distinct.size))
        is_above = builder.apply(
            tape.GREATER, *(builder.apply(tape.MULTIPLY, r, r) for r in (distinct, self._floors))
        )
        floored = builder.apply(
            tape.ADD,
            builder.apply(tape.KEEP, distinct, is_above),
            builder.apply(tape.KEEP, self._floors, builder.apply(tape.SUBTRACT, ONE, is_above)),
        )
        coefficient = steps.coefficient.copy()
        coefficient[own] = np.where(distinct == ONE, ONE, floored)[index]
        self._steps = steps = steps._replace(coefficient=coefficient)
        self._own = steps.only(own)
        self.monomials = self._own.monomial
        self.sums = positions = Polynomial(steps.shape, self._own.row, *_plain(self.monomials))

        def expected() -> Polynomial:
            """Each position, but for its own term."""
            multiples = Polynomial.of(lags.weight, lags.coefficient)
            earlier = scales.times(multiples, self.sums.take(lags.monomial - 1))
            return added(earlier.gathered(lags.row, lags.shape), steps.only(~own))

        has_none = ~np.isin(np.arange(steps.size), self._own.row)
        for _ in range(_longest_line(has_none, lags)):
            rest = expected()
            self.sums = added(positions, rest.only(has_none[rest.row]))
        known = scales.times(Polynomial.of(-1.0), expected())
        self._numerators = added(positions, known).take(self._own.row)
        self._sizes = Polynomial.of(self._own.weight, self._own.coefficient)

    def in_positions(self, linear: Polynomial) -> Polynomial:
        """A polynomial of the first degree, in the new coordinates."""
        scales = self._scales
        every = np.arange(1 + scales.builder.inputs.size)
        images = joined(
            [
                Polynomial.of(1.0, monomials=every),
                scales.times(scales.reciprocal(self._sizes), self._numerators),
            ]
        )
        every[self.monomials] = every.size + np.arange(self.monomials.size)
        factors = Polynomial.of(linear.weight, linear.coefficient)
        terms = scales.times(factors, images.take(every[linear.monomial]))
        return terms.gathered(linear.row, linear.shape)

    def set_floors(self, constants: Array, x: Array) -> Array:
        """Put them among the `constants` of the scales' builder, to suit these draws.

        Returns the draws in the new coordinates, as they would be with no floors.
        """
        (program, own), bijector = self._programs
        sizes = np.median(np.abs(Machine(program, own, x.shape[1])(x)), axis=0)
        centred = Machine(bijector.inverse, bijector.constants, x.shape[1])(x)[:, 1:]
        deviation = np.median(centred[:, self.monomials - 1].std(axis=0) / abs(self._own.weight))
        floors = np.fmin(_FLOOR * deviation, _HIGHEST_FLOOR * sizes)
        constants[-1 - self._floors] = np.nan_to_num(floors)
        return centred

    def bijector(self, constants: Array) -> Bijector:
        """The bijector from the new coordinates to the old."""
        return self._programs[1].beginning_with(constants)

    @cached_property
    def _programs(self) -> tuple[tuple[Tape, Array], Bijector]:
        builder = self._scales.builder.copy()
        sizes = builder.apply(
            tape.MULTIPLY, builder.constant(self._own.weight), self._own.coefficient
        )
        old = builder.inputs.copy()
        new = builder.inputs.copy()
        old[self.monomials - 1] = builder.apply(
            tape.DIVIDE, _values(builder, self._numerators), sizes
        )
        sums = _values(builder, self._steps).ravel()
        lags = self._lags
        multiples = builder.apply(tape.MULTIPLY, builder.constant(-lags.weight), lags.coefficient)
        builder.substitute(sums[lags.row], multiples, sums[lags.monomial - 1])
        new[self.monomials - 1] = sums[self._own.row]
        logs = builder.once(tape.LOG, self._own.coefficient)
        logs = np.append(logs, builder.constant(np.log(np.abs(self._own.weight)).sum()))
        determinants = builder.total(logs, tape.SUBTRACT_PRODUCT), builder.total(logs)
        bijector = builder.finish(np.append(determinants[0], old), np.append(determinants[1], new))
        return (builder.program(self._distinct), builder.constants()), bijector


def find_walk(
    scales: Scales, steps: Polynomial, lags: Polynomial, earlier: Sequence[Walk]
) -> Walk | None:
    """The walk of these steps, if they are linear and nearly all have a coordinate of their own.

    A step takes the position of an `earlier` walk only if it has no other.
    """
    monomial = steps.monomial
    if not monomial.size or monomial.max() > scales.builder.inputs.size:
        return None
    is_private = (monomial > 0) & (np.bincount(monomial)[monomial] == 1)
    is_new = ~np.isin(monomial, np.concatenate([np.arange(0), *(w.monomials for w in earlier)]))
    kinds = np.unique(steps.coefficient, return_inverse=True)[1]
    is_scaled = steps.coefficient != ONE
    usual = np.bincount(kinds, is_private)[kinds]
    order = np.lexsort((monomial, usual, is_scaled, is_new, is_private, steps.row))
    own = np.zeros(monomial.size, bool)
    own[order[np.diff(steps.row, append=-1) != 0]] = True
    own &= is_private
    has_none = np.bincount(steps.row, own, steps.size) == 0
    if not own.any() or _longest_line(has_none, lags) > _MOST_SHARED:
        return None
    return Walk(scales, steps, lags, own)


def _longest_line(marked: np.ndarray, lags: Polynomial) -> int:
    """The most marked positions that follow from one another, or some number that is too many."""
    length = 0
    while marked.any() and length <= _MOST_SHARED:
        marked = marked & (np.bincount(lags.row, marked[lags.monomial - 1], marked.size) > 0)
        length += 1
    return length


def _plain(monomials: Registers) -> tuple[Registers, Registers, np.ndarray]:
    return np.full(monomials.size, ONE), monomials, np.ones(monomials.size)


def _values(builder: Builder, linear: Polynomial) -> Registers:
    """Its entries at the builder's inputs, whose registers have the numbers of their monomials."""
    out = builder.zeros(linear.size)
    terms = builder.product(linear.coefficient, linear.monomial)
    # Each row's first terms come together, and so on, so that runs are of whole vectors.
    order = np.argsort(np.arange(terms.size) - np.searchsorted(linear.row, linear.row), stable=True)
    builder.accumulate(out[linear.row[order]], builder.constant(linear.weight[order]), terms[order])
    return out.reshape(linear.shape)
