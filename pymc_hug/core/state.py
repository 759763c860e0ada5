"""The state of a chain, and the constraints that it follows."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.checks import agree


class Manifold(NamedTuple):
    """The constraints. The moves are compiled apart for None, which stands for having none."""

    noise: Array  # each one's centre (first row) and deviation (second row)
    starts: Indices  # These three are a `Pattern`.
    columns: Indices
    band: int
    noise_scales: Indices  # the coordinates that set the size of the noise
    # Hug may have a banded mass matrix, as `kernels.mass` describes. These are the places in it of
    # the coordinates and then of the constraints, and its entries.
    places: Indices = np.arange(0)
    mass: Array = np.empty((0, 0))


@dataclass
class Position:
    """What a chain carries from draw to draw. The kernels update these arrays in place."""

    x: Array
    values: Array  # the function's output. After an arc, all but ℓ are NaN until they are needed.
    direction: Array  # one number: 1 if the next Hop goes up the gradient, and -1 if down
    discrete: Array = field(default_factory=lambda: np.empty((2, 0)))  # with the rows below

    def agrees_with(self, values: Array) -> bool:
        """Whether the function's output here, or the start of it, is what the chain has kept."""
        n = 1 if np.isnan(self.values[-1]) else values.size
        return agree(values[:n], self.values[:n])

    def copy(self) -> "Position":
        return Position(
            self.x.copy(), self.values.copy(), self.direction.copy(), self.discrete.copy()
        )


# For each discrete entry: its value, and the scale of its Metropolis steps.
VALUES, SCALES = range(2)
