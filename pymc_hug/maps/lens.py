"""A map in use, between a chain and a model's function."""

from typing import Any

import numpy as np

from pymc_hug.kernels import tape
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import WRAPPER, Handle
from pymc_hug.maps.program import Machine, Map


class Lens:
    """Holds the machines for the last map that one handle was used with."""

    def __init__(self) -> None:
        self._mapping: Map | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Lens, ()  # Machines hold addresses.

    def use(self, handle: Handle, mapping: Map | None) -> None:
        """Make `handle` take the coordinates of `mapping`, or with None, the model's own."""
        if mapping is None:
            handle[WRAPPER] = 0
            return
        if mapping is not self._mapping:
            constants, forward, inverse = self._mapping = mapping
            self._wrapper = Machine(forward, constants, mapping.d, tape.WRAP)
            self._forward = Machine(forward, constants, mapping.d)
            self._inverse = Machine(inverse, constants, mapping.d)
        self._wrapper.attach(handle)

    def outwards(self, u: Array, lp: Array) -> tuple[Array, Array]:
        """Rows of u and their log-densities, as the model has them."""
        out = self._forward(u)
        return out[:, 1:], lp - out[:, 0]

    def inwards(self, x: Array) -> Array:
        return self._inverse(x[None])[0, 1:].copy()


def recast(x: Array, values: Array, old: Map | None, new: Map | None) -> tuple[Array, Array]:
    """Rows of points and [ℓ, ∇ℓ], from one map's coordinates to another's."""
    x, values = old.push(x, values) if old else (x, values)
    return new.pull(x, values) if new else (x, values)


def recast_position(position: Position, old: Map | None, new: Map | None) -> bool:
    """Change `position` in place, unless it would not be finite. Say whether it was changed."""
    x, values = recast(position.x[None], position.values[None], old, new)
    if finite := bool(np.isfinite(x).all() and np.isfinite(values).all()):
        position.x[:], position.values[:] = x[0], values[0]
    return finite
