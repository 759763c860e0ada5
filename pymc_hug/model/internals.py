"""The uses of PyMC that its documentation does not promise.

``tests/model/test_internals.py`` states what is assumed of each.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends import arviz as conversion
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_hug.model import cache

__all__ = [
    "BlockedStep",
    "StepMethodState",
    "get_random_generator",
    "get_value_vars_from_user_vars",
]


def claimant(rv: Variable) -> type | None:
    """The step that has registered with PyMC for this kind of variable alone.

    PyMC's own steps for discrete variables do not count, and nor does that for a Markov chain. Any
    other step may know something that its variable's log-density does not say, as BART's does.
    """
    if is_markov_chain(rv):
        return None
    ordinary = pm.Normal.dist()
    for method in pm.step_methods.STEP_METHODS:
        (own,), (any_other,) = (method._competence([each], [True]) for each in (rv, ordinary))
        counts = rv.dtype.startswith("float") or not method.__module__.startswith("pymc.")
        if counts and own == Competence.IDEAL != any_other:
            return method
    return None


def is_markov_chain(rv: Variable) -> bool:
    """Whether it is pymc-extras' `DiscreteMarkovChain`, whose first input has its transitions."""
    kind = type(rv.owner.op)
    return kind.__name__ == "DiscreteMarkovChainRV" and kind.__module__.startswith("pymc_extras.")


def location_and_scale(rv: Variable) -> tuple[str, Variable, Variable] | None:
    """The family, mu and sigma of a Normal, LogNormal or StudentT variable; otherwise None."""
    op = getattr(rv.owner.op, "core_op", rv.owner.op)  # as in pymc.dims
    if isinstance(op, PartialObservedRV):  # the seen entries of one with missing data
        whole, missing = rv.owner.inputs[-2:]
        if not (known := location_and_scale(whole)):
            return None
        mu, sigma = (pt.broadcast_to(part, whole.shape)[~missing] for part in known[1:])
        return known[0], mu, sigma
    families = {"NormalRV": "normal", "LogNormalRV": "lognormal", "StudentTRV": "studentt"}
    family = families.get(type(op).__name__)
    return (family, rv.owner.inputs[-2], rv.owner.inputs[-1]) if family else None


def truncation(rv: Variable) -> tuple[Variable, Variable, Variable] | None:
    """For a `pm.Truncated` variable: one of its base distribution, and its two limits."""
    if not isinstance(op := rv.owner.op, TruncatedRV):
        return None
    *parameters, lower, upper = rv.owner.inputs
    return op.base_rv_op.make_node(*parameters).default_output(), lower, upper


def ordering(transform: object) -> Ordered | None:
    """The part of a transform, or of a chain of them, that puts a vector in order."""
    parts = getattr(transform, "transform_list", [transform])
    return next((each for each in parts if isinstance(each, Ordered)), None)


def is_default_transform(transform: object, rv: Variable) -> bool:
    """Whether it is the one that PyMC gives this variable, which covers all of its support."""
    default = _default_transform(rv.owner.op, rv)
    limits = (getattr(getattr(each, "args_fn", 0), "__code__", 0) for each in (transform, default))
    return type(transform) is type(default) and len(set(limits)) == 1


def is_random(variable: Variable) -> bool:
    """Whether it is a draw from a distribution."""
    op = variable.owner and getattr(variable.owner.op, "core_op", variable.owner.op)
    is_generator = isinstance(variable.type, RandomType)
    return isinstance(op, RandomVariable | pm.SymbolicRandomVariable) and not is_generator


def distribution(rv: Variable) -> str:
    """The name of the class of its Op."""
    return type(getattr(rv.owner.op, "core_op", rv.owner.op)).__name__


def is_elementwise(rv: Variable) -> bool:
    """Whether each entry is drawn on its own, from the same entry of each parameter."""
    op = rv.owner.op
    return isinstance(op, RandomVariable) and not (op.ndim_supp or any(op.ndims_params))


