"""Convolutions, the passes over a Markov chain, and the splines of `pm.Interpolated`."""

from functools import partial

import numpy as np
from pymc.distributions.dist_math import SplineWrapper
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.signal.conv import Convolve1d

from pymc_hug.compiler.frontend.calls import batched, piece
from pymc_hug.compiler.frontend.indexing import looked_up
from pymc_hug.compiler.frontend.ordering import searched
from pymc_hug.compiler.frontend.rules import rule
from pymc_hug.compiler.frontend.tensors import NoRuleError, Tensor, Value, apply, together
from pymc_hug.compiler.graph.paths import BackwardPass, ForwardPass
from pymc_hug.compiler.ir.expressions import Expressions
from pymc_hug.compiler.llvm import markov, routines


@rule(Convolve1d)
def _convolve(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    *signals, is_full = values
    short, long = sorted(signals, key=lambda each: each.shape[-1])
    k = short.shape[-1]
    if isinstance(is_full, Tensor) or np.size(is_full) > 1 or not k:
        raise NoRuleError
    if is_full:  # Place 0 holds a zero.
        widths = [(0, 0)] * (long.ndim - 1) + [(k - 1, k - 1)]
        long = together(graph, [0.0, long], lambda _, places: np.pad(places, widths))
    m = long.shape[-1] - k + 1
    results = batched(graph, routines.correlation(k, m), [short[..., ::-1], long], [1, 1])
    return piece(results, 0, (m,))


@rule(ForwardPass)
def _forward_pass(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> list[Value]:
    n, k, _ = values[0].shape
    results = batched(graph, markov.forward(n, k), values, [3])
    return [results[0], piece(results, 1, (n + 1, k, k))]


@rule(BackwardPass)
def _backward_pass(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    n, k, _ = shape = node.outputs[0].type.shape
    return piece(batched(graph, markov.marginals(n, k), values, [3]), 0, shape)


@rule(SplineWrapper)
def _spline(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    """A line or a constant between knots, and zero outside them."""
    spline = op.spline
    knots = spline.get_knots()
    degree = len(spline.get_coeffs()) - len(knots) + 1
    if degree > 1 or spline.ext != 1:
        raise NoRuleError
    (x,) = values
    do = partial(apply, graph)
    heights = spline.get_coeffs()
    left = searched(graph, knots[1:-1], x, "right")
    at = partial(looked_up, graph, places=left)
    result = at(heights)
    if degree:  # Each weight is measured from the other end, so a height near zero keeps digits.
        rising = do("mul", do("sub", x, at(knots)), at(heights[1:] / np.diff(knots)))
        falling = do("mul", do("sub", at(knots[1:]), x), at(heights[:-1] / np.diff(knots)))
        result = do("add", rising, falling)
    return do("select", do("or", do("lt", x, knots[0]), do("lt", knots[-1], x)), 0.0, result)
