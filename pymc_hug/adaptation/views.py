"""Which combinations of the constraints a model's function returns, and how it finds their J.

The function has one reverse pass for each row of `seeds`, S. It returns chosen entries of
[S f, f, m] and of [S J, 0]. So a few combinations cost a few passes however many constraints there
are, and so does a sparse J, whose rows share a pass if they share no column.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.layout import Pattern

Indices = NDArray[np.int64]


class View(NamedTuple):
    seeds: Array
    picks: Indices  # from [S f, f, m]
    entries: Indices  # from [S J, 0], flattened
    pattern: Pattern
    combined: bool  # The picks are the rows of S, and not constraints as they stand.

    @property
    def rank(self) -> int:
        return self.pattern.m

    def rows(self) -> Indices:
        """Which constraint each pick is, if they are not `combined`."""
        return self.picks - len(self.seeds)

    def matrix(self, entries: Array, d: int) -> Array | sparse.csr_array:
        if entries.size == self.rank * d:
            return entries.reshape(self.rank, d)
        return sparse.csr_array(
            (entries, self.pattern.columns, self.pattern.starts), (self.rank, d)
        )


def combinations(rows: Array, d: int) -> View:
    r = len(rows)
    return View(
        np.ascontiguousarray(rows), np.arange(r), np.arange(r * d), Pattern.dense(d, r), True
    )


def values_only(picks: Indices) -> View:
    """No Jacobian: with no picks, the layout is that of a model with no constraints."""
    return View(np.empty((0, 0)), picks, np.arange(0), Pattern.dense(0, picks.size), False)


NOTHING = values_only(np.arange(0))
COUNT = values_only(np.array([-1]))


def all_dense(m: int, d: int) -> View:
    return combinations(np.eye(m), d)._replace(picks=m + np.arange(m), combined=False)


def all_sparse(structure: sparse.csr_array, dense_rows: bool) -> View | None:
    """Every constraint, given where J has entries; None unless that is much cheaper than dense.

    With `dense_rows` the zeros are filled in, as a metric with correlations needs.
    """
    m, d = structure.shape
    structure = sparse.csr_array(structure.astype(float))
    overlap, order = sparse.csr_array(structure @ structure.T), np.arange(m)
    other = np.array(reverse_cuthill_mckee(sparse.csr_matrix(overlap), symmetric_mode=True), int)
    if 2 * _band(overlap[other][:, other]) < _band(overlap):
        order = other
    band, structure = _band(overlap[order][:, order]), structure[order].sorted_indices()
    if 2 * (band + 1) > m:
        return None
    # Rows that are more than a band apart share no column.
    colours, seeds = np.arange(m) % (band + 1), np.zeros((band + 1, m))
    seeds[colours, order] = 1.0
    starts, columns = structure.indptr.astype(np.int64), structure.indices.astype(np.int64)
    rows = np.repeat(np.arange(m), np.diff(starts))
    entries, pattern = colours[rows] * d + columns, Pattern(starts, columns, band)
    if dense_rows:
        full, pattern = np.full((m, d), -1), Pattern.dense(d, m)
        full[rows, columns] = entries
        entries = full.ravel()
    return View(seeds, band + 1 + order, entries, pattern, False)


def _band(matrix: sparse.csr_array) -> int:
    rows, columns = matrix.nonzero()
    return int(np.abs(rows - columns).max(initial=0))
