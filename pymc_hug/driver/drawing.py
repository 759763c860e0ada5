"""The course of a call to `sample` or `extend`: its rounds, its deadline and its checkpoints."""

import logging
import math
import time
from collections.abc import Callable
from typing import cast

import numpy as np

from pymc_hug.driver import stopping as reasons
from pymc_hug.driver.record import Record
from pymc_hug.driver.saving import Saver
from pymc_hug.driver.stopping import Stopping
from pymc_hug.engine.run import Run, Tune
from pymc_hug.engine.snapshot import Snapshot
from pymc_hug.model.constrained import Constrained
from pymc_hug.model.target import ModelTarget
from pymc_hug.modes import survey
from pymc_hug.modes.effort import OutOfTimeError
from pymc_hug.storage.state import State
from pymc_hug.storage.unfinished import Unfinished

_log = logging.getLogger("pymc")
_STAGE = 2.0  # seconds between snapshots. The chains wait for each other at each.
_WARM_UP_SHARE = 0.75  # The share of the time left that warm-up may take.
_LP = ""  # the name of the log-density among the variables, which none of those can have
_MODES = "the share of a mode"
_MORE = "To go on, use pymc_hug.extend(idata, ...)."
_WHY = {
    reasons.MAX_TIME: f"max_time has passed. Check them with pymc_hug.diagnose(idata). {_MORE}",
    reasons.INTERRUPT: f"it was interrupted. {_MORE}",
    reasons.MEMORY: "more draws would not fit in memory. Keep fewer variables with var_names.",
    reasons.SEPARATE: "the chains are in different modes, and more draws cannot help. Read "
    "pymc_hug.diagnose(idata).",
    reasons.NO_PROGRESS: "sixteen times the draws brought it little nearer to target_ess. The "
    "posterior may be improper, or have several modes. Read pymc_hug.diagnose(idata).",
}


