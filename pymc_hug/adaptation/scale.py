"""Tuning a positive number until a rate meets its target."""

import math

_LOG_RANGE = 200.0


class Scale:
    """Stochastic approximation on the log scale, with an average of recent values.

    The gain falls only when the error changes sign (Kesten's rule), so a value that starts
    orders of magnitude off gets there at full speed.
    """

    def __init__(self, value: float) -> None:
        self._log = self._mean = math.log(value)
        self._crossings, self._rising = 0, True

    def value(self, settled: bool) -> float:
        """The value to try next, or the `settled` one to keep."""
        return math.exp(self._mean if settled else self._log)

    def update(self, excess: float, largest: float = math.inf) -> None:
        """Grow if the rate's `excess` over its target is positive, and shrink otherwise."""
        self._crossings += (excess > 0) != self._rising
        self._rising = excess > 0
        self._log += 1.5 * excess / (1 + self._crossings) ** 0.65
        self._log = max(-_LOG_RANGE, min(self._log, math.log(largest), _LOG_RANGE))
        self._mean += (self._log - self._mean) * 2 / (2 + self._crossings)

    def loosen(self, fully: bool) -> None:
        """Raise the gain again, because the metric has changed."""
        self._log = self._mean
        self._crossings = 0 if fully else self._crossings // 8
