"""The schedule of warm-up, which may be stopped after any draw.

PyMC 5 does not tell a step how long tuning lasts, so nothing here depends on it. After the
approach, draws fall into growing windows. A long window opens with a trial of settings and
then measures the winner; each closes with a new metric.
"""

from typing import Any

import numpy as np

from pymc_hug.adaptation import metric as metrics
from pymc_hug.adaptation import mixing, scouts
from pymc_hug.adaptation.descent import Descent
from pymc_hug.adaptation.landing import Landing
from pymc_hug.adaptation.noise import first_step_size, probe_noise, refit_noise
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.trial import Trial
from pymc_hug.adaptation.tuner import Tuner
from pymc_hug.adaptation.window import Window, capacity
from pymc_hug.kernels.cycles import AT_REST, Info, Kernel, Position, cycle_cost, run_cycles
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import Metric, diagonal
from pymc_hug.kernels.pointer import Handle
from pymc_hug.kernels.state import Settings

_ENDS = (55, 85, 135, 240, 475, 950)  # then doubling; round lengths of tuning fall just after
_SHORT = 20  # draws in the shortest window, and in each while the metric is far off
_LONG = 80  # draws in the shortest window with a trial
_SETTLING = 15  # draws that the step size needs after a new metric
_PATH = 12  # cycles of a draw that a trial looks at


