"""Where things are in a model's output, ``[ℓ, ∇ℓ, f, J]``, for d dimensions and m constraints f.

ℓ comes first, so it is ``values[0]``. J has the entries of its pattern, row by row. With m = 0
the level sets to follow are those of ℓ itself.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_hug.kernels.jit import Array, part


class Pattern(NamedTuple):
    """Row i of J has entries in ``columns[starts[i]:starts[i + 1]]``."""

    starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    band: int  # Rows that are further apart share no column.

    @staticmethod
    def dense(d: int, m: int) -> "Pattern":
        return Pattern(d * np.arange(m + 1), np.tile(np.arange(d), m), max(0, m - 1))

    @property
    def m(self) -> int:
        return self.starts.size - 1


@part
def size(d: int, m: int) -> int:
    """Without J, which therefore starts here."""
    return 1 + d + m


@part
def gradient(d: int) -> slice:
    return slice(1, 1 + d)


@part
def constraints(d: int, m: int) -> slice:
    return slice(1 + d, 1 + d + m)


def jacobian(d: int, m: int) -> slice:
    return slice(size(d, m), None)


def columns(values: Array, d: int, m: int = 0) -> tuple[Array, Array, Array, Array]:
    """ℓ, ∇ℓ, f and the entries of J, along the last axis."""
    pieces = (values[..., piece] for piece in (gradient(d), constraints(d, m), jacobian(d, m)))
    return values[..., 0], *pieces  # type: ignore[return-value]
