"""The arrays that draws are written to."""

import math

import numpy as np

from pymc_hug.core import checks
from pymc_hug.engine.statistics import STATS, Draws, Figure
from pymc_hug.model.outputs import OutputReader

Arrays = dict[str, np.ndarray]

_NUMBERS = 250_000  # in one call's draws, so that memory does not grow with their number


class Record:
    """For `chains` of `tune` kept warm-up draws and `draws` more. A point has `d` coordinates."""

    def __init__(self, outputs: OutputReader, d: int, chains: int, tune: int, draws: int) -> None:
        self._readers, shapes = [outputs.twin() for _ in range(chains)], outputs.shapes
        self.largest_call = max(1, _NUMBERS // (d + sum(map(math.prod, shapes.values()))))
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
        self.latest: list[dict[str, Figure]] = [{}] * chains
        self.counts = {tuning: [0] * chains for tuning in (True, False)}

    def write(self, chain: int, tune: bool, draws: Draws) -> None:
        start, stats = self.counts[tune][chain], draws.statistics()
        if tune in self.groups:
            for arrays, values in zip(
                self.groups[tune], (self._readers[chain](draws.x), stats), strict=True
            ):
                for name, array in arrays.items():
                    array[chain, start : start + len(draws.x)] = values[name]
        self.latest[chain], self.counts[tune][chain] = stats, start + len(draws.x)