class Warmup:
    """One chain's tuning, from `position`. `origin` is where it stood before dispersal."""

    # The present window.
    _trial: Trial | None
    _measuring: bool  # its trial is over
    _trace: list[tuple[float, Array]]  # ℓ and the watched coordinates, outside a trial
    _n_cycles: int  # in all those draws
    _n_moved: int  # how many of them followed a move by another step
    _reach: Array  # their squared jumps: over the first cycle, and over the whole draw

    def __init__(
        self, request: Request, handle: Handle, position: Position, origin: Array, periods: Array
    ) -> None:
        self._periods = periods
        d = position.x.size
        self._request, self._origin = request, origin
        self._m = m = position.values.size // (d + 1) - 1
        self._tuner, self._draw = Tuner(request, d, m, bool(periods.any())), 0
        if isinstance(request.metric, Metric):
            self._kind, self._metric = None, request.metric
        else:
            self._kind, self._metric = request.metric, diagonal(np.ones(d))
        self._noise = np.empty((2, 0)) if request.noise is None else request.noise
        if m and request.noise is None:
            self._noise = probe_noise(handle, position, self._metric)

        self._approach: Descent | Landing | None = None
        if request.init == "auto" and m:
            descent = Descent(position, self._metric, self._kind and "diag", periods)
            self._approach = Landing(request, descent, self._noise, origin)
        elif request.init == "auto":
            self._approach = Descent(position, self._metric, self._kind, periods)
        elif m:
            self._tuner.begin(first_step_size(position.values, self._metric, self._noise))
        self._rough, self._calm = not isinstance(self._approach, Descent), 0
        self._window = Window(
            max(capacity(d), 2 * d) if self._kind == "dense" else capacity(d), periods
        )
        self._watched = np.arange(min(d, 8))
        self._scouts: scouts.Scouts | None = None
        self._fallback: tuple[Kernel, bool] | None = None
        self._open_window()

    @property
    def other_mode(self) -> bool:
        return self._scouts is not None and self._scouts.found

    def freeze(self) -> tuple[Kernel, bool]:
        """The kernel to sample with if tuning ends now, and whether the budget cut it short."""
        if self._fallback and self._draw - self._start < min(_SETTLING, self._draw // 10):
            return self._fallback
        settings, capped = self._tuner.settings(settled=True)
        return Kernel(settings, self._metric, self._noise), capped

    def advance(
        self,
        handle: Handle,
        position: Position,
        rng: np.random.Generator,
        budget: int,
        moved: bool,
        copies: Any,
    ) -> tuple[Info, Settings]:
        """Make one draw. `moved` says that another step has changed the target since the last."""
        self._draw += 1
        if approach := self._approach:
            rate = approach.advance(handle, position, rng, budget)
            self._metric = approach.metric
            self._noise = approach.noise if isinstance(approach, Landing) else self._noise
            self._tuner.begin(approach.step_size)
            if approach.done:
                self._approach = None
                self._open_window()
            return AT_REST._replace(acceptance_rate=rate), self._tuner.settings(True)[0]

        rival = self._tuner.rival_order() if self._draw % 4 == 0 and not self._measuring else None
        trial = None if rival else self._trial
        settings = self._tuner.settings(False, rival, *(trial.next() if trial else ()))[0]
        if (affordable := budget // cycle_cost(settings)) == 0:
            return AT_REST, settings
        settings = settings._replace(n_cycles=min(settings.n_cycles, affordable))
        path = np.empty((1 + min(settings.n_cycles, _PATH), position.x.size))
        path[0] = position.x
        kernel = Kernel(settings, self._metric, self._noise)
        info = run_cycles(handle, position, kernel, rng, path[1:])
        self._tuner.observe(settings, info)
        self._window.add(position, self._m)

        if trial:
            trial.record(path[:, self._watched], cycle_cost(settings), info.hop_acceptance_rate)
        elif not self._trial:
            self._trace.append((position.values[0], position.x[self._watched]))
            self._n_cycles += settings.n_cycles
            if moved:
                self._n_moved += 1
                self._reach += (np.array([path[1], position.x]) - path[0])[:, self._watched] ** 2
        spare = budget - settings.n_cycles * cycle_cost(settings)
        if self._scouts and not self._scouts.done and spare >= scouts.COST:
            self._scouts.advance(handle, self._metric, copies)
        if self._trial and 2 * self._draw >= self._start + self._end:
            self._tuner.conclude(self._trial)
            self._tuner.choose_order()
            self._trial, self._measuring = None, True
        if self._draw == self._end:
            self._close_window(position, rng)
        return info, settings

    def _open_window(self) -> None:
        self._start = start = self._draw
        self._end = next((end for end in _ENDS if end >= start + _SHORT), 2 * start)
        if self._rough:
            self._end = start + _SHORT
        self._trial = (
            self._tuner.new_trial(self._periods[self._watched])
            if self._end - start >= _LONG
            else None
        )
        self._trace = []
        self._n_cycles, self._n_moved, self._measuring = 0, 0, False
        self._reach = np.zeros((2, self._watched.size))

    def _close_window(self, position: Position, rng: np.random.Generator) -> None:
        self._fallback = None
        x, _, values = self._window.arrays()
        if not self._rough:
            self._balance()
        if not self._measuring:
            self._tuner.choose_order()
        self._fallback = self.freeze()  # in case tuning ends before the step size has settled
        before = self._metric
        if self._m:
            jacobian = position.values[-self._m * position.x.size :].reshape(self._m, -1)
            self._use(metrics.fit_along(self._kind or "diag", x, jacobian, before, self._rough))
            if self._request.noise is None and not self._rough:
                self._noise = refit_noise(self._noise, values)
        else:
            self._use(metrics.fit(self._kind or "diag", x, values, before))
        change = metrics.change(before, self._metric)
        # A short window can look calm by chance, so it takes two in a row.
        self._calm = self._calm + 1 if change < 4 else 0
        self._rough = self._rough and self._calm < 2 and self._draw < 240
        # Long windows lend their draws to the next fit; short ones may predate the bulk.
        self._window.forget(0.4 if self._draw >= _ENDS[3] else 1.0)
        self._watched = mixing.slowest(x)
        self._tuner.loosen(fully=change > 1.6)
        if self._draw >= _ENDS[2] and not (self._m or self._scouts or self._request.init == "none"):
            self._scouts = scouts.Scouts(self._origin, position.x.copy(), x.std(axis=0), rng)
        self._open_window()

    def _balance(self) -> None:
        lp, x = zip(*self._trace, strict=True)
        most_cycles = np.inf
        if self._n_moved > 1:
            # Once a draw goes no further than its first cycle did, the other steps set the pace.
            most_cycles = 2 * np.max(self._reach[1] / np.maximum(self._reach[0], 1e-300))
        n_cycles = round(self._n_cycles / len(lp))
        self._tuner.balance(
            np.column_stack([lp, mixing.unwrapped(np.array(x), self._periods[self._watched])]),
            n_cycles,
            most_cycles,
        )

    def _use(self, fitted: Metric) -> None:
        """Adopt the fit, or if the user fixed the metric, learn from it how wide the target is."""
        if self._kind:
            self._metric = fitted
        else:
            ratios = fitted.variances() / self._metric.variances()
            self._tuner.unit = float(np.exp(0.5 * np.mean(np.log(ratios))))
