"""The arguments that `sample` and `extend` share, checked."""

import math
import time

import numpy as np
from pymc import Model
from pymc.model import modelcontext
from pymc.util import RandomState

from pymc_hug.api.step import HugStep
from pymc_hug.core import checks
from pymc_hug.core.threads import processors
from pymc_hug.driver.sampler import Sampler
from pymc_hug.engine.run import Tune
from pymc_hug.engine.snapshot import can_store
from pymc_hug.model.internals import get_random_generator

ENDLESS = 10**12  # A number of draws that stands for no limit.


def checked(
    target_ess: float | None, max_time: float | None, cores: int | None
) -> tuple[float | None, float, int]:
    """The target, the deadline by `time.perf_counter`, and the number of threads."""
    target = None if target_ess is None else checks.number("target_ess", target_ess, 0)
    seconds = math.inf if max_time is None else checks.number("max_time", max_time, 0)
    threads = processors() if cores is None else checks.integer("cores", cores, 1)
    return target, time.perf_counter() + seconds, threads


def model_of(step: HugStep | None, model: Model | None) -> Model:
    if step is None:
        return modelcontext(model)
    if not isinstance(step, HugStep):
        raise TypeError(
            f"step must be one HugHop or ManifoldHug, not {step!r:.80}. Use pm.sample for other "
            "steps, or for several."
        )
    if model is not None and model.root is not step.sampler.model.root:
        raise ValueError("step was built for another model. Build one with HugHop(model=model).")
    return step.sampler.model if model is None else model


def tuning(tune: int | None, modes: str, sampler: Sampler) -> Tune:
    """How long warm-up is, and whether it may survey the modes."""
    request = sampler.request
    obstacles = {
        "tune=0": tune == 0,
        "ManifoldHug": sampler.density.is_constrained,
        'init="none"': request.init != "auto",
        "a fixed metric": request.metric_kind in (None, "identity"),
        "a fixed bijector": request.bijector is not None,
    }
    if found := [name for name, applies in obstacles.items() if applies]:
        if modes == "search":
            raise ValueError(
                f'modes="search" tunes a kernel for each mode, which it cannot do with {found[0]}.'
            )
        modes = "local"
    return Tune(modes=modes) if tune is None else Tune(tune, True, modes)


def streams(random_seed: RandomState, chains: int) -> list[np.random.Generator]:
    """A generator for each chain, of a kind whose state can be stored."""
    rngs = get_random_generator(random_seed).spawn(chains)
    return [r if can_store(r) else np.random.default_rng(r.integers(2**63, size=4)) for r in rngs]
