"""The change of coordinates from the positions of a walk to its steps.

Deep in a neck, the positions' precision would cancel. But there the data cannot see the steps,
whose law is the same for any small scale. So the walk is read as if its scale stopped at a floor.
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

_FLOOR = 1 / 30  # of the median size of a step's scale
_MOST_SHARED = 8  # steps at the start of a walk that have no coordinate of their own


class Walk:
    """Running sums of linear `steps`, along their last axis.

    `own` marks one term in each step but the first few, whose coordinate is in no other term. That
    coordinate comes to stand for the sum.

    Attributes
    ----------
    sums
        The running sums, in the new coordinates.
    """

    def __init__(self, scales: Scales, steps: Polynomial, own: np.ndarray) -> None:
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
        places = steps.places()
        first = steps.shape[-1] - own.sum() * steps.shape[-1] // steps.size
        positions = Polynomial(steps.shape, self._own.row, *_plain(self.monomials))
        # A step with no coordinate adds to all the sums from its own up to the first that has one.
        reach = np.arange(steps.shape[-1])
        carried = [
            scales.times(
                Polynomial.of((k <= reach) & (reach < first)), steps.take(places[..., [k]])
            )
            for k in range(first)
        ]
        self.sums = added(positions, *carried)
        before = scales.times(Polynomial.of(reach > 0), self.sums.take(np.roll(places, 1, -1)))
        known = scales.times(Polynomial.of(-1.0), added(before, steps.only(~own)))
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

    def set_floors(self, constants: Array, x: Array) -> None:
        """Put them among the `constants` of the scales' builder, to suit these draws."""
        program, own = self._programs[0]
        sizes = np.median(np.abs(Machine(program, own, x.shape[1])(x)), axis=0)
        constants[-1 - self._floors] = _FLOOR * np.nan_to_num(sizes)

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
        sums = _running(builder, _values(builder, self._steps))
        new[self.monomials - 1] = sums.ravel()[self._own.row]
        logs = builder.once(tape.LOG, self._own.coefficient)
        logs = np.append(logs, builder.constant(np.log(np.abs(self._own.weight)).sum()))
        determinants = builder.total(logs, tape.SUBTRACT_PRODUCT), builder.total(logs)
        bijector = builder.finish(np.append(determinants[0], old), np.append(determinants[1], new))
        return (builder.program(self._distinct), builder.constants()), bijector


def find_walk(scales: Scales, steps: Polynomial, earlier: Sequence[Walk]) -> Walk | None:
    """The walk of these steps, if they are linear and nearly all have a coordinate of their own.

    A step takes the position of an `earlier` walk only if it has no other.
    """
    monomial = steps.monomial
    if not monomial.size or monomial.max() > scales.builder.inputs.size:
        return None
    is_private = (monomial > 0) & (np.bincount(monomial)[monomial] == 1)
    is_new = ~np.isin(monomial, np.concatenate([np.arange(0), *(w.monomials for w in earlier)]))
    order = np.lexsort((monomial, steps.coefficient != ONE, is_new, is_private, steps.row))
    own = np.zeros(monomial.size, bool)
    own[order[np.diff(steps.row, append=-1) != 0]] = True
    has_own = np.bincount(steps.row, own & is_private, steps.size).reshape(-1, steps.shape[-1])
    first = 1 + np.flatnonzero(~has_own.all(axis=0)).max(initial=-1)
    if first > _MOST_SHARED:
        return None
    return Walk(scales, steps, own & (steps.row % steps.shape[-1] >= first))


def _plain(monomials: Registers) -> tuple[Registers, Registers, np.ndarray]:
    return np.full(monomials.size, ONE), monomials, np.ones(monomials.size)


def _values(builder: Builder, linear: Polynomial) -> Registers:
    """Its entries at the builder's inputs, whose registers have the numbers of their monomials."""
    out = builder.zeros(linear.size)
    terms = builder.product(linear.coefficient, linear.monomial)
    builder.accumulate(out[linear.row], builder.constant(linear.weight), terms)
    return out.reshape(linear.shape)


def _running(builder: Builder, terms: Registers) -> Registers:
    """Running sums on the last axis, by Brent and Kung's scheme, which needs few runs."""
    sums = terms.copy()
    if (n := terms.shape[-1]) > 1:
        pairs = builder.apply(tape.ADD, terms[..., : n - 1 : 2], terms[..., 1::2])
        sums[..., 1::2] = _running(builder, pairs)
        sums[..., 2::2] = builder.apply(tape.ADD, sums[..., 1 : n - 1 : 2], terms[..., 2::2])
    return sums
