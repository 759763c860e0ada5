"""Parts of a graph that have no rule of ours, run by PyTensor's Numba back end or by Python."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable

from pymc_hug.compiler import costs
from pymc_hug.compiler.graph import internals
from pymc_hug.compiler.graph.faults import defuse
from pymc_hug.compiler.graph.interpreter import leaf_value
from pymc_hug.compiler.graph.shortcuts import expanded
from pymc_hug.compiler.graph.sources import Source, as_arguments
from pymc_hug.core.arrays import Array
from pymc_hug.runtime.callback import Callback
from pymc_hug.runtime.jit import SIGNATURE
from pymc_hug.runtime.pointer import ADDRESS, CAPACITY, HEADER, OK, RAISED, Handle, at


class _Native(NamedTuple):
    function: object  # which keeps the code alive
    address: int
    sources: list[Source]


class ForeignFunction:
    """The flattened `outputs`, one after another. It is compiled when it is first needed.

    Parameters
    ----------
    label
        What the user is told that it is.
    varying
        Those of the `inputs` that are not data. It raises where they put an index out of range.
    options
        For `pytensor.function`. A ``mode`` that is not Numba's runs through a callback.
    """

    def __init__(
        self,
        label: str,
        inputs: Sequence[Variable],
        varying: Sequence[Variable],
        outputs: Sequence[Variable],
        check_bounds: bool,
        options: Mapping[str, object],
    ) -> None:
        self.label = label
        self.inputs = list(inputs)
        self._options = dict(options)
        self._outputs = [pt.as_tensor(o).ravel().astype("float64") for o in expanded(outputs)]
        self._varying = list(varying)
        self._rewrites = [internals.bounds_rewrite(check_bounds)]
        self.why_python = ""

    @cached_property
    def compiled(self) -> _Native | Callable[..., list[Array]]:
        mode = self._options.get("mode") or "NUMBA"
        with internals.LOCK:
            if internals.is_numba(mode):
                try:
                    return self._by_numba(get_mode(mode).including(*self._rewrites))
                except Exception as error:  # Numba and each Op fail in ways of their own.
                    reason = str(error).strip().partition("\n")[0].partition(". ")[0]
                    mode = None
                    self.why_python = reason or type(error).__name__
            borrowed = [pytensor.Out(output, borrow=True) for output in self._outputs]
            options = self._options | {"mode": internals.running_mode(mode, self._rewrites)}
            return pytensor.function(
                self.inputs, borrowed, **{"on_unused_input": "ignore"} | options
            )

    def _by_numba(self, mode: object) -> _Native:
        # Numba checks no index, so the first output turns to NaN where one is out of range.
        outputs = defuse(self._varying, [pt.zeros(1, "float64"), *self._outputs])
        graph, sources = as_arguments(self.inputs, outputs, mode)
        # With fast mathematics, newly compiled code rounds otherwise than that from the cache.
        with pytensor.config.change_flags(numba__fastmath=False):
            jitted, key = internals.jit_graph(graph)
            names = {"graph": jitted, "carray": numba.carray, "pointer": at, "np": np}
            source = _source(graph.inputs, len(self._outputs))
            function = internals.compile_cfunc(source, SIGNATURE, names, key)
        return _Native(function, function.address or 0, sources)


class ForeignCall:
    """A `function` with its data. Each of the `arguments` is those, or the shape of what varies."""

    cost = costs.FOREIGN

    def __init__(self, function: ForeignFunction, arguments: Sequence[NDArray | tuple]) -> None:
        self.function = function
        self._arguments = arguments

    @property
    def handle_size(self) -> int:
        native = self.function.compiled
        sources = native.sources if isinstance(native, _Native) else ()
        return HEADER + sum(1 + source.argument.ndim for source in sources)

    def bind(self, arguments: Sequence[Array], handle: Handle, size: int) -> object:
        varying = iter(arguments)
        compiled = self.function.compiled
        values = [next(varying).reshape(a) if isinstance(a, tuple) else a for a in self._arguments]
        handle[CAPACITY] = size
        if not isinstance(compiled, _Native):
            # An Op may keep what it is given.
            callback = Callback(lambda _: np.concatenate(compiled(*self._copies(values))), 0)
            handle[ADDRESS] = callback.handle[ADDRESS]
            return callback
        given = dict(zip(self.function.inputs, values, strict=True))
        arrays = [
            each.read(given[each.variable] if each.variable in given else leaf_value(each.variable))
            for each in compiled.sources
        ]
        handle[ADDRESS] = compiled.address
        handle[HEADER:] = [entry for array in arrays for entry in (array.ctypes.data, *array.shape)]
        return arrays

    def _copies(self, values: Sequence[NDArray]) -> list[NDArray]:
        pairs = zip(values, self._arguments, strict=True)
        return [value.copy() if isinstance(kind, tuple) else value for value, kind in pairs]


def warn_of_python(functions: Sequence[ForeignFunction]) -> None:
    if slow := next((each for each in functions if each.why_python), None):
        warnings.warn(
            f"Numba cannot compile {slow.label} ({slow.why_python}), so each evaluation goes "
            "through Python. Results are the same, but slower. Give the Op a Numba implementation "
            "to avoid this.",
            stacklevel=2,
        )


def _source(arguments: Sequence[Variable], n_outputs: int) -> str:
    """Code that views each argument where the handle says it is, and joins the outputs."""
    views = []
    slot = HEADER
    for variable in arguments:
        shape = "".join(f"handle[{slot + 1 + axis}], " for axis in range(variable.ndim))
        dtype = "bool_" if variable.dtype == "bool" else variable.dtype
        views.append(f"carray(pointer(handle[{slot}], np.{dtype}), ({shape}))")
        slot += 1 + variable.ndim
    outputs = [f"output{index}" for index in range(n_outputs)]
    copies = "".join(
        f"""
    for i in range({output}.size):
        out[start + i] = {output}[i]
    start += {output}.size"""
        for output in outputs
    )
    return f"""
def entry(x, out, handle):
    try:
        fault, {", ".join(outputs)} = graph({", ".join(views)})
    except Exception:
        return {RAISED}
    if fault[0] != 0 or {" + ".join(f"{output}.size" for output in outputs)} != handle[{CAPACITY}]:
        return {RAISED}
    start = 0{copies}
    return {OK}
"""
