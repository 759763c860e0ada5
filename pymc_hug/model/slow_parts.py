"""Telling the user, before the wait, which of their variables need Numba or Python."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_hug.compiler.function import Function
from pymc_hug.compiler.graph import graphs
from pymc_hug.compiler.graph.shortening import shortened
from pymc_hug.model.initial import InitialPoints
from pymc_hug.model.terms import total

_log = logging.getLogger("pymc")  # so that it is as quiet as the rest of a run


def announce_terms(model: Model, labels: Sequence[str]) -> None:
    """`labels` are the names of the Ops in the log-density that have no rule of ours."""
    named = [*model.basic_RVs, *model.potentials]
    variables = model.continuous_value_vars

    def with_gradient(term: Variable) -> list[Variable]:
        (lp,) = shortened(graphs.stabilise([total([term])]), variables)
        with suppress(*graphs.NO_GRADIENT):
            return [lp, *graphs.gradients(lp, variables)]
        return [lp]

    terms = map(with_gradient, model.logp(named, sum=False))
    _announce(model, labels, zip((each.name for each in named), terms, strict=True))


def announce_outputs(model: Model, outputs: Mapping[str, Variable], labels: Sequence[str]) -> None:
    """The same for the deterministics that a result records."""
    _announce(model, labels, ((name, [tensor]) for name, tensor in outputs.items()))


def _announce(
    model: Model, labels: Sequence[str], graphs_by_name: Iterable[tuple[str, list[Variable]]]
) -> None:
    """Each variable's graph is lowered on its own, to see whether it is one of those at fault."""
    if not _log.isEnabledFor(logging.INFO):
        return
    start = InitialPoints(model).default()
    point = {variable: start[variable.name] for variable in model.value_vars}
    parts = []
    for name, tensors in graphs_by_name:
        with suppress(Exception):  # It may fail at the default start, which need not be ours.
            if found := Function(model.value_vars, tensors).without_rules(point):
                parts.append(f"{' and '.join(dict.fromkeys(found))} in '{name}'")
    _log.info(
        "pymc_hug leaves these parts of the model to Numba or Python, which may take a minute to "
        f"compile: {', '.join(parts or dict.fromkeys(labels))}"
    )
