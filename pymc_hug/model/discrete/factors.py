"""A log-density as tensors whose entries add up to it, with no sum or check that joins them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum

from pymc_hug.model import graphs, ops
from pymc_hug.model.indices import indexed_axes
from pymc_hug.model.internals import lower_dims


class Factors:
    """Those of one `term`. Only what depends on the `discrete` variables is taken apart.

    Attributes
    ----------
    summands
        Tensors of log-densities.
    conditions
        Tensors of truth values, all of which hold where the term is above -inf.
    """

    def __init__(self, term: Variable, discrete: Sequence[Variable], check_bounds: bool) -> None:
        term = pt.as_tensor(term, allow_xtensor_conversion=True)
        if any(hasattr(each.type, "dims") for each in ancestors([term])):
            term = lower_dims(term)
        (term,) = graphs.inlined([term])
        self._varying = graphs.varying([term], discrete)
        self.summands: list[Variable] = []
        self.conditions: list[Variable] = []
        self._check_bounds = check_bounds
        self._split(term, 1.0)
        self._varying = graphs.varying([*self.summands, *self.conditions], self._varying)
        self.summands, self.conditions = map(self._localised, (self.summands, self.conditions))

    def _split(self, tensor: Variable, factor: Variable | float) -> None:
        node = tensor.owner if tensor in self._varying else None
        op, inputs = (ops.core(node.op), node.inputs) if node else (None, [])
        patterns = {getattr(each.type, "broadcastable", ()) for each in (tensor, *inputs)}
        moving = [each for each in inputs if each in self._varying]
        if isinstance(op, CheckParameterValue) and isinstance(factor, float) and factor > 0:
            self.conditions += [*_leaves(inputs[1:])] * self._check_bounds
            self._split(inputs[0], factor)
        elif isinstance(op, (Sum, DimShuffle, MakeVector, *ops.UNCHANGED)):
            for each in inputs if isinstance(op, MakeVector) else inputs[:1]:
                self._split(each, factor)
        elif (
            isinstance(op, ps.Add | ps.Sub | ps.Neg)
            and len(patterns) == 1
            and _joins(tensor, self._varying)
        ):
            for each in inputs[:-1]:
                self._split(each, factor)
            self._split(inputs[-1], factor if isinstance(op, ps.Add) else -factor)
        elif isinstance(op, ps.Mul) and not tensor.ndim and len(moving) == 1:
            self._split(moving[0], pt.mul(factor, *(v for v in inputs if v is not moving[0])))
        elif isinstance(op, ps.TrueDiv) and not tensor.ndim and moving == inputs[:1]:
            self._split(inputs[0], factor / inputs[1].astype("float64"))
        else:
            self.summands.append(factor * tensor.astype("float64"))

    def _localised(self, tensors: list[Variable]) -> list[Variable]:
        """A check that is deeper in spoils just the entries that fail it."""
        new: dict[Variable, Variable] = {}
        for node in toposort(tensors):
            inputs = [new.get(each, each) for each in node.inputs]
            if isinstance(node.op, CheckParameterValue) and node.outputs[0] in self._varying:
                value, rest = inputs[0], []
                varying = graphs.varying(inputs, self._varying)
                for each in _leaves(inputs[1:]):
                    local = (
                        each in varying and each.ndim == value.ndim > 0 and "float" in value.dtype
                    )
                    spoilt = (
                        pt.switch(each, value, np.array(-np.inf).astype(value.dtype))
                        if local
                        else each
                    )
                    if local and spoilt.type.broadcastable == value.type.broadcastable:
                        value = spoilt if self._check_bounds else value
                    else:
                        rest.append(each.all())
                new[node.outputs[0]] = node.outputs[0].type.filter_variable(
                    node.op(value, *rest) if rest else value
                )
                continue
            if inputs != list(node.inputs):
                new.update(
                    zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
                )
        return [new.get(each, each) for each in tensors]

    def ranges(self) -> Iterator[Variable]:
        """Zero for each discrete index that is in range, and NaN for any other."""
        varying = graphs.varying(every := [*self.summands, *self.conditions], self._varying)
        for node in toposort(every):
            for place, axis in indexed_axes(node):
                if node.inputs[place] in varying:
                    index, size = pt.as_tensor(node.inputs[place]), node.inputs[0].shape[axis]
                    yield pt.switch((index >= -size) & (index < size), 0.0, np.nan)


def wall(condition: Variable) -> Variable:
    return pt.switch(condition, 0.0, -np.inf).astype("float64")


def _leaves(conditions: Sequence[Variable]) -> Iterator[Variable]:
    for each in conditions:
        op = each.owner and ops.core(each.owner.op)
        if isinstance(op, (All, MakeVector, DimShuffle, ps.AND, *ops.UNCHANGED)):
            yield from _leaves(
                each.owner.inputs[: None if isinstance(op, MakeVector | ps.AND) else 1]
            )
        else:
            yield pt.as_tensor(each)


def _joins(tensor: Variable, varying: set[Variable]) -> bool:
    """Whether taking it apart may help."""
    nodes = (node for node in toposort([tensor]) if node.outputs[0] in varying)
    return any(isinstance(node.op, Sum | CheckParameterValue) for node in nodes)
