"""From a PyTensor graph to expressions, for the shapes and the data that it has now."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.sparse import SparseTensorType
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_hug.compiler.frontend import dtypes, indexing, rules, scans
from pymc_hug.compiler.frontend.regions import Regions
from pymc_hug.compiler.frontend.rounding import literal_nodes
from pymc_hug.compiler.frontend.tensors import (
    NoRuleError,
    Tensor,
    Value,
    WholeGraphError,
    apply,
    as_tensor,
    data,
)
from pymc_hug.compiler.graph import branches, ops
from pymc_hug.compiler.graph.interpreter import leaf_value, perform
from pymc_hug.compiler.ir.expressions import Expressions, Node, SizeError

_LARGEST_INTEGER = 2**40  # in the data that meet a varying one, so that a double holds the result


class Lowering:
    """Writes nodes to a `graph` of expressions, starting from the `given` values of some variables.

    Whatever depends on data alone is computed now. `rules` has the rule for each Op, except those
    that steer the lowering itself: `ifelse`, `scan`, shapes and PyMC's checks of parameters.
    """

    def __init__(
        self,
        graph: Expressions,
        given: Mapping[Variable, Value],
        check_bounds: bool,
        regions: Regions,
    ) -> None:
        self._graph = graph
        self.values: dict[Variable, Value] = dict(given)
        self._errors: dict[Variable, Exception] = {}  # raised only if an output needs the value
        self._check_bounds = check_bounds
        self._regions = regions

    def __call__(self, outputs: Sequence[Variable], later: Sequence[Variable] = ()) -> list[Value]:
        """The values of the `outputs`. A further call may ask for the `later` ones."""
        graph = self._graph
        needs = branches.needs([*outputs, *later])
        varying = {
            v for v, value in self.values.items() if isinstance(value, Tensor) and not v.owner
        }
        literal = literal_nodes([*outputs, *later], varying)
        nodes = list(toposort(outputs, blockers=self.values))
        # Conditions go first, since they say whether the rest is needed.
        conditions = [node.inputs[0] for node in nodes if isinstance(node.op, ops.IfElse)]
        early = (node for each in conditions for node in toposort([each], blockers=self.values))
        with np.errstate(all="ignore"):
            for node in dict.fromkeys([*early, *nodes]):
                graph.guard = self._guard(needs[node])
                with graph.literally(graph.is_literal or node in literal):
                    self._record(node)
        graph.guard = graph.constant(1.0)
        return list(map(self._value, outputs))

    def _record(self, node: Apply) -> None:
        try:
            results = self._lower(node)
        except WholeGraphError:
            raise WholeGraphError(ops.name(node.op)) from None
        except SizeError:
            raise
        except Exception as error:  # It may be in a branch that is not taken.
            self._errors.update(dict.fromkeys(node.outputs, error))
            return
        for variable, value in zip(node.outputs, results, strict=True):
            empty = isinstance(value, Tensor) and not value.size
            self.values[variable] = np.zeros(value.shape, variable.dtype) if empty else value

    def _guard(self, need: branches.Need) -> Node:
        """A number that is not zero wherever a node with this `need` may be needed."""
        graph = self._graph
        guard = graph.constant(0.0)
        for path in branches.ordered(need):
            reached = graph.constant(1.0)
            for condition, taken in path:
                if condition in self.values or not condition.owner:
                    value = self._value(condition)
                    sides = (reached, 0.0) if taken else (0.0, reached)
                    reached = graph.apply("select", as_tensor(graph, value).flat(), *sides)
            guard = graph.apply("select", reached, 1.0, guard)
        return guard

    def _value(self, variable: Variable) -> Value:
        if variable in self._errors:
            raise self._errors[variable]
        return self.values[variable] if variable in self.values else leaf_value(variable)

    def _lower(self, node: Apply) -> list[Value]:
        op = node.op
        if isinstance(op, ops.IfElse):
            return self._branch(node)
        values = list(map(self._value, node.inputs))
        if isinstance(op, ops.SHAPES) and isinstance(values[0], Tensor):
            return [*perform(node, [np.broadcast_to(0, values[0].shape)])]
        if isinstance(op, CheckParameterValue):
            return [self._checked(op, *values)]
        indexing.check(node, values)
        if not any(isinstance(value, Tensor) for value in values):
            known = perform(node, data(values))
            return [np.zeros_like(known[0])] if isinstance(op, AllocEmpty) else [*known]
        _require_doubles(node, values)
        if isinstance(op, Elemwise | Blockwise):
            _require_equal_lengths(node, values)
        _require_fitting_cores(node, values)
        try:
            if isinstance(op, Scan):
                return scans.lower(self._graph, node, values, self._regions.body(op), self._inner)
            results = rules.lower(self._graph, node, values)
        except NoRuleError:
            return self._regions.of_node(self._graph, node, values)

        def rule(others: list[Value]) -> Value:
            return rules.lower(self._graph, node, others)[0]

        return [dtypes.in_dtype(self._graph, node, values, result, rule) for result in results]

    def _inner(
        self, graph: Expressions, given: Mapping[Variable, Value], outputs: Sequence[Variable]
    ) -> list[Value]:
        return Lowering(graph, given, self._check_bounds, self._regions)(outputs)

    def _branch(self, node: Apply) -> list[Value]:
        condition = self._value(node.inputs[0])
        n = len(node.outputs)
        sides = node.inputs[1 : 1 + n], node.inputs[1 + n :]
        if not isinstance(condition, Tensor):
            return list(map(self._value, sides[0 if condition else 1]))
        first, second = (list(map(self._value, side)) for side in sides)
        if any(a.shape != b.shape for a, b in zip(first, second, strict=True)):
            raise WholeGraphError
        return [
            apply(self._graph, "select", condition, a, b)
            for a, b in zip(first, second, strict=True)
        ]

    def _checked(self, op: CheckParameterValue, value: Value, *conditions: Value) -> Value:
        """The `value`, or -inf where a condition fails, as PyMC's own rewrites would give."""
        otherwise = -math.inf if op.can_be_replaced_by_ninf else math.nan
        for condition in conditions if self._check_bounds else ():
            if isinstance(condition, Tensor):
                value = apply(self._graph, "select", condition, value, otherwise)
            elif not condition:
                return np.full(value.shape, otherwise)
        return value


