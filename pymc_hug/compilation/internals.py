"""Every use of PyMC, PyTensor and Numba that their documentation does not promise.

``tests/compilation/test_internals.py`` states what is assumed of each.
"""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import pytensor
from pymc.pytensorf import rewrite_pregrad
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.variable import TensorConstant

__all__ = [
    "BlockedStep",
    "StepMethodState",
    "get_random_generator",
    "get_value_vars_from_user_vars",
    "rewrite_pregrad",
]

# Numba cannot cache a function that holds a large array, and compiles it slowly.
_LARGEST_EMBEDDED = 256


class _NoLinker(NumbaLinker):
    """Asks for the Numba backend's rewrites, and generates no code."""

    def fgraph_convert(self, *args: Any, **kwargs: Any) -> Any:
        return None

    def jit_compile(self, fn: Any) -> Any:
        return None


def bounds_rewrite(check_bounds: bool) -> str:
    """The name of PyMC's rewrite that turns parameter checks into -inf, or drops them."""
    return (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )


def is_numba(mode: Any) -> bool:
    return isinstance(get_mode(mode).linker, NumbaLinker)


def rewriting_mode(mode: Any, rewrites: Sequence[str]) -> Mode:
    """A mode that rewrites a graph as the Numba `mode` does, and stops there."""
    return Mode(_NoLinker(), get_mode(mode).provided_optimizer.including(*rewrites))


def running_mode(mode: Any, rewrites: Sequence[str]) -> Mode:
    """`mode` with more rewrites; for None, the C backend, or Python without a compiler."""
    base = Mode("cvm" if pytensor.config.cxx else "vm", "fast_run") if mode is None else mode
    return get_mode(base).including(*rewrites)


def used_inputs(function: Any) -> list[Any]:
    """The inputs, shared ones included, that a function still reads after rewriting."""
    graph = function.maker.fgraph
    pairs = zip(function.maker.inputs, graph.inputs, strict=True)
    return [spec.variable for spec, variable in pairs if graph.clients[variable]]


def storage(shared: Any) -> list[Any]:
    """The one-element list in which a shared variable keeps its current value."""
    return shared.container.storage


def jit_graph(function: Any) -> tuple[Callable[..., Any], str | None, list[Any]]:
    """Turn a function made with `rewriting_mode` into one that Numba code can call.

    Returns it, its cache key (None if it cannot be cached) and the variable behind each
    argument. Large constants become arguments. Raises if an Op would need Python.
    """
    graph = function.maker.fgraph
    arguments = [spec.variable for spec in function.maker.inputs]
    read = dict.fromkeys(variable for node in graph.toposort() for variable in node.inputs)
    for constant in read:
        if isinstance(constant, TensorConstant) and constant.data.size > _LARGEST_EMBEDDED:
            argument = constant.type()
            graph.add_input(argument)
            for node, index in list(graph.clients[constant]):
                graph.change_node_input(node, index, argument)
            arguments.append(constant)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="Numba will use object mode")
        jitted, key = numba_funcify_ensure_cache(graph)
    return jitted, key, arguments


def compile_cfunc(source: str, signature: Any, names: dict[str, Any], key: str | None) -> Any:
    """Compile the function ``entry`` in `source`, through PyTensor's cache if there is a key."""
    if key is not None:
        versions = f"{pytensor.__version__} {pytensor.config.numba__fastmath}"
        key = hashlib.sha256(f"{key} {versions} {source}".encode()).hexdigest()
    # Numba finds the globals of a cached function by importing the module that they name.
    scope = names | {"__name__": __name__}
    entry = compile_numba_function_src(source, "entry", scope, cache_key=key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        return numba.cfunc(signature, cache=key is not None)(entry)


def lower_dims(tensor: Any) -> Any:
    """A copy of `tensor` with no operations on named dimensions, which lack gradients."""
    return rewrite_graph(clone_replace(tensor), include=("lower_xtensor",))


def normal_parameters(rv: Any) -> Sequence[Any] | None:
    """The mean and sigma of a Normal variable, from `pymc` or `pymc.dims`; otherwise None."""
    op = rv.owner.op
    return rv.owner.inputs[-2:] if isinstance(getattr(op, "core_op", op), NormalRV) else None
