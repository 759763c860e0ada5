"""A change of coordinates, as two programs. `reparam.tape` has their conventions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_hug.core import costs
from pymc_hug.core.arrays import Array, Mask


class Tape(NamedTuple):
    runs: NDArray[np.uint32]
    code: NDArray[np.uint32]
    outputs: NDArray[np.uint32]

    def cost(self) -> float:
        operation, first, last = self.runs.astype(int).T
        share = np.where(last - first >= costs.VECTOR_RUN, costs.VECTOR_SHARE[operation], 1.0)
        each = (share * costs.TAPE[operation]) @ (last - first) + costs.TAPE_RUN * len(operation)
        on_matrices = self.runs[operation >= costs.FACTOR].tolist()
        return float(each + sum(costs.of_products(op, self.code[i:j]) for op, i, j in on_matrices))

    @property
    def has_routines(self) -> bool:
        return bool((self.runs[:, 0] >= costs.SUBSTITUTE).any())

    def may_repay_linking(self, evaluations: int) -> bool:
        """Whether compiling may save time, for a kernel with so many evaluations in a draw."""
        if self.has_routines:
            return False
        steps = np.diff(self.code, axis=0)  # A step back wraps round to a large one.
        scattered = (steps > 1).any(axis=1).sum() / max(1, len(steps))
        saved = (costs.LINKED_SHARE * (1 - scattered) - costs.LINKED_LOSS * scattered) * self.cost()
        return bool(saved * evaluations * costs.LINKED_DRAWS > costs.LINKING * len(self.runs))

    def size(self, d: int, constants: Array) -> int:
        """How many registers it needs."""
        return 1 + max(d + constants.size, int(self.code.max(initial=0)), int(self.outputs.max()))


class Bijector(NamedTuple):
    """x = F(u), where the chain moves in u. It is a bijection whatever its constants are."""

    constants: Array
    forward: Tape
    inverse: Tape

    @property
    def d(self) -> int:
        return self.forward.outputs.size - 1

    def changed(self) -> Mask:
        """Which coordinates differ from the model's."""
        return self.forward.outputs[1:] != 1 + np.arange(self.d)

    def beginning_with(self, constants: Array) -> "Bijector":
        """The same programs, with other values for their first constants."""
        return self._replace(constants=np.append(constants, self.constants[constants.size :]))
