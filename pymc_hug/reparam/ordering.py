"""In which order a sparse symmetric matrix is eliminated, and where its factor has entries."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_hug.core.arrays import Indices, Mask
from pymc_hug.reparam.polynomials import MOST_TERMS, TooLargeError
from pymc_hug.runtime.jit import bare_kernel

_LEAST_ROUND = 1 / 8  # of the coordinates that are left
_DENSE = 10.0  # times √n neighbours, as in AMD. Such a coordinate is left to the end.


class Elimination(NamedTuple):
    """The pattern of a factor.

    The leaves of a hierarchy go first, in `rounds` of coordinates that are no neighbours and make
    no new entries. Each round is a few runs of vector instructions. The `core` that is left goes to
    a routine. Both are given as the columns and the rows of their entries.
    """

    rounds: list[tuple[Indices, Indices]]  # with no diagonal entries
    core: tuple[Indices, Indices]  # by columns, each with its diagonal entry first


def eliminate(
    high: Indices, low: Indices, members: Indices, borders: Indices, most: float
) -> Elimination:
    """The pattern for entries at (`high`, `low`), below the diagonal.

    The `borders` are further rows, which are full and come after all the `members`. Raises
    `TooLargeError` if the core would have more than `most` entries.
    """
    size = 1 + borders.max()
    keys = np.unique(high * size + low)
    left_over = np.isin(np.arange(size), members)
    rounds = []
    while left_over.any():
        high, low = np.divmod(keys, size)
        chosen = _independent(high, low, left_over)
        if chosen.sum() < _LEAST_ROUND * left_over.sum():
            break
        touched = chosen[high] | chosen[low]
        pivot = np.where(chosen[high], high, low)[touched]
        other = (high + low)[touched] - pivot
        order = np.lexsort((other, pivot))
        if (np.bincount(pivot) ** 2).sum() > MOST_TERMS:
            break
        a, b = (other[order][each] for each in neighbours(pivot[order])[1:])
        if not np.isin(a * size + b, keys).all():
            break
        pivot = np.append(pivot, np.repeat(np.flatnonzero(chosen), borders.size))
        other = np.append(other, np.tile(borders, chosen.sum()))
        order = np.lexsort((other, pivot))
        rounds.append((pivot[order], other[order]))
        keys = keys[~touched]
        left_over &= ~chosen
    return Elimination(
        rounds, _core(*np.divmod(keys, size), np.flatnonzero(left_over), borders, most)
    )


def neighbours(pivot: Indices) -> tuple[Indices, Indices, Indices]:
    """Each entry's rank in its column, and each pair of an entry and an earlier one there."""
    rank = np.arange(pivot.size) - np.searchsorted(pivot, pivot)
    later = np.repeat(np.arange(pivot.size), rank)
    earlier = later - 1 - (np.arange(later.size) - np.repeat(np.cumsum(rank) - rank, rank))
    return rank, later, earlier


def _independent(high: Indices, low: Indices, left_over: Mask) -> Mask:
    """Coordinates of nearly the least degree, no two of them neighbours."""
    size = left_over.size
    degree = np.bincount(high, minlength=size) + np.bincount(low, minlength=size)
    least = degree[left_over].min()
    chosen = left_over & (degree <= max(least + 1, 1.3 * least))
    rivals = chosen[high] & chosen[low]
    chosen[np.where(degree[high] >= degree[low], high, low)[rivals]] = False
    return chosen


def _core(
    high: Indices, low: Indices, members: Indices, borders: Indices, most: float
) -> tuple[Indices, Indices]:
    if not (n := members.size):
        return members, members
    places = tuple(np.searchsorted(members, each).astype(np.int32) for each in (high, low))
    links = sparse.csr_array((np.ones(high.size), places), (n, n))
    order = _fill_reducing(links := links + links.T)
    size = n + borders.size
    lower = sparse.vstack([links[order][:, order], np.ones((borders.size, n))])
    starts, columns = (getattr(lower.tocsr(), name) for name in ("indptr", "indices"))
    entries = np.empty((int(min(most, MOST_TERMS, size * size)), 2), np.int64)
    count = _fill(
        starts.astype(np.int64), columns.astype(np.int64), np.full((2, size), -1), entries
    )
    if count < 0:
        raise TooLargeError
    entries = entries[np.argsort(entries[:count, 0], kind="stable")]
    column, row = np.append(members[order], borders)[entries.T]
    return column, row


def _fill_reducing(links: sparse.csr_array) -> Indices:
    """SuperLU's order by minimum degree, which SciPy gives only along with some factor."""
    degree = np.diff(links.indptr)
    is_dense = degree > min(_DENSE * degree.size**0.5, degree.size / 2)
    if (rest := np.flatnonzero(~is_dense)).size:
        matrix = sparse.csc_array(links[rest][:, rest] + sparse.diags_array(1.0 + degree[rest]))
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        rest = rest[np.argsort(spilu(matrix, drop_tol=1.0, fill_factor=1.0, **options).perm_c)]
    return np.append(rest, np.flatnonzero(is_dense))


@bare_kernel
def _fill(starts: Indices, columns: Indices, work: Indices, entries: Indices) -> int:
    """List the factor's entries by rows, and count them, or give -1 if they do not fit.

    A row's entries lie on the ways up the elimination tree from those of the matrix (Liu, 1986).
    The libraries that could say this would first factorise, however long that took.
    """
    parents = work[0]
    seen = work[1]
    count = 0
    for row in range(starts.size - 1):
        for place in range(starts[row] - 1, starts[row + 1]):
            column = row if place < starts[row] else columns[place]
            while column <= row and seen[column] != row:
                if count == len(entries):
                    return -1
                entries[count, 0] = column
                entries[count, 1] = seen[column] = row
                count += 1
                if column < row and parents[column] < 0:
                    parents[column] = row
                column = parents[column] if column < row else row
    return count
