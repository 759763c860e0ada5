"""Each sampler behind one interface. Building one compiles; calling it is what is timed."""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
import pymc as pm
from llvmlite import ir

import pymc_hug
from benchmarks import scores

CHAINS = 4
_WORD = ir.IntType(64)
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


def in_threads(model: pm.Model, cores: int, kind: type = pymc_hug.HugHop, **options: Any) -> Run:
    return _with(pymc_hug.sample, step=kind(model=model, **options), cores=cores)


def as_step(model: pm.Model, cores: int) -> Run:
    return _with(pm.sample, model=model, step=pymc_hug.HugHop(model=model), cores=cores, quiet=True)


def pymc_nuts(model: pm.Model, cores: int) -> Run:
    """Its default start and tuning come only with a new step, so each call compiles."""
    return _with(pm.sample, model=model, nuts_sampler="pymc", cores=cores, quiet=True)


@lru_cache(maxsize=1)
def for_nutpie(model: pm.Model) -> Any:
    import nutpie

    return nutpie.compile_pymc_model(model)


def nutpie_nuts(model: pm.Model, cores: int, adaptation: str = "diag", **compiling: Any) -> Run:
    import nutpie

    compiling |= {"backend": "jax", "gradient_backend": "jax"} if adaptation == "flow" else {}
    compiled = nutpie.compile_pymc_model(model, **compiling) if compiling else for_nutpie(model)
    options = {"chains": CHAINS, "cores": cores, "adaptation": adaptation, "progress_bar": False}
    return lambda seed, checks=False, **more: nutpie.sample(compiled, seed=seed, **options, **more)


def walnuts(model: pm.Model, cores: int) -> Run:
    """On nutpie's compiled gradient and starts, with a thread for each chain.

    It is held to as many draws as the others, and returns them unconstrained.
    """
    import walnutpie

    compiled = for_nutpie(model)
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


@cache
def _as_owalnuts_calls() -> Any:
    """Calls nutpie's function. Its data are two addresses: that function's, and its data's."""
    import owalnuts

    @numba.extending.intrinsic
    def call(typing_context: Any, given: Any, d: Any, x: Any, gradient: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            words, (_, d, x, gradient) = (
                builder.bitcast(arguments[0], _WORD.as_pointer()),
                arguments,
            )
            function, data = (builder.load(builder.gep(words, [_WORD(i)])) for i in range(2))
            given = [d, x, gradient, lp := builder.alloca(ir.DoubleType()), data]
            kind = ir.FunctionType(_WORD, [each.type for each in given]).as_pointer()
            status = builder.call(builder.inttoptr(function, kind), given)
            failed = builder.icmp_signed("!=", status, _WORD(0))
            return builder.select(failed, ir.DoubleType()(-np.inf), builder.load(lp))

        return numba.float64(given, d, x, gradient), generate

    return numba.cfunc(owalnuts.numba_raw_signature())(lambda d, x, g, given: call(given, d, x, g))


def owalnuts(model: pm.Model, cores: int) -> Run:
    """On nutpie's compiled gradient, so that only the samplers differ. Draws are unconstrained."""
    import owalnuts

    compiled = for_nutpie(model)
    given = np.array([compiled.compiled_logp_func.address, compiled.user_data.ctypes.data])

    def run(seed: int, checks: bool = False) -> np.ndarray:
        function = _as_owalnuts_calls()
        target = owalnuts.from_cfunc(function, compiled.n_dim, user_data=given.ctypes.data)
        return owalnuts.sample(target, chains=CHAINS, seed=seed, threads=cores).samples

    return run


SAMPLERS: dict[str, Callable[[pm.Model, int], Run]] = {
    "pymc_hug.sample": lambda model, cores: in_threads(model, cores, discrete=True),
    "pm.sample": as_step,
    "nutpie": nutpie_nuts,
    "low rank": lambda model, cores: nutpie_nuts(model, cores, "low_rank"),
    "WALNUTS": walnuts,
    "owalnuts": owalnuts,
    "PyMC NUTS": pymc_nuts,
    "flow": lambda model, cores: nutpie_nuts(model, cores, "flow"),
    "sample()": lambda model, cores: _with(pymc_hug.sample, model=model, cores=cores),
    "pm.sample()": lambda model, cores: _with(pm.sample, model=model, cores=cores, quiet=True),
    "ManifoldHug": lambda model, cores: in_threads(model, cores, pymc_hug.ManifoldHug),
}
ON_NUTPIE = ("nutpie", "low rank", "WALNUTS", "owalnuts")  # which share `for_nutpie`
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
