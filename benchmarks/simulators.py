"""Python likelihoods with six parameters and no gradient, beside what `pm.sample` falls back to.

The figure is effective draws for each 1,000 calls of the likelihood, warm-up's included.
"""

import logging
import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from benchmarks import scores, timing

Function = Callable[[np.ndarray], float]


class Counted(Op):
    def __init__(self, function: Function) -> None:
        self.function = function
        self.calls = 0

    def make_node(self, x: pt.TensorVariable) -> Apply:
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        self.calls += 1
        outputs[0][0] = np.array(self.function(inputs[0]), float)


def _regression(common: float) -> tuple[Function, pt.TensorVariable]:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 6)) + common * rng.normal(size=(100, 1))
    seen = design @ rng.normal(size=6) + rng.normal(size=100)
    return lambda x: -0.5 * np.sum((seen - design @ x) ** 2), pm.Normal("x", 0, 3, shape=6)


def independent() -> tuple[Function, pt.TensorVariable]:
    """A regression on unrelated predictors, which suits a sampler that takes one at a time."""
    return _regression(0.0)


def correlated() -> tuple[Function, pt.TensorVariable]:
    return _regression(3.0)


def _curve(mean: Callable, truth: list[float]) -> tuple[Function, pt.TensorVariable]:
    """Five positive parameters of a `mean`, and the deviation of the noise."""
    times = np.linspace(0, 10, 60)
    seen = np.random.default_rng(0).normal(mean(truth, times), truth[5])

    def likelihood(x: np.ndarray) -> float:
        return -0.5 * np.sum(((seen - mean(x, times)) / x[5]) ** 2) - times.size * np.log(x[5])

    return likelihood, pm.LogNormal("x", np.log(truth) + 0.2, 0.5)


def peak() -> tuple[Function, pt.TensorVariable]:
    """A spectral line on a sloping background."""
    return _curve(
        lambda x, t: x[0] * np.exp(-0.5 * ((t - x[1]) / x[2]) ** 2) + x[3] + x[4] * t,
        [2.0, 4.0, 1.2, 1.0, 0.1, 0.15],
    )


def two_decays() -> tuple[Function, pt.TensorVariable]:
    """Two exponentials and a floor, whose posterior is a curved ridge."""
    return _curve(
        lambda x, t: x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t) + x[4],
        [3.0, 1.5, 1.5, 0.25, 0.5, 0.1],
    )


def _yield(case: Callable, ours: bool, seed: int) -> float:
    with pm.Model():
        function, x = case()
        pm.Potential("likelihood", (op := Counted(function))(x))
        idata = (scores.sample_in_threads if ours else scores.sample)(None, seed)
    return 1000 * scores.worst_ess(scores.parameters(idata, ["x"])) / op.calls


def main() -> None:
    seeds = range(1, 1 + timing.parser(__doc__).parse_args().seeds)
    warnings.simplefilter("ignore")
    logging.disable()
    rows = []
    for case in (independent, correlated, peak, two_decays):
        ours, theirs = (np.median([_yield(case, each, s) for s in seeds]) for each in (True, False))
        rows.append([case.__name__, ours, theirs, ours / theirs])
    scores.print_table(["Likelihood", "sample()", "pm.sample()", "Ratio"], rows)


if __name__ == "__main__":
    main()
