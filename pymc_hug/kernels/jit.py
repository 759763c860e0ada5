"""The decorators that the kernels are compiled with."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def _compile(function: Function, **options: Any) -> Function:
    # Numba checks only a kernel's own file for changes, not those of the kernels it calls.
    # It names cache files after the function, so a digest of all of them goes in the name.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def allocating(function: Function) -> Function:
    """Compile on first use, and cache the result wherever a folder is writable."""
    return _compile(function)


def kernel(function: Function) -> Function:
    """Like `allocating`, for a function that creates and returns no array.

    It runs without reference counts, whose atomic updates cost more than a small gradient.
    """
    return _compile(function, _nrt=False, forceinline=True)
