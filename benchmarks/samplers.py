"""Each sampler behind one interface. Building one compiles; calling it is what is timed."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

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


def in_threads(model: pm.Model, cores: int, kind: type = pymc_hug.HugHop, **options: Any) -> Run:
    return _with(pymc_hug.sample, step=kind(model=model, **options), cores=cores)


def as_step(model: pm.Model, cores: int) -> Run:
    return _with(pm.sample, model=model, step=pymc_hug.HugHop(model=model), cores=cores, quiet=True)


class _Idle(BlockedStep):
    """A step that draws noise, and so shows what `pm.sample` itself takes."""

    stats_dtypes_shapes = {"n_steps": (int, [])}

    def __init__(self, vars: list, model: pm.Model, blocked: bool) -> None:
        self.vars, self.rng = vars, np.random.default_rng(0)

    def step(self, point: dict) -> tuple[dict, list[dict]]:
        noise = {name: np.asarray(self.rng.random(x.shape)) for name, x in point.items()}
        return noise, [{"n_steps": 0}]


def idle(model: pm.Model, cores: int) -> Run:
    step = _Idle(model.value_vars, model=model, blocked=True)
    return _with(pm.sample, model=model, step=step, cores=cores, tune=0, quiet=True)


@lru_cache(maxsize=1)
def for_nutpie(model: pm.Model) -> Any:
    import nutpie

    return nutpie.compile_pymc_model(model)


def nutpie_nuts(model: pm.Model, cores: int, adaptation: str = "diag", **compiling: Any) -> Run:
    import nutpie

    compiled = nutpie.compile_pymc_model(model, **compiling) if compiling else for_nutpie(model)
    options = {"chains": CHAINS, "cores": cores, "adaptation": adaptation, "progress_bar": False}
    return lambda seed, checks=False, **more: nutpie.sample(compiled, seed=seed, **options | more)


SAMPLERS: dict[str, Callable[[pm.Model, int], Run]] = {
    "pymc_hug.sample": lambda model, cores: in_threads(model, cores, discrete=True),
    "pm.sample": as_step,
    "nutpie": nutpie_nuts,
    "low rank": lambda model, cores: nutpie_nuts(model, cores, "low_rank"),
    "Hug and Hop": partial(in_threads, reparameterize="none", surrogate=False),
    "and bijectors": partial(in_threads, surrogate=False),
    "idle": idle,
    "ManifoldHug": partial(in_threads, kind=pymc_hug.ManifoldHug),
}
ON_NUTPIE = ("nutpie", "low rank")  # which share `for_nutpie`


def score(result: Any, names: list[str]) -> dict[str, float]:
    """The least ESS of the named variables, and the evaluations after warm-up."""
    return {
        "ess": scores.worst_ess(scores.parameters(result, names)),
        "gradients": int(result.sample_stats["n_steps"].sum()),
    }
