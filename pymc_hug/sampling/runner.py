"""Chains in threads. How the work is cut up depends on the clock, and the draws do not."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_hug.adaptation.schedule import SETTLING
from pymc_hug.chain.chain import Chain, take_counts
from pymc_hug.chain.company import confer
from pymc_hug.kernels.cycles import Info
from pymc_hug.sampling.record import Record

LONGEST_TUNING = 1000  # when `sample` chooses
_SLICE = 0.04  # seconds that a chain runs before it gives way, and so the delay of a Ctrl-C
_WORTH_THREADS = 3e-4  # seconds in a call; shorter ones would spend more on passing the GIL
_NUMBERS = 250_000  # in one call's draws, so that memory does not grow with their number


class Runner:
    """One chain with its own target and generator."""

    def __init__(self, index: int, chain: Chain, target: Any, rng: np.random.Generator) -> None:
        self.index, self.chain, self.target, self.rng = index, chain, target, rng
        self.tuned = self.drawn = 0
        self.call_time, self._draw_time = 0.0, _SLICE

    def left(self, tune: bool, limit: int) -> int:
        if tune:
            return 0 if self.chain.warmup and self.chain.warmup.due else limit - self.tuned
        return limit - self.drawn

    def run_slice(self, record: Record, tune: bool, limit: int) -> None:
        end = time.perf_counter() + _SLICE
        while (left := self.left(tune, limit)) > 0 and (start := time.perf_counter()) < end:
            most = max(1, min(left, int(_SLICE / self._draw_time), _NUMBERS // record.width))
            with self.target.function.guard():
                x, stats = self.chain.draws(self.target, self.rng, tune, most)
            self.call_time = time.perf_counter() - start
            self._draw_time = max(self.call_time / len(x), self._draw_time / 8, 1e-7)
            record.write(self.index, tune, self.tuned if tune else self.drawn, x, stats)
            self.tuned, self.drawn = self.tuned + tune * len(x), self.drawn + (not tune) * len(x)


class Team:
    def __init__(self, runners: Sequence[Runner], record: Record, cores: int) -> None:
        self._runners, self._record, self._cores = runners, record, cores
        self.tune = 0

    def run(self, tune: int | None, draws: int, watch: Callable[[], None]) -> None:
        """`watch` is called from the caller's thread, several times a second."""
        self._watch = watch
        self._warm_up(tune)
        self._run(False, draws)

    def _warm_up(self, tune: int | None) -> None:
        """With None, stop soon after the first long window that changes little."""
        self.tune = LONGEST_TUNING if tune is None else tune
        warmups: Any = [runner.chain.warmup for runner in self._runners]
        while True:
            walkers = [runner.chain.walker(runner.target, runner.rng) for runner in self._runners]
            confer(warmups, walkers)
            for runner in self._runners:
                if runner.tuned:
                    counts = Info(*take_counts(runner.target))
                    self._record.charge(runner.index, runner.tuned - 1, counts)
            if tune is None and 2 * sum(warmup.settled for warmup in warmups) > len(warmups):
                self.tune = min(self.tune, max(r.tuned for r in self._runners) + 2 * SETTLING)
            if all(runner.tuned >= self.tune for runner in self._runners):
                return
            self._run(True, self.tune)

    def _run(self, tune: bool, limit: int) -> None:
        """Take turns, so that an interrupt finds all chains about as far on."""
        waiting, errors = deque(self._runners), list[BaseException]()
        stop = threading.Event()

        def work(watch: Callable[[], None] | None = None) -> None:
            while not stop.is_set():
                try:
                    runner = waiting.popleft()
                except IndexError:
                    return
                try:
                    runner.run_slice(self._record, tune, limit)
                except Exception as error:
                    error.add_note(f"This stopped chain {runner.index}, and so all the others.")
                    errors.append(error)
                    stop.set()
                if runner.left(tune, limit) > 0:
                    waiting.append(runner)
                if watch:
                    watch()

        slow = not tune or max(runner.call_time for runner in self._runners) > _WORTH_THREADS
        count = min(self._cores, len(self._runners)) - 1 if slow else 0
        helpers = [threading.Thread(target=work, name="pymc-hug") for _ in range(count)]
        try:
            for helper in helpers:
                helper.start()
            work(self._watch)
            for helper in helpers:
                while helper.is_alive():
                    helper.join(_SLICE)
                    self._watch()
        finally:
            stop.set()
            for helper in helpers:
                if helper.ident:
                    helper.join()
        if errors:
            raise errors[0]
