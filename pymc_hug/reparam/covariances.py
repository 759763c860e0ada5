"""The coordinates of a covariance's Cholesky factor, as deviations and partial correlations.

PyMC's are the factor's own entries, with logarithms on the diagonal. Each row has the length of its
deviation, so a deviation near zero puts the whole row in a neck.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.target import Hierarchy
from pymc_hug.reparam import tape
from pymc_hug.reparam.builder import ONE, Builder
from pymc_hug.reparam.transform import compose


class Covariances:
    """A `Hierarchy`: another one, and then these `factors`, each packed by rows."""

    def __init__(self, below: Hierarchy, factors: Sequence[Indices]) -> None:
        self._below = below
        self.scales = below.scales
        self._bijector = _bijector(below.scales.size, factors)

    @property
    def needs_slopes(self) -> bool:
        return self._below.needs_slopes

    def covered(self) -> Mask:
        return self._below.covered()

    def bijectors(self, x: Array, gradients: Array, most_entries: float) -> list[Bijector]:
        found = self._below.bijectors(x, gradients, most_entries)
        return [compose(each, self._bijector) for each in found] or [self._bijector]


def _bijector(d: int, factors: Sequence[Indices]) -> Bijector:
    """A row's entries each take the share tanh y of the length that is left, from the first on."""
    builder = Builder(d)
    apply = builder.apply
    x, u = builder.inputs.copy(), builder.inputs.copy()
    forward, inverse = builder.zeros(2)
    for places in factors:
        n = math.isqrt(2 * places.size)
        square = np.zeros((n, n), np.int64)
        square[np.tril_indices(n)] = places
        diagonal = square.diagonal()
        # The log of the length that is left in each row, on the way there and on the way back.
        there, back = builder.inputs[diagonal], builder.inputs[diagonal]
        for j in range(n - 1):
            column = square[j + 1 :, j]
            sinh = apply(tape.SINH, builder.inputs[column])
            log_cosh = apply(tape.LOG, apply(tape.HYPOT, sinh))
            there[j + 1 :] = left = apply(tape.SUBTRACT, there[j + 1 :], log_cosh)
            x[column] = apply(tape.MULTIPLY, sinh, apply(tape.EXP, left))
            builder.accumulate(forward, apply(tape.ADD, left, log_cosh), ONE)
        for j in reversed(range(n - 1)):
            column = square[j + 1 :, j]
            sinh = apply(tape.DIVIDE, builder.inputs[column], apply(tape.EXP, back[j + 1 :]))
            u[column] = apply(tape.ASINH, sinh)
            log_cosh = apply(tape.LOG, apply(tape.HYPOT, sinh))
            back[j + 1 :] = left = apply(tape.ADD, back[j + 1 :], log_cosh)
            builder.accumulate(inverse, left, ONE, tape.SUBTRACT_PRODUCT)
        x[diagonal], u[diagonal] = there, back
    return builder.finish(np.append(forward, x), np.append(inverse, u))
