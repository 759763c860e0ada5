"""The centre and deviation of each constraint, which the Gauss-Newton Hop proposes from."""

import numpy as np

from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.kernels import layout
from pymc_hug.kernels.cycles import Block
from pymc_hug.kernels.jit import Array

_TRUST = 50  # The present estimate counts as this many draws.
_MOST_SHRINKING = 0.1  # Draws that have hardly moved are too narrow.


class Noise(Stage):
    """Each chain learns from its own draws, since it may follow other combinations."""

    def begin(self, at: Context) -> None:
        if at.phase != "measure":
            self._count, self._sums = 0, np.zeros_like(at.tuning.noise)

    def observe(self, at: Context, block: Block) -> None:
        tuning = at.tuning
        f: Array = block.values[:, layout.constraints(tuning.regime.d, tuning.view.rank)]
        self._count += len(f)
        self._sums += [np.sum((f - tuning.noise[0]) ** power, axis=0) for power in (1, 2)]

    def adopt(self, at: Context, lesson: None) -> None:
        tuning = at.tuning
        exact = at.target.gaussian and not tuning.view.combined
        if tuning.request.noise is None and self._count and not exact:
            (centre, deviation), (shift, square) = tuning.noise, self._sums / self._count
            weight = self._count / (self._count + _TRUST)
            spread = np.sqrt(np.maximum(square - shift**2, (_MOST_SHRINKING * deviation) ** 2))
            tuning.noise = np.array(
                [centre + weight * shift, deviation * (spread / deviation) ** weight]
            )
