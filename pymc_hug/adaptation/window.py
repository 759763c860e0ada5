"""The draws that the next metric is fitted to, in memory that grows linearly with d."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.mixing import unwrapped
from pymc_hug.kernels.jit import Array
from pymc_hug.maps.lens import recast
from pymc_hug.maps.program import Map

_NUMBERS = 4_000_000  # the most to keep of x, unless that is under 64 draws


def capacity(d: int) -> int:
    return int(np.clip(_NUMBERS // d, 64, 1024))


class Draws(NamedTuple):
    """What a stage learns from: rows of one chain, or of several one after another."""

    x: Array
    values: Array  # ℓ and ∇ℓ
    lengths: list[int]  # the rows from each chain

    def centred(self, rows: Array) -> Array:
        """`rows`, less the mean of each chain's."""
        parts = np.split(rows, np.cumsum(self.lengths)[:-1])
        return (
            rows
            if len(parts) == 1
            else np.concatenate([(p - p[0]) - (p - p[0]).mean(axis=0) for p in parts])
        )

    @staticmethod
    def pooled(parts: Sequence["Draws"]) -> "Draws":
        if len(parts) == 1:
            return parts[0]
        x, values, lengths = zip(*parts, strict=True)
        return Draws(np.concatenate(x), np.concatenate(values), sum(lengths, []))


class Window:
    """Keeps at most `size` rows, evenly spread over all that it is shown."""

    def __init__(self, size: int) -> None:
        self._size, self._stride, self._seen = size, 1, 0
        self._x: list[Array] = []
        self._values: list[Array] = []

    def __len__(self) -> int:
        return len(self._x)

    def add(self, x: Array, values: Array) -> None:
        """Keep rows that the caller will not change."""
        first = -(self._seen + 1) % self._stride
        self._seen += len(x)
        self._x.extend(x[first :: self._stride])
        self._values.extend(values[first :: self._stride])
        while len(self) > self._size:
            self._x, self._values, self._stride = self._x[::2], self._values[::2], 2 * self._stride

    def draws(self, periods: Array) -> Draws:
        return Draws(unwrapped(np.array(self._x), periods), np.array(self._values), [len(self)])

    def recast(self, old: Map | None, new: Map | None) -> None:
        """Follow a change of map."""
        x, values = recast(np.array(self._x), np.array(self._values), old, new)
        finite = np.isfinite(x).all(axis=1) & np.isfinite(values).all(axis=1)
        self._x, self._values = list(x[finite]), list(values[finite])

    def forget(self, share: float) -> None:
        """Drop the oldest `share` of the rows."""
        first = round(share * len(self))
        self._x, self._values = self._x[first:], self._values[first:]
        if not self._x:
            self._stride, self._seen = 1, 0
