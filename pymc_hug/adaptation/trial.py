"""A contest between trajectory lengths, and between shapes of the Hop."""

import numpy as np

from pymc_hug.adaptation.mixing import features, unwrapped
from pymc_hug.kernels.jit import Array

LENGTH_FACTORS = (0.5, 0.7, 1.0, 1.45, 2.1)
_INCUMBENT_BONUS = 1.1


class Trial:
    """Takes the candidates in turn. The first of each list is the one in use."""

    def __init__(self, lengths: list[int], ratios: list[float], periods: Array) -> None:
        self._periods = periods
        self._lengths, self._ratios = lengths, ratios
        self._paths: list[Array] = []
        self._costs: list[int] = []
        self._hop_rates: list[float] = []

    def next(self) -> tuple[int, float]:
        """The `n_bounces` and `hop_ratio` to try."""
        round_, length = divmod(len(self._costs), len(self._lengths))
        return self._lengths[length], self._ratios[round_ % len(self._ratios)]

    def record(self, path: Array, cycle_cost: int, hop_rate: float) -> None:
        """`path` has the watched coordinates before the draw, and after each of its cycles."""
        self._paths.append(path)
        self._costs.append(cycle_cost)
        self._hop_rates.append(hop_rate)

    def best_length(self) -> int:
        """The length whose slowest coordinates gain the most independence per evaluation."""
        n = len(self._lengths)
        if n == 1 or len(self._costs) < 4 * n:
            return self._lengths[0]
        owner = np.repeat(np.arange(len(self._costs)) % n, [len(path) for path in self._paths])
        jumps = np.diff(features(unwrapped(np.vstack(self._paths), self._periods)), axis=0) ** 2
        scores = []
        for index in range(n):
            # Neighbouring draws have different owners, so this leaves out the seams.
            within = (owner[1:] == index) & (owner[:-1] == index)
            gain = np.clip(jumps[within].mean(axis=0) / 2, 1e-9, 1.0)
            time = (2 - gain) / gain
            # A soft maximum: the largest of many noisy estimates is mostly noise.
            scores.append(1 / (np.mean(time**6) ** (1 / 6) * np.mean(self._costs[index::n])))
        scores[0] *= _INCUMBENT_BONUS
        return self._lengths[int(np.argmax(scores))]

    def best_ratio(self) -> float:
        """The ratio whose Hops are accepted most, if it wins by two standard errors."""
        rates = np.array(self._hop_rates)
        owner = np.arange(rates.size) // len(self._lengths) % len(self._ratios)
        counts = np.bincount(owner, minlength=len(self._ratios))
        if counts.min() < 10:
            return self._ratios[0]
        means = np.bincount(owner, rates) / counts
        means[0] += 2 * rates.std() * np.sqrt(2 / counts.min())
        return self._ratios[int(np.argmax(means))]
