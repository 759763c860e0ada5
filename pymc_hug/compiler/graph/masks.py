"""Masks that vary, as choices between whole tensors, so that no shape varies."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable, equal_computations
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor

from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.graph.patterns import is_data
from pymc_hug.compiler.graph.rebuilding import rebuilt, with_types_of


def without_masks(outputs: Sequence[Variable]) -> list[Variable]:
    """`outputs`, with a `switch` for each write to ``x[mask]`` and each sum of its entries."""

    def replace(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        op = node.op
        if type(op) is Sum and op.axis in (None, (0,)) and inputs[0].ndim == 1:
            mask = _mask_within(inputs[0])
            whole = None if mask is None else _unmasked(inputs[0], mask)
            if whole is not None:
                total = pt.switch(mask, whole, np.int8(0)).sum(dtype=node.outputs[0].dtype)
                return with_types_of(node, [total])
        if type(op) is AdvancedIncSubtensor and (mask := _mask_of(node, inputs, 2)) is not None:
            base = inputs[0]
            if (change := _unmasked(inputs[1], mask)) is not None:
                new = change if op.set_instead_of_inc else base + change
                return with_types_of(node, [pt.switch(mask, new.astype(base.dtype), base)])
        return None

    return rebuilt(outputs, replace)


def _mask_of(node: Apply, inputs: Sequence[Variable], place: int) -> Variable | None:
    """The index at this `place`, if it is the only one, varies, and masks the whole tensor."""
    mask = inputs[-1]
    if len(inputs) != place + 1 or len(getattr(node.op, "idx_list", [0])) != 1:
        return None
    if getattr(mask, "dtype", "") != "bool" or mask.ndim != inputs[0].ndim:
        return None
    return (
        None if is_data(mask) or mask.type.broadcastable != inputs[0].type.broadcastable else mask
    )


def _is_entrywise(node: Apply) -> bool:
    return (
        isinstance(node.op, Elemwise) and len(node.outputs) == 1 and not ops.is_overridden(node.op)
    )


def _mask_within(tensor: Variable) -> Variable | None:
    """The mask of some ``x[mask]`` that `tensor` is an entrywise function of."""
    waiting = [tensor]
    seen = set[Variable]()
    while waiting:
        if (each := waiting.pop()) in seen or not (node := each.owner) or each.type.shape[0]:
            continue
        seen.add(each)
        if type(node.op) is AdvancedSubtensor:
            return _mask_of(node, node.inputs, 1)
        waiting += node.inputs if _is_entrywise(node) else ()
    return None


def _unmasked(tensor: Variable, mask: Variable) -> Variable | None:
    """A tensor of the mask's shape, which has the entries of `tensor` where the mask holds.

    Elsewhere it is a function of ones, so that a NaN there cannot reach the gradient.
    """
    known = dict[Variable, Variable | None]()

    def whole(x: Variable) -> Variable | None:
        if x not in known:
            known[x] = find(x)
        return known[x]

    def find(x: Variable) -> Variable | None:
        node = x.owner
        one = np.ones((), x.dtype)
        if all(x.type.broadcastable):
            return x.squeeze() if hasattr(x, "data") else pt.switch(mask, x.squeeze(), one)
        if node and type(node.op) is AdvancedSubtensor:
            own = _mask_of(node, node.inputs, 1)
            is_same = own is not None and equal_computations([own], [mask])
            return pt.switch(mask, node.inputs[0], one) if is_same else None
        parts = list(map(whole, node.inputs)) if node and _is_entrywise(node) else [None]
        return None if any(each is None for each in parts) else node.op(*parts)

    result = whole(tensor)
    return result if result is not None and result.dtype == tensor.dtype else None