class Drawing:
    """Takes a run through warm-up and its rounds of draws, until there is a reason to stop.

    `model` is a state with no snapshots. The `deadline` is by `time.perf_counter`.

    Attributes
    ----------
    reason
        Why it stopped.
    cut_short
        Whether the deadline ended warm-up early.
    """

    def __init__(
        self,
        run: Run,
        record: Record,
        stopping: Stopping,
        model: State,
        constrained: Constrained,
        deadline: float,
        saver: Saver | None = None,
    ) -> None:
        self.run = run
        self.record = record
        self.stopping = stopping
        self.reason = reasons.INTERRUPT
        self._model = model
        self._constrained = constrained
        self.deadline = deadline
        self._saver = saver
        self._marked: tuple[int, list[Snapshot]] = (0, [])  # the draws so far, and the chains then
        self.cut_short = False

    @property
    def plan(self) -> dict[str, float | str | None]:
        """The arguments of the call that `extend` needs, to do what a cut warm-up left undone."""
        draws, target_ess = self.stopping.goal
        tune = self.run.tune
        length = tune.end if tune.final and not tune.is_paused else None
        return {"draws": draws, "target_ess": target_ess, "tune": length, "modes": tune.modes}

    def warm_up(self) -> None:
        run = self.run
        saver = self._saver
        now = time.perf_counter()
        last = now + _WARM_UP_SHARE * (self.deadline - now)
        while run.tune.end and not self._tune(min(last, saver.due if saver else last), last):
            if saver:
                saver.save_warm_up(run, self.record)
            if time.perf_counter() > last:
                # The checkpoint keeps the warm-up that an unbroken run would go on with.
                self.cut_short = True
                self._saver = None
                self._model = self._model._replace(unfinished=Unfinished.of(run))
                break
        if saver and not saver.due:  # A path that cannot be written is found early.
            saver.save_warm_up(run, self.record)
        run.end_warm_up()

    def _tune(self, pause: float, deadline: float) -> bool:
        """Warm up until the `pause`, and say if it is over. A survey runs to the `deadline`."""
        run = self.run
        if not run.warm_up(pause):
            return False
        if not survey.is_wanted(run):
            return True
        try:
            is_frozen = survey.survey(run, self._constrained, deadline)
        except OutOfTimeError:
            return False
        run.tune = Tune() if run.tune.is_paused and not is_frozen else Tune(run.tune.end, True)
        return self._tune(pause, deadline)

    def draw(self) -> None:
        """Ctrl-C leaves the record and the snapshots sound."""
        if self.record.drawn:
            self._mark()
        try:
            self.reason = self._rounds()
        except KeyboardInterrupt:
            self._save()
            raise
        self._save()
        if self.cut_short:
            self.reason = reasons.MAX_TIME

    def _rounds(self) -> str:
        record = self.record
        stopping = self.stopping
        pace = math.inf
        while True:
            while (left := stopping.end - record.drawn) > 0:
                # Even a late call returns one draw.
                now = time.perf_counter()
                until = self.deadline if record.drawn else math.inf
                if now > until:
                    return reasons.MAX_TIME
                n = max(1, min(left, int(min(_STAGE, max(self.deadline - now, 0) / 2) / pace)))
                try:
                    if record.drawn + n > record.capacity:
                        ahead = 2 * (record.drawn + n) if self.deadline < math.inf else math.inf
                        record.reserve(int(min(stopping.end, ahead)))
                except MemoryError:
                    return reasons.MEMORY
                if not self.run.advance(n, False, until):
                    return reasons.MAX_TIME
                pace = (time.perf_counter() - now) / n
                self._mark()
                if self._saver and self._saver.is_wanted(self._time_left(pace)):
                    self._save()
            if reason := stopping.look(self._entries(), self.run.threads, self.deadline):
                return reason

    def _time_left(self, pace: float) -> float:
        """The seconds until the call ends, at this `pace`. With a target there is no limit."""
        return math.inf if self.stopping.target else (self.stopping.end - self.record.drawn) * pace

    def _entries(self) -> dict[str, np.ndarray]:
        if not self.stopping.target:
            return {}
        values, stats = self.record.first(self.record.drawn)
        modes = np.unique(stats["mode"])
        indicators = {_MODES: stats["mode"][..., None] == modes} if modes.size > 1 else {}
        return {_LP: stats["lp"]} | indicators | values

    def _mark(self) -> None:
        self._marked = self.record.drawn, list(map(Snapshot.of, self.run.contexts))

    def _save(self) -> None:
        draws, snapshots = self._marked
        if self._saver and draws:
            at = self._at(snapshots)
            self._saver.save_draws(self.run.contexts, self.record, self.stopping, at, draws)

    def state(self) -> State | None:
        """The state of the chains at the last draw that all of them have made."""
        draws, snapshots = self._marked
        late = [each._replace(behind=self.record.drawn - draws) for each in snapshots]
        return self._at(late) if late else None

    def _at(self, snapshots: list[Snapshot]) -> State:
        target = cast(ModelTarget, self.run.contexts[0].target)
        return self._model.at(snapshots, target, self.record.reader)

    def explain(self, label: Callable[[str, int], str]) -> None:
        """Say why it stopped, unless it got what was asked for."""
        worst = self.stopping.worst
        figures = ""
        if worst and worst.ess:
            slowest, apart = (label(*entry) or "lp" for entry in worst[2:])
            figures = f" The ESS of {slowest} was {worst.ess:.0f}, "
            figures += f"and the R-hat of {apart} was {worst.rhat:.3f}."
        if self.reason == reasons.TARGET:
            _log.info(f"Every entry has reached target_ess.{figures}")
        elif self.cut_short:
            _log.warning(
                f"max_time cut warm-up short, after {min(self.record.counts[True])} draws. The "
                "chains may be far from the posterior, so finish warm-up with "
                "pymc_hug.extend(idata)."
            )
        elif self.reason in _WHY:
            _log.warning(
                f"Sampling stopped after {self.record.drawn} draws, because {_WHY[self.reason]}"
                + figures
            )
