"""Graphs that give NaN where they would raise.

An exception in Numba code leaks every array that is alive at the time. A wall in a posterior is
met at thousands of proposals, and a NaN rejects them just as well.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan

from pymc_hug.compilation import internals
from pymc_hug.compilation.interpreter import name_of

_NEED_FINITE = {"Det", "Eig", "Eigh", "Eigvalsh", "MatrixPinv", "SLogDet", "SVD"}
_READS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_WRITES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_SHAPES = {"Shape", "Shape_i"}


def defuse(inputs: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """`outputs`, all NaN where some value of `inputs` would have made an Op raise."""
    nodes = list(toposort(outputs))
    # A branch that is not taken must not be checked.
    lazy = [v for node in nodes if name_of(node.op) == "IfElse" for v in node.inputs[1:]]
    skipped, varying = set(toposort(lazy)), set(inputs)
    new: dict[Any, Any] = {}
    checks: list[Any] = []
    for node in nodes:
        arguments = [new.get(variable, variable) for variable in node.inputs]
        moves = [variable in varying for variable in node.inputs]
        results = None
        if any(moves) and name_of(node.op) not in _SHAPES:
            varying.update(node.outputs)
            results = None if node in skipped else _harmless(node, arguments, moves, checks)
        if results is None and arguments != list(node.inputs):
            results = node.clone_with_new_inputs(arguments).outputs
        for old, result in zip(node.outputs, results or (), strict=False):
            new[old] = old.type.filter_variable(result)
    results = [new.get(output, output) for output in outputs]
    if not checks:
        return results
    poison = pt.switch(pt.all(checks), 0.0, np.nan)
    return [r + poison.astype(r.dtype) if r.dtype.startswith("float") else r for r in results]


def _harmless(node: Any, arguments: list[Any], moves: list[bool], checks: list[Any]) -> Any:
    """The outputs of a version of `node` that cannot raise, whose conditions go in `checks`."""
    op, first = node.op, arguments[0]
    name = name_of(op)
    if isinstance(op, Scan):
        changed = internals.with_inner_outputs(op, defuse)
        return None if changed is op else changed(*arguments, return_list=True)
    # PyMC's own checks are turned into -inf, or dropped, by the rewrite that the model asks for.
    if isinstance(op, CheckAndRaise) and name != "CheckParameterValue" and any(moves[1:]):
        checks += [pt.as_tensor(condition).astype(bool) for condition in arguments[1:]]
        return [first]
    if name == "MatrixInverse":  # A singular solve gives NaN.
        return [pt.linalg.solve(first, pt.eye(first.shape[-1], dtype=first.dtype), b_ndim=2)]
    if name in _NEED_FINITE:
        checks.append(pt.isfinite(first).all())
        finite = first.type.filter_variable(pt.switch(checks[-1], first, 0))
        return node.clone_with_new_inputs([finite, *arguments[1:]]).outputs
    if name in _READS | _WRITES and moves[-1] and len(arguments) == 2 + (name in _WRITES):
        entries, index = getattr(op, "idx_list", [0]), arguments[-1]
        if len(entries) == 1 and not isinstance(entries[0], slice) and "int" in index.dtype:
            wanted, size = pt.as_tensor(index), first.shape[0]
            inside = pt.clip(wanted, -size, size - 1).astype(index.dtype)
            checks.append(pt.eq(inside, wanted).all())
            inside = inside if wanted is index else pt.basic.scalar_from_tensor(inside)
            return node.clone_with_new_inputs([*arguments[:-1], inside]).outputs
    return None
