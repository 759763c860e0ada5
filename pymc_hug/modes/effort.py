"""What the parts of a survey share: the model, randomness, threads and the clock."""

import time
from collections.abc import Callable

import numpy as np

from pymc_hug.core.request import Request
from pymc_hug.core.target import Target, evaluation_cost
from pymc_hug.core.threads import take_turns

_WORTH_THREADS = 3000.0  # nanoseconds of an evaluation. Cheaper ones leave most time to Python.
_PAUSE = 0.01  # seconds between looks at the other threads


class OutOfTimeError(Exception):
    """The deadline has passed."""


class Effort:
    """How much work is done follows from the table of costs, and never from the clock.

    Attributes
    ----------
    cost
        The nanoseconds of an evaluation.
    thoroughness
        How many times the usual work the user has asked for.
    """

    def __init__(
        self,
        target: Target,
        request: Request,
        rng: np.random.Generator,
        thoroughness: int,
        threads: int,
        watch: Callable[[], None],
        deadline: float,
    ) -> None:
        self.target = target
        self.request = request
        self.rng = rng
        self.thoroughness = thoroughness
        self.threads = threads
        self.cost = evaluation_cost(target.facts, None, 0) + target.facts.sweep_cost / 4
        self._watch = watch
        self._deadline = deadline

    def affords(self, seconds: float, each: float, least: int, most: int) -> int:
        """How many things to do in about so many seconds, if `each` takes these nanoseconds."""
        return self.thoroughness * int(np.clip(1e9 * seconds / each, least, most))

    def watch(self) -> None:
        """Let the user see progress, and stop if time is up. It is for the caller's thread."""
        self._watch()
        if time.perf_counter() > self._deadline:
            raise OutOfTimeError

    def in_turns(self, turn: Callable[[int], bool], count: int, is_compiled: bool = False) -> None:
        """Call `turn` for each of some jobs until it returns False."""
        threads = self.threads if is_compiled or self.cost > _WORTH_THREADS else 1
        take_turns(turn, count, threads, self.watch, _PAUSE)
