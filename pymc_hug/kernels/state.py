"""The records that the moves work on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_hug.kernels.jit import Array, part
from pymc_hug.kernels.metric import Metric
from pymc_hug.kernels.pointer import Handle
from pymc_hug.kernels.vectors import copy

# The first entries of a site's `geometry`.
RANK = 0  # how many normals there are
SHARPNESS = 1  # ‖∇ℓ‖, or with constraints the log of their mean sharpness
NORMALS = 2  # the unit gradient, or the whitened Jacobian and then the factor of its Gram matrix


class Settings(NamedTuple):
    """What the moves need to know. Numba compiles for these types exactly."""

    step_size: float
    n_bounces: int
    hop_scale: float
    hop_ratio: float
    n_hops: int
    n_cycles: int
    jitter: float
    squeeze: float
    order: int
    n_leaps: int = 0


class Manifold(NamedTuple):
    """The constraints. The moves are compiled apart for None, which stands for having none."""

    noise: Array  # each one's centre (first row) and deviation (second row)
    starts: NDArray[np.int64]  # These three are a `layout.Pattern`.
    columns: NDArray[np.int64]
    band: int
    noise_scales: NDArray[np.int64]  # the coordinates that set the size of the noise


class Site(NamedTuple):
    """A position with all that is known there."""

    x: Array
    values: Array  # the function's output
    geometry: Array  # in whitened coordinates


class Workspace(NamedTuple):
    """A chain during one call: where it is, what it proposes, and vectors to work in."""

    handle: Handle
    metric: Metric
    here: Site
    there: Site
    v: Array
    spare: Array
    scratch: Array
    across: Array  # one number for each constraint


@part
def metropolis(here: Site, there: Site, log_ratio: float, uniform: float) -> float:
    """Move if `uniform` is below the acceptance probability, and return that probability."""
    probability = 1.0 if log_ratio >= 0.0 else np.exp(log_ratio) if log_ratio < 0.0 else 0.0
    if uniform < probability:
        copy(here.x, there.x)
        copy(here.values, there.values)
        copy(here.geometry, there.geometry)
    return probability


@part
def fill_normal(rng: np.random.Generator, out: Array) -> None:
    for i in range(out.size):
        out[i] = rng.standard_normal()
