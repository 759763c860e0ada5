"""A phase of a schedule as an LLVM function of the workspace and the constants."""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_hug.compiler.ir import expressions as ex
from pymc_hug.compiler.ir.expressions import Argument, Call, Node, Result
from pymc_hug.compiler.ir.schedule import Pass, is_view
from pymc_hug.compiler.llvm import routines
from pymc_hug.compiler.llvm.emitter import Emitter, Value
from pymc_hug.compiler.llvm.machine_code import lanes
from pymc_hug.compiler.llvm.memory import WIDEST, Memory, rounded_up
from pymc_hug.compiler.math import library
from pymc_hug.runtime.pointer import OK, RAISED

_LONG = 256  # rows, from which a turn takes several registers, so that some work while one waits
_UNROLLED = 12  # columns of a matrix, whose coefficients or totals can stay in registers
_CHAINS = 4  # partial sums over more columns than that


def _bitwise(name: str, *operands: Value) -> Value:
    # A branch that is not taken may hold anything, which `freeze` makes harmless.
    a, b = (each.cast("fptosi", "i64") for each in operands)
    bits = a.emitter.emit("i64", a.width, f"{name} {a}, {b.name}")
    return a.emitter.emit("i64", a.width, f"freeze {bits}").cast("sitofp", "double")


_OPERATORS: dict[str, Callable[..., Value]] = {
    "add": Value.__add__,
    "sub": Value.__sub__,
    "mul": Value.__mul__,
    "div": Value.__truediv__,
    ex.LITERAL + "div": Value.__truediv__,
    "single": lambda x: x.cast("fptrunc", "float").cast("fpext", "double"),
    "neg": Value.__neg__,
    "abs": Value.__abs__,
    "lt": Value.__lt__,
    "le": Value.__le__,
    "eq": Value.equals,
    "ne": Value.differs,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": Value.__invert__,
    "select": Value.select,
    **{f"bitwise_{name}": partial(_bitwise, name) for name in ("and", "or", "xor")},
}
INTRINSICS = ("sqrt", "floor", "ceil", "trunc", "rint", "round", "copysign")


def _number(value: Value) -> Value:
    return value.select(1.0, 0.0) if value.element == "i1" else value


def _truth(value: Value) -> Value:
    return value if value.element == "i1" else value.differs(0.0)


def _entrywise(op: str, values: list[Value]) -> Value:
    n_truths = len(values) if op in ("and", "or", "xor", "not") else int(op == "select")
    values = [*map(_truth, values[:n_truths]), *map(_number, values[n_truths:])]
    if op in _OPERATORS:
        return _OPERATORS[op](*values)
    return values[0].intrinsic(op, *values[1:]) if op in INTRINSICS else library.apply(op, values)


def _padded(array: NDArray, width: int) -> NDArray:
    """Lanes past the end repeat the last row, and so take no slower path than it does."""
    extra = rounded_up(len(array), width) - len(array)
    return np.concatenate([array, np.repeat(array[-1:], extra, axis=0)]) if extra else array


