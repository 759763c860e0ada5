"""The arrays that draws are written to."""

import math
from typing import Any

import numpy as np

from pymc_hug import checks
from pymc_hug.chain.statistics import STATS
from pymc_hug.compilation.outputs import Outputs
from pymc_hug.kernels.cycles import Info
from pymc_hug.kernels.jit import Array

Arrays = dict[str, np.ndarray]


class Record:
    """For `chains` of `tune` kept warm-up draws and `draws` more. `x` is any usable point."""

    def __init__(self, outputs: Outputs, x: Array, chains: int, tune: int, draws: int) -> None:
        self._outputs, shapes = outputs, outputs.shapes(x)
        self.width = x.size + sum(map(math.prod, shapes.values()))  # numbers in a draw
        size = sum(math.prod(s) * np.dtype(outputs.dtypes[n]).itemsize for n, s in shapes.items())
        checks.fits_in_memory(
            chains * (tune + draws) * (size / 8 + len(STATS)),
            f"A trace of {chains} chains with {tune + draws:,} draws",
            "Keep fewer variables with var_names, or make fewer draws.",
        )
        self.groups: dict[bool, tuple[Arrays, Arrays]] = {
            tuning: (
                {n: np.empty((chains, length, *s), outputs.dtypes[n]) for n, s in shapes.items()},
                {name: np.empty((chains, length), dtype) for name, dtype in STATS.items()},
            )
            for tuning, length in ((True, tune), (False, draws))
            if length
        }
        self.latest: list[dict[str, Any]] = [{}] * chains

    def write(self, chain: int, tune: bool, start: int, x: Array, stats: dict[str, Any]) -> None:
        self.latest[chain] = stats
        if tune in self.groups:
            for arrays, values in zip(self.groups[tune], (self._outputs(x), stats), strict=True):
                for name, array in arrays.items():
                    array[chain, start : start + len(x)] = values[name]

    def charge(self, chain: int, draw: int, counts: Info) -> None:
        """Add evaluations to those of a warm-up draw."""
        if True in self.groups:
            stats = self.groups[True][1]
            stats["n_steps"][chain, draw] += int(counts.calls)
            stats["n_failed"][chain, draw] += int(counts.failures)
