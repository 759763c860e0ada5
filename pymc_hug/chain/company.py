"""Chains in one process, which pool their draws while they warm up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_hug.adaptation import metric as metrics
from pymc_hug.adaptation.warmup import Walker, Warmup, learn
from pymc_hug.kernels import layout
from pymc_hug.kernels.metric import diagonal

# A mode is negligible if both its height and its weight are lower by this much on the log scale,
# plus some deviations of ℓ, since the weight is estimated roughly.
_NEGLIGIBLE, _DEVIATIONS = 10.0, 3.0
_LAST_RESTART = 500  # A restarted chain needs time to forget where it was put.


def confer(warmups: Sequence[Warmup], walkers: Sequence[Walker]) -> list[int]:
    """Let the chains that are due learn together. Returns those that had to be restarted."""
    groups: dict[tuple[str, Any], list[int]] = {}
    for index, warmup in enumerate(warmups):
        if warmup.due:
            groups.setdefault((warmup.tuning.regime.name, warmup.phase), []).append(index)
    restarted = []
    for members in groups.values():
        group, moving = [warmups[i] for i in members], [walkers[i] for i in members]
        if len(group) > 1 and group[0].draw <= _LAST_RESTART and all(len(w.window) for w in group):
            restarted += [members[i] for i in _rescue(group, moving)]
        learn(group, moving)
    return restarted


def _rescue(warmups: Sequence[Warmup], walkers: Sequence[Walker]) -> list[int]:
    """Move each chain whose mode has no weight to an earlier draw of the weightiest."""
    d, periods = walkers[0].position.x.size, walkers[0].target.periods
    draws = [warmup.window.draws(periods) for warmup in warmups]
    heights = np.array([each.values[:, 0].mean() for each in draws])
    margin = _NEGLIGIBLE + _DEVIATIONS * np.median([each.values[:, 0].std() for each in draws])
    if np.ptp(heights) < margin:
        return []
    widths = [
        metrics.fit("auto", x, values[:, layout.gradient(d)], diagonal(np.ones(d)))
        for x, values, _ in draws
    ]
    weights = heights + [np.log(w.scale).sum() + np.log(w.stretch).sum() for w in widths]
    best = int(np.argmax(weights))
    lost = (heights < heights[best] - margin) & (weights < weights[best] - margin)
    restarted = []
    for index in np.flatnonzero(lost).tolist():
        x = draws[best].x[walkers[index].rng.integers(len(draws[best].x))]
        if warmups[index].restart(walkers[index], x, warmups[best]):
            restarted.append(index)
    return restarted
