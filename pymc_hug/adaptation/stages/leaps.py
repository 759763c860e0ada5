"""How many leaps it takes to go in and out of a region where the constraints are flat."""

from collections.abc import Sequence

from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels.cycles import LEAP_SHARE, Block, cycle_cost

_WANTED = 1.0  # crossings in a draw, since many turn straight back
_RARE = 2e-4  # of leaps. A region that is entered less often is left to `diagnose`.
_MOST, _TIMES = 300, 3  # leaps in a draw; or, if that is more, times its other evaluations


class Leaps(Stage):
    def __init__(self) -> None:
        self._leaps = self._crossings = 0.0

    def observe(self, at: Context, block: Block) -> None:
        used = block.settings
        self._leaps += len(block.x) * used.n_cycles * (used.n_leaps + LEAP_SHARE * used.n_hops)
        self._crossings += len(block.x) * block.mean().crossings

    def fit(self, at: Context, draws: Draws, peers: Sequence["Leaps"]) -> float:
        rate = sum(p._crossings for p in peers) / max(1.0, sum(p._leaps for p in peers))
        settings = at.tuning.settings(True)[0]
        most = max(_MOST, _TIMES * settings.n_cycles * cycle_cost(settings._replace(n_leaps=0)))
        return min(_WANTED / rate, most) if rate > _RARE else 0.0

    def adopt(self, at: Context, leaps: float) -> None:
        at.tuning.leaps = leaps
