"""Where a program keeps things: a workspace for each thread, and constants that all share."""

from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import NDArray

from pymc_hug.compiler.ir import expressions as ex
from pymc_hug.compiler.ir.expressions import Node
from pymc_hug.compiler.ir.schedule import is_view

LINE = 8  # doubles in a cache line, and in the widest register
WIDEST = 2 * LINE  # lanes in a loop


def aligned(size: int) -> NDArray[np.float64]:
    """Zeros that begin a cache line."""
    buffer = np.zeros(size + LINE)
    first = -buffer.ctypes.data // 8 % LINE
    return buffer[first : first + size]


def rounded_up(n: int, multiple: int) -> int:
    return -(-n // multiple) * multiple


class Memory:
    """Offsets, in doubles. A loop may read past a column, and write up to the end of its buffer."""

    def __init__(self) -> None:
        self._offsets: dict[Hashable, int] = {}
        self._shared: dict[Hashable, int] = {}
        self._arrays: list[tuple[int, NDArray]] = []
        self._kept: list[NDArray] = []
        self.initial: list[tuple[int, NDArray]] = []  # constants in the workspace
        self._size = self._shared_size = 0

    @property
    def size(self) -> int:
        return self._size + WIDEST

    def buffer(self, key: Hashable, n: int) -> int:
        """A column's buffer comes after an entry that stays zero."""
        if key not in self._offsets:
            start = self._size if n == 1 else rounded_up(self._size + 1, LINE)
            self._offsets[key] = start
            self._size = start + (1 if n == 1 else rounded_up(n, WIDEST))
        return self._offsets[key]

    def offset(self, node: Node) -> int:
        if node not in self._offsets:
            if is_view(node):
                self._offsets[node] = self.offset(node.args[0]) + int(node.data[0])
            elif node.op == ex.CONSTANT:
                self.initial.append((self.buffer(node, node.n), node.data))
        return self.buffer(node, node.n)

    def shared(self, key: Hashable, make: Callable[[], NDArray]) -> int:
        if key not in self._shared:
            array = np.ascontiguousarray(make()).reshape(-1).view(np.uint8)
            self._shared[key] = self._shared_size
            self._arrays.append((self._shared_size, array))
            self._shared_size += rounded_up(array.size, 8 * LINE) // 8
        return self._shared[key]

    def whole(self, array: NDArray) -> int:
        """The offset of a constant that a routine reads as it is."""
        self._kept.append(array)  # so that its id stays its own
        return self.shared(array.tobytes() if array.size == 1 else id(array), array.view)

    def constants(self) -> NDArray[np.float64]:
        block = aligned(self._shared_size + WIDEST)
        while self._arrays:
            offset, array = self._arrays.pop()
            block[offset:].view(np.uint8)[: array.size] = array
        return block
