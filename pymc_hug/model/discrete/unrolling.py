"""A `scan` that need not be a loop, written with whole arrays, whose terms can be told apart."""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.scan.op import Scan
from pytensor.tensor.subtensor import Subtensor, get_idx_list

from pymc_hug.compiler.graph import graphs, internals
from pymc_hug.compiler.graph.patterns import inputs_of
from pymc_hug.compiler.graph.rebuilding import rebuilt, with_types_of


def without_loops(term: Variable, discrete: Sequence[Variable], check_bounds: bool) -> Variable:
    """The `term`, with no `scan` over `discrete` variables that has only these kinds of state.

    One kind remembers what an earlier step was given, and the other is a running total.
    """
    varying = graphs.varying([term], discrete)
    totals = dict[Variable, Variable]()  # the last row of each running total, as a plain sum

    def replace(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        found = None
        if isinstance(node.op, Scan) and node.outputs[0] in varying:
            found = _unrolled(node, inputs, check_bounds, totals)
        elif isinstance(node.op, Subtensor) and inputs[0] in totals:
            first, *rest = get_idx_list(inputs, node.op.idx_list)
            if not rest and _number(first) == -1:
                found = [totals[inputs[0]]]
            elif not rest and isinstance(first, slice) and first.stop is first.step is None:
                found = node.op(*inputs, return_list=True)
                totals[found[0]] = totals[inputs[0]]
        return found and with_types_of(node, found)

    return rebuilt([term], replace)[0]


def _number(index: object) -> int | None:
    return int(index.data) if hasattr(index, "data") else None


def _unrolled(
    node: Apply, given: list[Variable], check_bounds: bool, totals: dict[Variable, Variable]
) -> list[Variable] | None:
    info = node.op.info
    if info.as_while or info.n_mit_mot or info.n_untraced_sit_sot:
        return None
    inputs, outputs = internals.inner_graph(node.op)
    outputs = _checked_by_step(graphs.inlined(outputs), check_bounds)
    n, *rest = given
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    buffers = rest[info.n_seqs :][: len(taps)]
    waiting = iter(inputs)
    known = {next(waiting): sequence[:n] for sequence in rest[: info.n_seqs]}
    states = [[next(waiting) for _ in each] for each in taps]
    known |= zip(waiting, rest[info.n_seqs + len(taps) + info.n_nit_sot :], strict=True)

    def at_every_step(output: Variable) -> Variable | None:
        if not known.keys() >= set(inputs).intersection(graph_inputs([output])):
            return None
        whole = vectorize_graph(output, known)
        return whole if whole.ndim > output.ndim else pt.broadcast_to(whole, (n, *whole.shape))

    results = dict[int, Variable]()
    for index in list(range(len(taps))) * len(taps):  # A state may wait for a later one.
        if index in results:
            continue
        depth = -min(taps[index])
        past = buffers[index][:depth]
        steps = at_every_step(outputs[index])
        added = _added_to(outputs[index], states[index][0]) if depth == 1 else None
        terms = None if added is None else at_every_step(added)
        if terms is not None:
            steps = past + terms.cumsum(axis=0)
        if steps is None:
            continue
        whole = pt.concatenate([past, steps.astype(past.dtype)])
        results[index] = whole = node.outputs[index].type.filter_variable(whole)
        if terms is not None:
            totals[whole] = (past[0] + terms.sum(axis=0)).astype(past.dtype)
        known |= {
            s: whole[depth + t :][:n] for s, t in zip(states[index], taps[index], strict=True)
        }
    if len(results) < len(taps):
        return None
    return [*map(results.get, range(len(taps))), *map(at_every_step, outputs[len(taps) :])]


def _added_to(total: Variable, state: Variable) -> Variable | None:
    """What `total` has beside `state`, if it is their sum."""
    terms = inputs_of(total, ps.Add) if total.dtype == "float64" else []
    for place, term in enumerate(terms):
        rest = pt.zeros_like(state) if term is state else _added_to(term, state)
        others = terms[:place] + terms[place + 1 :]
        if rest is not None and all(
            each.type.broadcastable == total.type.broadcastable for each in terms
        ):
            return pt.add(*others, np.float64(0) if term is state else rest)
    return None


def _checked_by_step(outputs: Sequence[Variable], check_bounds: bool) -> list[Variable]:
    """A check of parameters spoils the value of its own step alone."""

    def replace(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not isinstance(node.op, CheckParameterValue):
            return None
        value = inputs[0]
        otherwise = np.array(-np.inf if node.op.can_be_replaced_by_ninf else np.nan, value.dtype)
        for condition in inputs[1:] if check_bounds else ():
            tensor = inputs_of(condition, pt.basic.ScalarFromTensor) or [pt.as_tensor(condition)]
            value = pt.switch(tensor[0], value, otherwise)
        return with_types_of(node, [value])

    return rebuilt(outputs, replace)
