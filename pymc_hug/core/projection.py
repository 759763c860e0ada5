"""Which combinations of the constraints a model's function returns, and how it finds their J.

The function makes one reverse pass for each row of `seeds`, S. It returns chosen entries of
[S f, f] and of [S J, 0]. So a few combinations cost a few passes however many constraints there
are, and so does a sparse J, whose rows share a pass if they share no column.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_hug.core.arrays import Array, Indices


class Pattern(NamedTuple):
    """Row i of J has entries in ``columns[starts[i]:starts[i + 1]]``."""

    starts: Indices
    columns: Indices
    band: int  # Rows that are further apart share no column.

    @staticmethod
    def dense(d: int, m: int) -> "Pattern":
        return Pattern(d * np.arange(m + 1), np.tile(np.arange(d), m), max(0, m - 1))


class Projection(NamedTuple):
    seeds: Array
    picks: Indices  # from [S f, f]
    entries: Indices  # from [S J, 0], flattened
    pattern: Pattern
    combined: bool  # The picks are the rows of S, and not constraints as they stand.

    @property
    def rank(self) -> int:
        return self.picks.size

    def rows(self) -> Indices:
        """Which constraint each pick is, if they are not `combined`."""
        return self.picks - len(self.seeds)

    def matrix(self, entries: Array, d: int) -> Array | sparse.csr_array:
        if entries.size == self.rank * d:
            return entries.reshape(self.rank, d)
        return sparse.csr_array(
            (entries, self.pattern.columns, self.pattern.starts), (self.rank, d)
        )


NOTHING = Projection(np.empty((0, 0)), np.arange(0), np.arange(0), Pattern.dense(0, 0), False)
