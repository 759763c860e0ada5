"""From what a user calls a constraint to a vector of the model's value variables."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_hug.compilation.internals import lower_dims, normal_parameters


def residuals(model: Any, variables: Sequence[Any], constraints: Any) -> tuple[list[Any], bool]:
    """Each constraint as a vector, and whether all are standardised residuals."""
    if constraints is None:
        normals = [_residual(model, rv) for rv in model.observed_RVs if normal_parameters(rv)]
        if found := [f for f in normals if _depends(f, variables)]:
            return found, True
        raise ValueError(
            "ManifoldHug found no observed Normal variable that depends on the sampled variables. "
            "Pass the tensors to follow as constraints, or use HugHop."
        )
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if not listed:
        raise ValueError("constraints is empty. Pass None for all observed Normal variables.")
    found, standardised = [], True
    for given in listed:
        if not isinstance(given, Variable):
            raise TypeError(
                f"A constraint must be a variable or tensor of the model, not {given!r}."
            )
        # With missing data, PyMC moves the likelihood to a variable of this name.
        part = model.named_vars.get(f"{given.name}_observed")
        constraint = part if part in model.observed_RVs else given
        observed = constraint in model.observed_RVs
        found.append(_residual(model, constraint) if observed else _vector(model, constraint))
        standardised &= observed
        if not _depends(found[-1], variables):
            raise ValueError(
                f"The constraint '{given}' does not depend on the sampled variables. Build it "
                "from the variables of this model that are in vars, or leave it out."
            )
    return found, standardised


def _residual(model: Any, rv: Any) -> Any:
    if not (parameters := normal_parameters(rv)):
        raise ValueError(
            f"The observed variable '{rv.name}' is not Normal. Pass the tensor that it pins down, "
            "such as its mean minus the data, as the constraint."
        )
    mean, sigma = parameters
    return _vector(model, (mean - model.rvs_to_values[rv]) / sigma)


def _vector(model: Any, tensor: Any) -> Any:
    (tensor,) = model.replace_rvs_by_values([tensor])
    return lower_dims(pt.as_tensor(tensor, allow_xtensor_conversion=True).ravel())


def _depends(tensor: Any, variables: Sequence[Any]) -> bool:
    return not set(variables).isdisjoint(ancestors([tensor]))
