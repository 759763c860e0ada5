"""Applying a metric inside a kernel."""

from pymc_hug.core.arrays import Array
from pymc_hug.core.metric import Metric
from pymc_hug.kernels.vectors import add, copy, dot
from pymc_hug.runtime.jit import part


@part
def whiten(metric: Metric, gradient: Array, out: Array) -> None:
    """out = Aᵀ gradient."""
    scale, directions, stretch = metric
    for i in range(out.size):
        out[i] = scale[i] * gradient[i]
    for k in range(stretch.size):
        add(out, (stretch[k] - 1.0) * dot(out, directions[k]), directions[k])


@part
def drift(metric: Metric, x: Array, time: float, v: Array, scratch: Array) -> None:
    """x += time * A v."""
    scale, directions, stretch = metric
    if stretch.size > 0:
        copy(scratch, v)
        for k in range(stretch.size):
            add(scratch, (stretch[k] - 1.0) * dot(v, directions[k]), directions[k])
        v = scratch
    for i in range(x.size):
        x[i] += time * scale[i] * v[i]
