"""A stabilised log-density, with shortcuts wherever they make it or its gradient quicker."""

from collections.abc import Sequence

from pytensor.graph.basic import Apply, Variable

from pymc_hug.compiler.graph.gaussians import with_closed_forms
from pymc_hug.compiler.graph.graphs import inlined
from pymc_hug.compiler.graph.rebuilding import rebuilt, with_types_of
from pymc_hug.compiler.graph.shortcuts import in_body
from pymc_hug.compiler.graph.slopes import has_own_gradient, with_own_gradient


def shortened(outputs: Sequence[Variable], variables: Sequence[Variable]) -> list[Variable]:
    """The same `outputs`, which may now be differentiated only once with respect to `variables`."""
    return with_closed_forms(_with_slopes(outputs), variables)


def _with_slopes(outputs: Sequence[Variable]) -> list[Variable]:
    def replace(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if has_own_gradient(node):
            return with_types_of(node, [with_own_gradient(node, inputs)])
        return in_body(node, inputs, _with_slopes)

    return rebuilt(inlined(outputs, has_own_gradient), replace)
