"""Walks that are written as running sums of their steps, read as if they were written centred.

In its steps, a walk's likelihood couples every pair. In its positions, the prior couples only
neighbours. So each position takes over the coordinate of its own step, and a bijector leads back.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp

from pymc_hug.model.hierarchy.tracing import Tracer
from pymc_hug.reparam.polynomials import Polynomial, TooLargeError
from pymc_hug.reparam.walks import Walk, find_walk

_SHORT = 16  # A walk of up to so many steps is read as it is.


def centre(tracer: Tracer, nodes: Sequence[Apply]) -> list[Walk]:
    """Write the tracer's variables, and each long running sum, in the positions of the walks."""
    walks = list[Walk]()
    for node in nodes:
        op = node.op
        shape = np.shape(tracer.numbers[node.outputs[0]]) if type(op) is CumOp else ()
        if not (shape and op.mode == "add" and op.axis is not None and shape[op.axis] > _SHORT):
            continue
        trial = tracer.twin()
        for each in toposort(node.inputs, blockers=tracer.traced):
            trial.visit(each)
        if not isinstance(steps := trial.traced.get(node.inputs[0]), Polynomial):
            continue
        with suppress(TooLargeError):
            along = steps.take(np.moveaxis(steps.places(), op.axis, -1))
            if walk := find_walk(tracer.scales, along, walks):
                known = {v: walk.in_positions(tracer.polynomial(v)) for v in tracer.traced}
                sums = walk.sums.take(np.moveaxis(walk.sums.places(), -1, op.axis))
                tracer.traced.update(known | {node.outputs[0]: sums})
                walks.append(walk)
    return walks
