"""The nodes of a graph whose last digit matters.

Our arithmetic may round otherwise than PyTensor's, which is harmless in a smooth function. But
``floor(log2(k))`` is wrong by one if the logarithm of 8 comes out a little below 3. So all that is
rounded to an integer is computed literally: with true division, with the C library's functions and
in the order of the graph. Comparisons are in every log-density, so what they read is computed
literally only where it has point masses, and so can tie with a limit.
"""

from collections.abc import Sequence, Set

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.graph.patterns import unpadded

_ROUNDING = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero)
_STEPS = (*_ROUNDING, ps.IntDiv, ps.Sign)
_CHOICES = (ps.Switch, ps.Maximum, ps.Minimum, ps.Clip, ops.IfElse)


def literal_nodes(outputs: Sequence[Variable], varying: Set[Variable]) -> set[Apply]:
    """The nodes that must round as PyTensor does. `varying` has the inputs that are not data."""
    nodes = list(toposort(outputs))
    smooth = _without_point_masses(nodes, varying)
    rounded = set[Variable]()
    compared = set[Variable]()
    found = set[Apply]()
    for node in reversed(nodes):
        op = ops.core(node.op)
        output = node.outputs[0]
        if isinstance(op, ops.SHAPES):
            continue
        if getattr(output, "dtype", "") == "bool":
            compared.update(node.inputs)
        elif (
            isinstance(op, (*_STEPS, ps.Mod))
            or not _is_real(output)
            or not rounded.isdisjoint(node.outputs)
        ):
            rounded.update(node.inputs)
            found.add(node)
        elif any(each in compared and each not in smooth for each in node.outputs):
            compared.update(node.inputs)
            found.add(node)
    return found


def _without_point_masses(nodes: Sequence[Apply], varying: Set[Variable]) -> set[Variable]:
    """What depends on a continuous input, unless it may be a choice of something that does not."""
    smooth = set(filter(_is_real, varying))
    for node in nodes:
        op = ops.core(node.op)
        if isinstance(op, _CHOICES):
            choices = node.inputs[isinstance(op, ps.Switch | ops.IfElse) :]
            finite = [each for each in choices if not _is_beyond_rounding(each)]
            is_smooth = smooth.issuperset(finite)
        else:
            is_smooth = not (isinstance(op, _STEPS) or smooth.isdisjoint(node.inputs))
        smooth.update(each for each in node.outputs if is_smooth and _is_real(each))
    return smooth


def _is_beyond_rounding(variable: Variable) -> bool:
    """Whether it is a constant that is infinite or NaN, and so compares alike with any rounding."""
    constant = unpadded(variable)
    return isinstance(constant, Constant) and not np.isfinite(constant.data).any()


def _is_real(variable: Variable) -> bool:
    return getattr(variable, "dtype", "").startswith("float")
