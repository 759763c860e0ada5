"""Writing an LLVM function as text, with Python's operators for arithmetic on vectors."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TypeAlias

_SUFFIXES = {"double": "f64", "i64": "i64", "i32": "i32", "i1": "i1"}

Operand: TypeAlias = "Value | float"


def type_of(element: str, width: int) -> str:
    return element if width == 1 else f"<{width} x {element}>"


def _suffix(element: str, width: int) -> str:
    return f"v{width}" * (width > 1) + _SUFFIXES[element]


def _operator(
    real: str, whole: str, swapped: bool = False
) -> Callable[["Value", Operand], "Value"]:
    def method(self: "Value", other: Operand) -> "Value":
        a, b = (self.like(other), self) if swapped else (self, self.like(other))
        instruction = real if self.element == "double" else whole
        element = "i1" if "cmp" in instruction else self.element
        return self.emitter.emit(element, self.width, f"{instruction} {a}, {b.name}")

    return method


class Value:
    """A register or a constant, of `width` lanes. It prints with its type."""

    __slots__ = ("element", "emitter", "name", "width")

    def __init__(self, emitter: "Emitter", element: str, width: int, name: str) -> None:
        self.emitter = emitter
        self.element = element
        self.width = width
        self.name = name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def type(self) -> str:
        return type_of(self.element, self.width)

    def like(self, other: Operand) -> "Value":
        if isinstance(other, Value):
            return other
        return self.emitter.constant(other, self.element, self.width)

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", True)
    __and__, __or__, __xor__ = _operator("", "and"), _operator("", "or"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__ = _operator("fcmp olt", "icmp slt"), _operator("fcmp ole", "icmp sle")
    __gt__, __ge__ = _operator("fcmp ogt", "icmp sgt"), _operator("fcmp oge", "icmp sge")
    equals, differs = _operator("fcmp oeq", "icmp eq"), _operator("fcmp une", "icmp ne")

    def __invert__(self) -> "Value":
        return self ^ 1

    def __neg__(self) -> "Value":
        return self.emitter.emit("double", self.width, f"fneg {self}")

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: Operand) -> "Value":
        full = f"llvm.{name}.{_suffix(self.element, self.width)}"
        return self.emitter.call(full, self.element, self.width, [self, *map(self.like, others)])

    def times_plus(self, factor: Operand, term: Operand) -> "Value":
        """Fused where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def select(self, yes: Operand, no: Operand) -> "Value":
        known = [each for each in (yes, no) if isinstance(each, Value)]
        model = known[0] if known else Value(self.emitter, "double", self.width, "")
        text = f"select {self}, {model.like(yes)}, {model.like(no)}"
        return self.emitter.emit(model.element, model.width, text)

    def cast(self, instruction: str, element: str) -> "Value":
        text = f"{instruction} {self} to {type_of(element, self.width)}"
        return self.emitter.emit(element, self.width, text)

    def bits(self) -> "Value":
        """A double as an integer with the same bits, or the other way round."""
        return self.cast("bitcast", "i64" if self.element == "double" else "double")

    def splat(self, width: int) -> "Value":
        if width == self.width:
            return self
        kind = type_of(self.element, width)
        emit = self.emitter.emit
        first = emit(self.element, width, f"insertelement {kind} undef, {self}, i32 0")
        mask = f"<{width} x i32> zeroinitializer"
        return emit(self.element, width, f"shufflevector {first}, {kind} undef, {mask}")

    def lane(self, index: "Value") -> "Value":
        return self.emitter.emit(self.element, 1, f"extractelement {self}, {index}")

    def total(self) -> "Value":
        if self.width == 1:
            return self
        name = f"llvm.vector.reduce.fadd.{_suffix('double', self.width)}"
        return self.emitter.call(name, "double", 1, [self.emitter.constant(-0.0), self], "reassoc")

    def any(self) -> "Value":
        if self.width == 1:
            return self
        return self.emitter.call(f"llvm.vector.reduce.or.v{self.width}i1", "i1", 1, [self])

    # The rest are for pointers.

    def at(self, offset: Operand) -> "Value":
        index = offset if isinstance(offset, Value) else self.emitter.constant(offset, "i64")
        text = f"getelementptr {self.element[:-1]}, {self}, {index}"
        return self.emitter.emit(self.element, index.width, text)

    def _to(self, kind: str) -> str:
        return str(self if kind + "*" == self.element else self.cast("bitcast", kind + "*"))

    def load(self, width: int = 1) -> "Value":
        element = self.element[:-1]
        kind = type_of(element, width)
        return self.emitter.emit(element, width, f"load {kind}, {self._to(kind)}, align 4")

    def store(self, value: "Value") -> None:
        self.emitter.line(f"store {value}, {self._to(value.type)}, align 4")

    def gather(self, index: "Value") -> "Value":
        width = index.width
        constant = self.emitter.constant
        if width == 1:
            return self.at(index).load()
        rest = [constant(8, "i32"), constant(1, "i1", width), constant(0.0, "double", width)]
        name = f"llvm.masked.gather.v{width}f64.v{width}p0f64"
        return self.emitter.call(name, "double", width, [self.at(index), *rest])


class Loop:
    """The body sets `carried` to the values for the next turn. Afterwards they are the last."""

    def __init__(self, index: Value, carried: list[Value]) -> None:
        self.index = index
        self.carried = carried


