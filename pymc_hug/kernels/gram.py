"""The normal space of constraints with a sparse Jacobian J, through the banded L Lᵀ = J Jᵀ.

A row that is weak, or nearly in the span of earlier ones, is left out at that point: its
reciprocal pivot is stored as zero. The rest still give an orthogonal projection that depends on
the point alone, which is all that the moves need to be exact. So J may have any rank.
"""

import math

from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array, part
from pymc_hug.kernels.metric import Metric, whiten
from pymc_hug.kernels.state import NORMALS, RANK, SHARPNESS, Manifold, Site
from pymc_hug.kernels.vectors import add, dot

WEAK = 0.2  # noise deviations for a whitened unit; a constraint with less is not thin at all
_DEPENDENT = 1e-4  # of a row's length. The projection is orthogonal to eps over its square.


@part
def factor_start(manifold: Manifold, i: int) -> int:
    """Where L[i, j] is in a geometry, less j. The diagonal holds reciprocals."""
    return NORMALS + manifold.columns.size + (i + 1) * manifold.band


@part
def row_dot(geometry: Array, manifold: Manifold, i: int, v: Array) -> float:
    first, last = manifold.starts[i], manifold.starts[i + 1]
    row, total = geometry[NORMALS + first : NORMALS + last], 0.0
    if row.size == v.size:
        return dot(row, v)
    for k in range(row.size):
        total += row[k] * v[manifold.columns[first + k]]
    return total


@part
def factorise(metric: Metric, site: Site, manifold: Manifold, scratch: Array) -> None:
    """Fill in the geometry from the values."""
    geometry, d, m = site.geometry, site.x.size, manifold.starts.size - 1
    entries, rank, product, logs = site.values[layout.size(d, m) :], 0, 1.0, 0.0
    for k in range(d):
        scratch[k] = 0.0
    for i in range(m):
        first, last = manifold.starts[i], manifold.starts[i + 1]
        row, columns = geometry[NORMALS + first : NORMALS + last], manifold.columns[first:last]
        if row.size == d:
            whiten(metric, entries[first:last], row)
        else:  # A sparse pattern comes with a diagonal metric.
            for k in range(row.size):
                row[k] = entries[first + k] * metric.scale[columns[k]]
        square = 0.0
        for k in range(row.size):
            scratch[columns[k]] = row[k]
            square += row[k] * row[k]
        at, least, left = factor_start(manifold, i), max(0, i - manifold.band), square
        for j in range(least, i):
            above, entry = factor_start(manifold, j), row_dot(geometry, manifold, j, scratch)
            for k in range(least, j):
                entry -= geometry[at + k] * geometry[above + k]
            geometry[at + j] = entry * geometry[above + j]
            left -= geometry[at + j] ** 2
        for k in range(row.size):
            scratch[columns[k]] = 0.0
        deviation, geometry[at + i] = manifold.noise[1, i], 0.0
        if left > _DEPENDENT**2 * square and left > (WEAK * deviation) ** 2:
            geometry[at + i] = 1.0 / math.sqrt(left)
            rank, product = rank + 1, product * deviation * geometry[at + i]
            if not 1e-100 < product < 1e100:
                product, logs = 1.0, logs + math.log(product)
    geometry[RANK], geometry[SHARPNESS] = rank, -(logs + math.log(product)) / max(rank, 1)


@part
def solve(geometry: Array, manifold: Manifold, across: Array) -> float:
    """Turn changes in f into the normal coordinates that make them. Returns their square."""
    square = 0.0
    for i in range(across.size):
        at, entry = factor_start(manifold, i), across[i]
        for j in range(max(0, i - manifold.band), i):
            entry -= geometry[at + j] * across[j]
        across[i] = entry * geometry[at + i]
        square += across[i] ** 2
    return square


@part
def changes(geometry: Array, manifold: Manifold, v: Array, across: Array) -> None:
    """across = J v."""
    for i in range(across.size):
        across[i] = row_dot(geometry, manifold, i, v)


@part
def add_normal(geometry: Array, manifold: Manifold, v: Array, factor: float, across: Array) -> None:
    """Add to v a multiple of the vector with these normal coordinates, which are overwritten."""
    for i in range(across.size - 1, -1, -1):
        at, first, last = factor_start(manifold, i), manifold.starts[i], manifold.starts[i + 1]
        weight, row = across[i] * geometry[at + i], geometry[NORMALS + first : NORMALS + last]
        for j in range(max(0, i - manifold.band), i):
            across[j] -= geometry[at + j] * weight
        if row.size == v.size:
            add(v, factor * weight, row)
        else:
            for k in range(row.size):
                v[manifold.columns[first + k]] += factor * weight * row[k]
