"""A contest between trajectory lengths, and between shapes of the Hop."""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.mixing import features, unwrapped
from pymc_hug.adaptation.regimes import QUARTER_TURN
from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.tuning import Choice
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels.cycles import Block, cycle_cost
from pymc_hug.kernels.jit import Array

_LENGTH_FACTORS = (0.5, 0.7, 1.0, 1.45, 2.1)
_RATIOS = (0.05, 1.0)  # from a Hop along the gradient to an isotropic one
_INCUMBENT_BONUS = 1.1  # so that noise alone changes nothing
_LEAST_ROUNDS, _LEAST_HOP_ROUNDS = 4, 10  # draws for each candidate, for a verdict
_SOFTNESS = 6  # of a maximum: the largest of many noisy estimates is mostly noise


class Lengths(Stage):
    """Takes the candidates in turn. The first of each list is the one in use."""

    def begin(self, at: Context) -> None:
        self._paths: list[Array] = []  # the watched coordinates, before and after each cycle
        self._costs: list[int] = []
        self._hop_rates: list[float] = []
        tuning, now = at.tuning, at.tuning.settings(True)[0]
        lengths, ratios = [now.n_bounces], [now.hop_ratio]
        if tuning.request.n_bounces is None and now.n_bounces:
            tried = [max(1, round(factor * now.n_bounces)) for factor in _LENGTH_FACTORS]
            tried.append(max(1, round(QUARTER_TURN * tuning.unit / now.step_size)))
            lengths += [tuning.settings(True, Choice(n_bounces=n))[0].n_bounces for n in tried]
        if tuning.request.hop_ratio is None:
            ratios += [max(now.hop_ratio / 2, _RATIOS[0]), min(now.hop_ratio * 1.5, _RATIOS[1])]
        self._lengths, self._ratios = list(dict.fromkeys(lengths)), list(dict.fromkeys(ratios))

    def choose(self, at: Context) -> Choice | None:
        if at.phase != "trial":
            return None
        round_, index = divmod(len(self._costs), len(self._lengths))
        return Choice(None, self._lengths[index], self._ratios[round_ % len(self._ratios)])

    def observe(self, at: Context, block: Block) -> None:
        if at.choice and not at.choice.order:
            self._paths.append(block.path[:, at.tuning.watched])
            self._costs.append(cycle_cost(block.settings))
            self._hop_rates.append(block.mean().hop_acceptance_rate)

    def fit(self, at: Context, draws: Draws, peers: Sequence["Lengths"]) -> tuple[int, float]:
        return self._best_length(at.target.periods[at.tuning.watched]), self._best_ratio()

    def adopt(self, at: Context, lesson: tuple[int, float]) -> None:
        tuning, before = at.tuning, at.tuning.settings(True)[0]
        n_bounces, tuning.hop_ratio = lesson
        if tuning.request.n_bounces is None and n_bounces:
            duration = tuning.duration * n_bounces / tuning.length(before.step_size)
            tuning.duration = max(tuning.regime.least_duration, duration)
            after = tuning.settings(True)[0]
            tuning.n_cycles = max(1.0, tuning.n_cycles * cycle_cost(before) / cycle_cost(after))

    def _best_length(self, periods: Array) -> int:
        """The length whose slowest coordinates gain the most independence per evaluation."""
        n = len(self._lengths)
        if n == 1 or len(self._costs) < _LEAST_ROUNDS * n:
            return self._lengths[0]
        owner = np.repeat(np.arange(len(self._costs)) % n, [len(path) for path in self._paths])
        jumps = np.diff(features(unwrapped(np.vstack(self._paths), periods)), axis=0) ** 2
        scores = []
        for index in range(n):
            # Neighbouring draws have different owners, so this leaves out the seams.
            within = (owner[1:] == index) & (owner[:-1] == index)
            gain = np.clip(jumps[within].mean(axis=0) / 2, 1e-9, 1.0)
            time = np.mean(((2 - gain) / gain) ** _SOFTNESS) ** (1 / _SOFTNESS)
            scores.append(1 / (time * np.mean(self._costs[index::n])))
        scores[0] *= _INCUMBENT_BONUS
        return self._lengths[int(np.argmax(scores))]

    def _best_ratio(self) -> float:
        """The ratio whose Hops are accepted most, if it wins by two standard errors."""
        rates = np.array(self._hop_rates)
        owner = np.arange(rates.size) // len(self._lengths) % len(self._ratios)
        counts = np.bincount(owner, minlength=len(self._ratios))
        if counts.min() < _LEAST_HOP_ROUNDS:
            return self._ratios[0]
        means = np.bincount(owner, rates) / counts
        means[0] += 2 * rates.std() * np.sqrt(2 / counts.min())
        return self._ratios[int(np.argmax(means))]
