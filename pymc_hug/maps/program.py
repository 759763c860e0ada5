"""Maps, and running them. `kernels.tape` has the conventions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_hug.kernels import tape
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import HEADER, WRAPPED, WRAPPER, Handle, call_rows

Indices = NDArray[np.uint32]

# About the nanoseconds that each operation takes, forwards and backwards together.
_COSTS = np.array([2.5, 2.5, 3, 3, 2.5, 5, 8, 8, 6, 25, 25, 16, 12, 6, 16, 16, 25, 16, 2, 3, 1])
_COST_OF_A_RUN = 12


class Program(NamedTuple):
    runs: Indices
    code: Indices
    outputs: Indices

    def cost(self) -> float:
        """About the nanoseconds of an evaluation. A clock would make seeded runs differ."""
        operation, first, last = self.runs.astype(int).T
        return float(_COSTS[operation] @ (last - first) + _COST_OF_A_RUN * len(operation))

    def size(self, d: int, constants: Array) -> int:
        """How many registers it needs."""
        return 1 + max(d + constants.size, int(self.code.max(initial=0)), int(self.outputs.max()))


class Map(NamedTuple):
    """x = F(u), where the chain moves in u. It is a bijection whatever its constants are."""

    constants: Array
    forward: Program
    inverse: Program

    @property
    def d(self) -> int:
        return self.forward.outputs.size - 1

    def changed(self) -> NDArray[np.bool_]:
        """Which coordinates differ from the model's."""
        return self.forward.outputs[1:] != 1 + np.arange(self.d)

    def push(self, u: Array, values: Array) -> tuple[Array, Array]:
        """Rows of u and [ℓ, ∇ℓ], as they are in the model's coordinates."""
        return _carry(self, self.forward, self.inverse, u, values)

    def pull(self, x: Array, values: Array) -> tuple[Array, Array]:
        """The opposite of `push`."""
        return _carry(self, self.inverse, self.forward, x, values)


class Machine:
    """A program with registers of its own, for one thread."""

    def __init__(self, program: Program, constants: Array, d: int, mode: int = tape.APPLY) -> None:
        size, first = program.size(d, constants), 1 + d + constants.size
        registers = np.zeros(size)
        registers[0], registers[1 + d : first] = 1.0, constants
        self._arrays: list[NDArray] = [np.ascontiguousarray(array) for array in program]
        self._arrays += [registers, np.empty(size), np.empty(d)]
        sizes = (d, len(program.runs), first, size)
        addresses = (array.ctypes.data for array in self._arrays)
        self._descriptor = np.array([mode, *sizes, *addresses], np.int64)
        self._handle = np.zeros(HEADER, np.int64)
        self.attach(self._handle)

    def attach(self, handle: Handle) -> None:
        """Put the program in front of the handle's function, for as long as this object lives."""
        handle[WRAPPER], handle[WRAPPED] = tape.run_tape().address, self._descriptor.ctypes.data

    def __call__(self, rows: Array, out: Array | None = None) -> Array:
        out = np.empty((len(rows), len(self._arrays[2]))) if out is None else out
        call_rows(self._handle, np.ascontiguousarray(rows), out)
        return out


def _carry(
    mapping: Map, there: Program, back: Program, points: Array, values: Array
) -> tuple[Array, Array]:
    d = mapping.d
    images = Machine(there, mapping.constants, d)(points)[:, 1:].copy()
    return images, Machine(back, mapping.constants, d, tape.PULL)(images, values.copy())


def compose(outer: Map | None, inner: Map) -> Map:
    """The map u → outer(inner(u))."""
    if outer is None:
        return inner
    constants = np.concatenate([outer.constants, inner.constants])
    a, b = (0, outer.constants.size), (outer.constants.size, inner.constants.size)
    forward = _chained(inner.forward, b, outer.forward, a, constants.size)
    return Map(constants, forward, _chained(outer.inverse, a, inner.inverse, b, constants.size))


def _chained(
    first: Program,
    first_constants: tuple[int, int],
    second: Program,
    second_constants: tuple[int, int],
    n_constants: int,
) -> Program:
    """One program after another. Each has an offset and a length among the joint constants."""
    d = first.outputs.size - 1
    inputs, free = 1 + np.arange(d), 1 + d + n_constants
    code, determinants = [], []
    for program, (offset, length) in ((first, first_constants), (second, second_constants)):
        results = np.arange(program.size(d, np.empty(length)) - 1 - d - length)
        names = np.concatenate([[0], inputs, 1 + d + offset + np.arange(length), free + results])
        code.append(names[program.code])
        determinants.append(names[program.outputs[0]])
        inputs, free = names[program.outputs[1:]], free + results.size
    shift, total = len(first.code), len(first.code) + len(second.code)
    runs = np.vstack([first.runs, second.runs + [0, shift, shift], [tape.ADD, total, total + 1]])
    parts = (runs, np.vstack([*code, [free, *determinants]]), np.append(free, inputs))
    return Program(*(part.astype(np.uint32) for part in parts))