def _require_doubles(node: Apply, values: Sequence[Value]) -> None:
    for variable in node.outputs:
        if isinstance(variable.type, SparseTensorType) or "complex" in getattr(
            variable, "dtype", "complex"
        ):
            raise WholeGraphError
    if isinstance(node.op, Scan) or any("int" in each.dtype for each in node.outputs):
        for value in values:
            if not (isinstance(value, np.ndarray | np.integer) and value.dtype.kind in "iu"):
                continue
            if value.size and max(-int(value.min()), int(value.max())) > _LARGEST_INTEGER:
                raise WholeGraphError


def _require_equal_lengths(node: Apply, values: Sequence[Value]) -> None:
    """PyTensor's gradients count on a length of one being broadcast only where its type says so."""
    batch = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else node.outputs[0].ndim
    pairs = list(zip(node.inputs, values, strict=True))
    for axis in range(batch):
        if len({value.shape[axis] for v, value in pairs if v.type.shape[axis] != 1}) > 1:
            raise _mismatch(node, values)


def _require_fitting_cores(node: Apply, values: Sequence[Value]) -> None:
    """BLAS and LAPACK trust the sizes of their matrices, which an Op's signature ties together."""
    op = ops.core(node.op)
    signature = getattr(op, "gufunc_signature", None) if ops.is_builtin(op) else None
    given = (signature or "").partition("->")[0]
    lengths = dict[str, int]()
    for names, value in zip(re.findall(r"\((.*?)\)", given), values, strict=False):
        for name, n in zip(names.split(",")[::-1], value.shape[::-1], strict=False):
            if name and lengths.setdefault(name.strip(), n) != n:
                raise _mismatch(node, values)


def _mismatch(node: Apply, values: Sequence[Value]) -> ValueError:
    shapes = ", ".join(str(value.shape) for value in values)
    return ValueError(
        f"The shapes {shapes} do not match in {node.op}. If the data have been changed, "
        "give all that belong together the same length."
    )
