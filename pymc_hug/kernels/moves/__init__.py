"""The moves, and the records that follow from their declarations.

To add a move, write a subclass of `Move` in a new file here, and add it to the bases of `Settings`.
"""

from collections import namedtuple
from dataclasses import dataclass, fields, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeAlias

from pymc_hug.kernels.moves.block import BlockUpdate
from pymc_hug.kernels.moves.hop import Hop
from pymc_hug.kernels.moves.hug import Hug
from pymc_hug.kernels.moves.move import Move
from pymc_hug.kernels.moves.surrogate import Surrogate
from pymc_hug.kernels.moves.sweep import Sweep


@dataclass(frozen=True, kw_only=True)
class Settings(Surrogate, BlockUpdate, Hug, Hop, Sweep):
    """The settings of all the moves. A cycle runs them in the order of these bases."""

    n_cycles: int = 1  # in a draw

    @property
    def cycle_cost(self) -> int:
        """The evaluations of the model that a cycle usually makes."""
        return sum([move.cost(self) for move in MOVES])

    @property
    def greatest_cost(self) -> int:
        """The most evaluations that a cycle can make."""
        return sum([move.cost(self) + move.extra_cost(self) for move in MOVES])

    def cycles_within(self, budget: int) -> int:
        """The most cycles that a draw can have, if it must keep within this `budget`."""
        spare = budget - sum([move.opening_cost(self) for move in MOVES])
        return 0 if spare < 0 else spare // self.greatest_cost if self.greatest_cost else budget

    def within(self, budget: int, required: bool) -> "Settings":
        """These settings, without delayed rejection if it could exceed the `budget`.

        It stays if the user has `required` it.

        A retry that depended on what earlier cycles had spent would not be reversible.
        """
        fits = required or self.n_cycles <= self.cycles_within(budget)
        return self if fits else replace(self, delayed_rejection=False)


MOVES: list[type[Move]] = [each for each in Settings.__bases__ if issubclass(each, Move)]

# Numba cannot read a dataclass, so the kernels get the settings as a named tuple.
_NAMES = [field.name for field in fields(Settings)]
CompiledSettings = namedtuple("CompiledSettings", _NAMES)  # type: ignore[misc]
setting_values = attrgetter(*_NAMES)

Figure: TypeAlias = Any  # a number for one draw, or an array of them for several
STATISTICS = [name for move in MOVES for name in move.STATISTICS]
COUNTERS = ["calls", "failures", "holes"]  # of evaluations, in the order of `runtime.pointer`


class Info(namedtuple("Info", [*STATISTICS, *COUNTERS])):  # type: ignore[misc]
    """What happened in a draw, or in each of several. Each field is a `Figure`."""

    __slots__ = ()

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Figure: ...
