"""Writing programs, an array of registers at a time."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector, Tape
from pymc_hug.reparam import tape

Registers = NDArray[np.int64]
ONE = np.int64(0)


class Builder:
    """Writes the two tapes of a bijector.

    Until a program is finished, the constants have negative numbers.
    """

    def __init__(self, d: int) -> None:
        self.inputs = 1 + np.arange(d)
        self._next = 1 + d
        self._n_constants = 0
        self._constants: list[Array] = [np.empty(0)]
        self._runs: list[tuple[int, Registers]] = []

    def copy(self) -> "Builder":
        twin = Builder(self.inputs.size)
        twin.__dict__.update(self.__dict__, _constants=self._constants[:], _runs=self._runs[:])
        return twin

    def constants(self) -> Array:
        # A model's own, such as the -inf of a bound, may not be finite. Stored ones must be.
        return np.nan_to_num(np.concatenate(self._constants))

    def constant(self, values: ArrayLike) -> Registers:
        array = np.array(values, np.float64)
        self._constants.append(array.ravel())
        self._n_constants += array.size
        return (array.size - self._n_constants - 1 - np.arange(array.size)).reshape(array.shape)

    def zeros(self, n: int) -> Registers:
        """Registers for `accumulate`."""
        self._next += n
        return np.arange(self._next - n, self._next)

    def apply(self, operation: int, a: ArrayLike, b: ArrayLike = ONE) -> Registers:
        shape = np.broadcast(a, b).shape
        out = self.zeros(int(np.prod(shape))).reshape(shape)
        self.accumulate(out, a, b, operation)
        return out

    def once(self, operation: int, a: Registers, b: ArrayLike = ONE) -> Registers:
        """Like `apply`, for results that are not constants, and without repeating any work."""
        pairs, index = np.unique((a << 32) + np.asarray(b), return_inverse=True)
        return self.apply(operation, pairs >> 32, pairs & 0xFFFFFFFF)[index]

    def product(self, a: Registers, b: Registers) -> Registers:
        out = a + b
        needed = (a != ONE) & (b != ONE)
        if needed.any():
            a = a[needed]
            b = b[needed]
            out[needed] = self.once(tape.MULTIPLY, np.minimum(a, b), np.maximum(a, b))
        return out

    def accumulate(
        self, out: ArrayLike, a: ArrayLike, b: ArrayLike, operation: int = tape.ADD_PRODUCT
    ) -> None:
        """out += a b, where `out` may have repeats."""
        code = np.empty((*np.broadcast(out, a, b).shape, 3), np.int64)
        code[..., 0] = out
        code[..., 1] = a
        code[..., 2] = b
        self._runs.append((operation, code.reshape(-1, 3)))

    def total(self, terms: Registers, operation: int = tape.ADD_PRODUCT) -> Registers:
        out = self.zeros(1)
        self.accumulate(out, terms, ONE, operation)
        return out

    def substitute(self, out: Registers, a: Registers, b: Registers) -> None:
        """out -= a b, for each entry in turn."""
        if out.size:
            self.accumulate(out, a, b, tape.SUBSTITUTE)

    def factorise(self, cells: Registers, diagonals: Registers) -> None:
        """Turn the `cells` of a matrix into those of its factor, as `tape.FACTOR` describes."""
        self.accumulate(cells, diagonals, ONE, tape.FACTOR)

    def gram(self, matrix: Registers) -> Registers:
        """AᵀA."""
        n, m = matrix.shape
        padding = np.full((max(0, m // 2 + 1 - n), m), self.constant(0.0))
        entries = np.vstack([matrix, padding]).ravel()
        sums = self.zeros(m * (m + 1) // 2)
        out = sums[np.minimum(np.arange(entries.size), sums.size - 1)]
        self.accumulate(out, entries, ONE, tape.GRAM)
        square = np.empty((m, m), np.int64)
        square[np.triu_indices(m)] = square.T[np.triu_indices(m)] = sums
        return square

    def program(self, outputs: Registers) -> Tape:
        """The instructions that `outputs` need."""
        # NumPy's negative indices put the constants at the end, in reverse.
        live = np.zeros(self._next + self._n_constants, bool)
        live[outputs] = True
        kept = []
        for operation, code in reversed(self._runs):
            needed = live[code[:, 0]]
            if needed.any():
                code = code if operation >= tape.SUBSTITUTE else code[needed]
                live[code] = True
                kept.append((operation, code))
        kept.reverse()
        first = 1 + self.inputs.size
        results = first + self._n_constants - 1 + np.cumsum(live[first : self._next])
        names = np.concatenate(
            [np.arange(first), results, first + np.arange(self._n_constants)[::-1]]
        )
        stops = np.cumsum([0, *(len(code) for _, code in kept)])
        runs = np.column_stack([[operation for operation, _ in kept], stops[:-1], stops[1:]])
        code = np.concatenate([np.empty((0, 3), int), *(code for _, code in kept)])
        return Tape(*(part.astype(np.uint32) for part in (runs, names[code], names[outputs])))

    def finish(self, forward: Registers, inverse: Registers) -> Bijector:
        """The bijector whose two tapes end in these registers.

        Each argument is a log-determinant and then the coordinates.
        """
        return Bijector(self.constants(), self.program(forward), self.program(inverse))
