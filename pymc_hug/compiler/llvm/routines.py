"""Loops that are not fused with the rest of a program, as calls."""

from collections.abc import Callable
from functools import cache, wraps

import numpy as np
from numpy.typing import NDArray

from pymc_hug.compiler import costs
from pymc_hug.compiler.ir.expressions import Argument, Call, Indices, Result, Step
from pymc_hug.compiler.llvm.emitter import Emitter, Value, type_of
from pymc_hug.compiler.llvm.machine_code import lanes
from pymc_hug.compiler.math.library import once

Pointer = Argument | Result | NDArray
_UNROLLED = 4  # partial sums, to hide the latency of an addition
_KINDS = {"d": ("double*", 1), "i": ("i32*", 1)}


def step(address: int, *arguments: Pointer | int | float | str) -> Step:
    """Numbers and letters are passed as Fortran takes them, by reference."""

    def by_reference(value: Pointer | int | float | str) -> Pointer:
        if isinstance(value, str):
            return np.array([ord(value)], np.uint8)
        if isinstance(value, int | float):
            return np.array([value], np.int32 if isinstance(value, int) else np.float64)
        return value

    return Step(address, list(map(by_reference, arguments)))


def routine(kinds: str) -> Callable[[Callable[..., None]], Callable[..., Step]]:
    """Turn a function that emits a routine into one that makes a `Step` of it.

    `kinds` has a letter for each argument: d points to doubles, i to integers, and n is a count.
    """

    def decorate(body: Callable[..., None]) -> Callable[..., Step]:
        def write() -> Emitter:
            emitter = Emitter("f", "i32", [_KINDS.get(kind, _KINDS["i"]) for kind in kinds])
            pairs = zip(kinds, emitter.arguments, strict=True)
            body(emitter, *(_count(each) if kind == "n" else each for kind, each in pairs))
            emitter.give(emitter.constant(0, "i32"))
            return emitter

        return wraps(body)(lambda *arguments: step(once(body, write), *arguments))

    return decorate


def _count(pointer: Value, offset: Value | int = 0) -> Value:
    return pointer.at(offset).load().cast("sext", "i64")


def _write_nothing() -> Emitter:
    emitter = Emitter("f", "i32", [_KINDS["d"]] * 3)
    emitter.give(emitter.constant(0, "i32"))
    return emitter


def nothing() -> int:
    """The address of a function that stands in for a foreign one where that is not needed."""
    return once("nothing", _write_nothing)


def _write_gather(width: int) -> Emitter:
    emitter = Emitter("f", type_of("double", width), [_KINDS["d"], _KINDS["i"]])
    source, places = emitter.arguments
    emitter.give(emitter.vector([source.at(_count(places, i)).load() for i in range(width)]))
    return emitter


def gather(source: Value, places: Value, width: int) -> Value:
    """Load the entries at `places` one by one, which beats the gather instruction on most CPUs."""
    if width == 1:
        return source.at(_count(places)).load()
    address = once(("gather", width), lambda: _write_gather(width))
    return source.emitter.call(address, "double", width, [source, places])


def inside(place: Value, size: Value | float) -> Value:
    """An index that is safe to use, whatever `place` is."""
    return ((place >= 0.0) & (place < size)).select(place, 0.0).cast("fptosi", "i32")


def _safe(places: Value, index: Value, size: Value) -> Value:
    return inside(places.at(index).load(), size.cast("sitofp", "double")).cast("sext", "i64")


@routine("ndd")
def copy(emitter: Emitter, n: Value, source: Value, target: Value) -> None:
    emitter.copy(target, source, n)


def _clear(emitter: Emitter, n: Value, target: Value) -> None:
    with emitter.loop(0, n) as loop:
        target.at(loop.index).store(emitter.constant(0.0))


@routine("nnidd")
def _add_at(
    emitter: Emitter, n: Value, size: Value, places: Value, values: Value, totals: Value
) -> None:
    _clear(emitter, size, totals)
    with emitter.loop(0, n) as loop:
        total = totals.at(_count(places, loop.index))
        total.store(total.load() + values.at(loop.index).load())


@routine("niidd")
def _add_segments(
    emitter: Emitter, size: Value, starts: Value, places: Value, values: Value, totals: Value
) -> None:
    with emitter.loop(0, size) as outer:
        bounds = _count(starts, outer.index), _count(starts, outer.index + 1)
        with emitter.loop(*bounds, _UNROLLED, [emitter.constant(0.0)] * _UNROLLED) as loop:
            loop.carried = [
                total + values.at(_count(places, loop.index + i)).load()
                for i, total in enumerate(loop.carried)
            ]
        a, b, c, d = loop.carried
        totals.at(outer.index).store((a + b) + (c + d))


