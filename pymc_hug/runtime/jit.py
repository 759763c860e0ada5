"""The decorators that the kernels are compiled with."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing import Signature
from numba.extending import intrinsic, overload

Function = TypeVar("Function", bound=Callable[..., object])

_PACKAGE = Path(__file__).parents[1]
_SOURCES = [
    *sorted(_PACKAGE.glob("kernels/*.py")),
    *sorted(_PACKAGE.glob("kernels/moves/*.py")),
    *sorted(_PACKAGE.glob("runtime/*.py")),
    *sorted(_PACKAGE.glob("reparam/tape/*.py")),
    *(_PACKAGE / "core" / f"{name}.py" for name in ("arrays", "chart", "costs", "metric", "state")),
]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, and cache the result wherever a folder is writable."""
    # Numba checks only a kernel's own file for changes, not those of the code that it calls.
    # It names cache files after the function, so a digest of all of them goes in the name.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, **_OPTIONS, **options)(function))


def bare_kernel(function: Function) -> Function:
    """A `kernel` that creates no array, and so needs no reference counts."""
    return kernel(function, _nrt=False)


SIGNATURE = types.int32(
    types.CPointer(types.float64), types.CPointer(types.float64), types.CPointer(types.int64)
)


def pointer_function(function: Callable[..., int]) -> Callable[[], CFunc]:
    """A C function that a handle can point to. Calling the result compiles it, once."""
    function.__qualname__ += f"_{_DIGEST}"
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

    @functools.cache
    def compiled() -> CFunc:
        try:
            return numba.cfunc(SIGNATURE, cache=True, **options)(function)
        except RuntimeError:
            return numba.cfunc(SIGNATURE, **options)(function)

    return compiled


def raw(array: np.ndarray) -> np.ndarray:
    """A contiguous array, which compiled code then indexes with no allowance for negatives.

    Give the result a name before writing to it, or Numba drops the write.
    """
    return array


@overload(raw, inline="always", strict=False)
def _raw(array: types.Array) -> Callable:
    return lambda array: _first_entry(array)  # type: ignore[call-arg]


@intrinsic
def _first_entry(typing_context: object, array: types.Array) -> tuple:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


class _LinkedOnly(JITCodeLibrary):
    """LLVM code that is only ever linked into a kernel's, and so is optimised and emitted there.

    Numba would do both for each part, and again in every part that calls it.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _PartCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "part")


def part(function: Function) -> Function:
    """Mark a part of a kernel that creates and returns no array. From Python it stays Python.

    It runs without reference counts, whose atomic updates cost more than a small gradient.
    """
    options: dict[str, Any] = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}
    compiled = numba.njit(pipeline_class=_PartCompiler, **options)(function)
    # Numba's `register_jitable` does the same, but compiles again for each kind of caller.
    function.__dict__.update(_numba_type_=types.Dispatcher(compiled), compiled=compiled)
    return function


def in_turn(parts: Sequence[Function]) -> Function:
    """One function that calls each of the `parts` with its own arguments.

    Numba cannot loop over functions, so the calls are written out, and inlined in the caller.
    """
    arguments = ", ".join(inspect.signature(parts[0]).parameters)
    scope: dict[str, Any] = {f"part_{i}": each for i, each in enumerate(parts)}
    calls = "".join(f"    {name}({arguments})\n" for name in scope)
    exec(f"def in_turn({arguments}):\n{calls}", scope)
    return cast(Function, numba.njit(inline="always")(scope["in_turn"]))
