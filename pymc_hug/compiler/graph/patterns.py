"""Reading the form of a graph."""

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType

from pymc_hug.compiler.graph import ops


def inputs_of(variable: Variable, kind: type | tuple[type, ...]) -> list[Variable]:
    """The inputs of the node that makes `variable`, if its core Op is of this kind."""
    node = variable.owner
    fits = node and isinstance(ops.core(node.op), kind) and not ops.is_overridden(node.op)
    return list(node.inputs) if fits else []


def is_data(*tensors: Variable) -> bool:
    """Whether they depend on constants and shared data alone, and on no random variable."""
    leaves = (v for v in graph_inputs(tensors) if not isinstance(v, Constant))
    return all(hasattr(v, "get_value") and not isinstance(v.type, RandomType) for v in leaves)


def unpadded(tensor: Variable) -> Variable:
    """The tensor without the leading axes that broadcasting would add anyway."""
    node = tensor.owner
    padded = node and isinstance(node.op, DimShuffle) and node.op.is_left_expand_dims
    return unpadded(node.inputs[0]) if padded else tensor


def is_always(tensor: Variable, number: float) -> bool:
    """Whether it is a constant, all of whose entries are this number."""
    tensor = unpadded(tensor)
    return isinstance(tensor, Constant) and bool(np.all(tensor.data == number))


def squared(tensor: Variable) -> Variable | None:
    """The tensor of the same type that this is the square of."""
    power = inputs_of(tensor, ps.Pow)
    base = power[:1] if power and is_always(power[1], 2) else inputs_of(tensor, ps.Sqr)
    return base[0] if base and base[0].type == tensor.type else None
