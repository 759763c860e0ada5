"""`sampling_wrapper`: the refits that ArviZ's cross-validation asks for."""

import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pymc.model import modelcontext

from pymc_hug.api import resuming
from pymc_hug.api.hughop import HugHop
from pymc_hug.api.predictive import compute_log_likelihood
from pymc_hug.api.sample import sample
from pymc_hug.compiler.graph.internals import building, without_c
from pymc_hug.diagnostics.measures import Result
from pymc_hug.driver.groups import groups_of, joined
from pymc_hug.driver.stopping import INTERRUPT, TARGET
from pymc_hug.model.internals import with_term_replaced
from pymc_hug.model.terms import terms_of
from pymc_hug.storage.state import State

_REFUSAL = "This result is of another model or other data, so it cannot be cross-validated"
_FOLD_DRAWS = 250  # the fewest in each chain, for a fold of several observations
_LEAST_ESS = 400


def sampling_wrapper(
    idata: Result, *, model: Model | None = None, var_name: str | None = None
) -> Any:
    """What ``az.reloo`` and ``az.loo_kfold`` need to refit a model without some observations.

    A refit leaves out their terms of the log-density, and starts from the first fit's tuning. It
    goes on until every parameter has an ESS of 400. The same `idata` gives the same refits.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit to all the data, by any sampler. If it has no log-likelihood, that is added to it.
    model : Model, optional
        By default that of the ``with`` block. It must have the data that it was fitted to.
    var_name : str, optional
        The observed variable whose observations are left out. It is needed if there are several.

    Returns
    -------
    arviz.SamplingWrapper
        ArviZ 0.x has `reloo`, but `loo_kfold` needs ArviZ 1.

    Examples
    --------
    >>> wrapper = pymc_hug.sampling_wrapper(idata, model=model)
    >>> exact_where_needed = az.reloo(wrapper)
    >>> ten_folds = az.loo_kfold(idata, wrapper, k=10)
    """
    model = modelcontext(model)
    known = [rv.name for rv in model.observed_RVs]
    name = known[0] if var_name is None and len(known) == 1 else var_name
    if name is None or name not in known:
        raise ValueError(f"var_name must be one of the observed variables {known}, not {name!r}.")
    groups = groups_of(idata)
    saved = resuming.read_state(groups) if resuming.has_state(groups) else None
    if saved:
        resuming.fitted_model(saved, model, (), _REFUSAL)
    if "log_likelihood" not in groups:
        groups = groups_of(compute_log_likelihood(idata, model=model, progressbar=False))
    if name not in groups["log_likelihood"]:
        raise ValueError(f"The log_likelihood of this result has no '{name}'. Compute it again.")
    own = joined(groups | {"log_likelihood": groups["log_likelihood"][[name]]})
    return _Wrapper(model, own, name, saved)


class _Wrapper(az.SamplingWrapper):
    """Each selection is an array of the flat indices of the observations that are left out."""

    def __init__(self, model: Model, idata: Result, name: str, saved: State | None) -> None:
        super().__init__(model, idata_orig=idata)
        self._name = name
        self._saved = saved
        terms = idata["log_likelihood"][name]
        self._n_draws = terms.sizes["draw"]
        self._template = terms.isel(chain=0, draw=0)
        self._seed = zlib.crc32(np.ascontiguousarray(self._template.values).data)
        self._kept = pytensor.shared(
            np.ones(self._template.shape, bool), shape=self._template.shape
        )
        self._step: HugHop | None = None

    def sel_observations(self, idx: Any) -> tuple[np.ndarray, np.ndarray]:
        """From indices along the one dimension, or one observation's place in several."""
        template = self._template
        if isinstance(idx, Mapping):
            idx = [template.get_index(dim).get_loc(idx[dim]) for dim in template.dims]
        flat = np.ravel(idx if template.ndim < 2 else np.ravel_multi_index(idx, template.shape))
        return flat, flat

    def sample(self, modified_observed_data: np.ndarray) -> Result:
        left_out = modified_observed_data
        kept = np.ones(self._template.size, bool)
        kept[left_out] = False
        seed = [self._seed, *left_out.tolist()]
        self._kept.set_value(kept.reshape(self._template.shape))
        step = self._step = self._step or self._masked_step()
        has_modes = bool(self._saved and self._saved.snapshots[0].atlas)
        if self._saved and self._saved.variables == step.sampler.sizes and not self._saved.is_thin:
            step.sampler.guesses = self._saved.snapshots
        # An observation that is left out alone is an outlier, whose density needs many draws.
        draws = max(_FOLD_DRAWS, self._n_draws if left_out.size == 1 else 0)
        refit = sample(
            draws,
            step=step,
            random_seed=np.random.default_rng(seed),
            var_names=[rv.name for rv in self.model.free_RVs],
            target_ess=_LEAST_ESS,
            modes="search" if has_modes else "auto",
            quiet=True,
        )
        if (reason := refit["posterior"].attrs["stop_reason"]) == INTERRUPT:
            raise KeyboardInterrupt
        if reason != TARGET:
            warnings.warn(
                f"The refit without the observations {left_out} did not converge ({reason}), so "
                "their predictive density may be wrong.",
                stacklevel=2,
            )
        return refit

    def _masked_step(self) -> HugHop:
        model = self.model
        rv = model[self._name]
        with building(), without_c():
            term = terms_of(model, model.continuous_value_vars, apart=True).tensors[rv]
            term = pt.as_tensor(term, allow_xtensor_conversion=True)
        masked = with_term_replaced(model, rv, pt.switch(self._kept, term, 0.0))
        return HugHop(model=masked, discrete=True)

    def get_inference_data(self, fitted_model: Result) -> Result:
        return fitted_model

    def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: Result) -> xr.DataArray:
        options = {"model": self.model, "extend_inferencedata": False, "progressbar": False}
        terms = compute_log_likelihood(idata__i, var_names=[self._name], **options)[self._name]
        flat = terms.values.reshape(*terms.shape[:2], -1)
        return xr.DataArray(flat[..., excluded_obs], dims=("chain", "draw", "left_out"))
