"""`extend` goes on with the same chains, or says why it cannot."""

import copy
import os
import signal
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_hug
from pymc_hug import HugHop, ManifoldHug, diagnose
from pymc_hug.driver.groups import groups_of, joined
from pymc_hug.engine.chain import Chain
from pymc_hug.reparam.tape.linker import LinkedTape
from tests import models
from tests.helpers import (
    QUIET,
    PythonOp,
    assert_moments,
    assert_same_draws,
    assert_shares,
    python,
    sample,
    sample_in_threads,
)

Y = np.array([0.4, -1.0, 2.2])


def schools(y=Y, width=2.0, factor=2, prior=pm.Normal):
    with pm.Model(coords={"school": ["a", "b", "c"]}) as model:
        theta = pm.Normal("theta", prior("mu", 0, width), pm.HalfNormal("tau"), dims="school")
        pm.Deterministic("twice", factor * theta, dims="school")
        pm.Normal("y", theta, pm.Data("noise", np.ones(3)), observed=y)
    return model


def extend(idata, *draws, **options):
    return pymc_hug.extend(idata, *draws, **QUIET | options)


@pytest.fixture(scope="module")
def run():
    step = HugHop(model=schools())
    return step, sample_in_threads(step, draws=200), sample_in_threads(step, draws=300)


def test_a_linked_bijector_fills_a_neck_and_goes_on_exactly():
    with pm.Model():
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=1000)
        step = HugHop()
    with mock.patch.object(
        LinkedTape, "attach", autospec=True, side_effect=LinkedTape.attach
    ) as spy:
        whole = sample_in_threads(step, var_names=["v"], draws=1500)
    assert spy.called
    assert_shares(stats.norm(0, 3).cdf(whole.posterior["v"]))
    assert_same_draws(extend(sample_in_threads(step, var_names=["v"]), 500, step=step), whole)


def test_two_parts_equal_the_whole_and_the_input_is_not_changed(run):
    step, short, whole = run
    before = copy.deepcopy(short)
    longer = extend(extend(short, 1, model=schools()), 99, step=step, cores=1)
    assert_same_draws(longer, whole)
    assert groups_of(longer)["hug_state"].identical(groups_of(whole)["hug_state"])
    longer.posterior["mu"].values[:] = longer.observed_data["y"].values[:] = 0
    assert all(group.identical(groups_of(before)[n]) for n, group in groups_of(short).items())
    assert extend(short, step=step).posterior.sizes["draw"] == 400
    assert step.tuned(longer)["step_size"] == whole.sample_stats["step_size"][0, 0]


@pytest.mark.parametrize("build", [lambda: models.curve(1e-2), lambda: models.hidden_path(20)])
def test_a_thin_posterior(build):
    step = ManifoldHug(model=build(), max_evals=300)
    short, whole = (sample_in_threads(step, draws=n, tune=150, chains=2) for n in (20, 30))
    assert whole.sample_stats["rank"].min() > 0
    assert_same_draws(extend(short, 10, model=build()), whole)


def test_constraints_that_the_model_does_not_show_must_be_passed_again():
    with pm.Model():
        excess = (pm.Normal("x", shape=3) ** 2).sum() - 1
        pm.Potential("sphere", -0.5 * (excess / 1e-2) ** 2)
        step = ManifoldHug(constraints=[excess])
        short, whole = (sample_in_threads(step, draws=n, tune=150, chains=1) for n in (20, 30))
        assert_same_draws(extend(short, 10), whole)  # The model keeps its last step.
        sample_in_threads(None, draws=1, tune=1)
        for wrong in (None, HugHop(), ManifoldHug(constraints=[2 * excess])):
            with pytest.raises(ValueError, match=r"ManifoldHug\(constraints"):
                extend(short, 10, step=wrong)
        assert_same_draws(extend(short, 10, step=step), whole)


@pytest.mark.parametrize("bits", ["PCG64DXSM", "MT19937", "Philox", "SFC64"])
def test_any_generator_of_numpys(run, bits):
    short, whole = (
        sample_in_threads(run[0], np.random.Generator(getattr(np.random, bits)(1)), draws=n, tune=9)
        for n in (5, 9)
    )
    assert_same_draws(extend(short, 4, step=run[0]), whole)


@pytest.mark.filterwarnings("ignore")
def test_through_netcdf_and_zarr(run, tmp_path):
    step, short, whole = run
    short.to_netcdf(tmp_path / "short.nc")
    assert_same_draws(extend(az.from_netcdf(tmp_path / "short.nc"), 100, step=step), whole)
    short.to_zarr(store := str(tmp_path / "short.zarr"))
    opened = az.from_zarr(store) if az.__version__ < "1" else xr.open_datatree(store, engine="zarr")
    assert_same_draws(extend(opened, 100, step=step), whole)


@pytest.mark.long
def test_in_another_process(run, tmp_path):
    run[1].to_netcdf(path := tmp_path / "short.nc")
    code = (
        "from tests.api.test_extend import *; "
        f"extend(az.from_netcdf('{path}'), 100, model=schools()).to_netcdf('{path}2')"
    )
    python("-c", code)
    assert_same_draws(az.from_netcdf(f"{path}2"), run[2])


