"""The distances between the inputs of a Gaussian process, computed once.

PyMC divides the inputs by the length scales, and then finds all their distances by a matrix
product, in every evaluation. We find the squared distances of the data, and scale those. The values
agree up to rounding, and ours do not cancel where the inputs are far from zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable, equal_computations
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape
from pytensor.tensor.type import TensorType
from scipy.spatial.distance import cdist

from pymc_hug.compiler.graph.patterns import inputs_of, is_always, is_data, squared
from pymc_hug.compiler.graph.rebuilding import rebuilt, with_types_of
from pymc_hug.compiler.graph.shortcuts import Shortcut

_MOST_SCALES = 8  # Each keeps a matrix of its own.


class SquaredDistances(Shortcut):
    """Those from each row of one matrix to each row of another."""

    def types(self, *inputs: Variable) -> list[TensorType]:
        return [TensorType("float64", [each.type.shape[0] for each in inputs])]

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        a, b = (each.astype("float64") for each in inputs)
        return [pt.square(a[:, None] - b[None]).sum(axis=-1)]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = cdist(*inputs, "sqeuclidean")

    def infer_shape(self, *arguments: Any) -> Any:
        return [[shape[0] for shape in arguments[-1]]]


def with_fixed_distances(outputs: Sequence[Variable]) -> list[Variable]:
    """`outputs`, which no rewrite has touched yet, with each `square_dist` of data replaced."""

    def replace(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not (inputs_of(node.outputs[0], ps.Clip) and node.outputs[0].dtype == "float64"):
            return None
        is_floor = is_always(inputs[1], 0) and is_always(inputs[2], np.inf)
        found = _scaled(*pair) if is_floor and (pair := _operands(inputs[0])) else None
        return None if found is None else with_types_of(node, [found])

    return rebuilt(outputs, replace)


def _operands(total: Variable) -> tuple[Variable, Variable] | None:
    """A and B, if this is -2 A Bᵀ + (|A|² + |B|²), with the norms in a column and a row."""
    match inputs_of(total, ps.Add):
        case [cross, norms]:
            factors = inputs_of(cross, ps.Mul)
            both = inputs_of(norms, ps.Add)
        case _:
            return None
    if not (len(factors) == len(both) == 2 and is_always(factors[0], -2) and total.ndim == 2):
        return None
    product = inputs_of(factors[1], Dot)
    flipped = inputs_of(product[1], DimShuffle) if product else []
    if not (flipped and product[1].owner.op.new_order == (1, 0)):
        return None
    a, b = product[0], flipped[0]
    return (a, b) if _is_norm(both[0], a, [-1, 1]) and _is_norm(both[1], b, [1, -1]) else None


def _is_norm(tensor: Variable, of: Variable, shape: list[int]) -> bool:
    reshaped = inputs_of(tensor, Reshape)
    if not (reshaped and np.array_equal(getattr(reshaped[1], "data", ()), shape)):
        return False
    summed = inputs_of(reshaped[0], Sum)
    return bool(summed) and reshaped[0].owner.op.axis == (1,) and squared(summed[0]) is of


def _scaled(a: Variable, b: Variable) -> Variable | None:
    """The squared distances, if both are data times the same scales."""
    left, right = (inputs_of(each, ps.Mul) for each in (a, b))
    if not (len(left) == len(right) == 2 and a.dtype == b.dtype == "float64"):
        return None
    (x, scales), (y, others) = left, right
    if not (is_data(x, y) and scales.type.shape[0] == 1 and equal_computations([scales], [others])):
        return None
    weights = pt.square(scales[0].astype("float64"))
    if (d := scales.type.shape[1]) == 1:
        return SquaredDistances()(x, y) * weights
    if d is None or d > _MOST_SCALES or not x.type.shape[1] == y.type.shape[1] == d:
        return None
    return pt.add(*(SquaredDistances()(x[:, [k]], y[:, [k]]) * weights[k] for k in range(d)))
