"""Hamiltonian Monte Carlo, for warm-up alone: unlike Hug and Hop, it can fall a long way."""

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.metric import Metric
from pymc_hug.core.state import Position
from pymc_hug.kernels import layout
from pymc_hug.kernels.cycles import DIVERGENCE
from pymc_hug.kernels.metric import drift, whiten
from pymc_hug.kernels.state import fill_normal
from pymc_hug.kernels.vectors import add, copy, dot
from pymc_hug.runtime.jit import bare_kernel
from pymc_hug.runtime.pointer import Handle, visit


@bare_kernel
def _leapfrog(
    handle: Handle,
    x: Array,
    values: Array,
    metric_arrays: tuple[Array, Array, Array],
    step_size: float,
    n_steps: int,
    rng: np.random.Generator,
    trial: Array,
    vectors: Array,
) -> float:
    metric, d = Metric(*metric_arrays), x.size
    y, v, force, scratch, travelled = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    copy(y, x)
    fill_normal(rng, v)
    energy = 0.5 * dot(v, v) - values[0]
    whiten(metric, values[layout.gradient(d)], force)
    for _ in range(n_steps):
        add(v, 0.5 * step_size, force)
        drift(metric, y, step_size, v, scratch)
        add(travelled, 1.0, v)
        if not visit(handle, y, trial):
            return 0.0
        whiten(metric, trial[layout.gradient(d)], force)
        add(v, 0.5 * step_size, force)
        if 0.5 * dot(v, v) - trial[0] - energy > DIVERGENCE:  # It would go on to absurd points.
            return 0.0
        if dot(travelled, v) < 0.0:
            break
    gain = energy - (0.5 * dot(v, v) - trial[0])
    probability = 1.0 if gain >= 0.0 else np.exp(gain) if gain < 0.0 else 0.0
    if rng.random() < probability:
        copy(x, y)
        copy(values, trial)
    return probability


def leapfrog(
    handle: Handle,
    position: Position,
    metric: Metric,
    step_size: float,
    n_steps: int,
    rng: np.random.Generator,
) -> float:
    """Update `position` by one transition, and return its acceptance probability.

    A trajectory stops where it starts to come back. That is not reversible, and need not be.
    """
    x, values = position.x, position.values
    room = (np.empty(values.size), np.zeros((5, x.size)))
    return _leapfrog(handle, x, values, metric[:], step_size, n_steps, rng, *room)
