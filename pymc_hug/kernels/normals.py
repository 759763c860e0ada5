"""The normal space at a site: that of the constraints, or with none, the line of ∇ℓ."""

from pymc_hug.core.arrays import Array
from pymc_hug.core.metric import Metric
from pymc_hug.core.state import Manifold
from pymc_hug.kernels import gram, layout
from pymc_hug.kernels.metric import whiten
from pymc_hug.kernels.state import NORMALS, RANK, SHARPNESS, Site
from pymc_hug.kernels.vectors import add, dot, normalise
from pymc_hug.runtime.jit import part


def geometry_size(d: int, manifold: Manifold | None) -> int:
    if manifold is None:
        return NORMALS + d
    return NORMALS + manifold.columns.size + 2 * (manifold.starts.size - 1) * (manifold.band + 1)


@part
def find_normals(metric: Metric, site: Site, manifold: Manifold | None, scratch: Array) -> None:
    """Fill in the geometry. A zero gradient leaves a zero normal, so reflections do nothing."""
    if manifold is None:
        normal = site.geometry[NORMALS:]
        whiten(metric, site.values[layout.gradient(normal.size)], normal)
        site.geometry[SHARPNESS] = normalise(normal)
        site.geometry[RANK] = site.geometry[SHARPNESS] > 0.0
    else:
        gram.factorise(metric, site, manifold, scratch)


@part
def shrink(
    v: Array, geometry: Array, amount: float, manifold: Manifold | None, across: Array
) -> float:
    """v -= amount * N v, and return ‖N v‖² as it was. An amount of two is the reflection."""
    if manifold is None:
        overlap = dot(v, geometry[NORMALS:])
        add(v, -amount * overlap, geometry[NORMALS:])
        square = overlap * overlap
    else:
        gram.changes(geometry, manifold, v, across)
        square = gram.solve(geometry, manifold, across)
        if amount != 0.0:
            gram.add_normal(geometry, manifold, v, -amount, across)
    return square
