"""What the chains record for the adapters, in memory that grows linearly with d."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.mixing import unwrapped
from pymc_hug.adaptation.settings import Trial
from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.kernels import layout
from pymc_hug.kernels.moves import Settings
from pymc_hug.reparam.transform import recast

_NUMBERS = 4_000_000  # the most to keep of x, in 32 MB
_EXPLAINED = 0.6  # the share of a typical change in ℓ that usable gradients may miss
_ROWS = (64, 1024)  # Fewer fit no metric, and more gain little.


class Batch(NamedTuple):
    """A summary of consecutive draws with the same settings."""

    phase: str
    settings: Settings
    trial: Trial | None
    trace: Array  # ℓ, the watched coordinates and some discrete entries, for each draw
    path: Array  # those coordinates before and after each cycle, where they were recorded
    moved: bool  # It is one draw, which followed a move by another step.
    crossings: float  # into another rank
    deviations: (
        Array  # of the constraints from their centres: the sums of them and of their squares
    )


class Window(NamedTuple):
    """What an adapter learns from: one chain's record, or those of several together."""

    draw: int  # at which it ends
    phase: str  # the last in it
    x: Array  # rows of each chain, one chain after another
    values: Array  # ℓ and ∇ℓ
    lengths: list[int]  # the rows from each chain
    batches: Sequence[Sequence[Batch]] = ()  # of each chain
    unmapped: Callable[[], "Window"] | None = None  # gives it in the model's coordinates

    def centred(self, rows: Array) -> Array:
        """`rows`, less the mean of each chain's."""
        if len(self.lengths) == 1:
            return rows
        parts = np.split(rows, np.cumsum(self.lengths)[:-1])
        return np.concatenate([(p - p[0]) - (p - p[0]).mean(axis=0) for p in parts if len(p)])

    def rows_by_chain(self) -> list[slice]:
        stops = np.cumsum(self.lengths)
        return [slice(stop - n, stop) for stop, n in zip(stops, self.lengths, strict=True)]

    def gradients(self, exact: bool) -> Array | None:
        """∇ℓ at each row. Unless it is `exact`, only if it explains how ℓ changes between rows.

        Finite differences do not where ℓ has steps, or a solver's noise.
        """
        gradients = self.values[:, layout.gradient(self.x.shape[1])]
        if exact:
            return gradients
        changes = np.diff(self.values[:, 0])
        expected = np.sum(np.diff(self.x, axis=0) * (gradients[1:] + gradients[:-1]), axis=1) / 2
        moved = changes != 0
        misses = np.abs(changes - expected) > _EXPLAINED * np.abs(changes)
        return gradients if misses[moved].sum() < moved.sum() / 2 else None

    def recast(self, old: Bijector | None, new: Bijector | None) -> "Window":
        """The window in other coordinates, without any row that is not finite there."""
        if old is new:
            return self
        x, values = recast(self.x, self.values, old, new)
        finite = np.isfinite(x).all(axis=1) & np.isfinite(values).all(axis=1)
        lengths = [int(part.sum()) for part in np.split(finite, np.cumsum(self.lengths)[:-1])]
        return self._replace(x=x[finite], values=values[finite], lengths=lengths)


class Recorder:
    """Keeps at most `size` rows, evenly spread over all that it is shown."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._stride = 1
        self._seen = 0
        self._x: list[Array] = []
        self._values: list[Array] = []
        self.batches: list[Batch] = []

    def __len__(self) -> int:
        return len(self._x)

    def add(self, x: Array, values: Array) -> None:
        """Keep rows that the caller will not change."""
        first = -(self._seen + 1) % self._stride
        self._seen += len(x)
        self._x.extend(x[first :: self._stride])
        self._values.extend(values[first :: self._stride])
        while len(self) > self._size:
            self._x, self._values = self._x[::2], self._values[::2]
            self._stride *= 2

    def rows(self, periods: Array) -> tuple[Array, Array]:
        return unwrapped(np.array(self._x), periods), np.array(self._values)


def capacity(d: int) -> int:
    return int(np.clip(_NUMBERS // d, *_ROWS))


def peak_size(d: int) -> int:
    """About the numbers that a chain's window needs while it is fitted.

    It has x and ∇ℓ: as they were recorded, pooled, and in the coordinates of a new bijector.
    """
    return 3 * 2 * d * capacity(d)


def pooled(recorders: Sequence[Recorder], periods: Array, draw: int, phase: str) -> Window:
    x, values = map(np.concatenate, zip(*(each.rows(periods) for each in recorders), strict=True))
    return Window(draw, phase, x, values, list(map(len, recorders)), [r.batches for r in recorders])
