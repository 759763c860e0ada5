"""The sum over all paths of a Markov chain, as a graph. `llvm.markov` defines the terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.type import TensorType

from pymc_hug.compiler.graph.shortcuts import Shortcut, WithGradient
from pymc_hug.compiler.llvm import markov


class ForwardPass(Shortcut):
    """The logarithm of the sum, and the conditionals, from weights of a known shape."""

    def types(self, *inputs: Variable) -> list[TensorType]:
        n, k, _ = inputs[0].type.shape
        return [TensorType("float64", ()), TensorType("float64", (n + 1, k, k))]

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        def advance(weights: Variable, masses: Variable) -> list[Variable]:
            terms = masses[:, None] + weights
            peak = pt.maximum(terms.max(axis=0), np.finfo(float).min)
            shares = pt.exp(terms - peak)
            total = shares.sum(axis=0)
            return [peak + pt.log(total), shares / pt.maximum(total, 1.0)]

        k = inputs[0].type.shape[1]
        steps = pt.concatenate([inputs[0], pt.zeros((1, k, k), "float64")])
        start = pt.as_tensor(np.where(np.arange(k), -np.inf, 0.0))
        masses, conditionals = pytensor.scan(advance, steps, [start, None], return_updates=False)
        return [masses[-1, 0], conditionals]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        n, k, _ = inputs[0].shape
        result = markov.run(markov.forward(n, k), inputs[0])
        outputs[0][0] = result[0, ...]
        outputs[1][0] = result[1:].reshape(n + 1, k, k)


class BackwardPass(Shortcut):
    """The probability of each pair of values at each step, from the conditionals."""

    def types(self, *inputs: Variable) -> list[TensorType]:
        n, k, _ = inputs[0].type.shape
        return [TensorType("float64", (n - 1, k, k))]

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        def retreat(conditionals: Variable, now: Variable) -> list[Variable]:
            pairs = conditionals * now
            return [pairs.sum(axis=1), pairs]

        steps, start = inputs[0][-2::-1], [inputs[0][-1, :, 0], None]
        return [pytensor.scan(retreat, steps, start, return_updates=False)[1][::-1]]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        n, k, _ = inputs[0].shape
        outputs[0][0] = markov.run(markov.marginals(n - 1, k), inputs[0]).reshape(-1, k, k)


def _pullback(
    _: Variable, conditionals: Variable, weights: Variable, seed: Variable
) -> list[Variable]:
    return [seed * BackwardPass()(conditionals)]


def log_sum_over_paths(weights: Variable) -> Variable:
    """It can be differentiated once."""
    return WithGradient(_pullback, 1)(*ForwardPass()(weights), weights)
