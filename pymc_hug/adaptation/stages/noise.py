"""The centre and deviation of each constraint, which the Gauss-Newton Hop proposes from."""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array

_TRUST = 50  # The present estimate counts as this many draws.
_MOST_SHRINKING = 0.1  # Draws that have hardly moved are too narrow.


class Noise(Stage):
    def fit(self, at: Context, draws: Draws, peers: Sequence[Stage]) -> Array:
        regime, (centre, deviation) = at.tuning.regime, at.tuning.noise
        f = layout.columns(draws.values, regime.d, regime.m)[2]
        weight = len(f) / (len(f) + _TRUST)
        spread = np.maximum(f.std(axis=0), _MOST_SHRINKING * deviation)
        centre = centre + weight * (f.mean(axis=0) - centre)
        return np.array([centre, deviation * (spread / deviation) ** weight])

    def adopt(self, at: Context, noise: Array) -> None:
        if at.tuning.request.noise is None:
            at.tuning.noise = noise