class Phase:
    """Writes ``i32 name(double *workspace, double *constants)``, which returns a status."""

    def __init__(
        self, name: str, steps: Sequence[Node | Pass], kept: set[Node], memory: Memory
    ) -> None:
        self.emitter = emitter = Emitter(name, "i32", [("double*", 1)] * 2)
        self._work, self._constants = emitter.arguments
        self._kept = kept
        self._memory = memory
        self._numbers = dict[Node, Value]()
        for step in steps:
            if isinstance(step, Pass):
                self._loop(step)
            elif step.op == ex.SCATTER:
                self._scatter(step)
            elif step.op == ex.CALL:
                self._call(step, step.data, [self._place(each) for each in step.args])
            elif step.op == ex.RAISE:
                with emitter.when(_truth(self._scalar(step.args[0]))):
                    emitter.give(emitter.constant(RAISED, "i32"))
            elif step.op != ex.INPUT and not is_view(step):
                values = {each: self._scalar(each) for each in step.lane_args}
                self._set(step, self._evaluate(step, values, emitter.constant(0, "i64"), 1))
        emitter.give(emitter.constant(OK, "i32"))

    def _place(self, node: Node) -> Value:
        return self._work.at(self._memory.offset(node))

    def _scalar(self, node: Node) -> Value:
        if node.number is not None:
            return self.emitter.constant(node.number)
        if node not in self._numbers:
            self._numbers[node] = self._place(node).load()
        return self._numbers[node]

    def _set(self, node: Node, value: Value) -> None:
        self._numbers[node] = value
        if node in self._kept:
            self._place(node).store(_number(value))

    def _table(self, array: NDArray, width: int) -> Value:
        """The rows of each turn are together, column after column."""

        def blocks() -> NDArray:
            rows = _padded(array, width)
            return rows.reshape(len(rows) // width, width, -1).transpose(0, 2, 1)

        return self._constants.at(self._memory.shared((id(array), width), blocks))

    def _evaluate(self, node: Node, values: dict[Node, Value], row: Value, width: int) -> Value:
        if node.op == ex.CONSTANT:
            return self._table(node.data, width).at(row).load(width)
        if node.op == ex.GATHER:
            return self._gather(node, row, width)
        if node.op == ex.LOOKUP:
            table, places = node.args
            return self._place(table).gather(routines.inside(_number(values[places]), table.n))
        if node.op == ex.MATVEC:
            return self._matvec(node, row, width)
        return _entrywise(node.op, [values[each] for each in node.args])

    def _gather(self, node: Node, row: Value, width: int) -> Value:
        if node.args[0].n == 1 == len(node.args):
            return self._place(node.args[0]).load().splat(width)

        def offsets() -> NDArray:
            known = [self._memory.offset(each) + np.arange(each.n) for each in node.args]
            return _padded(np.concatenate(known)[node.data].astype(np.int32), width)

        table = self._constants.at(self._memory.shared((node, width), offsets))
        return routines.gather(self._work, table.cast("bitcast", "i32*").at(row), width)

    def _matvec(self, node: Node, row: Value, width: int) -> Value:
        k = node.data.shape[1]
        coefficients = self._place(node.args[0])
        block = self._table(node.data, width).at(row * k)
        zero = self.emitter.constant(0.0, width=width)

        def add(total: Value, column: Value | int) -> Value:
            factor = coefficients.at(column).load().splat(width)
            return block.at(column * width).load(width).times_plus(factor, total)

        totals = [zero, zero]
        looped = 0 if k <= _UNROLLED else k - k % _CHAINS
        if looped:
            with self.emitter.loop(0, looped, _CHAINS, [zero] * _CHAINS) as loop:
                loop.carried = [add(total, loop.index + i) for i, total in enumerate(loop.carried)]
            totals = loop.carried
        for column in range(looped, k):
            totals[column % 2] = add(totals[column % 2], column)
        return sum(totals[1:], totals[0])

    def _loop(self, step: Pass) -> None:
        emitter = self.emitter
        n = step.n
        width = 1 if n == 1 else min(4 * lanes(), WIDEST) if n >= _LONG else lanes()
        zero = emitter.constant(0.0, width=width)
        body = set(step.body)
        read = dict.fromkeys(a for node in (*step.body, *step.reductions) for a in node.lane_args)
        values = {node: self._scalar(node).splat(width) for node in read if node.n == 1}
        narrow = [node for node in step.reductions if node.n <= _UNROLLED]
        wide = {
            node: self._work.at(self._memory.buffer((node, "totals"), node.n * width))
            for node in step.reductions
            if node not in narrow
        }
        for node, totals in wide.items():
            with emitter.loop(0, node.n * width, width) as loop:
                totals.at(loop.index).store(zero)

        with emitter.loop(0, n, width, [zero] * sum(node.n for node in narrow)) as loop:
            row = loop.index
            carried = iter(loop.carried)
            for node in (node for node in read if node not in body and node.n > 1):
                values[node] = self._place(node).at(row).load(width)
            for node in step.body:
                values[node] = self._evaluate(node, values, row, width)
            for node in step.stores:
                self._place(node).at(row).store(_number(values[node]))
            real = None
            if n % width and step.reductions:
                real = emitter.counting(width) < (n - row).cast("trunc", "i32").splat(width)
            loop.carried = []
            for node in step.reductions:
                term = _number(values[node.args[0]])
                term = real.select(term, 0.0) if real else term
                if node.op == ex.SUM:
                    loop.carried.append(next(carried) + term)
                    continue
                block = self._table(node.data, width).at(row * node.n)
                if node in wide:
                    with emitter.loop(0, node.n * width, width) as inner:
                        total = wide[node].at(inner.index)
                        column = block.at(inner.index)
                        total.store(column.load(width).times_plus(term, total.load(width)))
                    continue
                for j in range(node.n):
                    loop.carried.append(
                        block.at(j * width).load(width).times_plus(term, next(carried))
                    )

        carried = iter(loop.carried)
        for node in narrow:
            if node.n == 1:
                self._set(node, next(carried).total())
            for j in range(node.n if node.n > 1 else 0):
                self._place(node).at(j).store(next(carried).total())
        for node, totals in wide.items():
            with emitter.loop(0, node.n) as loop:
                total = totals.at(loop.index * width).load(width).total()
                self._place(node).at(loop.index).store(total)

    def _scatter(self, node: Node) -> None:
        (column,) = node.args
        source = self._place(column)
        if is_view(column) or column.n == 1:  # which has no zero before it
            source = self._work.at(self._memory.buffer((node, "copy"), column.n + 1))
            self.emitter.copy(source, self._place(column), column.n)
        self._call(node, routines.scatter(node.data, node.n), [source])

    def _call(self, node: Node, call: Call | None, sources: list[Value]) -> None:
        emitter = self.emitter
        result = self._place(node)
        if not isinstance(call, Call):  # A foreign function has a handle in the workspace.
            handle = self._work.at(self._memory.buffer((node, "handle"), node.data.handle_size))
            address = handle.cast("bitcast", "i64*").load()
            if not (guard := node.args[-1]).number:
                address = _truth(self._scalar(guard)).select(address, routines.nothing())
            with emitter.when(
                emitter.call(address, "i32", 1, [result, result, handle]).differs(OK)
            ):
                emitter.give(emitter.constant(RAISED, "i32"))
            return
        with emitter.loop(0, call.repeats) as loop:
            if call.repeats > 1:
                result = result.at(loop.index * call.size)
                sources = [a.at(loop.index * n) for a, n in zip(sources, call.strides, strict=True)]

            def pointer(argument: Argument | Result | NDArray) -> Value:
                if isinstance(argument, Argument):
                    return sources[argument.place].at(argument.offset)
                if isinstance(argument, Result):
                    return result.at(argument.offset)
                return self._constants.at(self._memory.whole(argument))

            for step in call.steps:
                emitter.call(step.address, "void", 1, list(map(pointer, step.arguments)))
