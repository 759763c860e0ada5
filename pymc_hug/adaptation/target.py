"""A posterior, as much as a chain needs to know of it."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_hug.maps.lens import Lens
from pymc_hug.maps.structure import Structure
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import Handle


class Target(Protocol):
    """A chain is handed its target at each call, so that its own state holds no address."""

    periods: Array  # for each coordinate, the shift that changes nothing, or zero
    sizes: NDArray[np.int64]  # and the size of its variable
    lens: Lens

    @property
    def handle(self) -> Handle: ...

    def cost(self) -> float:
        """About the nanoseconds of an evaluation."""

    def structure(self) -> Structure | None:
        """What the model's graph shows of its form."""

    def evaluate(self, x: Array) -> Array:
        """The function's output, or one NaN if it raised."""

    def canonical(self, x: Array) -> Array:
        """One choice among the points that stand for the same draw as `x`."""

    def fault(self, x: Array, values: Array) -> str:
        """Say what keeps `values`, the output at `x`, from being finite."""
