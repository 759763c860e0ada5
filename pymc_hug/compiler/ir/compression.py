"""Sums over rows of data, rewritten as sums over fewer rows.

Rows that are repeats are counted once. And where every sum is at most quadratic in the data, the
rows that read the same parameters are replaced by the R of their QR factorisation, which has the
same sums of products. Unlike XᵀX, that loses no more digits than the residuals themselves do.
Where the sums are linear in the data, `merging` leaves one row for them.

Each rewrite states when it is exact. As a second guard, NumPy evaluates the short and the plain
sums at a few points when the program is built, and the plain ones stay unless the two agree.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence, Set
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_hug.compiler import costs
from pymc_hug.compiler.ir import expressions as ex
from pymc_hug.compiler.ir.expressions import Expressions, Indices, Node, ancestry
from pymc_hug.compiler.ir.merging import Merged, flags
from pymc_hug.compiler.ir.reference import Reference, reduced

_LEAST_ROWS = 64  # Fewer take hardly longer than the loop around them.
_SHRINKAGE = 2  # Rows must shrink by this factor to repay their weights,
_TABLE_SHRINKAGE = 4  # and by this one to repay a gather.
_NOT_BY_ROW = (ex.LOOKUP, *ex.REDUCTIONS)
_SAMPLE = 4096  # rows, which show at once that a column of data has no repeats
MOST_FACTORISED = 400  # The most columns to factorise. Each row costs their square.
_MOST_IN_GROUPS = 12  # The same, where the rows are in groups.
_MOST_MAGNIFICATION = 1e4  # of a rounding error, by a product of columns that hardly overlap
_AGREEMENT = 1e-9  # between a short sum and the plain one, as a share of its terms' sizes


def compress(graph: Expressions, outputs: Sequence[Node]) -> list[Node]:
    """Nodes with the same values and sizes as `outputs`, whose sums run over fewer rows."""
    nodes = ancestry(outputs)
    plans = dict[Node, _Rows | Merged]()
    for rows in _loops(nodes):
        if (plan := rows.plan(graph.literal_sums)) and _agrees(graph, rows.ends, plan):
            plans |= dict.fromkeys(rows.ends, plan)

    def shortened(node: Node, made: Node, new: dict[Node, Node]) -> Node:
        return plans[node].rebuilt(graph, node, new) if node in plans else made

    short = _replaced(graph, outputs, shortened)
    return _replaced(graph, short, lambda _, made, new: _thinned(graph, _tabulated(graph, made)))


def _replaced(
    graph: Expressions, outputs: Sequence[Node], change: Callable[[Node, Node, dict], Node]
) -> list[Node]:
    """`change` gets each node, its copy with new arguments, and what has become of earlier ones."""
    new = dict[Node, Node]()
    for node in ancestry(outputs):
        args = [new[each] for each in node.args]
        same = all(a is b for a, b in zip(args, node.args, strict=True))
        made = node if same else graph.make(node.op, args, node.n, node.data)
        # Entries that are all equal may have become one, and their readers expect all.
        new[node] = graph.spread(change(node, made, new), node.n)
    return [new[output] for output in outputs]


def _agrees(graph: Expressions, ends: Sequence[Node], plan: "_Rows | Merged") -> bool:
    """Whether the plan gives the plain sums, both for real inputs and for 0s and 1s."""
    trial = plan.unbuilt()
    unchanged = {node: node for node in ancestry(ends)}
    shorts = [trial.rebuilt(graph, end, unchanged) for end in ends]
    rng = np.random.default_rng(0)
    draws: list[Callable] = [partial(rng.uniform, 0.1, 1.0), partial(rng.integers, 0, 2)]
    for values in map(Reference, draws):
        for end, short in zip(ends, shorts, strict=True):
            plain, found, terms = values.evaluate([end, short, end.args[0]])
            with np.errstate(all="ignore"):
                sizes = reduced(end, abs(terms), abs(end.data) if end.op == ex.VECMAT else end.data)
                close = abs(found - plain) <= _AGREEMENT * sizes
            # A sum that is NaN or infinite has no digits to compare, and must stay as it is.
            same = (found == plain) | (np.isnan(plain) & ~np.isfinite(found))
            if not np.where(np.isfinite(plain), close, same).all():
                return False
    return True


def _tabulated(graph: Expressions, node: Node) -> Node:
    """A dear function of a few distinct values, such as counts, is computed once for each."""
    if node.n < _LEAST_ROWS or costs.IN_A_LOOP.get(node.op, 0) < costs.IN_A_LOOP["exp"]:
        return node
    body = sorted(_body(node), key=hash)
    leaves = [each for each in body if not each.lane_args or each.op in _NOT_BY_ROW]
    if any(leaf.op not in (ex.CONSTANT, ex.GATHER) for leaf in leaves):
        return node
    classes = _classes([leaf.data for leaf in leaves], node.n, _TABLE_SHRINKAGE)
    if classes is None:
        return node
    first = np.unique(classes, return_index=True)[1]
    short = dict[Node, Node]()
    for each in body:
        if each.op == ex.CONSTANT:
            short[each] = graph.constant(each.data[first])
        elif each.op == ex.GATHER:
            short[each] = graph.gather(each.args, each.data[first])
        else:
            short[each] = graph.apply(each.op, *(short.get(a, a) for a in each.args))
    return graph.make(ex.GATHER, [short[node]], node.n, classes) if short[node].n > 1 else node


def _thinned(graph: Expressions, node: Node) -> Node:
    """A product with a matrix that is nearly all zeros skips them. Exact for finite factors."""
    if node.op not in (ex.MATVEC, ex.VECMAT):
        return node
    sparse_cost = np.count_nonzero(node.data) * (costs.SCATTER + costs.IN_A_LOOP["gather"])
    if not 0 < sparse_cost < costs.PRODUCT * node.data.size - costs.CALL:
        return node
    rows, columns = node.data.nonzero()
    sources, targets = (columns, rows) if node.op == ex.MATVEC else (rows, columns)
    entries = graph.constant(node.data[rows, columns])
    terms = graph.apply("mul", entries, graph.gather(node.args, sources))
    return graph.scatter(terms, targets, node.n)


def _body(column: Node) -> set[Node]:
    """The nodes that are evaluated for each row of a column."""
    body = set[Node]()
    waiting = [column]
    while waiting:
        if (each := waiting.pop()).n > 1 and each not in body:
            body.add(each)
            waiting += () if each.op in ex.REDUCTIONS else each.lane_args
    return body


def _loops(nodes: Sequence[Node]) -> Iterator["_Rows"]:
    """The reductions over many rows, in sets that share work."""
    sets: list[tuple[list[Node], set[Node]]] = []
    for node in nodes:
        if node.op in ex.REDUCTIONS and node.args[0].n >= _LEAST_ROWS:
            ends = [node]
            body = _body(node.args[0])
            for other in [pair for pair in sets if not body.isdisjoint(pair[1])]:
                sets.remove(other)
                ends = ends + other[0]
                body = body | other[1]
            sets.append((ends, body))
    for ends, body in sets:
        if not any(node.op in (ex.INPUT, ex.CALL, *ex.REDUCTIONS) for node in body):
            yield _Rows(ends, sorted(body, key=hash))


def _classes(columns: Sequence[NDArray], n: int, shrinkage: int = _SHRINKAGE) -> Indices | None:
    """A number for each row, the same for equal rows; None if there are too many kinds."""
    classes = np.zeros(n, np.int64)
    for column in columns:
        if column.dtype.kind == "f" and np.unique(column[:_SAMPLE]).size == min(n, _SAMPLE):
            return None
        keys = column.view(np.int64) if column.dtype.kind == "f" else column  # -0 is not 0.
        kinds, codes = np.unique(keys, return_inverse=True)
        kinds, classes = np.unique(classes * kinds.size + codes, return_inverse=True)
        if shrinkage * kinds.size > n:
            return None
    return classes


class _Rows:
    """Reductions, and the nodes that they evaluate for each row."""

    def __init__(self, ends: list[Node], body: list[Node]) -> None:
        self.ends = ends
        self._body = body
        self._n = ends[0].args[0].n
        holders = [*body, *ends]
        self._places = _distinct([n.data for n in holders if n.op in (ex.GATHER, ex.SCATTER)])
        self._data = _distinct(
            [n.data for n in holders if n.op in (ex.CONSTANT, ex.MATVEC, ex.VECMAT)]
        )
        self._short: dict[int, NDArray] = {}  # by the id of the array that each stands for
        self._weights: NDArray = np.ones(1)
        self._degrees: dict[Node, int] | None = None
        self._new: dict[Node, Node] = {}

    def plan(self, literal_sums: Set[Node]) -> "_Rows | Merged | None":
        """Choose how to shorten the sums over these rows.

        The `literal_sums` must keep every digit, so their rows are at most counted.
        """
        if (groups := _classes(self._places, self._n)) is None:
            return None
        if not literal_sums.isdisjoint(self.ends):
            return self if self._count(groups) else None
        if self._factorise(groups):
            return self
        return self._merged(groups) or (self if self._count(groups) else None)

    def unbuilt(self) -> "_Rows":
        """A copy of the plan that has made no nodes yet."""
        twin = copy.copy(self)
        twin._new = {}
        return twin

    def _merged(self, groups: Indices) -> Merged | None:
        if any(end.op == ex.VECMAT for end in self.ends):
            return None
        classes = _classes([*(flag.data > 0 for flag in flags(self._body)), groups], self._n)
        merged = None if classes is None else Merged(self._body, classes)
        return merged if merged and merged.is_linear else None

    def _count(self, groups: Indices) -> bool:
        """Exact for any data: rows count as repeats only if their bits are the same."""
        columns = [column for array in self._data for column in array.reshape(self._n, -1).T]
        if (classes := _classes([*columns, groups], self._n)) is None:
            return False
        _, first, self._weights = np.unique(classes, return_index=True, return_counts=True)
        self._short = {id(array): array[first] for array in (*self._places, *self._data)}
        return True

    def _factorise(self, groups: Indices) -> bool:
        """Exact up to rounding if the data's squares are finite, and `_products_keep_digits`."""
        widths = [1, *(array.size // self._n for array in self._data)]
        count = int(groups.max()) + 1
        width = sum(widths)
        if width > (MOST_FACTORISED if count == 1 else _MOST_IN_GROUPS):
            return False
        if _SHRINKAGE * count * width > self._n or not (degrees := self._quadratic()):
            return False
        table = np.column_stack([np.ones(self._n), *self._data])
        sizes = np.abs(table)
        if not (sizes.max() < 1e140 and np.where(sizes > 0, sizes, 1.0).min() > 1e-140):
            return False
        if not self._products_keep_digits(degrees, groups):
            return False
        factor = np.linalg.qr(table, "r") if count == 1 else _factors(table, groups, count)
        rows = np.repeat(np.unique(groups, return_index=True)[1], width)
        self._weights, *parts = np.split(factor.reshape(-1, width), np.cumsum(widths)[:-1], axis=1)
        self._short = {id(array): array[rows] for array in self._places}
        for array, part in zip(self._data, parts, strict=True):
            self._short[id(array)] = part.reshape(-1, *array.shape[1:])
        self._degrees = degrees
        return len(rows) > 1

    def _products_keep_digits(self, degrees: dict[Node, int], groups: Indices) -> bool:
        """Whether R gives each sum of products with an error that is small beside its terms.

        The error in Σ ab is a rounding of ‖a‖ ‖b‖. That is harmless where a and b are parts of one
        residual, whose square is summed. Elsewhere it needs the two to be large in the same rows,
        which fails when a masks the rows where b holds a fill value.
        """
        arrays = {id(array): array for array in self._data}
        read: dict[Node, set[int]] = {}  # the arrays that each node reads, by their ids
        factors = [(end, end.args[0]) for end in self.ends if end.op == ex.VECMAT]
        for node in (*self._body, *self.ends):
            own = {id(node.data)} & arrays.keys()
            parts = () if own else (read.get(each, set()) for each in node.lane_args)
            read[node] = own.union(*parts)
            if node.op == "mul" and all(degrees.get(each) for each in node.args):
                factors.append((node.args[0], node.args[1]))
        pairs = {
            (a, b)
            for left, right in factors
            for a, b in itertools.product(read[left], read[right])
            if not ({a, b} <= read[left] or {a, b} <= read[right])
        }
        for pair in pairs:
            left, right = (np.abs(arrays[key]).reshape(self._n, -1) for key in pair)
            for a, b in itertools.product(left.T, right.T):
                overlap, *squares = (np.bincount(groups, each) for each in (a * b, a * a, b * b))
                if (np.sqrt(squares).prod(axis=0) > _MOST_MAGNIFICATION * overlap).any():
                    return False
        return True

    def _quadratic(self) -> dict[Node, int] | None:
        """The degree of each node as a polynomial in the data, unless that of a sum is over two."""
        degrees: dict[Node, int] = {}
        for node in self._body:
            given = [degrees.get(each, 0) for each in node.lane_args]
            if node.op in (ex.CONSTANT, ex.MATVEC):
                degrees[node] = 1
            elif node.op == "mul":
                degrees[node] = sum(given)
            elif (
                not any(given)
                or node.op in ("add", "sub", "neg")
                or (node.op == "div" and not given[1])
                or (node.op == "select" and not given[0])
            ):
                degrees[node] = max(given, default=0)
            else:
                return None
        within = all(degrees[end.args[0]] + (end.op == ex.VECMAT) <= 2 for end in self.ends)
        return degrees if within else None

    def rebuilt(self, graph: Expressions, end: Node, outer: dict[Node, Node]) -> Node:
        """One of the `ends`, over the short rows. `outer` has what has become of earlier nodes."""
        n = len(self._weights)
        degrees = self._degrees or {}
        weights = graph.constant(self._weights)

        def raised(node: Node, degree: int) -> Node:
            # The column of ones is now that of the weights, so each term needs the same degree.
            result = self._new.get(node) or outer[node]
            for _ in range(degree - degrees.get(node, 0)):
                # Where a weight is zero, an infinite term must not become NaN.
                result = graph.apply("select", weights, graph.apply("mul", result, weights), 0.0)
            return result

        for node in self._body:
            if node in self._new or node.index > end.args[0].index:
                continue
            data = self._short.get(id(node.data))
            args = [raised(each, 0) for each in node.args]
            if degrees and node.op in ("add", "sub", "select"):
                skipped = int(node.op == "select")
                args[skipped:] = [raised(each, degrees[node]) for each in node.args[skipped:]]
            if not node.lane_args:
                args = [outer[each] for each in node.args]
            elif node.op == ex.LOOKUP:
                args[0] = outer[node.args[0]]
            self._new[node] = graph.make(node.op, args, n, data)
        if degrees:
            column = raised(end.args[0], 2 - (end.op == ex.VECMAT))
        else:
            column = graph.apply("mul", self._new[end.args[0]], weights)
        if n == 1 and end.op == ex.SUM:
            return column
        return graph.make(end.op, [column], end.n, self._short.get(id(end.data)))


def _distinct(arrays: Sequence[NDArray]) -> list[NDArray]:
    return list({id(array): array for array in arrays}.values())


def _factors(table: NDArray, groups: Indices, count: int) -> NDArray:
    """The R of each group's rows, by modified Gram-Schmidt on all of them at once."""
    columns = list(table.T.copy())
    width = table.shape[1]
    factors = np.zeros((count, width, width))
    for i, column in enumerate(columns):
        factors[:, i, i] = length = np.sqrt(np.bincount(groups, column * column, count))
        column /= np.where(length > 0, length, 1.0)[groups]
        for j in range(i + 1, width):
            factors[:, i, j] = overlap = np.bincount(groups, column * columns[j], count)
            columns[j] -= overlap[groups] * column
    return factors
