"""Programs before they are scheduled: expressions over columns of doubles.

A node has `n` entries, and one with a single entry stands for any number of equal ones. Integers
are held as doubles. Equal expressions are one node, so nothing is computed twice.

Each simplification here gives the same bits as the plain form, unless its comment says when not.
"""

import hashlib
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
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
CALL = "call"  # any; a `Call`. A foreign one has a last argument: whether to make it at all.
RAISE = "raise"  # a number, which ends the program with an error unless it is zero
REDUCTIONS = (SUM, VECMAT, SCATTER)
# Before the name of an operation, this asks for the C library's function or for true division.
LITERAL = "literal "
_APPROXIMATED = {"div", "exp", "expm1", "log", "log1p", "pow", "erf", "erfc", "gammaln", "psi"}
_APPROXIMATED |= {"gammainc", "gammaincc", "betainc"}
POLYGAMMAS = (1, 2, 3, 4)  # the derivatives of ψ that are operations, such as "psi1"


class SizeError(Exception):
    """A node does not fit its arguments. This is a fault of ours, and never of the model."""


class Argument(NamedTuple):
    """A pointer to an entry of one of a call's `args`."""

    place: int
    offset: int = 0


class Result(NamedTuple):
    """A pointer to this entry of a call's result."""

    offset: int


class Step(NamedTuple):
    """A C function of pointers. An array among the `arguments` is passed as it is."""

    address: int
    arguments: Sequence[Any]  # each an `Argument`, a `Result` or an array


class Call(NamedTuple):
    """Steps that fill a result, which may end with room for them to work in."""

    steps: Sequence[Step]
    size: int  # of the result
    cost: float  # about its nanoseconds
    # For one of the `args`, if known: a line for each of its entries, and for each of the result's.
    # An entry of the result then reads only the entries on its own line.
    lines: Callable[[int], tuple[Indices, Indices] | None] = lambda place: None
    # For a batch: how often the steps run, and how far each of the `args` moves on each time.
    repeats: int = 1
    strides: Sequence[int] = ()


class Node:
    __slots__ = ("args", "data", "index", "n", "op")

    def __init__(self, op: str, args: tuple["Node", ...], n: int, data: Any, index: int) -> None:
        self.op = op
        self.args = args
        self.n = n
        self.data = data
        self.index = index

    def __hash__(self) -> int:
        return self.index

    @property
    def number(self) -> float | None:
        """The node's value, if it is one constant."""
        return float(self.data[0]) if self.op == CONSTANT and self.n == 1 else None

    @property
    def lane_args(self) -> tuple["Node", ...]:
        """The arguments that it reads entry by entry. It needs the others whole, in memory."""
        if self.op in (GATHER, MATVEC, CALL):
            return ()
        return self.args[1:] if self.op == LOOKUP else self.args


