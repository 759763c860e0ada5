"""A `scan` that need not be a loop, written with whole arrays, whose terms can be told apart."""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import view_op
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import Subtensor, get_idx_list

from pymc_hug.compiler.graph import graphs, internals, ops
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


def with_unknown_states(term: Variable, loops: dict[Variable, Variable]) -> Variable:
    """The `term`, with no `scan` that has sequences and acts on whole arrays.

    States that do need a loop are computed from a stand-in for all of them, with a row for each
    step. `loops` gets that stand-in, under the result that it would equal if it were right.
    """

    def replace(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not (isinstance(node.op, Scan) and node.op.info.n_seqs):
            return None
        found = _unrolled(node, inputs, False, {}, loops)
        if not found or any(each is None for each in found):
            return None
        cores = (ops.core(n.op) for n in toposort(found, inputs) if isinstance(n.op, Blockwise))
        return with_types_of(node, found) if all(isinstance(op, Dot) for op in cores) else None

    return rebuilt([term], replace)[0]


def _number(index: object) -> int | None:
    return int(index.data) if hasattr(index, "data") else None


def _unrolled(
    node: Apply,
    given: list[Variable],
    check_bounds: bool,
    totals: dict[Variable, Variable],
    loops: dict[Variable, Variable] | None = None,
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
    pasts = [buffer[: -min(each)] for buffer, each in zip(buffers, taps, strict=True)]

    def settle(index: int, steps: Variable) -> Variable:
        whole = pt.concatenate([pasts[index], steps.astype(pasts[index].dtype)])
        results[index] = whole = node.outputs[index].type.filter_variable(whole)
        for state, tap in zip(states[index], taps[index], strict=True):
            known[state] = whole[tap - min(taps[index]) :][:n]
        return whole

    for index in list(range(len(taps))) * len(taps):  # A state may wait for a later one.
        if index in results:
            continue
        depth = -min(taps[index])
        past = pasts[index]
        steps = at_every_step(outputs[index])
        added = _added_to(outputs[index], states[index][0]) if depth == 1 else None
        terms = None if added is None else at_every_step(added)
        if terms is not None:
            steps = past + terms.cumsum(axis=0)
        if steps is None:
            continue
        whole = settle(index, steps)
        if terms is not None:
            totals[whole] = (past[0] + terms.sum(axis=0)).astype(past.dtype)
    if unknown := [index for index in range(len(taps)) if index not in results]:
        if loops is None:
            return None
        stops = pt.cumsum([0, *(pasts[index][0].size for index in unknown)])

        def settle_all(table: Variable) -> None:
            for k, index in enumerate(unknown):
                shape = (n, *tuple(pasts[index].shape)[1:])
                settle(index, table[:, stops[k] : stops[k + 1]].reshape(shape))

        settle_all(stand_in := pt.zeros((n, stops[-1]), "float64"))
        columns = [pt.reshape(at_every_step(outputs[index]), (n, -1)) for index in unknown]
        settle_all(computed := view_op(pt.concatenate(columns, axis=1)))
        loops[computed] = stand_in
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
