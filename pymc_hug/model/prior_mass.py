"""Which of a model's priors have mass one, as PyMC writes them."""

import math
from typing import NamedTuple

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_hug.compiler.graph import graphs
from pymc_hug.compiler.graph.interpreter import evaluate
from pymc_hug.model import internals
from pymc_hug.model.initial import InitialPoints

# These are the names of Ops. Each stock distribution that is in neither is tested to have mass one.
_IMPROPER = ("FlatRV", "HalfFlatRV")
_UNNORMALISED = (
    *("CARRV", "ICARRV", "LKJCorrRV", "_LKJCholeskyCovRV", "WishartRV"),  # which omit constants
    *("CensoredRV", "_HurdleRV"),  # which have atoms
)


class PriorMass(NamedTuple):
    """The prior's mass is exp(`log_known`), times that of the prior of the `unknown` variables."""

    log_known: float
    unknown: list[Variable]


def prior_mass(model: Model) -> PriorMass:
    """Raises ValueError if a prior is improper."""
    logs = {rv: _log_mass(model, rv) for rv in model.free_RVs}
    doubtful = [rv for rv, log in logs.items() if log is None]
    above = set(ancestors(doubtful, model.observed_RVs))
    known = sum(log for rv, log in logs.items() if log is not None and rv not in above)
    return PriorMass(known, [rv for rv in logs if rv in above])


def _log_mass(model: Model, rv: Variable) -> float | None:
    """For any values of the variable's parents. It is None if it must be measured."""
    others = [each for each in model.basic_RVs if each is not rv]
    parts = [v for v in ancestors([rv], others) if v not in others and internals.is_random(v)]
    names = [internals.distribution(each) for each in parts]
    if set(names) & set(_IMPROPER):
        raise ValueError(
            f"The prior of '{rv.name}' is improper, so the model has no marginal likelihood. Give "
            "it a proper prior: a Bayes factor depends on how wide that is."
        )
    is_stock = (
        not internals.has_users_density(v) or internals.has_derived_density(v) for v in parts
    )
    if set(names) & set(_UNNORMALISED) or not all(is_stock):
        return None
    transform = model.rvs_to_transforms[rv]
    steps = list(getattr(transform, "transform_list", [transform] * (transform is not None)))
    order = internals.ordering(transform)
    steps = [each for each in steps if each is not order]
    if len(steps) > 1 or not all(internals.is_default_transform(each, rv) for each in steps):
        return None
    if not order:
        return 0.0
    if order.positive or not _are_alike(model, rv):
        return None
    *batch, k = np.shape(InitialPoints(model).default()[model.rvs_to_values[rv].name])
    return -math.prod(batch) * math.lgamma(k + 1)


def _are_alike(model: Model, rv: Variable) -> bool:
    """Whether the entries along the last axis are independent, with one law given their parents."""
    if not internals.is_elementwise(rv):
        return False
    free = set(model.free_RVs)
    for parameter in rv.owner.op.dist_params(rv.owner):
        if parameter.type.broadcastable[-1:] in ((), (True,)):
            continue
        if free & set(ancestors([parameter])):
            return False
        (value,) = evaluate(graphs.plain(model.replace_rvs_by_values([parameter])), {})
        if (value != value[..., :1]).any():
            return False
    return True