def ancestry(nodes: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """`nodes` and all that they need, each after its arguments, but for those that are `known`."""
    found = set[Node]()
    waiting = list(nodes)
    while waiting:
        if (node := waiting.pop()) not in found and node not in known:
            found.add(node)
            waiting += node.args
    return sorted(found, key=hash)


class Expressions:
    """Makes nodes, and simplifies them where that changes no more than a rounding.

    Attributes
    ----------
    is_literal
        Whether the nodes that are being made must not even be rounded otherwise.
    literal_sums
        The reductions that were made so.
    guard
        A truth value. The foreign calls and checks that are being made count only where it holds.
    checks
        The nodes that may raise, which a program evaluates beside its outputs.
    """

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self._arrays: dict[Hashable, NDArray] = {}
        self.is_literal = False
        self.literal_sums: set[Node] = set()
        self.guard = self.constant(1.0)
        self.checks: list[Node] = []

    @contextmanager
    def literally(self, is_literal: bool = True) -> Iterator[None]:
        before = self.is_literal
        self.is_literal = is_literal
        try:
            yield
        finally:
            self.is_literal = before

    def make(self, op: str, args: Sequence[Node], n: int, data: Any = None) -> Node:
        if isinstance(data, np.ndarray):
            data = np.ascontiguousarray(data)
            digest = data.tobytes() if data.size < 64 else hashlib.sha1(data.data).digest()
            data = self._arrays.setdefault((data.dtype.str, data.shape, digest), data)
        key = (op, tuple(args), n, data if isinstance(data, str | None) else id(data))
        if key not in self._nodes:
            self._nodes[key] = _with_sizes_checked(Node(op, tuple(args), n, data, len(self._nodes)))
        if self.is_literal and op in REDUCTIONS:
            self.literal_sums.add(self._nodes[key])
        return self._nodes[key]

    def constant(self, values: ArrayLike) -> Node:
        array = np.asarray(values, np.float64).reshape(-1)
        bits = array.view(np.int64)  # which tell -0 from 0
        if bits[0] == bits[-1] and (bits == bits[0]).all():
            array = array[:1]
        return self.make(CONSTANT, (), array.size, array)

    def apply(self, op: str, *operands: Node | float) -> Node:
        args = [each if isinstance(each, Node) else self.constant(each) for each in operands]
        if self.is_literal and op in _APPROXIMATED:
            op = LITERAL + op
        if op in _COMMUTING:
            args.sort(key=lambda node: (node.number is not None, node.index))
        return self._simpler(op, args) or self.make(op, args, max(node.n for node in args))

    def truth(self, node: Node) -> Node:
        return node if node.op in TRUTHS else self.apply("ne", node, 0.0)

    def raise_if(self, fault: Node) -> None:
        """Make the program raise where this one number is not zero."""
        if (fault := self.apply("select", self.guard, fault, 0.0)).number != 0:
            self.checks.append(self.make(RAISE, [fault], 1))

    def call(self, args: Sequence[Node], call: Call) -> Node:
        return self.make(CALL, args, call.size * call.repeats, call)

    def call_foreign(self, args: Sequence[Node], n: int, function: object) -> Node:
        """A call of a foreign function.

        It is skipped where the `guard` does not hold, and its result is then left over from an
        earlier call.
        """
        return self.make(CALL, [*args, self.guard], n, function)

    def _simpler(self, op: str, args: list[Node]) -> Node | None:
        a = args[0]
        b = args[-1]
        apply = self.apply
        if op == "select":
            if a.number is not None:
                return args[1] if a.number else b
            return b if args[1] is b else apply(op, *a.args, b, args[1]) if a.op == "not" else None
        if op in ("add", "sub") and b.number == 0:  # Adding 0 turns -0 into 0.
            is_identity = np.signbit(b.data[0]) == (op == "add")
            return a if is_identity or _is_never_minus_zero(a) else None
        if op == "mul" and b.number in (1, -1):
            return a if b.number == 1 else apply("neg", a)
        if op == "div" and b.n == 1 < a.n and (b.number is None or has_reciprocal(b.data)):
            # One more rounding, for a divisor between 2⁻¹⁰²² and 2¹⁰²² in size, or zero.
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
        if op == "log" and _is_exponential(a):  # Finite also where the exponential would not be.
            return self._logarithm(a)
        if op == "abs" and (a.op == "exp" or a.op in TRUTHS):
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
            source = sources[first]
            places = (places[:1] if low == high else places) - starts[first]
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
        used = np.flatnonzero(np.bincount(owner))
        within = places - starts[owner]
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
        """The sum of `n` entries. What is the same in all of them is kept out of the loop.

        That changes roundings alone, if a common factor and the sum of the rest are finite.
        """
        if node.n == 1:
            return self.apply("mul", node, n)
        if node.op == CONSTANT:
            return self.constant(node.data.sum())
        if node.op == "select" and node.args[0].n == 1:
            return self.apply("select", node.args[0], *(self.sum(a, n) for a in node.args[1:]))
        if node.op == "neg":
            return self.apply("sub", 0.0, self.sum(node.args[0], n))
        if node.op == "mul" and min(each.n for each in node.args) == 1 and not self.is_literal:
            factor, column = sorted(node.args, key=lambda each: each.n)
            return self.apply("add", self.apply("mul", factor, self.sum(column, n)), 0.0)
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
        """The node with `n` entries of its own, so that a single number is repeated in memory."""
        return node if node.n == n else self.make(GATHER, [node], n, np.zeros(n, np.int64))


_MOST_BLENDED = 9  # Masks beat a gather for up to this many sources,
_LEAST_BLENDED = 16  # and from this many entries.


def _with_sizes_checked(node: Node) -> Node:
    """Machine code trusts these sizes, and would read past a column that is too short."""
    sizes = [each.n for each in node.args]
    if node.op == GATHER:
        fits = node.data.size == node.n and 0 <= node.data.min() <= node.data.max() < sum(sizes)
    elif node.op == MATVEC:
        fits = node.data.shape == (node.n, *sizes)
    elif node.op == VECMAT:
        fits = node.data.shape == (*sizes, node.n)
    elif node.op == SCATTER:
        fits = [node.data.size] == sizes and 0 <= node.data.min() <= node.data.max() < node.n
    elif node.op == CONSTANT:
        fits = node.data.size == node.n
    else:
        fits = node.op == SUM or all(each.n in (1, node.n) for each in node.lane_args)
    if not fits:
        raise SizeError(f"A {node.op} of {node.n} entries has arguments of sizes {sizes}.")
    return node


def has_reciprocal(divisors: NDArray) -> bool:
    """Whether dividing by these is multiplying by their reciprocals, up to one rounding."""
    sizes = np.abs(divisors[np.isfinite(divisors) & (divisors != 0)])
    return bool(((sizes >= 2.0**-1022) & (sizes <= 2.0**1022)).all())


def _is_never_minus_zero(node: Node) -> bool:
    if node.op == CONSTANT:
        return not np.signbit(node.data[node.data == 0]).any()
    if node.op == "add":  # It is -0 only if both terms are.
        return any(_is_never_minus_zero(each) for each in node.args if each.op != "add")
    return node.op in ("exp", "abs", *TRUTHS, *REDUCTIONS)


def _is_exponential(node: Node) -> bool:
    """Whether it is one, times data with no minus sign, as in a rate times an exposure."""
    if node.op not in ("mul", "div"):
        return node.op == "exp"
    others = [each for each in node.args if not _is_exponential(each)]
    are_data = all(each.op == CONSTANT and not np.signbit(each.data).any() for each in others)
    return are_data and len(others) < len(node.args)


def is_range(places: Indices) -> bool:
    """Whether each is one more than the last."""
    return bool(places[-1] - places[0] == places.size - 1 and (np.diff(places) == 1).all())
