"""A run of chains. How the work is cut up depends on the clock, and the draws do not."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import cross_chain, schedule
from pymc_hug.adaptation.warmup import Warmup, WarmupContext
from pymc_hug.core.target import Target, evaluation_cost
from pymc_hug.core.threads import take_turns, thread_pool
from pymc_hug.engine.atlas import Traveller
from pymc_hug.engine.chain import Chain
from pymc_hug.engine.statistics import Draws
from pymc_hug.kernels.moves import Info
from pymc_hug.runtime.pointer import CALLS

LONGEST_WARM_UP = 1000  # The most draws of warm-up, unless the user sets them.
_SLICE = 0.01  # seconds that a chain runs before it gives way, and so the delay of a Ctrl-C
_WORTH_THREADS = 3e-4  # seconds in a call; shorter ones would spend more on passing the GIL

# It is given a chain's number, whether it is tuning, and its next draws. Any thread may call it.
Sink = Callable[[int, bool, Draws], None]


class Tune(NamedTuple):
    """The draw up to which warm-up goes, and whether that is decided or only the latest.

    `modes` is the argument of `sample`, until a survey of them has been made. Unless it is "local",
    a sign of another mode ends warm-up early, and it `is_paused`.
    """

    end: int = schedule.LAST_END
    final: bool = False
    modes: str = "local"
    is_paused: bool = False


class ChainContext:
    """One chain with its own target and generator, and a `count` of its draws in this stage."""

    def __init__(self, chain: Chain, target: Target, rng: np.random.Generator) -> None:
        self.chain = chain
        self.target = target
        self.rng = rng
        self.count = 0
        self.kernel_time = 0.0  # about the seconds of its last call that were free of the GIL
        self.evaluation_time = 0.0  # in seconds, as the chain's start found it
        self.draw_time = _SLICE
        self.held: Draws | None = None  # the last of a phase, which pay for what is learned
        self._traveller: Traveller | None = None

    def advance(self, tune: bool, most: int) -> Draws:
        """Make up to `most` draws."""
        with self.target.guard():
            if not self.chain.atlas:
                return self.chain.advance(self.target, self.rng, tune, most)
            self._traveller = self._traveller or Traveller(self.chain.atlas, self.target)
            return self.chain.travel(self._traveller, self.target, self.rng, most)

    def for_warm_up(self) -> WarmupContext:
        return WarmupContext(self.target, self.chain.position, self.rng)


class Run:
    """Several chains, advanced together. Their draws go to the `sink`.

    `largest_call` bounds the draws that one call of a kernel makes, and so the memory.
    """

    def __init__(
        self,
        contexts: Sequence[ChainContext],
        sink: Sink,
        threads: int = 1,
        largest_call: int = 1,
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        self.contexts = contexts
        self.sink = sink
        self.watch = watch
        self.tune = Tune()
        self.threads = threads
        self._largest_call = largest_call

    def advance(self, n: int, tune: bool, until: float = math.inf) -> bool:
        """Bring each chain `n` draws beyond the slowest, calling `watch` several times a second.

        Returns False if the clock passes `until` first. The run can then go on as if it had not.
        """
        end = min(context.count for context in self.contexts) + n
        while self._round(end, tune, until):
            if all(context.count >= end for context in self.contexts):
                return True
        return False

    def warm_up(self, until: float = math.inf) -> bool:
        """Tune, and say whether that ended before the clock passed `until`.

        Unless `tune` is final, it ends as soon as every chain's surrogate is confirmed, or soon
        after most chains have had a window that is long enough.
        """
        while self._round(self.tune.end, True, until):
            counts = [context.count for context in self.contexts]
            warmups = self._warmups(self.contexts)
            if self.tune.final:
                if min(counts) >= self.tune.end:
                    return True
            elif self.tune.modes != "local" and any(each.may_pause for each in warmups):
                self.tune = Tune(max(counts), True, self.tune.modes, is_paused=True)
            elif all(each.confirmed for each in warmups):
                self.tune = Tune(max(counts), True, self.tune.modes)
            elif _are_settled(warmups) or min(counts) >= self.tune.end:
                self.tune = Tune(max(counts) + schedule.SETTLING, True, self.tune.modes)
        return False

    @property
    def least_tuning(self) -> int:
        """The draws that warm-up will take, if not more."""
        if self.tune.final:
            return self.tune.end
        warmups = self._warmups(self.contexts)
        return max([1, *(each.phases[-1].end if each.phases else each.draw for each in warmups)])

    def _round(self, end: int, tune: bool, until: float) -> bool:
        """Run each chain up to draw `end` or to the end of its phase, and then adapt.

        Returns False if the clock passes `until` first.
        """
        contexts = self.contexts
        if tune and self.threads > 1 and not contexts[0].count:
            # Make a few draws, to see whether threads will pay.
            self._slice(0, tune, min(end, contexts[0].count + 2), until)
        slow = not tune or max(context.kernel_time for context in contexts) > _WORTH_THREADS
        take_turns(
            lambda index: self._slice(index, tune, end, until),
            len(contexts),
            self.threads if slow else 1,
            self.watch,
            _SLICE,
        )
        if time.perf_counter() > until:
            return not any(context.count < end or context.chain.is_due for context in contexts)
        self._adapt()
        return True

    @staticmethod
    def _warmups(contexts: Sequence[ChainContext]) -> list[Warmup]:
        return [each.chain.phase for each in contexts if isinstance(each.chain.phase, Warmup)]

    def end_warm_up(self) -> None:
        """Freeze each chain's kernel, however far its tuning has got, and count draws afresh."""
        self._release()
        for context in self.contexts:
            if context.count:
                with context.target.guard():
                    context.chain.freeze(context.for_warm_up())
            context.count = 0

    def _slice(self, index: int, tune: bool, end: int, until: float) -> bool:
        """Run one chain for a while, and say whether it can go on."""
        context = self.contexts[index]
        stop = min(time.perf_counter() + _SLICE, until)
        while context.count < end and not context.chain.is_due:
            if (start := time.perf_counter()) > stop:
                return start < until
            most = max(
                1, min(end - context.count, int(_SLICE / context.draw_time), self._largest_call)
            )
            draws = context.advance(tune, most)
            seconds = time.perf_counter() - start
            calls = Info(*draws.info.T).calls.sum() + context.target.counters[CALLS]
            facts = context.target.facts
            context.kernel_time = (
                1e-9 * calls * (evaluation_cost(facts, None, 0) + facts.sweep_cost)
            )
            context.count += len(draws.x)
            context.draw_time = max(seconds / len(draws.x), context.draw_time / 8)
            if context.chain.is_due:
                context.held = draws
            else:
                self.sink(index, tune, draws.charged(context.target.counters))
        return False

    def _adapt(self) -> None:
        while due := [context for context in self.contexts if context.chain.is_due]:
            with due[0].target.guard(), thread_pool(self.threads):
                cross_chain.adapt(self._warmups(due), [context.for_warm_up() for context in due])
        self._release()

    def _release(self) -> None:
        for index, context in enumerate(self.contexts):
            if draws := context.held:
                context.held = None
                self.sink(index, True, draws.charged(context.target.counters))


def _are_settled(warmups: Sequence[Warmup]) -> bool:
    most_are = 2 * sum(each.settled for each in warmups) > len(warmups)
    return most_are and not any(each.has_pilots for each in warmups)
