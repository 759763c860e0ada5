"""Bijectors from a standard normal to Gamma, Beta and Dirichlet effects, given their parameters.

The rest of the model counts as conjugate pseudo-data, fitted to the gradients. Then every family
is a Gamma of some shape A on some scale, about some location. A Beta is nearly one in -log(1 - x),
and a Dirichlet is Betas, by stick-breaking.

For t, the log of a Gamma variable over its mean, w = ±√(2(eᵗ - 1 - t)) is nearly a normal of
variance 1/A, even at a shape below one. That has no inverse in closed form. But
t = -log expm1 exp(-2 asinh(w/√8 + c)) has, and has the same two tails and nearly the same slope.
"""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax

from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.target import Hierarchy
from pymc_hug.reparam.builder import ONE, Builder, Registers
from pymc_hug.reparam.tape import (
    ADD,
    ADD_PRODUCT,
    ASINH,
    DIVIDE,
    EXP,
    EXPM1,
    GREATER,
    GUARD,
    HYPOT,
    KEEP,
    LOG,
    LOG1P,
    MULTIPLY,
    SINH,
    SOFTPLUS,
    SQRT,
    SUBTRACT,
    SUBTRACT_PRODUCT,
)
from pymc_hug.reparam.tape.machine import Machine
from pymc_hug.reparam.transform import compose, pull_back

_SLOPE, _CENTRE = 8**-0.5, math.sinh(-0.5 * math.log(math.log(2)))  # which makes t(0) = 0
_LINEAR_BELOW = -40.0  # where log softplus z is z, to the last digit


class Link(Enum):
    """How the coordinates stand to the effects."""

    LOG, MINUS_LOG, LOGIT, SIMPLEX = range(4)

    @property
    def sign(self) -> int:
        return -1 if self is Link.MINUS_LOG else 1


class Family(NamedTuple):
    """One variable. Its `coordinates` have a row for each effect, with one or K - 1 columns.

    The rows of `parameters` are registers of `builder`: a shape and a rate, or K shapes.
    """

    link: Link
    coordinates: Indices
    builder: Builder
    parameters: Registers

    def bijector(self, x: Array, gradients: Array) -> Bijector:
        builder = self.builder.copy()
        own = x[:, self.coordinates]
        program = builder.program(self.parameters.ravel())
        prior = Machine(program, builder.constants(), x.shape[1])(x)
        rows = own, gradients[:, self.coordinates], prior.reshape(len(x), *self.parameters.shape)
        writer = _Writer(builder)
        known = builder.inputs[self.coordinates]
        write = _simplex if self.link in (Link.LOGIT, Link.SIMPLEX) else _positive
        forward, inverse = (np.append(each, builder.inputs) for each in writer.determinants)
        both = write(writer, self, known, *rows)
        forward[1 + self.coordinates], inverse[1 + self.coordinates] = both
        return builder.finish(forward, inverse)


class FamilyLayer:
    """A `Hierarchy`: one family, and then whatever is `above` it."""

    def __init__(self, family: Family, parents: Mask, above: Hierarchy | None) -> None:
        self._family = family
        self._above = above
        self.scales = parents | above.scales if above else parents

    @property
    def needs_slopes(self) -> bool:
        return bool(self._above and self._above.needs_slopes)

    def covered(self) -> Mask:
        own = np.isin(np.arange(self.scales.size), self._family.coordinates)
        return own | self._above.covered() if self._above else own

    def bijectors(self, x: Array, gradients: Array, most_entries: float) -> list[Bijector]:
        own = self._family.bijector(x, gradients)
        if not (above := self._above):
            return [own]
        u, pulled = pull_back(own, x, np.column_stack([np.zeros(len(x)), gradients]))
        layered = [compose(own, each) for each in above.bijectors(u, pulled[:, 1:], most_entries)]
        return layered + [own] * (not (layered and above.scales.any()))


def _pseudo_data(effects: Array, forces: Array) -> tuple[Array, Array]:
    """The a ≥ 0 and b ≥ 0 for which a - b x best fits `forces`. The last axis shares its b."""
    mean = effects.mean(axis=0)
    force = forces.mean(axis=0)
    centred = effects - mean
    slope = -np.sum(centred * (forces - force), axis=(0, 2)) / np.sum(centred**2, axis=(0, 2))
    b = np.fmax(np.fmax(slope, np.fmax.reduce(-force / mean, axis=1)), 0.0)[:, None]
    b = np.where(np.isfinite(b), b, 0.0)
    return np.fmax(force + b * mean, 0.0), b


def _positive(
    w: "_Writer", family: Family, known: Registers, own: Array, gradients: Array, prior: Array
) -> tuple[Registers, Registers]:
    """The coordinates as a function of `known`, and the other way round."""
    sign = family.link.sign
    shapes = prior[..., :1]
    pull_of_prior = -shapes * np.expm1(sign * own - np.log(shapes / prior[..., 1:]))
    data = np.hstack(_pseudo_data(np.exp(sign * own), sign * gradients - pull_of_prior))
    shape, rate = w(ADD, family.parameters.T, w.constant(data.T))[..., None]
    root, location = w(SQRT, shape), w(LOG, w(DIVIDE, shape, rate))
    logs = w.gamma(known, location, root)
    if sign > 0:
        return logs, w.normal(known, location, root)
    return w.times(-1, logs), w.normal(w.times(-1, known), location, root)


