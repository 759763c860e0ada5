"""Walks that are written in their steps, by `cumsum` or `scan`, read as if they were centred.

In its steps, a walk's likelihood couples every pair. In its positions, the prior couples only
neighbours. So each position takes over the coordinate of its own step, and a bijector leads back.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp

from pymc_hug.model.hierarchy.tracing import Opaque, Scaling, Tracer
from pymc_hug.reparam.polynomials import Polynomial, TooLargeError
from pymc_hug.reparam.walks import find_walk

_SHORT = 16  # A running sum of up to so many steps is read as it is.

Loops = Mapping[Variable, Variable]  # as `model.unrolling.with_unknown_states` gives them


def centre(tracer: Tracer, nodes: Sequence[Apply], loops: Loops) -> None:
    """Write the tracer's variables, and each walk, in the positions of the walks.

    The states of a loop that is no walk are opaque.
    """
    for node in nodes:
        op = node.op
        result = node.outputs[0]
        with suppress(TooLargeError):
            if result in loops:
                tracer.traced[result] = Opaque(np.arange(0))
                _centre_loop(tracer, node, loops[result])
            elif type(op) is CumOp and op.mode == "add" and op.axis is not None:
                _centre_sum(tracer, node, op.axis)


def _centre_sum(tracer: Tracer, node: Apply, axis: int) -> None:
    if not (shape := tracer.shape(node)) or shape[axis] <= _SHORT:
        return
    if steps := _traced(tracer.twin(), node.inputs[0]):
        before = np.roll(1 + steps.places(), 1, axis)
        is_later = np.indices(shape)[axis] > 0
        _adopt(tracer, steps, Polynomial.of(is_later, monomials=before), node.outputs)


def _centre_loop(tracer: Tracer, node: Apply, unknown: Variable) -> None:
    """The states are traced as further coordinates, to see how each step depends on them."""
    d = tracer.scales.builder.inputs.size
    shape = tracer.shape(node)
    size = np.prod(shape, dtype=int)
    trial = tracer.twin(size)
    del trial.traced[node.outputs[0]]
    trial.traced[unknown] = Polynomial.of(1.0, monomials=1 + d + np.arange(size).reshape(shape))
    states = _traced(trial, node.outputs[0])
    tracer.scalings += [
        Scaling(each.scales, np.arange(0), 0, each.distinct)
        for each in trial.scalings
        if each.scales.max(initial=0) < d <= each.scaled.max(initial=0)
    ]
    if states and states.monomial.max(initial=0) <= d + size:
        lags = states.only(states.monomial > d)
        lags = lags._replace(monomial=lags.monomial - d)
        _adopt(tracer, states.only(states.monomial <= d), lags, [node.outputs[0], unknown])


def _traced(trial: Tracer, variable: Variable) -> Polynomial | None:
    for each in toposort([variable], blockers=trial.traced):
        trial.visit(each)
    return found if isinstance(found := trial.traced.get(variable), Polynomial) else None


def _adopt(tracer: Tracer, steps: Polynomial, lags: Polynomial, names: Sequence[Variable]) -> None:
    if walk := find_walk(tracer.scales, steps, lags, tracer.walks):
        known = {v: walk.in_positions(t) for v, t in tracer.traced.items() if type(t) is Polynomial}
        tracer.traced.update(known | dict.fromkeys(names, walk.sums))
        tracer.walks.append(walk)
