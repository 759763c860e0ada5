"""The metric."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_hug.adaptation import metric as metrics
from pymc_hug.adaptation import mixing
from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.target import evaluation_cost
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels.metric import Metric

_CHEAP_RANK, _SHARE = 32, 0.25  # directions that are always kept; of an evaluation, for more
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
        if tuning.request.metric_kind == "auto" and fitted.stretch.size > _CHEAP_RANK:
            bare, each = (evaluation_cost(at.target, tuning.mapping, rank) for rank in (0, 1))
            fitted = metrics.pruned(fitted, max(_CHEAP_RANK, _SHARE * bare / (each - bare)))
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
        cost = (
            evaluation_cost(at.target, tuning.mapping, fitted.stretch.size)
            if tuning.request.draw_cost
            else np.inf
        )
        tuning.evaluation_cost = cost * (1 + len(tuning.view.seeds))
        change = metrics.change(before, tuning.metric)
        self._calm = self._calm + 1 if change < _CALM else 0
        tuning.rough = tuning.rough and self._calm < _CALM_WINDOWS and at.draw < _LAST_ROUGH_DRAW
        tuning.disturbed = change > _DISTURBING
        tuning.unsettled |= tuning.disturbed
