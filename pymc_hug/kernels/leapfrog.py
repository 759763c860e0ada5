"""Hamiltonian Monte Carlo, for warm-up alone: unlike Hug and Hop, it can fall a long way."""

import numpy as np

from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array, kernel
from pymc_hug.kernels.metric import Metric, drift, whiten
from pymc_hug.kernels.pointer import Handle, evaluate
from pymc_hug.kernels.state import fill_normal
from pymc_hug.kernels.vectors import add, copy, dot


@kernel
def leapfrog(
    handle: Handle,
    x: Array,
    values: Array,
    metric_arrays: tuple[Array, Array, Array],
    step_size: float,
    n_steps: int,
    rng: np.random.Generator,
) -> float:
    """Update `x` and `values` by one transition, and return its acceptance probability.

    A trajectory stops where it starts to come back. That is not reversible, and need not be.
    """
    metric, d = Metric(*metric_arrays), x.size
    y, trial = x.copy(), values.copy()
    v, force, scratch, travelled = np.empty(d), np.empty(d), np.empty(d), np.zeros(d)
    fill_normal(rng, v)
    energy = 0.5 * dot(v, v) - values[0]
    whiten(metric, trial[layout.gradient(d)], force)
    for _ in range(n_steps):
        add(v, 0.5 * step_size, force)
        drift(metric, y, step_size, v, scratch)
        add(travelled, 1.0, v)
        if not evaluate(handle, y, trial):
            return 0.0
        whiten(metric, trial[layout.gradient(d)], force)
        add(v, 0.5 * step_size, force)
        if dot(travelled, v) < 0.0:
            break
    gain = energy - (0.5 * dot(v, v) - trial[0])
    probability = 0.0 if np.isnan(gain) else np.exp(min(gain, 0.0))
    if rng.random() < probability:
        copy(x, y)
        copy(values, trial)
    return probability
