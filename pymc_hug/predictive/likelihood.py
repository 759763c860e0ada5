"""The log-likelihood of each observation, at every draw of a trace."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model

from pymc_hug.compiler.graph.internals import building, without_c
from pymc_hug.model.cache import cache_of
from pymc_hug.model.internals import labelled, untransformed
from pymc_hug.predictive.batches import Batched
from pymc_hug.predictive.traces import Trace


def pointwise(model: Model, names: Sequence[str], trace: Trace) -> list[np.ndarray]:
    """PyMC's terms for these observed variables, with the trace's sample dims first."""
    rvs = [model[name] for name in names]
    key = (
        pm.compute_log_likelihood,
        *rvs,
        *model.free_RVs,
        *(model.rvs_to_values[rv] for rv in rvs),
    )
    if key not in (cache := cache_of(model)):
        plain = untransformed(model)
        with building(), without_c():
            terms = plain.logp(rvs, sum=False)
        cache[key] = Batched(model, terms, plain.value_vars)
    arrays = [trace.draws(rv.name) for rv in model.free_RVs]
    found = cache[key](arrays, trace.size, np.random.default_rng(0))
    return list(map(trace.unstacked, found))


def as_group(model: Model, names: Sequence[str], trace: Trace) -> xr.Dataset:
    arrays = dict(zip(names, pointwise(model, names, trace), strict=True))
    return labelled(arrays, model, trace.labels)
