"""Bounds on the values of a discrete variable, as far as the data alone set them."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.basic import AllocEmpty, Join, MakeVector
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import IncSubtensor

from pymc_hug.compiler.graph import graphs, ops
from pymc_hug.compiler.graph.internals import inner_graph
from pymc_hug.compiler.graph.interpreter import evaluate
from pymc_hug.compiler.graph.patterns import inputs_of
from pymc_hug.compiler.graph.rebuilding import rebuilt
from pymc_hug.core.arrays import Array
from pymc_hug.model.internals import has_derived_density, is_markov_chain, truncation

# The least and the greatest value, from a distribution's parameters.
_BOUNDS: dict[type, Callable[..., tuple]] = {
    pm.Bernoulli.rv_type: lambda p: (0, 1),
    pm.Categorical.rv_type: lambda p: (0, p.shape[-1] - 1),
    pm.DiscreteUniform.rv_type: lambda lower, upper: (lower, upper),
    pm.Binomial.rv_type: lambda n, p: (0, n),
    pm.BetaBinomial.rv_type: lambda n, alpha, beta: (0, n),
    pm.HyperGeometric.rv_type: lambda good, bad, n: (0, n),
    pm.Multinomial.rv_type: lambda n, p: (0, n[..., None]),
    pm.DirichletMultinomial.rv_type: lambda n, a: (0, n[..., None]),
    pm.Poisson.rv_type: lambda mu: (0, np.inf),
    pm.NegativeBinomial.rv_type: lambda n, p: (0, np.inf),
    pm.DiscreteWeibull.rv_type: lambda q, beta: (0, np.inf),
    pm.Geometric.rv_type: lambda p: (1, np.inf),
}
_WIDEST = 2**40


class Support(NamedTuple):
    """Bounds on each entry, outside which no value has any probability. They may be infinite."""

    lower: Array
    upper: Array

    @property
    def width(self) -> int:
        """The most values that an entry has, or zero if they are too many to count."""
        width = (self.upper - self.lower).max() + 1
        return int(width) if 0 < width < _WIDEST else 0


def support(model: Model, value: Variable, point: Mapping[Variable, NDArray]) -> Support:
    """A bound that depends on other variables is left out."""
    rv = model.values_to_rvs[value]
    shape = point[value].shape
    lower, upper = (np.full(shape, float(end)) for end in _range_of(value.dtype))
    for ends in () if model.rvs_to_transforms[rv] else _bounds(rv):
        tensors = graphs.plain(model.replace_rvs_by_values(list(map(pt.as_tensor, ends))))
        varying = graphs.varying(tensors, point)
        for tensor, bound, tighter in zip(tensors, (lower, upper), (np.fmax, np.fmin), strict=True):
            if tensor not in varying:
                tighter(bound, evaluate([tensor], point)[0], out=bound)
    return Support(np.ceil(lower).ravel(), np.floor(upper).ravel())


def _range_of(dtype: str) -> tuple[float, float]:
    if dtype == "bool":
        return 0, 1
    limits = np.iinfo(dtype)
    return (limits.min, limits.max) if limits.bits < 64 else (limits.min and -np.inf, np.inf)


def _bounds(rv: Variable) -> list[tuple]:
    """Pairs of a lower and an upper bound, all of which hold."""
    op = rv.owner.op
    if truncated := truncation(rv):
        base, lower, upper = truncated
        return [(lower, upper), *_bounds(base)]
    if is_markov_chain(rv):
        return [(0, rv.owner.inputs[0].shape[-1] - 1)]
    if rule := _BOUNDS.get(type(op)):
        return [rule(*op.dist_params(rv.owner))]
    return _hull(graphs.inlined([rv])[0]) if has_derived_density(rv) else []


def _hull(tensor: Variable) -> list[tuple]:
    """Bounds on all entries of a tensor that is put together from random variables, if known."""
    node = tensor.owner
    if not node:
        return [(tensor.min(), tensor.max())] if isinstance(tensor, Constant) else []
    op = node.op
    if isinstance(op, RandomVariable):
        return [(pt.min(lower), pt.max(upper)) for lower, upper in _bounds(tensor)]
    if isinstance(op, Scan):
        parts = [_hull_of_steps(node, tensor.index)]
        places = op.get_oinp_iinp_iout_oout_mappings()["outer_inp_from_outer_out"]
        parts += [_hull(start)] if (start := node.inputs[places[tensor.index]]).ndim else []
    elif isinstance(op, Join | MakeVector):
        parts = [_hull(each) for each in node.inputs if each.ndim == node.inputs[-1].ndim]
    elif isinstance(op, ops.MOVES):
        parts = [_hull(node.inputs[0])]
    elif isinstance(op, IncSubtensor) and op.set_instead_of_inc:  # as a `scan` begins its buffer
        parts = [_hull(each) for each in node.inputs[:2] if not inputs_of(each, AllocEmpty)]
    else:
        return []
    if not all(parts):
        return []
    lowers, uppers = zip(*(each[0] for each in parts), strict=True)
    return [(reduce(pt.minimum, lowers), reduce(pt.maximum, uppers))]


def _hull_of_steps(node: Apply, index: int) -> list[tuple]:
    """The same for what the steps of a `scan` add to an output, if it is the same at every step."""
    inputs, outputs = inner_graph(node.op)
    places = node.op.get_oinp_iinp_iout_oout_mappings()
    given = [node.inputs[places["outer_inp_from_inner_inp"][i]] for i in range(len(inputs))]
    firsts = {
        inner: inner.type.filter_variable(outer[0])
        for inner, outer in zip(inputs, given, strict=True)
        if getattr(outer, "ndim", 0) > getattr(inner, "ndim", 0)
    }
    step = graphs.inlined([outputs[places["inner_out_from_outer_out"][index][0]]])[0]
    ends = [pt.as_tensor(end) for pair in _hull(step)[:1] for end in pair]
    if not ends or not graphs.varying(ends, firsts).isdisjoint(ends):
        return []
    return [tuple(rebuilt(ends, replacements=dict(zip(inputs, given, strict=True)) | firsts))]
