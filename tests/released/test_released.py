"""The promises of each release, which wrote the files beside this one; never edit them.

Those with neither a version nor a format in their name are from 0.1.
"""

import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_hug
import pymc_hug.plots
from tests.helpers import LIMIT, assert_moments, sample
from tests.released import models

HERE = Path(__file__).parent
STORED = json.loads((HERE / "stored.json").read_text())
STORED_2 = json.loads((HERE / "stored-0.2.json").read_text())
SIGNATURES = {
    f"{name} {file.stem}": words
    for file in sorted(HERE.glob("signatures*.json"))
    for name, words in json.loads(file.read_text()).items()
}
# This default was a length, which was wrong for a level set of any other size.
CORRECTED = {("manifold.minimize", "step_size=0.01"): "step_size=None"}


def describe(parameter):
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return (
        "*" * (parameter.kind == parameter.KEYWORD_ONLY) + parameter.name + default.replace(" ", "")
    )


@pytest.mark.parametrize("key", SIGNATURES)
def test_every_call_that_worked_still_does(key):
    name = key.split()[0]
    found = reduce(getattr, name.split("."), pymc_hug)
    function = found.__init__ if found in (pymc_hug.HugHop, pymc_hug.ManifoldHug) else found
    parameters = inspect.signature(function).parameters.values()
    now = [describe(p) for p in parameters if p.name != "self" and p.kind != p.VAR_KEYWORD]
    then = [CORRECTED.get((name, word), word) for word in SIGNATURES[key].split()]
    positional = [word for word in then if word[0] != "*"]
    assert now[: len(positional)] == positional
    assert set(then) <= set(now)
    assert all("=" in word for word in set(now) - set(then))


@pytest.mark.parametrize("kind", ["HugHop", "ManifoldHug"])
@pytest.mark.parametrize("tune", [0, 200])
def test_stored_settings_give_the_same_kernel(kind, tune):
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=3).sum(), 0.5, observed=2.0)
        step = getattr(pymc_hug, kind)(**STORED[kind])
        idata = sample(step, tune=tune)
    tuned = step.tuned(idata)
    np.testing.assert_equal({name: tuned[name] for name in STORED[kind]}, as_arrays(STORED[kind]))
    assert_moments(idata.posterior["x"], 2 / 3.25, (1 - 1 / 3.25) ** 0.5)


def as_arrays(settings):
    metric = {name: np.array(part) for name, part in settings["metric"].items()}
    metric["directions"] = metric["directions"].reshape(-1, metric["scale"].size)
    return settings | {"metric": metric}


def funnel():
    pm.Normal("z", 0, pm.math.exp(pm.Normal("x", 0, 3) / 2), shape=2)
    pm.Gamma("skewed", 1, 1)
    return 3


def circle():
    pm.Normal("y", (pm.Normal("x", shape=2) ** 2).sum(), 0.01, observed=np.ones(3))
    return 0.5**0.5


@pytest.mark.parametrize(("kind", "build"), [("HugHop", funnel), ("ManifoldHug", circle)])
def test_a_stored_map_and_stored_combinations(kind, build):
    with pm.Model():
        sd, step = build(), getattr(pymc_hug, kind)(**STORED_2[kind])
        idata = sample(step, tune=50, draws=2000)
    tuned = json.loads(json.dumps(step.tuned(idata), default=np.ndarray.tolist))
    assert {name: tuned[name] for name in STORED_2[kind]} == STORED_2[kind]
    assert_moments(idata.posterior["x"], 0, sd)


@pytest.mark.parametrize(("file", "stored"), [("trace.nc", STORED), ("trace-0.2.nc", STORED_2)])
def test_a_stored_trace_gives_the_same_report(file, stored):
    report, then = pymc_hug.diagnose(az.from_netcdf(HERE / file)), stored["trace"]
    assert [finding.name for finding in report.findings] == then["findings"]
    now = {name: report.summary[name] for name in then["summary"]}
    assert now == pytest.approx(then["summary"], rel=0.02)  # ArviZ's versions differ a little


@pytest.mark.parametrize("file", ["trace-0.3.nc", "trace-format-4.nc"])
def test_a_stored_state_is_extended(file):
    idata = pymc_hug.extend(az.from_netcdf(HERE / file), 2000, model=models.thin())
    assert (idata.sample_stats["tuning_id"] == idata.sample_stats["tuning_id"][:, :1].values).all()
    assert_moments(idata.posterior["x"], 0, 0.5**0.5)


def test_a_markov_chain_that_was_swept_goes_on_summed_out():
    stored = az.from_netcdf(HERE / "regimes-0.3.nc")
    idata = pymc_hug.extend(stored, 2000, model=models.regimes())
    assert_moments(idata.posterior["x"], 0.5, 1.25**0.5)
    stored.sample_stats["lp"] += 1  # as if the model had changed where no digest sees it
    with pytest.raises(ValueError, match="where the chains stand"):
        pymc_hug.extend(stored, model=models.regimes())


@pytest.mark.parametrize("file", ["checkpoint-0.3.nc", "checkpoint-format-4.nc"])
def test_a_stored_checkpoint_goes_on(file, tmp_path):
    path = shutil.copy(HERE / file, tmp_path)
    idata = pymc_hug.sample(2000, chains=2, model=models.free(), random_seed=1, checkpoint=path)
    then = az.from_netcdf(HERE / file).posterior["x"]
    np.testing.assert_array_equal(idata.posterior["x"][:, :4], then)
    assert_moments(np.dstack([idata.posterior["x"], idata.posterior["count"]]), [0, 4], [3, 2])
    # It has been saved again, in the present format.
    again = pymc_hug.sample(2010, chains=2, model=models.free(), random_seed=1, checkpoint=path)
    np.testing.assert_array_equal(again.posterior["x"][:, :2000], idata.posterior["x"])


def test_the_settings_of_hughop_can_be_given_to_manifold_hug():
    with models.thin():
        step = pymc_hug.HugHop()
        settings = step.tuned(pymc_hug.sample(10, step=step, chains=1, random_seed=1))
        request = pymc_hug.ManifoldHug(**settings | {"reparameterize": "none"}).sampler.request
    assert request.step_size == settings["step_size"]


def test_a_stored_atlas_goes_on_jumping():
    stored = az.from_netcdf(HERE / "atlas-format-4.nc")
    idata = pymc_hug.extend(stored, 2000, model=models.wells())
    assert_moments(idata.posterior["x"].values[..., None], -5, 76**0.5)
    found = pymc_hug.log_marginal_likelihood(idata, model=models.wells(), random_seed=1)
    assert abs(found.estimate) <= LIMIT * found.standard_error
