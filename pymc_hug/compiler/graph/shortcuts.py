"""Ops of our own, which stand for what PyTensor's would do more slowly."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.scan.op import Scan
from pytensor.tensor.type import TensorType

from pymc_hug.compiler.graph import internals
from pymc_hug.compiler.graph.interpreter import evaluate
from pymc_hug.compiler.graph.rebuilding import rebuilt, with_types_of

# From the inputs of a `WithGradient` and its cotangent, to the cotangents of those that get one.
Pullback = Callable[..., Sequence[Variable]]


class Shortcut(Op):
    """An Op with a rule of ours, and a `plain_form` for any other back end. It has no gradient."""

    __props__: tuple[str, ...] = ()

    def types(self, *inputs: Variable) -> list[TensorType]:
        """Those of the outputs."""
        raise NotImplementedError

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        """The outputs, written with PyTensor's Ops."""
        raise NotImplementedError

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [kind() for kind in self.types(*inputs)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        stand_ins = [each.type() for each in node.inputs]
        results = evaluate(self.plain_form(*stand_ins), dict(zip(stand_ins, inputs, strict=True)))
        for cell, result in zip(outputs, results, strict=True):
            cell[0] = result

    def do_constant_folding(self, graph: object, node: Apply) -> bool:
        return False  # Rewrites hash and compare each constant, which is slow for a large one.


class WithGradient(Shortcut):
    """Its first input, as a function of the others whose gradient is found by `rule`.

    The next `n_held` inputs are there for the rule to read, and get no gradient.
    """

    __props__ = ("rule", "n_held")

    def __init__(self, rule: Pullback, n_held: int = 0) -> None:
        self.rule = rule
        self.n_held = n_held

    def types(self, *inputs: Variable) -> list[TensorType]:
        return [inputs[0].type]

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        return [inputs[0]]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.copy(inputs[0])

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1][:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[place > self.n_held] for place in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Variable], outputs: object, cotangents: Sequence[Variable]
    ) -> list[Variable]:
        held = (DisconnectedType()() for _ in range(1 + self.n_held))
        return [*held, *self.rule(*inputs, *cotangents)]

    L_op = pullback  # PyTensor 2's name


def expanded(outputs: Sequence[Variable], kind: type[Shortcut] = Shortcut) -> list[Variable]:
    """`outputs` with each shortcut of this `kind` in its plain form, also inside a `scan`."""

    def expand(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if isinstance(node.op, kind):
            stand_ins = [each.type() for each in inputs]
            plain = expanded(node.op.plain_form(*stand_ins), kind)  # It may use other shortcuts.
            given = dict(zip(stand_ins, inputs, strict=True))
            return with_types_of(node, rebuilt(plain, replacements=given))
        return in_body(node, inputs, lambda inner: expanded(inner, kind))

    return rebuilt(outputs, expand)


def in_body(
    node: Apply, inputs: list[Variable], change: Callable[[list[Variable]], list[Variable]]
) -> list[Variable] | None:
    """The outputs of a `scan` after a `change` to its body, or None if there is none to make."""
    if not isinstance(node.op, Scan):
        return None
    changed = internals.with_inner_outputs(node.op, lambda _, outputs: change(outputs))
    return None if changed is node.op else with_types_of(node, changed(*inputs, return_list=True))