def test_selected_chains_a_dropped_start_and_joined_runs(run):
    step, short, whole = run
    chosen = {"chain": [3, 1], "draw": slice(50, None)}
    assert_same_draws(extend(short.sel(**chosen), 100, step=step), whole.sel(**chosen))
    other = groups_of(sample_in_threads(step, 2, draws=200, tune=0))
    both = {
        name: xr.concat([groups_of(short)[name], other[name]], "chain", join="outer")
        for name in ("posterior", "sample_stats", "hug_state")
    }
    both = joined({name: group.assign_coords(chain=range(8)) for name, group in both.items()})
    assert_same_draws(extend(both, 100, step=step).sel(chain=slice(3)), whole)


def test_new_random_streams_go_different_ways_to_the_same_posterior():
    with pm.Model():
        pm.Normal("x", 3, 2, shape=2)
        tuned = sample_in_threads(step := HugHop(), draws=1)
        a, b = (extend(tuned, 1000, step=step, random_seed=s).posterior["x"] for s in (1, 2))
    assert abs(np.corrcoef(a.values.ravel(), b.values.ravel())[0, 1]) < 4.5 / 8000**0.5 * 2**0.5
    assert_moments(np.concatenate([a, b]), 3, 2)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_log_likelihood_is_extended_and_what_is_stale_is_dropped(caplog):
    with schools():
        kept = {"log_likelihood": True, "include_transformed": True}
        options = {"idata_kwargs": kept, "discard_tuned_samples": False, "tune": 30}
        short, whole = (sample_in_threads(None, draws=n, **options) for n in (20, 30))
        groups = groups_of(short)
        groups["posterior"]["mine"] = 2 * groups["posterior"]["mu"]
        groups["posterior_predictive"] = groups["prior"] = groups["log_likelihood"]
        caplog.clear()
        longer = extend(joined(groups), 10)
    assert_same_draws(longer, whole)
    xr.testing.assert_allclose(longer.log_likelihood["y"], whole.log_likelihood["y"])
    assert set(groups_of(longer)) == {*groups_of(whole), "prior"}
    (line,) = (r.message for r in caplog.records if r.levelname == "WARNING")
    assert "posterior.mine, posterior_predictive" in line


def changed(change):
    with schools() as model:
        change()
    return model


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: schools(y=Y + [0, 1e-12, 0]), "the data 'y' have changed"),
        (lambda: changed(lambda: pm.set_data({"noise": [1, 1, 2]})), "data 'noise' have changed"),
        (lambda: schools(width=2.0000001), "definition of 'mu'"),
        (lambda: schools(prior=pm.Laplace), "definition of 'mu'"),
        (lambda: schools(factor=3), "definition of 'twice'"),
        (lambda: changed(lambda: pm.Normal("z")), "'z' is new"),
        (lambda: changed(lambda: pm.Potential("p", pm.math.zeros(()))), "'p' is new"),
        (lambda: models.funnel()[0], "'theta' is gone"),
    ],
)
def test_another_model_is_refused_with_the_cause(run, build, cause):
    with pytest.raises(ValueError, match=cause):
        extend(run[1], 10, model=build())


@pytest.mark.filterwarnings("ignore:Numba cannot")
def test_a_change_that_the_graph_does_not_show_is_refused():
    shift = [0.0]
    with pm.Model():
        bump = PythonOp(lambda x: np.cos(x + shift[0]), lambda x: -np.sin(x + shift[0]))
        pm.Potential("p", bump(pm.Normal("x")))
        idata, shift[0] = sample_in_threads(None, draws=5, tune=5), 0.01
        with pytest.raises(ValueError, match="log-density or its gradient has changed"):
            extend(idata, 5)


def test_a_result_that_cannot_go_on_is_refused(run):
    step, short, _ = run
    damaged, later = copy.deepcopy(short), copy.deepcopy(short)
    damaged["hug_state"]["snapshot"].values[0, 50] += 1
    later["hug_state"].attrs["format"] = 5
    for idata, cause in (
        (sample(step, model=step.sampler.model, draws=5, tune=5), "holds no state"),
        (short.sel(draw=slice(100)), "do not end where the chains stand"),
        (damaged, "not as it was written"),
        (later, "later version"),
    ):
        with pytest.raises(ValueError, match=cause):
            extend(idata, 5, step=step)
    with pytest.raises(TypeError, match="all that sampling returned"):
        extend(short.posterior["mu"], step=step)


def test_an_interrupted_run_goes_on_as_if_it_had_not_been(run, monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    real, calls = Chain.advance, []

    def advance(chain, target, rng, tune, most):
        calls.append(not tune)
        if sum(calls) == 30:
            os.kill(os.getpid(), signal.SIGINT)
        return real(chain, target, rng, tune, min(most, 3))

    with monkeypatch.context() as patch:
        patch.setattr(Chain, "advance", advance)
        patch.setattr("pymc_hug.engine.run._SLICE", 1e-4)
        part = sample_in_threads(run[0], draws=300, cores=1)
    assert part.posterior.attrs["stop_reason"] == "interrupt"
    assert_same_draws(extend(part, 300 - part.posterior.sizes["draw"], step=run[0]), run[2])


def test_the_advice_to_draw_more_is_a_call_that_works(run):
    short = sample_in_threads(run[0], draws=20)
    findings = [each for each in diagnose(short).findings if each.name.endswith(("ing", "ence"))]
    assert len(findings) == 2
    assert all("pymc_hug.extend(idata, target_ess=400)" in each.advice for each in findings)
    assert diagnose(extend(short, target_ess=400, step=run[0])).ok
