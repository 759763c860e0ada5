"""The draws that the next metric is fitted to, in memory that grows linearly with d."""

import numpy as np

from pymc_hug.adaptation.mixing import unwrapped
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array

_NUMBERS = 4_000_000  # the most to keep of x, unless that is under 64 draws


def capacity(d: int) -> int:
    return int(np.clip(_NUMBERS // d, 64, 1024))


class Window:
    """Keeps at most `size` rows, evenly spread over all that it is shown."""

    def __init__(self, size: int, periods: Array) -> None:
        self._periods = periods
        self._size, self._stride, self._seen = size, 1, 0
        self._x: list[Array] = []
        self._values: list[Array] = []

    def __len__(self) -> int:
        return len(self._x)

    def add(self, position: Position, m: int) -> None:
        """Keep x, with ℓ and either ∇ℓ or, if there are any, the m constraints."""
        self._seen += 1
        if self._seen % self._stride:
            return
        x, values, _ = position
        self._x.append(x.copy())
        self._values.append(np.append(values[0], values[1 + x.size :][:m]) if m else values.copy())
        if len(self) > self._size:
            self._x, self._values, self._stride = self._x[::2], self._values[::2], 2 * self._stride

    def arrays(self) -> tuple[Array, Array, Array]:
        """x, ℓ, and the gradients or constraints."""
        values = np.array(self._values)
        return unwrapped(np.array(self._x), self._periods), values[:, 0], values[:, 1:]

    def forget(self, share: float) -> None:
        """Drop the oldest `share` of the rows."""
        first = round(share * len(self))
        self._x, self._values = self._x[first:], self._values[first:]
        if not self._x:
            self._stride, self._seen = 1, 0
