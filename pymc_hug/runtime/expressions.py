"""Programs before they are scheduled: expressions over columns of doubles.

A node has `n` entries, and one with a single entry stands for any number of equal ones. Integers
are held as doubles. Equal expressions are one node, so nothing is computed twice.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.int64]

TRUTHS = {"lt", "le", "eq", "ne", "and", "or", "xor", "not"}
_COMMUTING = {"add", "mul", "eq", "ne", "and", "or", "xor"}
# Every other operation works entry by entry. These have the following `args` and `data`:
INPUT = "input"  # none; a name
CONSTANT = "constant"  # none; the entries
GATHER = "gather"  # sources; for each entry, its place in the sources one after another
LOOKUP = "lookup"  # a table, and places in it
MATVEC = "matvec"  # coefficients; a matrix with a row for each entry
SUM = "sum"  # a column
VECMAT = "vecmat"  # a column; a matrix with a row for each of its entries
SCATTER = "scatter"  # a column; for each of its entries, the entry that it is added to
CALL = "call"  # any; a `Call`
REDUCTIONS = (SUM, VECMAT, SCATTER)


class Argument(NamedTuple):
    """A pointer to the entries of one of a call's `args`."""

    place: int


class Result(NamedTuple):
    """A pointer to this entry of a call's result."""

    offset: int


class Call(NamedTuple):
    """A C function of pointers. An array among the `arguments` is passed as it is."""

    address: int
    arguments: Sequence[Any]  # each an `Argument`, a `Result` or an array
    cost: float  # about its nanoseconds
    in_place: bool = False  # The result begins as a copy of the first of the `args`.
    # For one of the `args`, if known: a line for each of its entries, and for each of the result's.
    # An entry of the result then reads only the entries on its own line.
    lines: Callable[[int], tuple[Indices, Indices] | None] = lambda place: None


class Node:
    __slots__ = ("args", "data", "index", "n", "op")

    def __init__(self, op: str, args: tuple["Node", ...], n: int, data: Any, index: int) -> None:
        self.op, self.args, self.n, self.data, self.index = op, args, n, data, index

    def __hash__(self) -> int:
        return self.index

    @property
    def number(self) -> float | None:
        """Its value, if it is one constant."""
        return float(self.data[0]) if self.op == CONSTANT and self.n == 1 else None

    @property
    def lane_args(self) -> tuple["Node", ...]:
        """Those that it reads entry by entry. It needs the others whole, in memory."""
        if self.op in (GATHER, MATVEC, CALL):
            return ()
        return self.args[1:] if self.op == LOOKUP else self.args


def ancestry(nodes: Iterable[Node]) -> list[Node]:
    """`nodes` and all that they need, each after its arguments."""
    found, waiting = set[Node](), list(nodes)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.args
    return sorted(found, key=hash)


