"""What a stage is given, and what it may do."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.tuning import Choice, Tuning
from pymc_hug.adaptation.views import View
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels.cycles import N_RATES, Block, Position
from pymc_hug.kernels.jit import Array


class Context(NamedTuple):
    """A chain at one moment of its warm-up."""

    tuning: Tuning
    target: Target
    position: Position
    rng: np.random.Generator
    draw: int  # how many it has made
    phase: str
    choice: Choice | None = None  # what the present block is trying
    company: tuple[int, int] = (0, 1)  # its place among those that learn together; their number
    moved: bool = False  # Another step has changed the target since the last draw.

    def spare(self, block: Block) -> int:
        """The evaluations that the last draw of `block` has left of its budget."""
        return self.tuning.request.budget + 1 - int(block.info[-1, N_RATES])

    def follow(self, view: View, noise: Array) -> bool:
        """Change the constraints that are followed, unless they are not finite here."""
        self.target.follow(view)
        if usable := bool(np.isfinite(values := self.target.evaluate(self.position.x)).all()):
            self.tuning.unsettled |= view.rank != self.tuning.view.rank
            self.tuning.view, self.tuning.noise, self.position.values = view, noise, values
        self.target.follow(self.tuning.view)
        return usable


class Stage:
    """Each chain has its own. A stage keeps no reference to anything in a `Context`."""

    def begin(self, at: Context) -> None:
        """A phase opens."""

    def choose(self, at: Context) -> Choice | None:
        """Settings to try in the next block of draws."""
        return None

    def reserve(self, at: Context) -> int:
        """The evaluations that `fit` may need, which the last draw of a phase must leave."""
        return 0

    def observe(self, at: Context, block: Block) -> None:
        """A block has been drawn."""

    def fit(self, at: Context, draws: Draws, peers: Sequence[Any]) -> Any:
        """Learn from a phase, and change nothing.

        This is called for one chain, with the `draws` of all that warm up together, and with
        their copies of this stage.
        """

    def adopt(self, at: Context, lesson: Any) -> None:
        """Apply what `fit` returned. This is called for every chain."""
