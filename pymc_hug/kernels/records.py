"""What goes into a call of the kernels, and what comes out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.metric import Metric
from pymc_hug.core.state import Manifold
from pymc_hug.kernels.moves import Info, Settings


class Kernel(NamedTuple):
    """A transition kernel: the settings of its moves, its metric and any constraints."""

    settings: Settings
    metric: Metric
    manifold: Manifold | None
    centre: Array | None = None  # of the surrogate, if there are arcs or block updates
    held: Indices | None = None  # the coordinates that Hug and Hop leave to block updates
    shifts: Array | None = None  # as `moves.block.shifts` gives them


class Block(NamedTuple):
    """Consecutive draws with the same settings, one in each row."""

    settings: Settings
    x: Array
    values: Array  # their first entries, as many as were asked for
    info: Array
    path: Array  # x before the first cycle and after each, for as many as were asked for
    z: Array  # the discrete variables
    mapped: Array = np.empty((0, 0))  # the outputs of the bijector, if block updates had them

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        if len(blocks) == 1:
            return blocks[0]
        x, values, info, z = (np.concatenate([block[i] for block in blocks]) for i in (1, 2, 3, 5))
        path = np.concatenate([blocks[0].path, *(block.path[1:] for block in blocks[1:])])
        return Block(blocks[0].settings, x, values, info, path, z)

    def last(self) -> Info:
        return Info(*self.info[-1])

    def mean(self, rows: Mask | slice = slice(None)) -> Info:
        """The mean statistics of the draws in these `rows`."""
        info = self.info[rows]
        return Info(*(info[0] if len(info) == 1 else info.sum(axis=0) / len(info)).tolist())
