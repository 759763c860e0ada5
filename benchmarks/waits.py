"""The whole wait for a script that imports PyMC, builds a model and samples it. Needs PyMC 6.

Each script is a new process. A round starts with empty caches, and runs a first model, a second
one, and the second with new data. Each round has another seed and another pair of models.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pymc as pm

import pymc_hug
from benchmarks import scores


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
# The wait, and the model and the data that it is for.
WAITS = {"first model": (0, 0), "second model": (1, 0), "new data": (1, 1)}


def script(sampler: str, model_index: int, seed: int, cores: int) -> None:
    """Print the time at which the result was there, and its ESS."""
    options = {"chains": 4, "cores": cores, "random_seed": seed, "progressbar": False}
    with pm.Model() as model:
        MODELS[model_index % len(MODELS)](np.random.default_rng(seed))
        if sampler == "nutpie":
            idata = pm.sample(nuts_sampler="nutpie", **options)
        elif sampler == "pm.sample":
            idata = pm.sample(step=pymc_hug.HugHop(), **options)
        else:
            idata = pymc_hug.sample(**options)
    end, names = time.time(), [variable.name for variable in model.free_RVs]
    print(json.dumps([end, scores.worst_ess(scores.parameters(idata, names))]))


def one_round(sampler: str, index: int, cores: int) -> list[tuple[float, float]]:
    """The seconds and the ESS of each wait."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        for model, data in WAITS.values():
            arguments = (sampler, index + model, 10 * index + data, cores)
            command = [sys.executable, "-c", f"from benchmarks.waits import *; script{arguments}"]
            start = time.time()
            child = subprocess.run(
                command, env=os.environ | caches, capture_output=True, check=True
            )
            end, ess = json.loads(child.stdout.splitlines()[-1])
            found.append((end - start, ess))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cores", type=int, default=2)
    given = parser.parse_args()
    rounds = [[one_round(s, i, given.cores) for s in SAMPLERS] for i in range(given.rounds)]
    seconds, ess = np.transpose(rounds, (3, 2, 1, 0))  # each is (wait, sampler, round)
    for title, values, names in (
        ("Seconds", seconds, SAMPLERS),
        ("Wait, over nutpie's", seconds[:, :-1] / seconds[:, -1:], SAMPLERS[:-1]),
        ("ESS per second, over nutpie's", (r := ess / seconds)[:, :-1] / r[:, -1:], SAMPLERS[:-1]),
    ):
        cells = [
            [f"{np.median(v):.3g} ({v.min():.2g} to {v.max():.2g})" for v in w] for w in values
        ]
        scores.print_table([title, *names], ([w, *c] for w, c in zip(WAITS, cells, strict=True)))


if __name__ == "__main__":
    main()
