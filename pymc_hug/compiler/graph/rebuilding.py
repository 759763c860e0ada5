"""The one loop that makes a changed copy of a graph."""

from collections.abc import Callable, Mapping, Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

# From a node and its new inputs to its new outputs, or to None to keep the node's own Op.
Rule = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


def rebuilt(
    outputs: Sequence[Variable],
    rule: Rule = lambda node, inputs: None,
    replacements: Mapping[Variable, Variable] | None = None,
    strict: bool = True,
) -> list[Variable]:
    """`outputs` after the `replacements`, with the `rule` applied to each node from the leaves up.

    The original is not changed, and shares all the nodes that nothing touched. Unless `strict`, a
    node may get inputs of other types than it had.
    """
    new = dict(replacements or {})
    for node in toposort(outputs, blockers=list(new)):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        results = rule(node, inputs)
        if results is None and inputs != list(node.inputs):
            results = node.clone_with_new_inputs(inputs, strict=strict).outputs
        if results is not None:
            for output, result in zip(node.outputs, results, strict=True):
                new.setdefault(output, result)  # One of several outputs may be replaced.
    return [new.get(output, output) for output in outputs]


def with_types_of(node: Apply, results: Sequence[Variable]) -> list[Variable]:
    """The `results`, as variables that can stand for the node's outputs."""
    pairs = zip(node.outputs, results, strict=True)
    return [old.type.filter_variable(result) for old, result in pairs]