class Expressions:
    """Makes nodes, and simplifies them where that changes no more than a rounding."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self._arrays: dict[Hashable, NDArray] = {}

    def make(self, op: str, args: Sequence[Node], n: int, data: Any = None) -> Node:
        if isinstance(data, np.ndarray):
            data = np.ascontiguousarray(data)
            digest = data.tobytes() if data.size < 64 else hashlib.sha1(data.data).digest()
            data = self._arrays.setdefault((data.dtype.str, data.shape, digest), data)
        key = (op, tuple(args), n, data if isinstance(data, str | None) else id(data))
        if key not in self._nodes:
            self._nodes[key] = Node(op, tuple(args), n, data, len(self._nodes))
        return self._nodes[key]

    def constant(self, values: ArrayLike) -> Node:
        array = np.asarray(values, np.float64).reshape(-1)
        if array[0] == array[-1] and (array == array[0]).all():
            array = array[:1]
        return self.make(CONSTANT, (), array.size, array)

    def apply(self, op: str, *operands: Node | float) -> Node:
        args = [each if isinstance(each, Node) else self.constant(each) for each in operands]
        if op in _COMMUTING:
            args.sort(key=lambda node: (node.number is not None, node.index))
        return self._simpler(op, args) or self.make(op, args, max(node.n for node in args))

    def _simpler(self, op: str, args: list[Node]) -> Node | None:
        a, b, apply = args[0], args[-1], self.apply
        if op == "select":
            if a.number is not None:
                return args[1] if a.number else b
            return b if args[1] is b else apply(op, *a.args, b, args[1]) if a.op == "not" else None
        if op in ("add", "sub") and b.number == 0:
            return a
        if op == "mul" and b.number in (0, 1, -1):
            return b if b.number == 0 else a if b.number == 1 else apply("neg", a)
        if op == "div" and b.n == 1 < a.n:
            return apply("mul", a, apply("div", 1.0, b))
        if op in ("and", "or") and b.number is not None and a.op in TRUTHS:
            return a if bool(b.number) == (op == "and") else b
        # Signs move outwards, so that x and -x share what is computed from them.
        if op in ("mul", "div") and "neg" in (a.op, b.op):
            unsigned = apply(op, *(each.args[0] if each.op == "neg" else each for each in args))
            return unsigned if a.op == b.op else apply("neg", unsigned)
        if op in ("add", "sub") and b.op == "neg":
            return apply("sub" if op == "add" else "add", a, b.args[0])
        if op == "add" and a.op == "neg":
            return apply("sub", b, a.args[0])
        if op == "sub" and (a.op == "neg" or a.index > b.index):
            return apply("neg", apply("add", a.args[0], b) if a.op == "neg" else apply(op, b, a))
        if op == "log" and _is_exponential(a):
            return self._logarithm(a)
        if op == "abs" and a.op == "exp":
            return a
        if op == "neg" and a.op == "neg":
            return a.args[0]
        if op == "abs" and a.op in ("neg", "abs"):
            return apply("abs", a.args[0])
        if op == "neg" and a.number is not None:
            return self.constant(-a.number)
        return None

    def _logarithm(self, node: Node) -> Node:
        if node.op == CONSTANT:
            return self.constant(np.log(node.data))
        if node.op == "exp" or not _is_exponential(node):
            return node.args[0] if node.op == "exp" else self.apply("log", node)
        return self.apply("add" if node.op == "mul" else "sub", *map(self._logarithm, node.args))

    def gather(self, sources: Sequence[Node], places: Indices) -> Node:
        """The entries at these `places` of the `sources`, one after another."""
        starts = np.cumsum([0, *(source.n for source in sources)])
        low, high = int(places.min()), int(places.max())
        first, last = (np.searchsorted(starts, (low, high), "right") - 1).tolist()
        if first == last:
            source, places = sources[first], (places[:1] if low == high else places) - starts[first]
            if source.op == CONSTANT:
                return self.constant(source.data[places])
            if places.size == source.n and is_range(places):
                return source
            if source.op == "neg":
                return self.apply("neg", self.gather(source.args, places))
            if source.op == GATHER:
                return self.gather(source.args, source.data[places])
            return self.make(GATHER, [source], places.size, places)
        owner = np.searchsorted(starts, places, "right") - 1
        used, within = np.flatnonzero(np.bincount(owner)), places - starts[owner]
        sizes = np.diff(starts)
        if used.size <= _MOST_BLENDED and places.size >= _LEAST_BLENDED:
            aligned = (sizes[owner] == places.size) & (within == np.arange(places.size))
            if (aligned | (sizes[owner] == 1)).all():  # A choice in each row needs no memory.
                result = sources[int(used[0])]
                for index in used[1:].tolist():
                    mask = self.constant(owner == index)
                    result = self.apply("select", mask, sources[index], result)
                return result
        renumbered = np.zeros_like(sizes)
        renumbered[used] = np.cumsum(sizes[used]) - sizes[used]
        return self.make(
            GATHER, [sources[i] for i in used.tolist()], places.size, renumbered[owner] + within
        )

    def sum(self, node: Node, n: int) -> Node:
        """Of `n` entries. What is the same in all of them is kept out of the loop."""
        if node.n == 1:
            return self.apply("mul", node, n)
        if node.op == CONSTANT:
            return self.constant(node.data.sum())
        if node.op == "select" and node.args[0].n == 1:
            return self.apply("select", node.args[0], *(self.sum(a, n) for a in node.args[1:]))
        if node.op == "neg":
            return self.apply("neg", self.sum(node.args[0], n))
        if node.op == "mul" and min(each.n for each in node.args) == 1:
            factor, column = sorted(node.args, key=lambda each: each.n)
            return self.apply("mul", factor, self.sum(column, n))
        return self.make(SUM, [node], 1)

    def scatter(self, node: Node, places: Indices, size: int) -> Node:
        """`size` totals, to which each entry is added at its place."""
        if node.n == 1:
            counts = self.constant(np.bincount(places, minlength=size))
            return self.apply("select", counts, self.apply("mul", node, counts), 0.0)
        return self.make(SCATTER, [node], size, places)

    def matvec(self, matrix: NDArray, coefficients: Node) -> Node:
        if coefficients.n == 1:
            return self.apply("mul", coefficients, self.constant(matrix.sum(axis=1)))
        return self.make(MATVEC, [coefficients], len(matrix), matrix)

    def vecmat(self, node: Node, matrix: NDArray) -> Node:
        if node.n == 1:
            return self.apply("mul", node, self.constant(matrix.sum(axis=0)))
        return self.make(VECMAT, [node], matrix.shape[1], matrix)

    def spread(self, node: Node, n: int) -> Node:
        """With `n` entries of its own, as memory needs."""
        return node if node.n == n else self.make(GATHER, [node], n, np.zeros(n, np.int64))


_MOST_BLENDED, _LEAST_BLENDED = 9, 16  # sources, and entries, for which masks beat a gather


def _is_exponential(node: Node) -> bool:
    """Whether it is one, but for factors that are data, as in a rate times an exposure."""
    if node.op not in ("mul", "div"):
        return node.op == "exp"
    exponential = list(map(_is_exponential, node.args))
    pairs = zip(exponential, node.args, strict=True)
    return any(exponential) and all(known or each.op == CONSTANT for known, each in pairs)


def is_range(places: Indices) -> bool:
    """Whether each is one more than the last."""
    return bool(places[-1] - places[0] == places.size - 1 and (np.diff(places) == 1).all())
