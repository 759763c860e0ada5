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
_LEAST_ROUNDS, _LEAST_HOP_ROUNDS = 4, 10  # blocks for each candidate, for a verdict
_CYCLES = 13  # rows of a path, beyond which ranking them costs more than it tells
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
            self._paths.append(block.path[:_CYCLES, at.tuning.watched])
            self._costs.append(cycle_cost(block.settings))
            self._hop_rates.append(block.mean().hop_acceptance_rate)

    def fit(self, at: Context, draws: Draws, peers: Sequence["Lengths"]) -> tuple[float, float]:
        # A peer's lengths suit its own step size, so they are compared as multiples of its first.
        periods = at.target.periods[at.tuning.watched]
        return self._best_length(peers, periods), self._best_ratio(peers)

    def adopt(self, at: Context, lesson: tuple[float, float]) -> None:
        tuning, before = at.tuning, at.tuning.settings(True)[0]
        factor, tuning.hop_ratio = lesson
        n_bounces = factor * self._lengths[0]
        if tuning.request.n_bounces is None and n_bounces:
            duration = tuning.duration * n_bounces / tuning.length(before.step_size)
            tuning.duration = max(tuning.regime.least_duration, duration)
            after = tuning.settings(True)[0]
            tuning.n_cycles = max(1.0, tuning.n_cycles * cycle_cost(before) / cycle_cost(after))

    def _best_length(self, peers: Sequence["Lengths"], periods: Array) -> float:
        """The multiple whose slowest coordinates gain the most independence per evaluation."""
        multiples = np.array(self._lengths) / max(self._lengths[0], 1)
        paths, costs, owners = list[Array](), list[int](), list[int]()
        for peer in peers:
            own = np.array(peer._lengths) / max(peer._lengths[0], 1) + 1e-9
            nearest = np.abs(np.log(own[:, None] / (multiples + 1e-9))).argmin(axis=1)
            paths, costs = paths + peer._paths, costs + peer._costs
            owners += [nearest[i % own.size] for i in range(len(peer._costs))]
        if (
            multiples.size == 1
            or np.bincount(owners, minlength=multiples.size).min() < _LEAST_ROUNDS
        ):
            return 1.0
        block = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
        jumps = np.diff(features(unwrapped(np.vstack(paths), periods)), axis=0) ** 2
        owner, scores = np.where(block[1:] == block[:-1], np.array(owners)[block[1:]], -1), []
        for index in range(multiples.size):
            gain = np.clip(jumps[owner == index].mean(axis=0) / 2, 1e-9, 1.0)
            time = np.mean(((2 - gain) / gain) ** _SOFTNESS) ** (1 / _SOFTNESS)
            scores.append(1 / (time * np.mean(costs, where=np.array(owners) == index)))
        scores[0] *= _INCUMBENT_BONUS
        return float(multiples[np.argmax(scores)])

    def _best_ratio(self, peers: Sequence["Lengths"]) -> float:
        """The ratio whose Hops are accepted most, if it wins by two standard errors."""
        rates = np.concatenate([peer._hop_rates for peer in peers])
        rounds = [np.arange(len(peer._hop_rates)) // len(peer._lengths) for peer in peers]
        owner = np.concatenate(rounds) % len(self._ratios)
        counts = np.bincount(owner, minlength=len(self._ratios))
        if counts.min() < _LEAST_HOP_ROUNDS:
            return self._ratios[0]
        means = np.bincount(owner, rates) / counts
        means[0] += 2 * rates.std() * np.sqrt(2 / counts.min())
        return self._ratios[int(np.argmax(means))]
