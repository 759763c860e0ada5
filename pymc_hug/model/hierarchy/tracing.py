"""Following a graph Op by Op, to see where it is linear or quadratic in the coordinates.

A tensor is a plain array if it depends on no coordinate, a `Polynomial` while it is at most
quadratic in those that are not scales, and otherwise `Opaque`. Whatever bijector comes of it, the
chain's law is the same. But one with a neck that the model lacks hides mass, so an Op with no rule
is opaque. The rules are in `rules`.
"""

from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.type import TensorType

from pymc_hug.compiler.graph import ops
from pymc_hug.model.hierarchy.functions import function_of_scales
from pymc_hug.reparam.polynomials import (
    MOST_TERMS,
    Polynomial,
    Scales,
    TooLargeError,
)
from pymc_hug.reparam.walks import Walk


class Opaque(NamedTuple):
    """A function of these coordinates that is not known to be a polynomial."""

    coordinates: np.ndarray


class Product(NamedTuple):
    """The monomials from `first` on: left times right, or with no right, the size of left."""

    first: int
    left: Polynomial
    right: Polynomial | None


class Scaling(NamedTuple):
    """Where a function of `scales` multiplies a polynomial in `scaled` with so many entries."""

    scales: np.ndarray
    scaled: np.ndarray
    entries: int
    distinct: int  # values of the multiplier


class NoRuleError(Exception):
    """The result of an Op is not known to be a polynomial."""


