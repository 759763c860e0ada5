"""The log-likelihood and the log prior of a result's draws, as PyMC's functions give them."""

import math
from collections.abc import Iterable

import pymc as pm
import xarray as xr
from pymc import Model

from pymc_hug.compiler.graph.interpreter import evaluate
from pymc_hug.core import checks
from pymc_hug.driver.groups import joined, tuple_coords
from pymc_hug.model.internals import for_densities
from pymc_hug.predictive import likelihood
from pymc_hug.predictive.batches import or_else
from pymc_hug.predictive.traces import Trace

GROUPS = ("log_likelihood", "log_prior")


def variables(group: str, wanted: object, model: Model) -> list[str]:
    """The names that this entry of `idata_kwargs` asks for."""
    known = [rv.name for rv in (model.observed_RVs if group == GROUPS[0] else model.free_RVs)]
    if not isinstance(wanted, Iterable):
        return known if wanted else []
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if missing := sorted(set(names) - set(known)):
        raise ValueError(f"{group} in idata_kwargs has {missing}, but it can be of {known} alone.")
    return names


def require_memory(names: Iterable[str], n_draws: int, model: Model) -> None:
    """Refuse a log-likelihood that cannot fit. `n_draws` counts those of all chains."""
    seen = [model.rvs_to_values[model[name]] for name in names]
    size = sum(math.prod(each.shape) for each in evaluate(seen, {}))
    checks.fits_in_memory(
        n_draws * size,
        f"The log-likelihood of {size:,} observations at {n_draws:,} draws",
        "Leave it out of idata_kwargs, and call compute_log_likelihood on some of the draws.",
    )


def compute(group: str, names: list[str], posterior: xr.Dataset, model: Model) -> xr.Dataset:
    if group == GROUPS[0]:
        require_memory(names, posterior.sizes["chain"] * posterior.sizes["draw"], model)
    tuples = tuple_coords(model)
    plain = for_densities(model, tuples)
    found = None
    if group == GROUPS[0]:
        with or_else("compute_log_likelihood"):
            trace = Trace(posterior, ["chain", "draw"], {})
            found = likelihood.as_group(plain if tuples else model, names, trace)
    function = pm.compute_log_likelihood if group == GROUPS[0] else pm.stats.compute_log_prior
    options = {"model": plain, "extend_inferencedata": False, "progressbar": False}
    if found is None:
        found = function(joined({"posterior": posterior}), var_names=names, **options)
    return found.assign_coords({dim: tuples[dim] for dim in tuples if dim in found.dims})
