"""A log-density as tensors whose entries add up to it, with no sum or check that joins them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum

from pymc_hug.compiler.graph import branches, graphs, ops
from pymc_hug.compiler.graph.indices import indexed_axes
from pymc_hug.compiler.graph.internals import lower_dims
from pymc_hug.compiler.graph.interpreter import evaluate
from pymc_hug.compiler.graph.rebuilding import rebuilt, with_types_of
from pymc_hug.model.unrolling import without_loops


class Factors:
    """The factors of one `term`. Only what depends on the `discrete` variables is taken apart.

    Shapes are read at the `point`.

    Attributes
    ----------
    summands
        Tensors of log-densities.
    conditions
        Tensors of truth values, all of which hold where the term is above -inf.
    provisos
        Tensors of truth values from parameter checks deeper in the term. Where one fails, PyMC
        spoils every entry of the checked value. The factors spoil only that entry, so they add up
        to the term if all provisos hold, or if they add up to -inf.
    """

    def __init__(
        self,
        term: Variable,
        discrete: Sequence[Variable],
        check_bounds: bool,
        point: Mapping[Variable, NDArray],
    ) -> None:
        term = pt.as_tensor(term, allow_xtensor_conversion=True)
        if any(hasattr(each.type, "dims") for each in ancestors([term])):
            term = lower_dims(term)
        term = without_loops(graphs.inlined([term])[0], discrete, check_bounds)
        self._varying = graphs.varying([term], discrete)
        self.summands: list[Variable] = []
        self.conditions: list[Variable] = []
        self.provisos: list[Variable] = []
        self._check_bounds = check_bounds
        self._point = point
        self._split(term, 1.0)
        self._varying = graphs.varying([*self.summands, *self.conditions], self._varying)
        n = len(self.summands)
        local = self._localised([*self.summands, *self.conditions])
        self.summands = local[:n]
        self.conditions = [each.astype(bool) for each in local[n:]]

    def _split(self, tensor: Variable, factor: Variable | float) -> None:
        node = tensor.owner if tensor in self._varying else None
        node = None if node and ops.is_overridden(node.op) else node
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
        """The tensors, with each inner check spoiling only the entries that fail it."""
        needs = branches.needs(tensors)

        def localise(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
            if isinstance(node.op, CheckParameterValue) and node.outputs[0] in self._varying:
                return with_types_of(node, [self._checked(node, inputs, needs[node])])
            return None

        return rebuilt(tensors, localise)

    def _checked(self, node: Apply, inputs: list[Variable], need: branches.Need) -> Variable:
        """The value of a check, in which each condition spoils its own entries if it has any."""
        value = inputs[0]
        rest = list[Variable]()
        varying = graphs.varying(inputs, self._varying)
        for condition in _leaves(inputs[1:]) if self._check_bounds else ():
            if condition in varying and self._is_aligned(condition, value):
                local = condition.all(axis=list(range(value.ndim, condition.ndim)))
                spoilt = pt.switch(local, value, np.array(-np.inf, value.dtype))
                value = pt.specify_shape(spoilt, value.type.shape)
                self.provisos.append(_where_needed(local, need))
            else:
                rest.append(condition.all())
        return node.op(value, *rest) if rest else value

    def _is_aligned(self, condition: Variable, value: Variable) -> bool:
        """Whether the first axes of the `condition` broadcast to a `value` of several entries."""
        if not ("float" in value.dtype and 0 < value.ndim <= condition.ndim):
            return False
        ours, theirs = evaluate(graphs.shapes_of(graphs.plain([value, condition])), self._point)
        axes = zip(
            ours, theirs, value.type.broadcastable, condition.type.broadcastable, strict=False
        )
        fits = all(spreads or (n == m and not is_one) for n, m, is_one, spreads in axes)
        return fits and ours.prod() > 1

    def ranges(self) -> Iterator[Variable]:
        """For each discrete index, whether its entries are in range."""
        varying = graphs.varying(every := [*self.summands, *self.conditions], self._varying)
        for node, need in branches.needs(every).items():
            for place, axis in indexed_axes(node):
                if node.inputs[place] in varying:
                    index = pt.as_tensor(node.inputs[place])
                    size = node.inputs[0].shape[axis]
                    yield _where_needed((index >= -size) & (index < size), need)


def wall(condition: Variable) -> Variable:
    """A term that gives no probability to the entries where the `condition` fails."""
    return pt.switch(condition, 0.0, -np.inf).astype("float64")


def alarm(condition: Variable) -> Variable:
    """Like `wall`, except that a proposal which meets it counts as a failed evaluation."""
    return pt.switch(condition, 0.0, np.nan).astype("float64")


def _where_needed(condition: Variable, need: branches.Need) -> Variable:
    """True also in the branch of an `ifelse` that is not taken."""
    condition = condition.astype(bool)
    return condition if need == branches.ALWAYS else condition | ~branches.is_needed(need)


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