class Tracer:
    """Follows a graph from its inputs, and keeps what it has found for each variable.

    `numbers` has the value of every variable at one point, for shapes and for constants.
    """

    def __init__(self, d: int, numbers: dict[Variable, NDArray], summands: set[Variable]) -> None:
        self.scales = Scales(d)
        self._d = d
        self.numbers = numbers
        self._summands = summands
        self.traced: dict[Variable, Polynomial | Opaque] = {}
        self.products: list[Product] = []
        self.scalings: list[Scaling] = []
        self.means: list[np.ndarray] = []  # the coordinates of each mean that is not linear in them
        # Each node and input at which a polynomial turns opaque.
        self.uses: list[tuple[Apply, int]] = []
        self.walks: list[Walk] = []

    def twin(self, more: int = 0) -> "Tracer":
        """A tracer with `more` coordinates, that knows what this one does and finds on its own."""
        twin = Tracer(self._d + more, self.numbers, self._summands)
        twin.scales = self.scales
        twin.traced = dict(self.traced)
        return twin

    def visit(self, node: Apply) -> None:
        if node.outputs[0] in self.traced:  # a walk, which `centring` has written
            return
        inputs = [self.traced.get(variable) for variable in node.inputs]
        op = ops.core(node.op)
        if all(each is None for each in inputs) or isinstance(op, ops.SHAPES):
            return
        dtype = getattr(node.outputs[0], "dtype", "")
        moving = {i: each for i, each in enumerate(inputs) if each and not is_scale(each)}
        real = dtype.startswith("float")
        if isinstance(op, ps.Add | ps.Sub) and node.outputs[0] not in self._summands:
            self._note_mean(list(moving.values()), np.size(self.numbers[node.outputs[0]]))
        try:
            is_truth = dtype == "bool" and isinstance(node.op, Elemwise | DimShuffle | ps.Second)
            if not (real or (is_truth and not moving)):
                raise NoRuleError
            self.traced.update(zip(node.outputs, _rules(op, self, node), strict=True))
        except (NoRuleError, TooLargeError):
            among = np.concatenate([np.arange(0), *map(self.coordinates, moving.values())])
            self.traced.update(dict.fromkeys(node.outputs, Opaque(np.unique(among))))
            self.uses += [
                (node, i) for i, each in moving.items() if real and isinstance(each, Polynomial)
            ]

    def _note_mean(self, terms: list[Polynomial | Opaque], size: int) -> None:
        """An effect less its mean has a coordinate of its own for each entry."""
        linear = [t for t in terms if isinstance(t, Polynomial) and t.monomial.max() <= self._d]
        if 0 < len(linear) < len(terms):
            rest = [t for t in terms if not any(t is polynomial for polynomial in linear)]
            own, mean = (np.concatenate(list(map(self.coordinates, t))) for t in (linear, rest))
            if size <= own.size and not np.isin(mean, own).any():
                self.means.append(mean)

    def coordinates(self, value: Any) -> np.ndarray:
        if isinstance(value, Opaque):
            return value.coordinates
        monomials = np.unique(value.monomial)
        found = [monomials[(monomials > 0) & (monomials <= self._d)] - 1]
        for first, left, right in self.products:
            if ((monomials >= first) & (monomials < first + left.size)).any():
                found += [
                    self.coordinates(polynomial) for polynomial in (left, right) if polynomial
                ]
        return np.unique(np.concatenate(found))

    def polynomial(self, variable: Variable) -> Polynomial:
        """A variable's value as a polynomial. Raises `NoRuleError` if it is opaque."""
        value = self.traced.get(variable)
        if isinstance(value, Opaque) or not isinstance(variable.type, TensorType | ps.ScalarType):
            raise NoRuleError
        if not value and np.size(self.numbers[variable]) > MOST_TERMS:
            raise TooLargeError
        return value or Polynomial.of(self.numbers[variable])

    def inputs(self, node: Apply) -> list[Polynomial]:
        return [self.polynomial(variable) for variable in node.inputs]

    def shape(self, node: Apply) -> tuple[int, ...]:
        return np.shape(self.numbers[node.outputs[0]])

    def note_scalings(self, inputs: Sequence[Variable]) -> None:
        """Record where one of these factors may be a scale of another."""
        moving = [(v, t) for v in inputs if (t := self.traced.get(v)) and not is_scale(t)]
        for variable, factor in moving:
            for _, polynomial in moving:
                if isinstance(polynomial, Polynomial) and polynomial is not factor:
                    scales, scaled = self.coordinates(factor), self.coordinates(polynomial)
                    junior = isinstance(factor, Opaque) or scales.size < scaled.size
                    # In a prior, one parent may set both the mean and the scale.
                    own = np.setdiff1d(scaled, scales)
                    if junior and own.size >= min(scaled.size, polynomial.size):
                        distinct = np.unique(self.numbers[variable]).size
                        self.scalings.append(Scaling(scales, own, polynomial.size, distinct))

    def times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if is_scale(a) or is_scale(b):
            first = is_scale(a) and not (is_scale(b) and a.coefficient.any())
            return self.scales.times(a, b) if first else self.scales.times(b, a)
        shape = np.broadcast_shapes(a.shape, b.shape)
        return self.monomials(a.spread(shape), b.spread(shape))

    def monomials(self, left: Polynomial, right: Polynomial | None) -> Polynomial:
        """New monomials for the entries of a `Product`, which must be at most quadratic."""
        if any(each.monomial.max(initial=0) > self._d for each in (left, right) if each):
            raise NoRuleError
        last = self.products[-1] if self.products else None
        first = last.first + last.left.size if last else 1 + self._d
        self.products.append(Product(first, left, right))
        return Polynomial.of(1.0, monomials=first + left.places())

    def function(self, kind: type, polynomials: list[Polynomial]) -> Polynomial:
        """A scalar Op of this class, applied to functions of the scales alone."""
        if (result := function_of_scales(self.scales, kind, polynomials)) is None:
            raise NoRuleError
        return result

    def dot(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if len(b.shape) == 1:
            return self.times(a, b).sum([-1])
        left = (*a.shape, 1)
        right = (*b.shape[:-2], *(1,) * (len(a.shape) > 1), *b.shape[-2:])
        return self.times(a._replace(shape=left), b._replace(shape=right)).sum([-2])


def is_scale(value: Polynomial | Opaque) -> bool:
    """Whether it depends on the scales alone."""
    return isinstance(value, Polynomial) and not value.monomial.any()


# From an Op, or its core if it loops over one, the tracer and the node, to the node's outputs.
Rule = Callable[[Any, Tracer, Apply], list[Polynomial]]


@singledispatch
def _rules(op: Any, tracer: Tracer, node: Apply) -> list[Polynomial]:
    raise NoRuleError


def rule(*kinds: type) -> Callable[[Rule], Rule]:
    """Register a function as the rule for these classes of Op, and for their subclasses."""

    def register(function: Rule) -> Rule:
        for kind in kinds:
            _rules.register(kind, function)
        return function

    return register
