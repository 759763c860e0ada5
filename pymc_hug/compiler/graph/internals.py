"""The uses of PyTensor and Numba that their documentation does not promise.

``tests/compiler/test_internals.py`` states what is assumed of each.
"""

import copy
import gc
import hashlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import numba
import pytensor
from numba.core.ccallback import CFunc
from numba.core.typing import Signature
from numpy.typing import NDArray
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.io import In
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache
from pytensor.link.numba.linker import NumbaLinker
from pytensor.scan.op import Scan

from pymc_hug.compiler.graph.rebuilding import rebuilt

if pytensor.__version__.startswith("2."):
    from pytensor.compile.function.types import add_supervisor_to_fgraph
else:
    from pytensor.compile.aliasing import add_supervisor_to_fgraph


# PyTensor keeps its configuration and its rewriters' state in globals.
LOCK = threading.RLock()


@contextmanager
def building() -> Iterator[None]:
    """Hold the lock while making many nodes, which is a fifth quicker with these two paused.

    PyTensor would record a traceback for each, and Python would search them again and again for
    cycles.
    """
    with LOCK, pytensor.config.change_flags(traceback__limit=0), ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield


class _InThisThread:
    """Stands for the pattern in a warning filter, and matches in one thread while it is open."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and message.startswith(self.prefix)


@contextmanager
def thread_filter(action: str, prefix: str = "", category: type = Warning) -> Iterator[None]:
    """A warning filter that, unlike `warnings.catch_warnings`, leaves other threads alone."""
    pattern = _InThisThread(prefix)
    module = warnings
    entry = (action, pattern, category, None, 0)
    module.filters.insert(0, entry)  # type: ignore[attr-defined]
    module._filters_mutated()  # type: ignore[attr-defined]
    try:
        yield
    finally:
        pattern.thread = 0
        with suppress(ValueError):
            module.filters.remove(entry)  # type: ignore[attr-defined]


def without_c() -> AbstractContextManager[None]:
    """PyTensor would wait many seconds for C, to run an Op with an inner graph just once."""
    return pytensor.config.change_flags(cxx="")


def bounds_rewrite(check_bounds: bool) -> str:
    """The name of PyMC's rewrite that turns parameter checks into -inf, or drops them."""
    return (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )


def is_numba(mode: Mode | str | None) -> bool:
    return isinstance(get_mode(mode).linker, NumbaLinker)


def rewritten(inputs: Sequence[Variable], outputs: Sequence[Variable], mode: Mode) -> FunctionGraph:
    """A copy of the graph as `mode` would compile it, which overwrites none of its inputs.

    `pytensor.function` would also generate code, and make `mode` every thread's default.
    """
    # PyTensor 2 compiles inner graphs in place, which would spoil them for any other backend.
    deep = {"clone_inner_graphs": True} if pytensor.__version__ < "3" else {}
    graph = FunctionGraph(list(inputs), list(outputs), clone=True, **deep)
    for node in graph.apply_nodes if deep else ():
        if isinstance(getattr(node.op, "core_op", None), OpFromGraph):  # which cloning misses
            node.op = copy.copy(node.op)
            node.op.core_op = node.op.core_op.clone()
    add_supervisor_to_fgraph(graph, [In(variable) for variable in graph.inputs])
    mode.optimizer.rewrite(graph)
    return graph


def running_mode(mode: Mode | str | None, rewrites: Sequence[str]) -> Mode:
    """`mode` with more rewrites; for None, the C backend, or Python without a compiler."""
    if mode is None and pytensor.config.cxx:
        mode = Mode("cvm", "fast_run")
    elif mode is None:  # PyTensor's Python for a fused loop is slow, and can give a wrong value.
        mode = Mode("vm", "fast_run").excluding("fusion")
    return get_mode(mode).including(*rewrites)


def storage(shared: Variable) -> list[NDArray]:
    """The one-element list in which a shared variable keeps its current value."""
    return shared.container.storage


def jit_graph(graph: FunctionGraph) -> tuple[Callable[..., object], str | None]:
    """A `rewritten` graph as a function that Numba code can call, and its cache key or None.

    Raises if an Op would need Python.
    """
    with thread_filter("error", "Numba will use object mode"):
        return numba_funcify_ensure_cache(graph)