def _simplex(
    w: "_Writer", family: Family, known: Registers, own: Array, gradients: Array, prior: Array
) -> tuple[Registers, Registers]:
    """Write the bijector of a simplex.

    A coordinate is a multiple of a share's log, less the mean of all those in its row.
    """
    multiple = 2 if family.link is Link.LOGIT else 1
    n, k = family.parameters.shape
    logs = log_softmax(np.dstack([own, -own.sum(axis=2)]) / multiple, axis=2)
    forces = multiple * np.dstack([gradients, np.zeros(own.shape[:2])])
    forces += prior * np.expm1(logs - np.log(prior / prior.sum(axis=2, keepdims=True)))
    counts = _pseudo_data(shares := np.exp(logs), forces - forces.mean(axis=2, keepdims=True))[0]
    # Each break takes the least share that is left, for which the Gamma fits best.
    order = np.argsort(shares.mean(axis=0), axis=1).T
    rows = np.arange(n)
    shapes = w(ADD, family.parameters[rows, order], w.constant(counts[rows, order]))
    rests = [shapes[-1]]
    for shape in shapes[-2:0:-1]:
        rests.append(w(ADD, rests[-1], shape))
    odds = w(DIVIDE, shapes[:-1], rest := np.array(rests[::-1]))
    centre = w(LOG1P, odds)
    root = w(MULTIPLY, centre, w(SQRT, w(ADD, rest, w(DIVIDE, rest, odds))))
    location = w(LOG, centre)
    volume = n * math.log(multiple ** (k - 1) / k)
    w.add_to_determinants(w.constant(volume))

    logits, steps = w.logit(w.gamma(known.T, location, root))
    level = w.constant(0.0)
    ratios = np.full((k, n), w.constant(0.0))
    for index in reversed(range(k - 1)):
        ratios[order[index], rows] = w(ADD, logits[index], level)
        level = w(ADD, level, steps[index])
    forward = w.times(multiple, w(SUBTRACT, ratios[:-1], w.total(1 / k, ratios)))

    centred = np.vstack([w.times(1 / multiple, known.T), w.total(-1 / multiple, known.T)])
    level = centred[order[-1], rows]
    logits = np.empty((k - 1, n), np.int64)
    for index in reversed(range(k - 1)):
        logits[index] = w(SUBTRACT, centred[order[index], rows], level)
        level = w(ADD, level, w(SOFTPLUS, logits[index]))
    return forward.T, w.normal(w.log_softplus(logits), location, root).T


class _Writer:
    """Writes the steps of a bijector and of its inverse, and adds up their log-determinants."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self.constant = builder.constant
        self.determinants = builder.zeros(2)

    def __call__(self, operation: int, a: Registers, b: ArrayLike = ONE) -> Registers:
        return self._builder.apply(operation, a, b)

    def times(self, factor: float, a: Registers) -> Registers:
        return self(MULTIPLY, a, self.constant(factor))

    def total(self, factor: float, rows: Registers) -> Registers:
        out = self._builder.zeros(rows.shape[1])
        self._builder.accumulate(out, rows, self.constant(factor))
        return out

    def add_to_determinants(self, logs: Registers, ways: tuple[int, ...] = (0, 1)) -> None:
        """Add to the log-determinants. `logs` are those of the forward derivatives."""
        for way in ways:
            operation = SUBTRACT_PRODUCT if way else ADD_PRODUCT
            self._builder.accumulate(self.determinants[way], logs, ONE, operation)

    def gamma(self, u: Registers, location: Registers, root: Registers) -> Registers:
        """The log of a Gamma variable whose shape is the square of `root`."""
        a = self(ADD, self.times(_SLOPE, self(DIVIDE, u, root)), self.constant(_CENTRE))
        v = self(EXP, self.times(-2, self(ASINH, a)))
        tail = self._tail(v, 0, self._spread(a, root))
        logs = self(SUBTRACT, location, self(ADD, v, self(LOG, tail)))
        # A deviation under one ulp makes the density wrong.
        self._builder.accumulate(self.determinants[0], self(HYPOT, logs), root, GUARD)
        return logs

    def normal(self, logs: Registers, location: Registers, root: Registers) -> Registers:
        """The inverse of `gamma`."""
        v = self(SOFTPLUS, self(SUBTRACT, location, logs))
        a = self(SINH, self.times(-0.5, self(LOG, v)))
        self._tail(v, 1, self._spread(a, root))
        return self.times(
            1 / _SLOPE, self(MULTIPLY, self(SUBTRACT, a, self.constant(_CENTRE)), root)
        )

    def _spread(self, a: Registers, root: Registers) -> Registers:
        return self.times(0.5 / _SLOPE, self(MULTIPLY, self(HYPOT, a), root))

    def _tail(self, v: Registers, way: int, spread: Registers | None = None) -> Registers:
        """exp(-v) - 1. The slope of log expm1 v in log v, over any `spread`, is counted."""
        tail = self(EXPM1, self.times(-1, v))
        below = tail if spread is None else self(MULTIPLY, tail, spread)
        self.add_to_determinants(self(LOG, self(DIVIDE, v, below)), (way,))
        return tail

    def logit(self, logs: Registers) -> tuple[Registers, Registers]:
        """The inverse of `log_softplus`, and its softplus."""
        floored, below = self._floored(logs)
        v = self(EXP, floored)
        return self(ADD, self(ADD, v, self(LOG, self._tail(v, 0))), below), v

    def log_softplus(self, logits: Registers) -> Registers:
        floored, below = self._floored(logits)
        self._tail(v := self(SOFTPLUS, floored), 1)
        return self(ADD, self(LOG, v), below)

    def _floored(self, a: Registers) -> tuple[Registers, Registers]:
        """Two parts of `a`, the first of which is safe to exponentiate."""
        floor = self.constant(_LINEAR_BELOW)
        below = self(KEEP, self(SUBTRACT, a, floor), self(GREATER, floor, a))
        return self(SUBTRACT, a, below), below
