"""The steps of a sparse factorisation, worked out from the pattern of its factor.

The factor is stored by columns, each with its diagonal entry first. A *supernode* is a set of
consecutive columns that have the same rows below them, and so can be treated as a dense panel. A
banded matrix has none worth the name, and a dense one is a single supernode.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_hug.core import costs
from pymc_hug.core.arrays import Indices

# A step has the place of its first entry, its columns, the rows below those, the sum of the two,
# and the place of its first target.
START, WIDTH, HEIGHT, LENGTH, TARGET = range(5)
STEP = 5
_KEPT = 4  # patterns. Warm-up fits the same few again and again.


class Schedule(NamedTuple):
    steps: NDArray[np.int32]
    targets: NDArray[np.uint32]  # for each step, the entries that it updates, by columns
    scratch: int  # the numbers that the largest panel needs


def schedule(rows: NDArray[np.uint32]) -> Schedule:
    """`rows` has, for each entry of the factor, the place of the diagonal entry in its row."""
    return _schedule(rows.astype(np.uint32).tobytes())


@lru_cache(_KEPT)
def _schedule(pattern: bytes) -> Schedule:
    rows = np.frombuffer(pattern, np.uint32).astype(np.int64)
    starts, width, height = costs.panels(rows)
    ends = starts + width * (width + 1) // 2 + width * height
    # Each row below a panel is paired with itself and with those after it.
    below = _ranges(ends - height, height)
    partners = np.repeat(ends, height) - below
    columns = np.maximum.accumulate(np.where(rows == np.arange(rows.size), rows, 0))
    wanted = np.repeat(rows[below] << 32, partners) + rows[_ranges(below, partners)]
    targets = np.searchsorted((columns << 32) + rows, wanted).astype(np.uint32)
    pairs = height * (height + 1) // 2
    steps = np.column_stack([starts, width, height, width + height, np.cumsum(pairs) - pairs])
    scratch = (2 * width * (width + height) + height**2)[width > 1].max(initial=0)
    return Schedule(steps.astype(np.int32), targets, int(scratch))


def _ranges(starts: Indices, lengths: Indices) -> Indices:
    """The numbers from each start on, one range after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
