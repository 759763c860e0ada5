"""The wait for the first model after installing, in a new process with empty caches.

The clock covers the whole script, with its imports. The models take turns.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pymc as pm

from benchmarks import CORES


def regression(rng: np.random.Generator) -> None:
    x = rng.normal(1, 1, (500, 5))
    mean = pm.Normal("intercept", 0, 10) + x @ pm.Normal("slopes", 0, 10, shape=5)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=rng.normal(x.sum(axis=1)))


def hierarchy(rng: np.random.Generator) -> None:
    group = rng.integers(30, size=600)
    effect = pm.Normal("effect", pm.Normal("mu", 0, 5), pm.HalfNormal("tau"), shape=30)
    y = rng.normal(rng.normal(0, 0.5, 30)[group])
    pm.Normal("y", effect[group], pm.HalfNormal("sigma", 2), observed=y)


def counts(rng: np.random.Generator) -> None:
    x = rng.normal(size=(300, 3))
    mean = pm.math.exp(pm.Normal("intercept", 0, 2) + x @ pm.Normal("slopes", shape=3))
    y = rng.poisson(rng.gamma(4, np.exp(1 + 0.5 * x[:, 0]) / 4))
    pm.NegativeBinomial("y", mean, pm.Exponential("alpha", 0.2), observed=y)


MODELS = [regression, hierarchy, counts]
SAMPLERS = ["pm.sample", "pymc_hug.sample", "nutpie"]


def script(sampler: str, seed: int, cores: int) -> None:
    """Print the time at which the result was there, and its ESS."""
    options = {"chains": 4, "cores": cores, "random_seed": seed, "progressbar": False}
    with pm.Model() as model:
        MODELS[seed % len(MODELS)](np.random.default_rng(seed))
        if sampler == "nutpie":
            idata = pm.sample(nuts_sampler="nutpie", **options)
        else:
            import pymc_hug

            step = pymc_hug.HugHop() if sampler == "pm.sample" else None
            idata = (pm.sample if step else pymc_hug.sample)(step=step, **options)
    end, names = time.time(), [variable.name for variable in model.free_RVs]
    from benchmarks import scores

    print(json.dumps([end, scores.worst_ess(scores.parameters(idata, names))]))


def first_wait(sampler: str, index: int, cores: int) -> tuple[float, float]:
    """The seconds, and the ESS."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        code, start = f"from benchmarks.waits import *; script{sampler, index, cores}", time.time()
        child = subprocess.run(
            [sys.executable, "-c", code], env=os.environ | caches, capture_output=True, check=True
        )
        end, ess = json.loads(child.stdout.splitlines()[-1])
    return end - start, ess


def main() -> None:
    from benchmarks import scores, timing  # whose imports a timed script must not pay for

    seeds = timing.parser(__doc__).parse_args().seeds
    rounds = [[first_wait(s, i, CORES) for s in SAMPLERS] for i in range(seeds)]
    seconds, ess = np.transpose(rounds)  # each is (sampler, round)
    figures = {"Seconds": seconds, "Over nutpie's": seconds / seconds[-1], "ESS": ess}
    scores.print_table(
        ["", *SAMPLERS], ([name, *np.median(values, axis=1)] for name, values in figures.items())
    )


if __name__ == "__main__":
    main()