def _body(op: Op) -> FunctionGraph:
    """A copy of an Op's inner graph that may be changed."""
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph.clone()


def unwrapped(op: Op, inputs: Sequence[Variable]) -> list[Variable] | None:
    """The outputs of an Op that only wraps a graph, without the wrapping; for any other, None."""
    if not isinstance(op, OpFromGraph):
        return None
    body = _body(op)
    pairs = zip(body.inputs, inputs, strict=True)
    # `clone_replace` would copy all that the inputs depend on, which would then be computed twice.
    return rebuilt(body.outputs, replacements={a: a.type.filter_variable(b) for a, b in pairs})


def inner_graph(op: Scan) -> tuple[list[Variable], list[Variable]]:
    """The inputs and outputs of a copy of the body, which belongs to no Op."""
    body = _body(op)
    inputs = [variable.type() for variable in body.inputs]
    return inputs, clone_replace(body.outputs, dict(zip(body.inputs, inputs, strict=True)))


def with_inner_outputs(
    op: Scan, change: Callable[[list[Variable], list[Variable]], list[Variable]]
) -> Scan:
    """`op` with a body that returns what `change` makes of its inputs and outputs."""
    body = _body(op)
    outputs = change(list(body.inputs), list(body.outputs))
    if outputs == list(body.outputs):
        return op
    return Scan(list(body.inputs), outputs, op.info, mode=op.mode, strict=False)


def compile_cfunc(
    source: str, signature: Signature, names: dict[str, object], key: str | None
) -> CFunc:
    """Compile the function ``entry`` in `source`, through PyTensor's cache if there is a key."""
    if key is not None:
        versions = f"{pytensor.__version__} {pytensor.config.numba__fastmath}"
        key = hashlib.sha256(f"{key} {versions} {source}".encode()).hexdigest()
    # Numba finds the globals of a cached function by importing the module that they name.
    scope = names | {"__name__": __name__}
    entry = compile_numba_function_src(source, "entry", scope, cache_key=key)
    with thread_filter("ignore", category=numba.NumbaWarning):
        return numba.cfunc(signature, cache=key is not None)(entry)


def rewrite_for_linking(outputs: Sequence[Variable]) -> list[Variable]:
    """Apply the rewrites that keep results finite and accurate, changing the graph in place.

    They also find the shapes of results from those of the inputs.
    """
    # Some of the rewrites that keep a result accurate are among those that specialise. Without
    # shapes, those may never end.
    include = (*_lowering_of_dims(), "ShapeOpt", "canonicalize", "stabilize", "specialize")
    include += ("merge2",)  # PyTensor 2 copies what a wrapped graph is given, when it opens one.
    # These make Ops that we have no rule for.
    exclude = ["cxx_only", "local_usmm", "local_usmm_csx", "local_usmm_csc_dense_inplace"]
    exclude.append("reuse_decomposition_multiple_solves")
    with without_c():
        return (
            list(rewrite_graph(list(outputs), include=include, exclude=exclude)) if outputs else []
        )


def _lowering_of_dims() -> tuple[str, ...]:
    """Asking for this rewrite before it is registered would take its name, and break its import."""
    return ("lower_xtensor",) if "pytensor.xtensor" in sys.modules else ()


def lower_dims(tensors: Any) -> Any:
    """A copy with no operations on named dimensions, which lack gradients."""
    return rewrite_graph(clone_replace(tensors), include=_lowering_of_dims())


def prepare(node: Apply) -> bool:
    """Ready a node for its Op's `perform`, and say whether that may be called directly."""
    if hasattr(node.op, "fgraph"):
        return False
    node.op.prepare_node(node, None, None, "py")
    return True


def run_thunk(node: Apply, storage: dict[Variable, list[object]]) -> None:
    """Run a node that has an inner graph, which its Op compiles on first use."""
    computed = {variable: [variable not in node.outputs] for variable in storage}
    with LOCK:
        node.op.make_thunk(node, storage, computed, [], impl="py")()
