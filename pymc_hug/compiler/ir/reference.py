"""Expressions evaluated by NumPy, to check a rewritten sum against the plain one."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy import special

from pymc_hug.compiler.ir import expressions as ex
from pymc_hug.compiler.ir.expressions import Node, ancestry
from pymc_hug.core.arrays import Array


def _slope(function: Callable[..., Array], place: int, *arguments: Array) -> Array:
    """A central difference. Both forms of a sum get the same one, so its error is of no account."""
    step = 1e-3 * arguments[place]
    above, below = (
        function(*arguments[:place], arguments[place] + each, *arguments[place + 1 :])
        for each in (step, -step)
    )
    return (above - below) / (2 * step)


# Any other operation has its name in NumPy or in `scipy.special`.
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "xor": np.logical_xor,
    "not": np.logical_not,
    "select": np.where,
    "bitwise_and": lambda a, b: a.astype(int) & b.astype(int),
    "bitwise_or": lambda a, b: a.astype(int) | b.astype(int),
    "bitwise_xor": lambda a, b: a.astype(int) ^ b.astype(int),
    **{f"psi{n}": partial(special.polygamma, n) for n in ex.POLYGAMMAS},
    "gammainc_da": partial(_slope, special.gammainc, 0),
    "betainc_da": partial(_slope, special.betainc, 0),
    "betainc_db": partial(_slope, special.betainc, 1),
    "single": lambda x: x.astype(np.float32),
}


class Reference:
    """The values of nodes at one point, where `draw(n)` gives each input and each call's result."""

    def __init__(self, draw: Callable[[int], Array]) -> None:
        self._draw = draw
        self._values: dict[Node, Array] = {}

    def __getitem__(self, node: Node) -> Array:
        return self.evaluate([node])[0]

    def evaluate(self, nodes: Iterable[Node]) -> list[Array]:
        nodes = list(nodes)
        with np.errstate(all="ignore"):
            for node in ancestry(nodes, self._values):
                self._values[node] = np.asarray(self._of(node), float).reshape(-1)
        return [self._values[node] for node in nodes]

    def _of(self, node: Node) -> np.ndarray:
        if node.op in (ex.INPUT, ex.CALL):
            return self._draw(node.n)
        if node.op == ex.CONSTANT:
            return node.data
        args = [self._values[each] for each in node.args]
        if node.op == ex.GATHER:
            return np.concatenate(args)[node.data]
        if node.op == ex.LOOKUP:
            table, places = args
            return table[np.where((places >= 0) & (places < table.size), places, 0).astype(int)]
        if node.op == ex.MATVEC:
            return node.data @ args[0]
        if node.op in ex.REDUCTIONS:
            return reduced(node, args[0], node.data)
        name = node.op.removeprefix(ex.LITERAL)
        return (_FUNCTIONS.get(name) or getattr(special, name, None) or getattr(np, name))(*args)


def reduced(node: Node, column: Array, data: np.ndarray) -> Array:
    """What a reduction with these `data` makes of a `column`."""
    if node.op == ex.SCATTER:
        return np.bincount(data, column, node.n)
    return column.sum(keepdims=True) if node.op == ex.SUM else column @ data
