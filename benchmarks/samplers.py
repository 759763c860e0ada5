"""Each sampler behind one interface. Building one compiles; calling it is what is timed."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

import pymc_hug
from benchmarks import scores

CHAINS = 4
# From a seed, and whether to make PyMC's convergence checks, to the result.
Run = Callable[..., Any]


def _with(sample: Callable[..., Any], **options: Any) -> Run:
    return lambda seed, checks=False, **lengths: sample(
        random_seed=seed,
        chains=CHAINS,
        progressbar=False,
        compute_convergence_checks=checks,
        **options | lengths,
    )


def in_threads(model: pm.Model, cores: int, kind: type = pymc_hug.HugHop) -> Run:
    return _with(pymc_hug.sample, step=kind(model=model), cores=cores)


def as_step(model: pm.Model, cores: int) -> Run:
    return _with(pm.sample, model=model, step=pymc_hug.HugHop(model=model), cores=cores, quiet=True)


def pymc_nuts(model: pm.Model, cores: int) -> Run:
    """Its default start and tuning come only with a new step, so each call compiles."""
    return _with(pm.sample, model=model, nuts_sampler="pymc", cores=cores, quiet=True)


def nutpie_nuts(model: pm.Model, cores: int, adaptation: str = "diag") -> Run:
    import nutpie

    if adaptation == "flow":
        compiled = nutpie.compile_pymc_model(model, backend="jax", gradient_backend="jax")
    else:
        compiled = nutpie.compile_pymc_model(model)
    options = {"chains": CHAINS, "cores": cores, "adaptation": adaptation, "progress_bar": False}
    return lambda seed, checks=False, **more: nutpie.sample(compiled, seed=seed, **options, **more)


def walnuts(model: pm.Model, cores: int) -> Run:
    """On nutpie's compiled gradient and starts, with a thread for each chain.

    It is held to as many draws as the others, and returns them unconstrained.
    """
    import nutpie
    import walnutpie

    compiled = nutpie.compile_pymc_model(model)
    function = walnutpie.logp_cfunc_type(compiled.compiled_logp_func.address)
    data = ctypes.c_void_p(compiled.user_data.ctypes.data)

    def run(seed: int, checks: bool = False, tune: int = 1000, draws: int = 1000) -> np.ndarray:
        starts = [compiled.initial_point_func(CHAINS * seed + i) for i in range(CHAINS)]
        chains = walnutpie.walnuts_pyfunc(
            (function, data),
            inits=np.array(starts),
            seed=seed,
            max_warmup_iter=tune,
            min_sampling_iter=draws,
            max_sampling_iter=draws,
        )
        return np.array(chains)

    return run


SAMPLERS: dict[str, Callable[[pm.Model, int], Run]] = {
    "pymc_hug.sample": in_threads,
    "pm.sample": as_step,
    "nutpie": nutpie_nuts,
    "low rank": lambda model, cores: nutpie_nuts(model, cores, "low_rank"),
    "WALNUTS": walnuts,
    "PyMC NUTS": pymc_nuts,
    "flow": lambda model, cores: nutpie_nuts(model, cores, "flow"),
    "sample()": lambda model, cores: _with(pymc_hug.sample, model=model, cores=cores),
    "pm.sample()": lambda model, cores: _with(pm.sample, model=model, cores=cores, quiet=True),
    "ManifoldHug": lambda model, cores: in_threads(model, cores, pymc_hug.ManifoldHug),
}
WHOLE_CALLS = ("sample()", "pm.sample()")  # which compile each time


def score(result: Any, names: list[str]) -> dict[str, float]:
    """The least ESS of the named variables, and any count of gradients after warm-up."""
    if isinstance(result, np.ndarray):
        return {"ess": scores.worst_ess(result)}
    return {
        "ess": scores.worst_ess(scores.parameters(result, names)),
        "gradients": int(result.sample_stats["n_steps"].sum()),
        "divergences": int(result.sample_stats["diverging"].sum()),
    }
