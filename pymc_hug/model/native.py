"""A PyTensor graph as machine code with the signature that the kernels call."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from pymc_hug.model import internals
from pymc_hug.model.sources import Source, as_arguments
from pymc_hug.runtime.jit import SIGNATURE
from pymc_hug.runtime.pointer import CAPACITY, HEADER, OK, RAISED, SIZE, WRONG_SIZE, at


def _source(arguments: list[Variable], n_outputs: int) -> str:
    """Code that views each argument where the handle says it is, and joins the outputs."""
    views = [f"carray(x, {arguments[0].type.shape[0]})"]
    slot = HEADER
    for variable in arguments[1:]:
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
        {", ".join(outputs)}, = graph({", ".join(views)})
    except Exception:
        return {RAISED}
    handle[{SIZE}] = {" + ".join(f"{output}.size" for output in outputs)}
    if handle[{SIZE}] != handle[{CAPACITY}]:
        return {WRONG_SIZE}
    start = 0{copies}
    return {OK}
"""


def compile_native(
    inputs: Sequence[Variable], outputs: Sequence[Variable], mode: Mode | str | None
) -> tuple[Any, list[Source]]:
    """Return the compiled function, and the arrays that its handle must list."""
    graph, sources = as_arguments(inputs, outputs, mode)
    jitted, key = internals.jit_graph(graph)
    names = {"graph": jitted, "carray": numba.carray, "pointer": at, "np": np}
    source = _source(graph.inputs, len(outputs))
    return internals.compile_cfunc(source, SIGNATURE, names, key), sources