def scatter(places: Indices, size: int) -> Call:
    """Totals of `Argument(0)`, before whose first entry there must be a zero."""
    n = places.size
    counts = np.bincount(places, minlength=size)
    cost = costs.SCATTER * n
    ends = (Argument(0), Result(0))
    # Adding to one total again and again waits for memory each time, so runs are summed apart.
    if n < _UNROLLED * size or _UNROLLED * np.count_nonzero(np.diff(places) == 0) < n:
        return Call([_add_at(n, size, places.astype(np.int32), *ends)], size, cost)
    starts = np.cumsum([0, *(-(-np.maximum(counts, 1) // _UNROLLED) * _UNROLLED)])
    order = np.argsort(places, kind="stable")
    padded = np.full(starts[-1], -1, np.int32)
    padded[np.arange(n) + np.repeat(starts[:-1] - (np.cumsum(counts) - counts), counts)] = order
    return Call([_add_segments(size, starts.astype(np.int32), padded, *ends)], size, cost)


@routine("nnddd")
def _add_where(
    emitter: Emitter, n: Value, size: Value, places: Value, values: Value, totals: Value
) -> None:
    _clear(emitter, size, totals)
    with emitter.loop(0, n) as loop:
        total = totals.at(_safe(places, loop.index, size))
        total.store(total.load() + values.at(loop.index).load())


def scatter_at(n: int, size: int) -> Call:
    """Totals of `Argument(1)`, at the places in `Argument(0)`."""
    return Call([_add_where(n, size, Argument(0), Argument(1), Result(0))], size, costs.SCATTER * n)


@routine("nnddd")
def _set_where(
    emitter: Emitter, n: Value, size: Value, places: Value, values: Value, target: Value
) -> None:
    with emitter.loop(0, n) as loop:
        target.at(_safe(places, loop.index, size)).store(values.at(loop.index).load())


def set_at(n: int, size: int) -> Call:
    """`Argument(2)`, with the entries of `Argument(1)` at the places in `Argument(0)`."""
    write = _set_where(n, size, Argument(0), Argument(1), Result(0))
    return Call([copy(size, Argument(2), Result(0)), write], size, costs.SCATTER * (n + size))


@routine("nndd")
def _accumulate(emitter: Emitter, rows: Value, n: Value, values: Value, totals: Value) -> None:
    with emitter.loop(0, rows) as outer:
        first = outer.index * n
        with emitter.loop(first, first + n, 1, [emitter.constant(0.0)]) as loop:
            loop.carried = [loop.carried[0] + values.at(loop.index).load()]
            totals.at(loop.index).store(loop.carried[0])


def cumsum(rows: int, length: int) -> Call:
    size = rows * length
    return Call([_accumulate(rows, length, Argument(0), Result(0))], size, costs.SCATTER * size)


@routine("nnddd")
def _slide(emitter: Emitter, k: Value, m: Value, short: Value, long: Value, out: Value) -> None:
    width = lanes()
    with emitter.loop(0, m, width) as outer:
        with emitter.loop(0, k, 1, [emitter.constant(0.0, width=width)]) as loop:
            weight = short.at(loop.index).load().splat(width)
            window = long.at(outer.index + loop.index).load(width)
            loop.carried = [window.times_plus(weight, loop.carried[0])]
        out.at(outer.index).store(loop.carried[0])


@cache
def correlation(k: int, m: int) -> Call:
    """The m inner products of `Argument(0)` with a window of k entries of `Argument(1)`."""
    steps = [_slide(k, m, Argument(0), Argument(1), Result(0))]
    return Call(steps, m + lanes(), costs.CALL + costs.PRODUCT * k * (m + lanes()))


def _write_comparison() -> Emitter:
    """For `qsort`, of pairs of a key and its place. As in NumPy, NaN comes last."""
    emitter = Emitter("f", "i32", [_KINDS["d"]] * 2)
    (a, i), (b, j) = ((each.load(), each.at(1).load()) for each in emitter.arguments)
    less = (a < b) | (b.differs(b) & a.equals(a))
    more = (b < a) | (a.differs(a) & b.equals(b))
    emitter.give((less | (~more & (i < j))).select(emitter.constant(-1, "i32"), 1))
    return emitter


@routine("ndd")
def _sort(emitter: Emitter, n: Value, keys: Value, pairs: Value) -> None:
    with emitter.loop(0, n) as loop:
        pairs.at(2 * loop.index).store(keys.at(loop.index).load())
        pairs.at(2 * loop.index + 1).store(loop.index.cast("sitofp", "double"))
    bytes_each = n.like(16)
    emitter.call(
        "qsort", "void", 1, [pairs, n, bytes_each, n.like(once("order", _write_comparison))]
    )


@cache
def sort(n: int) -> Call:
    """Each entry of `Argument(0)` in order, followed by the place that it came from."""
    cost = costs.CALL + costs.COMPARISON * n * n.bit_length()
    return Call([_sort(n, Argument(0), Result(0))], 2 * n, cost)