def has_derived_density(rv: Variable) -> bool:
    """Whether it is a `CustomDist` whose log-density PyMC finds from the graph that draws it."""
    return isinstance(op := rv.owner.op, CustomSymbolicDistRV) and op.inline_logprob


def has_users_density(variable: Variable) -> bool:
    """Whether it is a random variable whose log-density is a user's code, which no graph shows."""
    op = variable.owner and variable.owner.op
    if isinstance(op, CustomDistRV | CustomSymbolicDistRV):
        return True
    package = type(op).__module__.partition(".")[0]
    is_random = isinstance(op, RandomVariable | pm.SymbolicRandomVariable)
    return is_random and package not in ("pymc", "pytensor")


def with_graphs_changed(
    model: pm.Model, change: Callable[[list[Variable]], Sequence[Variable]]
) -> pm.Model:
    """A copy that serves for `logp`, after a `change` to its random variables and potentials."""
    old = [*model.basic_RVs, *model.potentials]
    new = dict(zip(old, change(old), strict=True))
    if all(before is after for before, after in new.items()):
        return model
    twin = _shallow_copy(model)
    for name in ("free_RVs", "observed_RVs", "potentials"):
        setattr(twin, name, [new[each] for each in getattr(model, name)])
    for name in ("rvs_to_values", "rvs_to_transforms"):
        setattr(twin, name, {new[rv]: each for rv, each in getattr(model, name).items()})
    return twin


def _shallow_copy(model: pm.Model) -> pm.Model:
    twin = object.__new__(type(model))  # `copy` would clone the graph, and refuse initial values.
    vars(twin).update(vars(model))
    vars(twin).pop(cache.ATTRIBUTE, None)
    return twin


def prior_of(model: pm.Model, rvs: Sequence[Variable]) -> pm.Model:
    """A model that has these free variables, which must include their parents, and nothing else."""
    alone = _shallow_copy(model)
    alone.free_RVs = list(rvs)
    alone.observed_RVs, alone.potentials, alone.deterministics = [], [], []
    alone.rvs_to_initial_values = {rv: model.rvs_to_initial_values[rv] for rv in rvs}
    return alone


def for_densities(model: pm.Model, unlabelled: Iterable[str]) -> pm.Model:
    """A copy that `pm.compute_log_likelihood` accepts: with no initial values, nor these labels."""
    plain = _shallow_copy(model)
    plain.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    plain._coords = model.coords | {dim: tuple(range(len(model.coords[dim]))) for dim in unlabelled}
    return plain


def untransformed(model: pm.Model) -> pm.Model:
    """A copy that serves for `logp`, whose value variables are on the variables' own scales."""
    plain = _shallow_copy(model)
    plain.rvs_to_values = model.rvs_to_values | {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    plain.rvs_to_transforms = dict.fromkeys(model.rvs_to_transforms)
    return plain


def with_term_replaced(model: pm.Model, observed: Variable, term: Variable) -> pm.Model:
    """A copy for sampling, with this `term` as a potential in place of an observed variable."""
    twin = _shallow_copy(model)
    twin.observed_RVs = [rv for rv in model.observed_RVs if rv is not observed]
    twin.potentials = [*model.potentials, term.copy(observed.name)]
    return twin


def labelled(
    arrays: dict[str, np.ndarray], model: pm.Model, draws: dict[str, xr.DataArray]
) -> xr.Dataset:
    """Terms of a log-density, with the labels that PyMC gives them. `draws` has the first axes'."""
    coords, dims = conversion.coords_and_dims_for_inferencedata(model)
    is_old = pm.__version__.startswith("5.")
    library, leading = (
        ("library", "default_dims") if is_old else ("inference_library", "sample_dims")
    )
    options = {library: pm, leading: list(draws), "skip_event_dims": True}
    return conversion.dict_to_dataset(arrays, dims=dims, coords=coords | draws, **options)
