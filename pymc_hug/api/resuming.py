"""From a result to the state of its chains, and to a step that can go on with them."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr
from pymc import Model
from pymc.model.transform.optimization import freeze_dims_and_data

from pymc_hug.api.hughop import HugHop
from pymc_hug.api.manifold_hug import ManifoldHug
from pymc_hug.api.step import HugStep
from pymc_hug.driver.groups import Groups
from pymc_hug.model.cache import cache_of
from pymc_hug.storage import state
from pymc_hug.storage.fingerprint import differences, fingerprint
from pymc_hug.storage.state import State

TRACE = ("posterior", "sample_stats")


def has_state(groups: Groups) -> bool:
    return groups.keys() >= {state.GROUP, *TRACE} and "lp" in groups["sample_stats"]


def read_state(groups: Groups) -> State:
    return State.read(arrays_of(groups[state.GROUP]), groups[state.GROUP].attrs)


def arrays_of(group: xr.Dataset) -> dict[str, np.ndarray]:
    group = group.transpose("chain", "draw", ..., missing_dims="ignore")
    return {str(name): variable.values for name, variable in group.data_vars.items()}


def fitted_model(saved: State, model: Model, recorded: Sequence[str], refusal: str) -> Model:
    """The model, or else a copy with its data as constants, if that is what was sampled.

    pymc-marketing samples such a copy. If it was neither, the error begins with `refusal`.
    """
    marks = fingerprint(model)
    if any(differences(saved.fingerprint, marks, recorded)):
        with suppress(NotImplementedError):  # for a model with initial values
            frozen = freeze_dims_and_data(model)
            if not any(differences(saved.fingerprint, fingerprint(frozen), recorded)):
                return frozen
    state.require_same(saved.fingerprint, marks, recorded, refusal)
    return model


def remember(step: HugStep) -> None:
    """Keep the last step that sampled a model, so that its chains go on with no compiling."""
    cache_of(step.sampler.model)[HugStep] = step


def step_for(saved: State, model: Model, refusal: str) -> HugStep:
    """A step for the variables of these chains. `refusal` begins the error if there is none."""
    last = cache_of(model).get(HugStep)
    if last and (last.sampler.sizes, last.sampler.density.is_constrained) == (
        saved.variables,
        saved.is_thin,
    ):
        return last
    names = {variable.name: variable for variable in model.value_vars}
    if missing := [name for name, _ in saved.variables if name and name not in names]:
        raise ValueError(f"{refusal}: the model has no {missing}.")
    variables = [names[name] for name, _ in saved.variables if name]
    if not saved.is_thin:
        return HugHop(variables, model=model, discrete=True)
    try:
        return ManifoldHug(variables, model=model)
    except ValueError as error:
        raise ValueError(
            "The chains followed constraints that the model does not show. Pass the same ones, "
            "with step=ManifoldHug(constraints=...)."
        ) from error
