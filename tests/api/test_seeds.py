"""One seed gives the same draws whether code is newly compiled or read from a cache."""

import pytest

from tests.helpers import python

SCRIPT = """
import hashlib, numpy as np, pymc as pm, pymc_hug, pytensor.tensor as pt
from tests import models

y = np.random.default_rng(0).normal(size=(40, 6))

def hierarchy():
    theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=40)
    pm.StudentT("y", 4, mu=theta[:, None], observed=y)

def discrete():
    count = pm.Poisson("count", pm.Exponential("mean", 0.2), shape=40)
    pm.Normal("y", count[:, None], 2, observed=y + 3)

def left_to_numba():
    x = pm.Normal("x", shape=(6, 6))
    pm.Potential("p", pt.linalg.det(x @ x.T / 6 + np.eye(6)) ** -0.5)
    pm.Truncated("y", pm.Gamma.dist(pm.HalfNormal("a"), 1), upper=9, observed=abs(y[:, 0]))

def show(step):
    idata = pymc_hug.sample(50, step=step, tune=150, chains=2, random_seed=1, quiet=True)
    print(hashlib.sha1(idata.sample_stats["lp"].values.tobytes()).hexdigest())

for build in (hierarchy, discrete, left_to_numba):
    with pm.Model():
        build()
        show(None)
with pm.Model():
    scale = pm.HalfCauchy("tau", 0.1) * pm.HalfCauchy("local", 1, shape=6)
    beta = pm.Normal("z", shape=6) * scale / pt.sqrt(1 + (scale / 2) ** 2)
    pm.Normal("y", y @ beta, pm.HalfNormal("sigma", 2), observed=y[::-1, 0])
    show(pymc_hug.HugHop(compile_kwargs={"mode": "NUMBA"}))
show(pymc_hug.ManifoldHug(model=models.curve(1e-2)))
"""


@pytest.mark.long
def test_the_first_run_after_installing_equals_a_later_one(tmp_path):
    caches = {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path},cxx=",
    }
    first, later = (python("-c", SCRIPT, PYTHONHASHSEED=seed, **caches).split() for seed in "12")
    assert len(set(first)) == 5
    assert first == later
