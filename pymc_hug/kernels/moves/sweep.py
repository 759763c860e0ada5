"""The sweep of the discrete variables as a move. `kernels.sweep` has its algorithm."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_hug.core.state import Manifold
from pymc_hug.kernels.descriptor import FUNCTION, MODEL
from pymc_hug.kernels.moves.move import Move, Tally
from pymc_hug.kernels.normals import find_normals
from pymc_hug.kernels.randomness import Stream
from pymc_hug.kernels.state import Workspace
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import ADDRESS, SWEEP, at, visit


@dataclass(frozen=True, kw_only=True)
class Sweep(Move):
    """One update of every discrete entry, which always ends a draw if there are any."""

    n_sweeps: int = 0  # 1 to end every cycle with one too

    def cost(self) -> int:
        return self.n_sweeps

    @staticmethod
    @part
    def run(
        work: Workspace,
        settings: Any,
        manifold: Manifold | None,
        rng: Stream,
        tally: Tally,
        cycle: int,
    ) -> None:
        if work.has_discrete and (settings.n_sweeps > 0 or cycle == settings.n_cycles - 1):
            # For one call the handle points at the sweep, which ends by evaluating the model.
            handle = work.handle
            model = handle[ADDRESS]
            given = at(handle[SWEEP], np.int64)
            given[MODEL], handle[ADDRESS] = model, given[FUNCTION]
            values = work.here.values
            if not visit(handle, work.here.x, values):
                values[-1] = np.nan  # for `has_gradient` to see
            handle[ADDRESS] = model
            find_normals(work.metric, work.here, manifold, work.scratch)
