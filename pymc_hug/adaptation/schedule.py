"""The phases of warm-up, and which stages learn from each.

PyMC 5 does not tell a step how long tuning lasts, so nothing here depends on it. After the
approach, draws fall into growing windows. A window is one phase, or if it is long, two:

- "rough": a few draws, while the metric is far off
- "short": a whole window
- "trial": the first half of a long window, in which rival settings take turns
- "measure": its second half, with the winner
"""

import math
from typing import NamedTuple

from pymc_hug.adaptation.stages.balance import Balance
from pymc_hug.adaptation.stages.base import Stage
from pymc_hug.adaptation.stages.coordinates import Coordinates
from pymc_hug.adaptation.stages.fallback import Fallback
from pymc_hug.adaptation.stages.leaps import Leaps
from pymc_hug.adaptation.stages.lengths import Lengths
from pymc_hug.adaptation.stages.modes import LeftBehind, Modes
from pymc_hug.adaptation.stages.noise import Noise
from pymc_hug.adaptation.stages.order import Order
from pymc_hug.adaptation.stages.rank import Rank
from pymc_hug.adaptation.stages.sizes import Sizes
from pymc_hug.adaptation.stages.whitening import Whitening

# A stage, the regimes that have it, and the phases at whose end it learns, in this order.
STAGES: tuple[tuple[type[Stage], str, str], ...] = (
    (Lengths, "free thin", "trial"),
    (Balance, "free thin", "short measure"),
    (Order, "thin", "rough short trial"),
    (Leaps, "thin", "rough short measure"),
    (Fallback, "free thin", "rough short measure"),
    (Coordinates, "free", "short measure"),
    (Whitening, "free thin", "rough short measure"),
    (Noise, "thin", "short measure"),
    (Rank, "thin", "rough short measure"),
    (Sizes, "free thin", "rough short measure"),
    (LeftBehind, "free thin", "short measure"),
    (Modes, "free", "rough short measure"),
)

_ENDS = (55, 85, 135, 240, 475, 950)  # then doubling; round lengths of tuning fall just after
_SHORT = 20  # draws in the shortest window, and in each rough one
_LONG = 80  # draws in the shortest window with a trial
_IN_THE_BULK = 240  # Earlier windows may predate the bulk, so later fits do not reuse them.
_FORGOTTEN = 0.4  # of a later window's draws
_LARGEST_BLOCK = 12  # draws with the same settings, which then cost the stages little
_BLOCKS, _TRIAL_BLOCKS = 10, 50  # the least in a phase, for a step size; and for a trial, in all
SETTLING = 15  # draws that the step size needs after a new metric


# By draw: the most evaluations that a draw may take for warm-up to be called settled there. The
# harder a posterior is, the more a longer window gains.
_EASY = {135: 3, 240: 6}


class Phase(NamedTuple):
    name: str
    start: int  # of its window
    end: int
    forget: float  # the share of the kept draws to drop at its end

    def block_size(self, n_chains: int) -> int:
        length = (self.end - self.start) // (1 if self.name in ("rough", "short") else 2)
        size = min(
            length // _BLOCKS,
            length * n_chains // _TRIAL_BLOCKS if self.name == "trial" else length,
        )
        return max(1, min(size, _LARGEST_BLOCK))

    def may_end_tuning(self, evaluations: int) -> bool:
        """If it has changed little, and a draw takes this many."""
        last = self.name == "measure" or (self.name == "short" and self.end in _EASY)
        return last and evaluations <= _EASY.get(self.end, math.inf)

    def is_settling(self, draw: int) -> bool:
        """Whether the step size may not yet suit the metric that opened this window."""
        return draw - self.start < min(SETTLING, draw // 10)


def window(start: int, rough: bool) -> list[Phase]:
    """The phases of the window that opens after draw `start`."""
    end = next((end for end in _ENDS if end >= start + _SHORT), 2 * start)
    end = start + _SHORT if rough else end
    forget = _FORGOTTEN if end >= _IN_THE_BULK else 1.0
    if end - start < _LONG:
        return [Phase("rough" if rough else "short", start, end, forget)]
    middle = math.ceil((start + end) / 2)
    return [Phase("trial", start, middle, 0.0), Phase("measure", start, end, forget)]
