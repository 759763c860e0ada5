"""PyMC's functions for what follows a fit, computed for many draws at once."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model
from pymc.backends.base import MultiTrace
from pymc.model import modelcontext
from pymc.sampling import forward
from pymc.stats import log_density
from pymc.util import RandomState, get_default_varnames

from pymc_hug.api import options
from pymc_hug.diagnostics.measures import Result
from pymc_hug.driver import groups
from pymc_hug.model.cache import cache_of
from pymc_hug.model.internals import for_densities
from pymc_hug.predictive import likelihood, volatility
from pymc_hug.predictive.batches import Batched, UnsupportedError, or_else
from pymc_hug.predictive.traces import Trace
from pymc_hug.predictive.volatility import Choice

_log = logging.getLogger("pymc")


def compute_log_likelihood(
    idata: Result,
    *,
    var_names: Sequence[str] | None = None,
    extend_inferencedata: bool = True,
    model: Model | None = None,
    sample_dims: Sequence[str] = ("chain", "draw"),
    progressbar: bool = True,
    **compiling: Any,
) -> Result:
    """`pymc.compute_log_likelihood`, by our back end, for the result of any sampler.

    Parameters
    ----------
    idata, var_names, extend_inferencedata, model, sample_dims, progressbar
        As for PyMC's function. No bar is shown unless the call goes to that.
    **compiling
        Its `backend` and `compile_kwargs`, which send the call to it.

    Returns
    -------
    InferenceData, DataTree or Dataset
        `idata` with the group ``log_likelihood``, or without `extend_inferencedata`, that group.
    """
    model = modelcontext(model)
    known = [rv.name for rv in model.observed_RVs]
    names = known if var_names is None else list(var_names)
    if not set(names) <= set(known):
        raise ValueError(f"var_names has {names}, but the observed variables are {known}.")
    group = None
    with or_else("compute_log_likelihood"):
        _require_own_back_end(compiling)
        trace = _read(idata, sample_dims)
        group = likelihood.as_group(model, names, trace)
    if group is None:
        given = {"sample_dims": sample_dims, "progressbar": progressbar, **compiling}
        return log_density.compute_log_likelihood(
            idata,
            var_names=var_names,
            extend_inferencedata=extend_inferencedata,
            model=for_densities(model, ()),
            **given,
        )
    if not extend_inferencedata:
        return group
    groups.add(idata, "log_likelihood", group)
    return idata


def sample_prior_predictive(
    draws: int = 500,
    model: Model | None = None,
    var_names: Iterable[str] | None = None,
    random_seed: RandomState = None,
    return_inferencedata: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    **compiling: Any,
) -> Result:
    """`pymc.sample_prior_predictive`, with each variable drawn for many draws at once.

    The draws have the same law as PyMC's. For one seed they are other numbers.

    Parameters
    ----------
    draws, model, var_names, random_seed, return_inferencedata, idata_kwargs
        As for PyMC's function.
    **compiling
        Its `backend` and `compile_kwargs`, which send the call to it.

    Returns
    -------
    InferenceData, DataTree or dict
        As PyMC's function does.
    """
    model = modelcontext(model)
    every = [each.name for each in (*model.basic_RVs, *model.deterministics)]
    names = sorted(every if var_names is None else set(var_names))
    arrays = None
    with or_else("sample_prior_predictive"):
        _require_own_back_end(compiling)
        if draws < 1 or get_default_varnames(names, include_transformed=False) != names:
            raise UnsupportedError("draws or var_names is not valid")
        choice = Choice([model[name] for name in names], [], [])
        arrays = _drawn(model, choice, [], draws, random_seed)
    if arrays is None:
        given = names, random_seed, return_inferencedata, idata_kwargs
        return forward.sample_prior_predictive(draws, model, *given, **compiling)
    _warn_of_potentials(model, "prior")
    if not return_inferencedata:
        return arrays
    return pm.to_inference_data(prior=arrays, **{"model": model} | (idata_kwargs or {}))


def sample_posterior_predictive(
    trace: Any,
    model: Model | None = None,
    var_names: str | Sequence[str] | None = None,
    sample_dims: list[str] | None = None,
    random_seed: RandomState = None,
    progressbar: bool = True,
    progressbar_theme: Any = None,
    return_inferencedata: bool = True,
    extend_inferencedata: bool = False,
    predictions: bool = False,
    idata_kwargs: dict[str, Any] | None = None,
    *,
    sample_vars: str | Sequence[str] | None = None,
    freeze_vars: str | Sequence[str] | None = None,
    **compiling: Any,
) -> Result:
    """`pymc.sample_posterior_predictive`, with each variable drawn for many draws at once.

    It takes the trace of any sampler. What is read from that and what is drawn again follows the
    rules of your version of PyMC. The draws have the same law as PyMC's. For one seed they are
    other numbers.

    Parameters
    ----------
    trace, model, var_names, sample_dims, random_seed, progressbar, progressbar_theme
        As for PyMC's function. No bar is shown unless the call goes to that.
    return_inferencedata, extend_inferencedata, predictions, idata_kwargs
        The same.
    sample_vars, freeze_vars
        The same, on PyMC 6.
    **compiling
        Its `backend` and `compile_kwargs`, which send the call to it.

    Returns
    -------
    InferenceData, DataTree or dict
        As PyMC's function does.
    """
    model = modelcontext(model)
    lists = {"var_names": var_names, "sample_vars": sample_vars, "freeze_vars": freeze_vars}
    names = {key: [each] if isinstance(each, str) else each for key, each in lists.items()}
    arrays = None
    with or_else("sample_posterior_predictive"):
        _require_own_back_end(compiling)
        read = _read(trace, sample_dims)
        choice, doubtful = volatility.choose(model, read, *names.values())
        if not choice.outputs:
            raise UnsupportedError("there is nothing to draw")
        given = [read.draws(each.name) for each in choice.given]
        arrays = _drawn(model, choice, given, read.size, random_seed)
    if arrays is None:
        optional = names | {"progressbar_theme": progressbar_theme}
        return forward.sample_posterior_predictive(
            trace,
            model,
            sample_dims=sample_dims,
            random_seed=random_seed,
            progressbar=progressbar,
            return_inferencedata=return_inferencedata,
            extend_inferencedata=extend_inferencedata,
            predictions=predictions,
            idata_kwargs=idata_kwargs,
            **{key: value for key, value in optional.items() if value is not None} | compiling,
        )
    _warn_of_potentials(model, "posterior")
    volatility.warn_of(doubtful)
    _log.info(f"Sampling: [{', '.join(choice.drawn)}]")
    arrays = {name: read.unstacked(values) for name, values in arrays.items()}
    if not return_inferencedata:
        return arrays
    converting = {"model": model, "sample_dims": read.sample_dims} | (idata_kwargs or {})
    converting["coords"] = read.labels | converting.get("coords", {})
    whole = trace if extend_inferencedata and read.groups else None
    if predictions:
        added = {} if whole is None else {"idata_orig": whole, "inplace": True}
        return pm.predictions_to_inference_data(arrays, **added | converting)
    result = pm.to_inference_data(posterior_predictive=arrays, **converting)
    return result if whole is None else groups.extended(whole, result)


def _read(trace: Any, sample_dims: Sequence[str] | None) -> Trace:
    is_whole = not isinstance(trace, MultiTrace | list | xr.Dataset)
    return Trace.of(trace, sample_dims, groups.groups_of(trace) if is_whole else {})


def _require_own_back_end(compiling: dict[str, Any]) -> None:
    if given := [name for name, value in compiling.items() if value]:
        raise UnsupportedError(f"{given[0]} is for PyMC's own function")


def _drawn(
    model: Model, choice: Choice, given: list[np.ndarray], n: int, random_seed: RandomState
) -> dict[str, np.ndarray]:
    key = (Batched, tuple(choice.outputs), tuple(choice.given))
    if key not in (cache := cache_of(model)):
        cache[key] = Batched(model, choice.outputs, choice.given)
    (rng,) = options.streams(random_seed, 1)
    arrays = cache[key](given, n, rng)
    return {each.name: array for each, array in zip(choice.outputs, arrays, strict=True)}


def _warn_of_potentials(model: Model, kind: str) -> None:
    if model.potentials:
        warnings.warn(
            f"The effect of Potentials is left out of {kind} predictive draws, so they may have "
            "the wrong law.",
            stacklevel=3,
        )
