"""The metric."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_hug.adaptation import metric as metrics
from pymc_hug.adaptation import mixing
from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels.metric import Metric

_CALM = 4  # A metric that changes by a larger factor is still far off.
_CALM_WINDOWS = 2  # in a row, since a short window can look calm by chance
_LAST_ROUGH_DRAW = 240  # Short windows must leave room for long ones.
_DISTURBING = 1.6  # A larger change puts the step size off by more than its tuning would mend.


class Whitening(Stage):
    def __init__(self) -> None:
        self._calm = 0

    def fit(
        self, at: Context, draws: Draws, peers: Sequence[Stage]
    ) -> tuple[Metric, NDArray[np.intp]]:
        tuning = at.tuning
        fitted = tuning.regime.fit_metric(
            draws, at.position, tuning.view, tuning.metric, tuning.rough
        )
        return fitted, mixing.slowest(draws.x)

    def adopt(self, at: Context, lesson: tuple[Metric, NDArray[np.intp]]) -> None:
        """Take the fit, or if the user fixed the metric, learn from it how wide the target is."""
        tuning, before = at.tuning, at.tuning.metric
        fitted, tuning.watched = lesson
        if tuning.request.metric_kind:
            tuning.metric = fitted
        else:
            ratios = fitted.variances() / before.variances()
            tuning.unit = float(np.exp(0.5 * np.mean(np.log(ratios))))
        change = metrics.change(before, tuning.metric)
        self._calm = self._calm + 1 if change < _CALM else 0
        tuning.rough = tuning.rough and self._calm < _CALM_WINDOWS and at.draw < _LAST_ROUGH_DRAW
        tuning.disturbed = change > _DISTURBING
        tuning.unsettled |= tuning.disturbed
