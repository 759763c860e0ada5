"""Functions that programs call, each compiled for a width when it is first wanted."""

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from types import ModuleType

from scipy.special import cython_special

from pymc_hug.compiler.ir.expressions import LITERAL, POLYGAMMAS
from pymc_hug.compiler.llvm.emitter import Emitter, Value, module, type_of
from pymc_hug.compiler.llvm.machine_code import Code, lanes
from pymc_hug.compiler.math import elementary, incomplete, special

_VECTOR: dict[str, Callable[..., Value]] = {
    **{name: getattr(elementary, name) for name in ("exp", "expm1", "log", "log1p")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "erfcx")},
    **{"pow": elementary.power, "gammaln": special.lgamma, "psi": special.digamma},
}
_POSITIVE_ONLY = ("pow", "gammaln", "psi")  # Other arguments are rare, and go lane by lane.
_INCOMPLETE: dict[str, Callable[..., tuple[Value, Value]]] = {
    **dict.fromkeys(["gammainc", "gammaincc", "gammainc_da"], incomplete.gamma),
    **dict.fromkeys(["betainc", "betainc_da", "betainc_db"], incomplete.beta),
}
_POLYGAMMAS = {f"psi{n}": n for n in POLYGAMMAS}
_OURS_ALONE = {"gammainc_da", "betainc_da", "betainc_db", *_POLYGAMMAS}
# The C library has these, and for one number they are quicker than ours. SciPy has the rest.
_IN_C = {
    *("exp", "expm1", "log", "log1p", "pow", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "fmod"),
    *("exp2", "log2", "log10", "tanh"),
}
_compiled: dict[object, Code] = {}
_lock = threading.RLock()


def once(key: object, write: Callable[[], Emitter]) -> int:
    """The address of the function called ``f`` that `write` emits. It lives for good."""
    with _lock:
        if key not in _compiled:
            _compiled[key] = Code(module([write()]))
        return _compiled[key].address("f")


def _capsule(capsule: object) -> tuple[bytes, int]:
    api, kind = ctypes.pythonapi, ctypes.PYFUNCTYPE
    name = kind(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = kind(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return name, pointer(("PyCapsule_GetPointer", api))(capsule, name)


def exported(source: ModuleType, name: str, signature: str | None = None) -> int:
    """The address of one of SciPy's Cython functions; of several, the one with this signature."""
    for key, capsule in source.__pyx_capi__.items():
        if key == name or (
            key.startswith("__pyx_fuse_") and key[11:].lstrip("0123456789_") == name
        ):
            found, address = _capsule(capsule)
            if signature in (None, found.decode()):
                return address
    raise NotImplementedError(f"SciPy has no {name} of doubles.")


def _scipy_address(name: str, n_arguments: int) -> int:
    signature = f"double ({'double, ' * n_arguments}int __pyx_skip_dispatch)"
    return exported(cython_special, name, signature)


def exists(name: str, n_arguments: int) -> bool:
    try:
        return name in _IN_C or name in _VECTOR or bool(_scipy_address(name, n_arguments))
    except NotImplementedError:
        return False


def _on_numbers(name: str, arguments: Sequence[Value]) -> Value:
    emitter = arguments[0].emitter
    name = name.removeprefix(LITERAL)
    if name in _IN_C:
        return emitter.call(name, "double", 1, arguments)
    address = _scipy_address(name, len(arguments))
    return emitter.call(address, "double", 1, [*arguments, emitter.constant(0, "i32")])


def _lane_by_lane(name: str, arguments: Sequence[Value]) -> Value:
    first = arguments[0]
    if first.width == 1:
        return _on_numbers(name, arguments)
    with first.emitter.loop(0, first.width, 1, [first]) as loop:
        result = _on_numbers(name, [each.lane(loop.index) for each in arguments])
        text = f"insertelement {loop.carried[0]}, {result}, {loop.index}"
        loop.carried = [first.emitter.emit("double", first.width, text)]
    return loop.carried[0]


def _write(name: str, width: int, n_arguments: int) -> Emitter:
    emitter = Emitter("f", type_of("double", width), [("double", width)] * n_arguments)
    arguments = emitter.arguments
    x = arguments[0]
    otherwise = partial(_lane_by_lane, name, arguments)
    if name in _INCOMPLETE:
        result, usual = _INCOMPLETE[name](name, apply, *arguments)
        if name in _OURS_ALONE:
            otherwise = partial(incomplete.difference, name, _lane_by_lane, *arguments)
    elif n := _POLYGAMMAS.get(name):
        result, usual = special.polygamma(n, x), ~(x < 0.0)
        otherwise = partial(special.reflected_polygamma, n, x, lambda y: apply("tan", [y]))
    elif name in _POSITIVE_ONLY:
        result = _VECTOR[name](*arguments)
        usual = (x > 0.0) & (x < math.inf) & (abs(arguments[-1]) < math.inf)
    else:
        emitter.give(_VECTOR[name](*arguments) if name in _VECTOR else otherwise())
        return emitter
    with emitter.when((~usual).any()):
        emitter.give(usual.select(result, otherwise()))
    emitter.give(result)
    return emitter


def apply(name: str, arguments: Sequence[Value]) -> Value:
    """Emit a call of the function that has this name in C or in `scipy.special`."""
    width = arguments[0].width
    if width == 1 and name not in _OURS_ALONE:
        return _on_numbers(name, arguments)
    address = once((name, width), lambda: _write(name, width, len(arguments)))
    return arguments[0].emitter.call(address, "double", width, arguments)


def _write_on_arrays(name: str) -> Emitter:
    emitter = Emitter("f", "i32", [("double*", 1), ("double*", 1), ("i64", 1)])
    width = lanes()
    source, target, n = emitter.arguments
    with emitter.loop(0, n, width) as loop:
        x = source.at(loop.index).load(width)
        place = target.at(loop.index)
        real = emitter.counting(width) < (n - loop.index).cast("trunc", "i32").splat(width)
        result = _VECTOR[name](real.select(abs(x) if name == "log" else x, 1.0))
        place.store(real.select(result, place.load(width)))
    emitter.give(emitter.constant(0, "i32"))
    return emitter


@cache
def on_arrays(name: str) -> int:
    """The address of ``f(source, target, n)``, for exp x or log |x|. Both need room after n."""
    return once((name, "on arrays"), lambda: _write_on_arrays(name))
