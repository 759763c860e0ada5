"""Each sampler behind one interface. Building one compiles; calling it is what is timed."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pymc as pm

import pymc_hug
from benchmarks import scores

CHAINS = 4
# From a seed and any lengths, to the result.
Run = Callable[..., Any]
_QUIET = {"progressbar": False, "compute_convergence_checks": False}


@cache
def _step(model: pm.Model, kind: str) -> Any:
    return getattr(pymc_hug, kind)(model=model)


@cache
def _compiled(model: pm.Model) -> Any:
    import nutpie

    return nutpie.compile_pymc_model(model)


def in_threads(model: pm.Model, cores: int, kind: str = "HugHop") -> Run:
    options = _QUIET | {"step": _step(model, kind), "chains": CHAINS, "cores": cores}
    return lambda seed, **lengths: pymc_hug.sample(random_seed=seed, **options, **lengths)


def _through_pymc(model: pm.Model, cores: int, **choice: Any) -> Run:
    options = _QUIET | choice | {"model": model, "chains": CHAINS, "cores": cores, "quiet": True}
    return lambda seed, **lengths: pm.sample(random_seed=seed, **options, **lengths)


def as_step(model: pm.Model, cores: int) -> Run:
    return _through_pymc(model, cores, step=_step(model, "HugHop"))


def pymc_nuts(model: pm.Model, cores: int) -> Run:
    """Its default start and tuning come only with a new step, which reads PyTensor's cache."""
    return _through_pymc(model, cores, nuts_sampler="pymc")


def nutpie_nuts(model: pm.Model, cores: int, adaptation: str = "diag") -> Run:
    import nutpie

    if adaptation == "flow":
        compiled = nutpie.compile_pymc_model(model, backend="jax", gradient_backend="jax")
    else:
        compiled = _compiled(model)
    options = {"chains": CHAINS, "cores": cores, "adaptation": adaptation, "progress_bar": False}
    return lambda seed, **lengths: nutpie.sample(compiled, seed=seed, **options, **lengths)


def walnuts(model: pm.Model, cores: int) -> Run:
    """On nutpie's compiled gradient and starts, with a thread for each chain.

    It is held to as many draws as the others, and returns them unconstrained.
    """
    import walnutpie

    compiled = _compiled(model)
    function = walnutpie.logp_cfunc_type(compiled.compiled_logp_func.address)
    data = ctypes.c_void_p(compiled.user_data.ctypes.data)

    def run(seed: int, tune: int = 1000, draws: int = 1000) -> np.ndarray:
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
    "ManifoldHug": lambda model, cores: in_threads(model, cores, "ManifoldHug"),
}


def score(result: Any, names: list[str]) -> dict[str, float]:
    """The least ESS of the named variables, and any count of gradients after warm-up."""
    if isinstance(result, np.ndarray):
        return {"ess": scores.worst_ess(result)}
    return {
        "ess": scores.worst_ess(scores.parameters(result, names)),
        "gradients": int(result.sample_stats["n_steps"].sum()),
        "divergences": int(result.sample_stats["diverging"].sum()),
    }
