"""A run of chains. How the work is cut up depends on the clock, and the draws do not."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from pymc_hug.adaptation import cross_chain, schedule
from pymc_hug.adaptation.warmup import Walker, Warmup
from pymc_hug.core.target import Target
from pymc_hug.engine.chain import Chain
from pymc_hug.engine.statistics import Draws
from pymc_hug.engine.threads import take_turns

LONGEST_WARM_UP = 1000  # when the run chooses
_SLICE = 0.04  # seconds that a chain runs before it gives way, and so the delay of a Ctrl-C
_WORTH_THREADS = 3e-4  # seconds in a call; shorter ones would spend more on passing the GIL

# It is given a chain's number, whether it is tuning, and its next draws. Any thread may call it.
Sink = Callable[[int, bool, Draws], None]


class Lane:
    """One chain with its own target and generator, and how many draws it has made."""

    def __init__(self, chain: Chain, target: Target, rng: np.random.Generator) -> None:
        self.chain, self.target, self.rng, self.count = chain, target, rng, 0
        self.call_time, self.draw_time = 0.0, _SLICE
        self.held: Draws | None = None  # the last of a phase, which pay for what is learned


class Run:
    """`largest_call` bounds the draws that one call of a kernel makes, and so the memory."""

    def __init__(
        self,
        lanes: Sequence[Lane],
        sink: Sink,
        threads: int = 1,
        largest_call: int = 1,
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        self.lanes, self._sink, self._watch = lanes, sink, watch
        self._threads, self._largest_call = threads, largest_call

    def advance(self, n: int, tune: bool) -> None:
        """Make `n` more draws in each chain. `watch` is called several times a second."""
        end = self.lanes[0].count + n
        self._adapt()
        while any(lane.count < end for lane in self.lanes):
            slow = not tune or max(lane.call_time for lane in self.lanes) > _WORTH_THREADS
            take_turns(
                lambda index: self._slice(index, tune, end),
                len(self.lanes),
                self._threads if slow else 1,
                self._watch,
                _SLICE,
            )
            self._adapt()

    def warm_up(self) -> None:
        """Tune until most chains have had a window that is long enough for their kind."""
        for end in schedule.STOPS:
            self.advance(end - self.lanes[0].count, True)
            phases = [lane.chain.phase for lane in self.lanes]
            if 2 * sum(isinstance(each, Warmup) and each.settled for each in phases) > len(phases):
                break
        self.advance(schedule.SETTLING, True)

    def _slice(self, index: int, tune: bool, end: int) -> bool:
        """Run one chain for a while, and say whether it can go on."""
        lane, stop = self.lanes[index], time.perf_counter() + _SLICE
        while lane.count < end and not lane.chain.is_due:
            if (start := time.perf_counter()) > stop:
                return True
            most = max(1, min(end - lane.count, int(_SLICE / lane.draw_time), self._largest_call))
            with lane.target.guard():
                draws = lane.chain.advance(lane.target, lane.rng, tune, most)
            lane.call_time, lane.count = time.perf_counter() - start, lane.count + len(draws.x)
            lane.draw_time = max(lane.call_time / len(draws.x), lane.draw_time / 8)
            if lane.chain.is_due:
                lane.held = draws
            else:
                self._sink(index, tune, draws.charged(lane.target.counters))
        return False

    def _adapt(self) -> None:
        while due := [lane for lane in self.lanes if lane.chain.is_due]:
            warmups = [lane.chain.phase for lane in due if isinstance(lane.chain.phase, Warmup)]
            walkers = [Walker(lane.target, lane.chain.position, lane.rng) for lane in due]
            with due[0].target.guard():
                cross_chain.adapt(warmups, walkers)
        for index, lane in enumerate(self.lanes):
            if draws := lane.held:
                lane.held = None
                self._sink(index, True, draws.charged(lane.target.counters))
