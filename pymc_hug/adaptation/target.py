"""A posterior, as much as a chain needs to know of it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_hug.adaptation.views import View
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import Handle
from pymc_hug.maps.lens import Lens
from pymc_hug.maps.program import Map
from pymc_hug.maps.structure import Structure

# Nanoseconds in a kernel, for each coordinate and for each entry of the metric's directions.
_PER_COORDINATE, _PER_ENTRY = 4.0, 0.5


class Target(Protocol):
    """A chain is handed its target at each call, so that its own state holds no address."""

    periods: Array  # for each coordinate, the shift that changes nothing, or zero
    owners: NDArray[np.int64]  # and the number of its variable
    lens: Lens
    noise_scales: NDArray[np.int64]  # the coordinates that set the noise of the constraints alone
    standardised: bool  # Each constraint is a residual over its scale,
    gaussian: bool  # and that is a standard normal.
    coarseness: float  # how much longer than in float64 a finite difference must be

    @property
    def handle(self) -> Handle: ...

    def cost(self) -> float:
        """About the nanoseconds of an evaluation."""

    def structure(self) -> Structure | None:
        """What the model's graph shows of its form."""

    def is_plausible(self, x: Array, references: Sequence[Array]) -> bool:
        """Whether a search may evaluate the model at `x`, as it has at the `references`."""

    def count_constraints(self, x: Array) -> int: ...

    def follow(self, view: View) -> None:
        """Set what the function returns after [ℓ, ∇ℓ]."""

    def evaluate(self, x: Array) -> Array:
        """The function's output, or one NaN if it raised."""

    def canonical(self, x: Array) -> Array:
        """One choice among the points that stand for the same draw as `x`."""

    def fault(self, x: Array, values: Array) -> str:
        """Say what keeps `values`, the output at `x`, from being finite."""


def evaluation_cost(target: Target, mapping: Map | None, n_directions: int) -> float:
    """About the nanoseconds of an evaluation inside a kernel."""
    kernel = target.owners.size * (_PER_COORDINATE + _PER_ENTRY * n_directions)
    return target.cost() + kernel + (mapping.forward.cost() if mapping else 0)
