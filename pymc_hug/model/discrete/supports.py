"""Bounds on the values of a discrete variable, where the data alone set them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_hug.core.arrays import Array
from pymc_hug.model import graphs
from pymc_hug.model.interpreter import evaluate

# The least and the greatest value, from a distribution's parameters.
_BOUNDS: dict[type, Callable[..., tuple]] = {
    pm.Bernoulli.rv_type: lambda p: (0, 1),
    pm.Categorical.rv_type: lambda p: (0, p.shape[-1] - 1),
    pm.DiscreteUniform.rv_type: lambda lower, upper: (lower, upper),
    pm.Binomial.rv_type: lambda n, p: (0, n),
    pm.BetaBinomial.rv_type: lambda n, alpha, beta: (0, n),
    pm.HyperGeometric.rv_type: lambda good, bad, n: (0, n),
}
_WIDEST = 2**40


class Support(NamedTuple):
    """For each entry. No value outside has any probability."""

    lower: Array
    upper: Array

    @property
    def width(self) -> int:
        return int((self.upper - self.lower).max()) + 1


def support(model: Model, value: Variable, point: Mapping[Variable, NDArray]) -> Support | None:
    """None if it has no bound, or one that depends on other variables."""
    rv = model.values_to_rvs[value]
    if not (rule := _BOUNDS.get(type(rv.owner.op))) or model.rvs_to_transforms[rv]:
        return None
    ends = rule(*model.replace_rvs_by_values(rv.owner.op.dist_params(rv.owner)))
    bounds = graphs.plain([pt.as_tensor(each) for each in ends])
    if not graphs.varying(bounds, point).isdisjoint(bounds):
        return None
    found = (np.broadcast_to(each, point[value].shape) for each in evaluate(bounds, point))
    result = Support(*(np.ravel(each).astype(float) for each in found))
    return result if 0 < result.width < _WIDEST else None