class Emitter:
    """Writes the LLVM IR of one function, whose `arguments` have these element types and widths."""

    def __init__(self, name: str, result: str, parameters: Sequence[tuple[str, int]]) -> None:
        self.arguments = [Value(self, *each, f"%a{i}") for i, each in enumerate(parameters)]
        listed = ", ".join(map(str, self.arguments))
        self.lines = [f"define {result} @{name}({listed}) nounwind {{", "entry:"]
        self.declarations: dict[str, str] = {}
        self.block = "entry"

    def line(self, text: str) -> None:
        self.lines.append(text)

    def emit(self, element: str, width: int, text: str) -> Value:
        value = Value(self, element, width, f"%v{len(self.lines)}")
        self.lines.append(f"{value.name} = {text}")
        return value

    def constant(self, number: float, element: str = "double", width: int = 1) -> Value:
        text = "0x" + struct.pack(">d", number).hex() if element == "double" else str(int(number))
        if width > 1:
            text = f"<{', '.join([f'{element} {text}'] * width)}>"
        return Value(self, element, width, text)

    def counting(self, width: int) -> Value:
        """0, 1, 2 and so on, in the lanes."""
        return Value(self, "i32", width, f"<{', '.join(f'i32 {i}' for i in range(width))}>")

    def vector(self, numbers: Sequence[Value]) -> Value:
        """The doubles, side by side."""
        result = self.constant(0.0, width=len(numbers))
        for lane, number in enumerate(numbers):
            result = self.emit(
                "double", result.width, f"insertelement {result}, {number}, i32 {lane}"
            )
        return result

    def call(
        self,
        function: str | int | Value,
        element: str,
        width: int,
        arguments: Sequence[Value],
        flags: str = "",
    ) -> Value:
        """Emit a call of `function`, which is a symbol or an address."""
        result = type_of(element, width)
        kinds = ", ".join(each.type for each in arguments)
        if isinstance(function, str):
            self.declarations[function] = f"declare {result} @{function}({kinds})"
            callee = f"@{function}"
        elif isinstance(function, Value):
            callee = function.cast("inttoptr", f"{result} ({kinds})*").name
        else:
            callee = f"inttoptr (i64 {function} to {result} ({kinds})*)"
        text = f"call {flags} {result} {callee}({', '.join(map(str, arguments))})"
        if element == "void":
            self.line(text)
            return Value(self, element, 1, "")
        return self.emit(element, width, text)

    def copy(self, target: Value, source: Value, count: Value | int) -> None:
        pointers = [each.cast("bitcast", "i8*") for each in (target, source)]
        size = 8 * count if isinstance(count, Value) else self.constant(8 * count, "i64")
        sizes = [size, self.constant(0, "i1")]
        self.call("llvm.memcpy.p0i8.p0i8.i64", "void", 1, pointers + sizes)

    def _open(self, label: str) -> None:
        self.line(f"{label}:")
        self.block = label

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Emit a block that runs only under a condition. It must end by returning."""
        label = f"b{len(self.lines)}"
        self.line(f"br {condition}, label %{label}, label %{label}.else")
        self._open(label)
        yield
        self._open(f"{label}.else")

    @contextmanager
    def loop(
        self, start: Operand, stop: Operand, step: int = 1, carried: Sequence[Value] = ()
    ) -> Iterator[Loop]:
        """The body runs at least once."""
        first = start if isinstance(start, Value) else self.constant(start, "i64")
        if not isinstance(start, Value) and not isinstance(stop, Value) and stop <= start + step:
            yield Loop(first, list(carried))
            return
        label, (index, *values), join = self._head([first, *carried])
        yield (loop := Loop(index, values))
        following = index + step
        join([following, *loop.carried])
        self.line(f"br {following < stop}, label %{label}, label %{label}.end")
        self._open(f"{label}.end")

    @contextmanager
    def during(
        self, test: Callable[..., Value], carried: Sequence[Value], start: Operand = 0
    ) -> Iterator[Loop]:
        """The body runs for as long as `test` holds of the index and the carried values."""
        first = start if isinstance(start, Value) else self.constant(start, "i64")
        label, (index, *values), join = self._head([first, *carried])
        self.line(f"br {test(index, *values)}, label %{label}.body, label %{label}.end")
        self._open(f"{label}.body")
        yield (loop := Loop(index, list(values)))
        join([index + 1, *loop.carried])
        self.line(f"br label %{label}")
        self._open(f"{label}.end")
        loop.carried = values

    def span(
        self, start: Operand, stop: Operand, carried: Sequence[Value] = ()
    ) -> AbstractContextManager[Loop]:
        """A loop whose body may never run."""
        return self.during(lambda index, *_: index < stop, carried, start)

    def _head(self, firsts: list[Value]) -> tuple[str, list[Value], Callable[[list[Value]], None]]:
        """Begin a loop: its label, its phis, and a function that gives those their next values."""
        before = self.block
        label = f"b{len(self.lines)}"
        self.line(f"br label %{label}")
        self._open(label)
        place = len(self.lines)

        def join(nexts: list[Value]) -> None:
            for i, (old, new) in enumerate(zip(firsts, nexts, strict=True)):
                sources = f"[{old.name}, %{before}], [{new.name}, %{self.block}]"
                self.lines[place + i] += f"phi {old.type} {sources}"

        return label, [self.emit(each.element, each.width, "") for each in firsts], join

    def give(self, value: Value) -> None:
        self.line(f"ret {value}")


def module(functions: Sequence[Emitter]) -> str:
    declarations = {name: text for each in functions for name, text in each.declarations.items()}
    bodies = ("\n".join([*each.lines, "}"]) for each in functions)
    return "\n".join([*declarations.values(), *bodies])
