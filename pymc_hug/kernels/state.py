"""The records that the moves work on."""

from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.metric import Metric
from pymc_hug.kernels.vectors import copy
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import Handle, is_finite

# The first entries of a site's `geometry`.
RANK = 0  # how many normals there are
SHARPNESS = 1  # ‖∇ℓ‖, or with constraints the log of their mean sharpness
NORMALS = 2  # the unit gradient, or the whitened Jacobian and then the factor of its Gram matrix


class Site(NamedTuple):
    """A position with all that is known there."""

    x: Array
    values: Array  # the function's output
    geometry: Array  # in whitened coordinates


class Workspace(NamedTuple):
    """A chain during one call: where it is, what it proposes, and vectors to work in."""

    handle: Handle
    metric: Metric  # of Hug and Hop
    here: Site
    there: Site
    ghost: Site  # where a Hug from `there` would end
    v: Array
    first_v: Array
    spare: Array
    scratch: Array
    across: Array  # one number for each constraint
    direction: Array  # as in `Position`
    has_discrete: bool
    centre: Array  # of the surrogate
    surrogate: Metric  # which differs from `metric` in that no coordinate is held
    held: Indices  # These two are as in a `Kernel`.
    shifts: Array
    band: Array  # for `kernels.mass`


@part
def forget_gradient(site: Site) -> None:
    for i in range(1, site.values.size):
        site.values[i] = np.nan


@part
def has_gradient(work: Workspace) -> bool:
    """Whether the chain stands where there is one. An arc or a sweep can take it elsewhere."""
    values = work.here.values
    return is_finite(values) if work.has_discrete else not np.isnan(values[-1])


@part
def metropolis(here: Site, there: Site, log_ratio: float, uniform: float) -> float:
    """Move if `uniform` is below the acceptance probability, and return that probability."""
    probability = 1.0 if log_ratio >= 0.0 else np.exp(log_ratio) if log_ratio < 0.0 else 0.0
    if uniform < probability:
        copy(here.x, there.x)
        copy(here.values, there.values)
        copy(here.geometry, there.geometry)
    return probability
