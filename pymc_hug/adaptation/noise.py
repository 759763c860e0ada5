"""What the log-density says about its constraints: their rank, their pull and their noise."""

import numpy as np

from pymc_hug.adaptation.threads import one_thread
from pymc_hug.kernels import layout
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import Metric
from pymc_hug.kernels.pointer import Handle, evaluate
from pymc_hug.kernels.reflection import RANK_TOLERANCE, orthonormalise


def split(values: Array, metric: Metric) -> tuple[Array, Array, Array]:
    """The whitened gradient, the constraints, and their whitened Jacobian."""
    _, gradient, f, jacobian = layout.columns(values, metric.scale.size)
    return metric.whitened(gradient), f, metric.whitened(jacobian)


def has_full_rank(values: Array, metric: Metric) -> bool:
    jacobian = split(values, metric)[2]
    return orthonormalise(jacobian, np.empty((len(jacobian),) * 2), RANK_TOLERANCE)


def _least_squares(rows: Array, vector: Array, transposed: bool) -> Array:
    """Solve with `rows` or its transpose, whatever the lengths of the rows."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-150)
    rows = rows / lengths[:, None]
    if transposed:
        return np.linalg.lstsq(rows.T, vector)[0] / lengths
    return np.linalg.lstsq(rows, vector / lengths)[0]


def _forces(values: Array, metric: Metric) -> Array:
    """The slope of -ℓ in each constraint: (f - centre) / deviation² for Gaussian noise."""
    gradient, _, jacobian = split(values, metric)
    return -_least_squares(jacobian, gradient, transposed=True)


def pull(values: Array, metric: Metric, noise: Array) -> float:
    """About how many noise deviations away the manifold is; infinite without full rank."""
    if not has_full_rank(values, metric):
        return np.inf
    return float(np.sqrt(np.mean((_forces(values, metric) * noise[1]) ** 2)))


@one_thread()
def first_step_size(values: Array, metric: Metric, noise: Array) -> float:
    """A step leaves a manifold of curvature one by about its square, which the noise must cover."""
    sharpness = float(np.linalg.norm(split(values, metric)[2] / noise[1, :, None], 2))
    return 0.5 / max(1.0, sharpness) ** 0.5


@one_thread()
def probe_noise(handle: Handle, position: Position, metric: Metric) -> Array:
    """Each constraint's centre and deviation, from one more evaluation a short way across."""
    _, f, jacobian = split(position.values, metric)
    forces, lengths = _forces(position.values, metric), np.linalg.norm(jacobian, axis=1)
    change = 1e-6 * lengths
    x = position.x + metric.times(_least_squares(jacobian, change, transposed=False))
    values = np.empty_like(position.values)
    with np.errstate(all="ignore"):
        # The second guess suits noise about zero that is not Gaussian; the first, none at all.
        guesses = [lengths**-2.0, np.abs(forces / f)]
        if evaluate(handle, x, values):
            guesses.append((_forces(values, metric) - forces) / change)
        precision = np.max(np.nan_to_num(guesses, posinf=0.0), axis=0).clip(1e-200, 1e200)
    return np.array([f - forces / precision, precision**-0.5])
