"""Telling the user, before the wait, which of their variables need Numba or Python."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress

from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_hug.compiler.graph import graphs, internals, ops

_log = logging.getLogger("pymc")  # so that it is as quiet as the rest of a run


def announce(model: Model, labels: Sequence[str]) -> None:
    """`labels` are the names of the Ops that have no rule of ours."""
    found = {name: set(_op_names(tensors)) for name, tensors in _definitions(model)}
    parts = []
    for label in dict.fromkeys(labels):
        owners = ", ".join(f"'{name}'" for name, names in found.items() if label in names)
        parts.append(f"{label} in {owners}" if owners else label)
    _log.info(
        "pymc_hug leaves these parts of the model to Numba or Python, which may take a minute to "
        f"compile: {'; '.join(parts)}"
    )


def _definitions(model: Model) -> Iterator[tuple[str, list[Variable]]]:
    """For each named variable, its graph or its term, with that one's gradient."""
    named = [*model.basic_RVs, *model.potentials]
    terms = [*model.logp(named, sum=False), *model.replace_rvs_by_values(model.deterministics)]
    for variable, term in zip([*named, *model.deterministics], terms, strict=True):
        tensors = [term]
        with suppress(*graphs.NO_GRADIENT, TypeError):
            if variable in named:
                tensors += graphs.gradients(term.sum(), model.continuous_value_vars)
        yield variable.name, tensors


def _op_names(tensors: Sequence[Variable]) -> Iterator[str]:
    for node in toposort(graphs.inlined(tensors)):
        yield ops.name(node.op)
        if isinstance(node.op, Scan):
            yield from _op_names(internals.inner_graph(node.op)[1])
