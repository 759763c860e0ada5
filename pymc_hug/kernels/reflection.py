"""The normal space of m constraints, and the reflection in it. Nothing here is n by n."""

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.kernels.vectors import add, dot, normalise
from pymc_hug.runtime.jit import kernel, part

# A row counts as dependent when less than this share of it is outside the span of the others.
RANK_TOLERANCE = 1e-13


@part
def factorise(rows: Array, lower: Array, tolerance: float) -> bool:
    """The QR factorisation of Jᵀ: overwrite J in `rows` with Q, where J = `lower` Q.

    Returns False if J lacks full rank. This is Gram-Schmidt with a second pass after
    cancellation, which keeps Q orthonormal to rounding however ill-conditioned J is.
    """
    for i in range(rows.shape[0]):
        row = rows[i]
        original = length = normalise(row)
        for j in range(i):
            lower[i, j] = lower[j, i] = 0.0
        for _ in range(2 if i else 0):
            for j in range(i):
                overlap = dot(row, rows[j])
                add(row, -overlap, rows[j])
                lower[i, j] += length * overlap
            left = normalise(row)
            length *= left
            if left > 0.5:
                break
        if not tolerance * original < length < np.inf:
            return False
        lower[i, i] = length
    return True


@part
def shrink_normal(v: Array, basis: Array, amount: float) -> float:
    """v -= amount * N v, and return ‖N v‖² as it was. The rows of `basis` are orthonormal."""
    square = 0.0
    for i in range(basis.shape[0]):
        overlap = dot(v, basis[i])
        add(v, -amount * overlap, basis[i])
        square += overlap * overlap
    return square


@part
def reflect(v: Array, basis: Array) -> float:
    """v = (I - 2N) v, and return ‖N v‖²."""
    return shrink_normal(v, basis, 2.0)


@part
def turned_back(heading: Array, v: Array, basis: Array) -> bool:
    """Carry the first heading to this tangent space, and say whether v now opposes it."""
    shrink_normal(heading, basis, 1.0)
    normalise(heading)
    return dot(heading, v) < 0.0


@kernel
def orthonormalise(rows: Array, lower: Array, tolerance: float) -> bool:
    """`factorise`, for calling from Python."""
    return factorise(rows, lower, tolerance)


def substeps(order: int) -> Array:
    """The share of one step that each of its bounces takes.

    Two bounces make a symmetric map of order two, so Suzuki's five weights, each applied
    to a pair, give order four.
    """
    if order == 2:
        return np.ones(1)
    s = 1 / (4 - 4 ** (1 / 3))
    return np.repeat([s, s, 1 - 4 * s, s, s], 2) / 2
