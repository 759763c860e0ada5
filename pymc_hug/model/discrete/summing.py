"""Summing out a variable whose entries share no term, or form a Markov chain."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_hug.compiler.graph.paths import log_sum_over_paths
from pymc_hug.core.arrays import Indices
from pymc_hug.model.discrete.supports import Support


class Owned(NamedTuple):
    """A factor, and for each of its entries the variable's entry that it depends on, or -1.

    In a chain these are steps, and the factor `has_pairs` if any also depends on the step before.
    """

    tensor: Variable
    owners: Indices
    has_pairs: bool = False


def in_place_of(value: Variable, tensor: Variable | NDArray) -> Variable:
    tensor = pt.as_tensor(tensor).astype(value.dtype)
    if hasattr(value.type, "dims"):
        from pytensor.xtensor import as_xtensor  # which warns that it is experimental

        tensor = as_xtensor(tensor, dims=value.type.dims)
    return value.type.filter_variable(tensor)


def summed_out(
    value: Variable, shape: tuple[int, ...], support: Support, factors: Sequence[Owned]
) -> Variable:
    """The log of the sum, over all values of the variable, of the product of the `factors`."""
    copies = [_Copy(value, shape, support, factors, offset) for offset in range(support.width)]
    sums = [
        _unless(*copy.by_owner(support.lower + copy.offsets > support.upper)) for copy in copies
    ]
    peak = disconnected_grad(reduce(pt.maximum, sums))
    total = peak + pt.log(pt.add(*(pt.exp(each - peak) for each in sums), 0.0))
    return copies[0].unowned() + pt.switch(pt.eq(peak, -np.inf), -np.inf, total).sum()


def chain_summed_out(
    value: Variable,
    shape: tuple[int, ...],
    support: Support,
    factors: Sequence[Owned],
    order: Indices,
) -> Variable:
    """The same for a Markov chain, whose entries are in this `order`.

    Its entries take two values in turn, so that one copy of a factor serves every step.
    """
    k = support.width
    is_odd = np.arange(order.size) % 2 == 1
    singles, pairs = ([f for f in factors if f.has_pairs == wanted] for wanted in (False, True))
    spare = (support.upper - support.lower)[order]
    alone = [_Copy(value, shape, support, singles, offset) for offset in range(k)]
    turns = {
        (even, odd): _Copy(
            value, shape, support, pairs, np.where(is_odd, odd, even)[np.argsort(order)]
        )
        for even, odd in np.ndindex(k, k)
    }
    own = [copy.by_owner(offset > spare) for offset, copy in enumerate(alone)]
    shared = {key: copy.by_owner(np.zeros(order.size)) for key, copy in turns.items()}
    weights = []
    for before, now in np.ndindex(k, k):
        parts = zip(own[now], shared[before, now], shared[now, before], strict=True)
        weights.append(
            _unless(*(a + (b if b is c else pt.switch(is_odd, b, c)) for a, b, c in parts))
        )
    stacked = pt.stack(weights, axis=1).reshape((order.size, k, k))
    return alone[0].unowned() + turns[0, 0].unowned() + log_sum_over_paths(stacked)


def _unless(failures: Variable, total: Variable) -> Variable:
    return pt.switch(failures > 0, -np.inf, total)


class _Copy:
    """The `factors`, with each entry of the variable at an offset from its least value."""

    def __init__(
        self,
        value: Variable,
        shape: tuple[int, ...],
        support: Support,
        factors: Sequence[Owned],
        offsets: Indices | int,
    ) -> None:
        self.offsets = offsets
        values = np.minimum(support.lower + offsets, support.upper).reshape(shape)
        copies = clone_replace([f.tensor for f in factors], {value: in_place_of(value, values)})
        self._parts = [(copy.ravel(), f.owners) for copy, f in zip(copies, factors, strict=True)]

    def unowned(self) -> Variable:
        """The sum of the terms that no entry is in."""
        total = pt.zeros(())
        for flat, owners in self._parts:
            if (others := np.flatnonzero(owners < 0)).size:
                rest = flat[others]
                total += pt.switch(rest.all(), 0, -np.inf) if flat.dtype == "bool" else rest.sum()
        return total

    def by_owner(self, is_outside: NDArray) -> tuple[Variable, Variable]:
        """For each owner, how many of its conditions fail, and the sum of its terms."""
        failures = [np.float64(is_outside)]
        terms = list[Variable]()
        for flat, owners in self._parts:
            if flat.dtype == "bool":
                failures.append(_by_owner(pt.switch(flat, 0.0, 1.0), owners, is_outside.size))
            else:
                terms.append(_by_owner(flat, owners, is_outside.size))
        return pt.add(*failures, 0.0), pt.add(*terms, np.float64(0), 0.0)


def _by_owner(terms: Variable, owners: Indices, size: int) -> Variable:
    terms = pt.specify_shape(terms, owners.shape)
    each = owners.size // size
    if np.array_equal(owners, np.arange(size)):
        return terms
    if np.array_equal(owners, np.repeat(np.arange(size), each)):
        return terms.reshape((size, each)).sum(axis=1)
    if np.array_equal(owners, np.tile(np.arange(size), each)):
        return terms.reshape((each, size)).sum(axis=0)
    owned = np.flatnonzero(owners >= 0)
    return pt.zeros(size, "float64")[owners[owned]].inc(terms[owned])
