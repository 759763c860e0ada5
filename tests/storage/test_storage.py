"""What is stored is of one model and one run, and no error after sampling loses the draws."""

import json
import os
import signal
import stat
import threading
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_hug import HugHop, diagnose
from pymc_hug.driver.groups import groups_of
from pymc_hug.engine.chain import Chain
from pymc_hug.storage import netcdf
from tests.api.test_extend import extend, schools
from tests.helpers import assert_same_draws, sample_in_threads

SHORT = {"draws": 30, "tune": 100}


def deterministic(changed):
    pm.Deterministic("exceeds", pm.Normal("x") > 2 + changed)


def custom_density(changed):
    top = 2.5 if changed else 9
    pm.CustomDist("x", logp=lambda x: pt.switch(x > top, -np.inf, -(x**2) / 2))


def wider_custom_density(changed):
    custom_density(not changed)


def property_of_an_op(changed):
    x = pm.Normal("x", shape=(2, 2))
    pm.Deterministic("far", pt.cumsum(x * (x > 3), int(changed)))


def body_of_a_scan(changed):
    def step(each):
        return pt.switch(each > 2.5 + changed, -1.0, 0.0)

    pm.Potential("p", pytensor.scan(step, pm.Normal("x", shape=2), return_updates=False))


def order_of_coords(changed):
    pm.modelcontext(None).add_coord("site", ["b", "a"] if changed else ["a", "b"])
    pm.Normal("x", dims="site")


def both_models(build):
    for changed in (False, True):
        with pm.Model() as model:
            build(changed)
        yield model


@pytest.mark.parametrize("other_version", [False, True])
@pytest.mark.parametrize(
    "build",
    [
        *(deterministic, custom_density, wider_custom_density),
        *(property_of_an_op, body_of_a_scan, order_of_coords),
    ],
)
@pytest.mark.mostly_long(3)
def test_a_change_that_the_last_draw_does_not_show_is_refused(
    build, other_version, tmp_path, monkeypatch
):
    first, second = both_models(build)
    options = SHORT | {"checkpoint": tmp_path / "run.nc"}
    idata = sample_in_threads(None, model=first, **options)
    if other_version:
        monkeypatch.setattr(pm, "__version__", "99.0")
    with pytest.raises(ValueError, match="another model"):
        extend(idata, 5, model=second)
    with pytest.raises(ValueError, match="another model"):
        sample_in_threads(None, model=second, **options)
    assert extend(idata, 5, model=next(both_models(build))).posterior.sizes["draw"] == 35


def test_another_version_that_builds_other_graphs_goes_on_and_says_so(monkeypatch, caplog):
    idata = sample_in_threads(None, model=schools(), **SHORT)
    stored = json.loads(idata["hug_state"].attrs["model"])
    stored["fingerprint"]["definitions"]["theta"] = "another graph"
    idata["hug_state"].attrs["model"] = json.dumps(stored)
    monkeypatch.setattr(pm, "__version__", "99.0")
    assert extend(idata, 5, model=schools()).posterior.sizes["draw"] == 35
    assert "graphs of ['theta'] differ" in caplog.text


def test_a_deterministic_that_is_not_in_the_result_may_change():
    idata = sample_in_threads(None, model=schools(), var_names=["mu"], **SHORT)
    assert extend(idata, 5, model=schools(factor=3)).posterior.sizes["draw"] == 35


@pytest.fixture(scope="module")
def step():
    return HugHop(model=schools())


def test_a_second_run_on_one_checkpoint_is_refused(step, tmp_path, monkeypatch):
    real, errors, options = netcdf.write, [], SHORT | {"checkpoint": tmp_path / "run.nc"}

    def second_run():
        with pytest.raises(RuntimeError, match="Another run is using") as error:
            sample_in_threads(step, **options)
        errors.append(error)

    def write(*arguments):
        if not errors:
            (thread := threading.Thread(target=second_run)).start()
            thread.join()
        real(*arguments)

    monkeypatch.setattr(netcdf, "write", write)
    first = sample_in_threads(step, **options)
    assert len(errors) == 1
    assert_same_draws(sample_in_threads(step, **options), first)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


GROUPS = {"posterior": netcdf.Group({"x": np.zeros((1, 2))}, ("chain", "draw"))}


def test_a_save_keeps_the_mode_and_syncs_the_folder(tmp_path, monkeypatch):
    (path := tmp_path / "run.nc").touch(0o600)
    real, synced = os.fsync, []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append(os.fstat(fd).st_mode) or real(fd))
    netcdf.write(path, GROUPS)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert stat.S_ISDIR(synced[-1])


def test_ctrl_c_in_a_save_is_raised_and_the_file_is_whole(tmp_path, monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    real, sent = netcdf._File.write, []

    def write(file, data):
        if not sent:
            time.sleep(0.1)  # until the caller is waiting
            sent.append(signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))
        return real(file, data)

    monkeypatch.setattr(netcdf._File, "write", write)
    with pytest.raises(KeyboardInterrupt):
        netcdf.write(tmp_path / "run.nc", GROUPS)
    assert netcdf.read(tmp_path / "run.nc")["posterior"].arrays["x"].shape == (1, 2)


AWKWARD = ["a/b", "a%2Fb", "50%", ".", "draw", "x", "x_dim_0", "a%2Fb_"]


@pytest.mark.parametrize(
    "names", [AWKWARD, pytest.param(list(map(str, range(4200))), marks=pytest.mark.long)]
)
def test_any_names_and_any_number_of_them(names, tmp_path):
    arrays = {name: np.full((1, 2, 3)[: 3 if i < 9 else 2], i) for i, name in enumerate(names)}
    netcdf.write(tmp_path / "run.nc", {"posterior": netcdf.Group(arrays, ("chain", "draw"))})
    np.testing.assert_equal(netcdf.read(tmp_path / "run.nc")["posterior"].arrays, arrays)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"idata_kwargs": {"log_liklihood": True}}, TypeError, "log_liklihood"),
        ({"idata_kwargs": {"log_likelihood": ["z"]}}, ValueError, r"\['z'\].*\['y'\]"),
        ({"idata_kwargs": {"log_likelihood": True}, "var_names": ["mu"]}, ValueError, "'tau'"),
        ({"var_names": []}, ValueError, "var_names is empty"),
    ],
)
def test_what_would_fail_after_sampling_is_refused_before(step, options, error, words, monkeypatch):
    monkeypatch.setattr(Chain, "advance", None)
    with pytest.raises(error, match=words):
        sample_in_threads(step, **options)


def test_so_is_a_log_likelihood_that_is_too_large(monkeypatch):
    monkeypatch.setattr(Chain, "advance", None)
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=np.zeros(10**6))
        with pytest.raises(MemoryError, match="log-likelihood of 1,000,000 observations"):
            sample_in_threads(None, draws=10**6, idata_kwargs={"log_likelihood": True})


def test_the_memory_check_counts_warm_up(step, monkeypatch):
    def with_memory(megabytes, **options):
        pages = {"SC_PAGE_SIZE": 10**6, "SC_PHYS_PAGES": megabytes}
        with monkeypatch.context() as patch:
            patch.setattr(os, "sysconf", pages.get)
            return sample_in_threads(step, chains=1, draws=10, **options)

    with pytest.raises(MemoryError, match="with its warm-up"):
        with_memory(0.1)
    options = {"tune": 4000, "target_ess": 200}  # The kept warm-up takes 1.1 MB.
    for is_kept, reason in ((False, "target_ess"), (True, "memory")):
        idata = with_memory(2, discard_tuned_samples=not is_kept, **options)
        assert idata.posterior.attrs["stop_reason"] == reason


def test_initial_values_and_a_multi_index_reach_the_log_likelihood():
    index, y = pd.MultiIndex.from_product([[1, 2], ["a", "b"]]), np.arange(4.0)
    with pm.Model(coords={"cell": index}) as model:
        x = pm.HalfNormal("x", dims="cell", initval=np.ones(4))
        pm.Normal("y", x, observed=y, dims="cell")
        idata = sample_in_threads(
            None, idata_kwargs={"log_likelihood": True, "log_prior": True}, **SHORT
        )
        longer = extend(idata, 5)
    assert (
        list(idata.posterior["cell"].values)
        == list(idata.log_likelihood["cell"].values)
        == list(index)
    )
    np.testing.assert_allclose(
        longer.log_likelihood["y"], stats.norm.logpdf(y, longer.posterior["x"])
    )
    np.testing.assert_allclose(idata.log_prior["x"], stats.halfnorm.logpdf(idata.posterior["x"]))
    assert model.rvs_to_initial_values[x] is not None


def test_any_other_error_gives_a_warning_and_the_draws(step, monkeypatch):
    whole = sample_in_threads(step, **SHORT)
    with pytest.warns(UserWarning, match="no labels and no data"):
        bare = sample_in_threads(step, idata_kwargs={"dims": {"theta": ["a", "b", "c"]}}, **SHORT)
    np.testing.assert_array_equal(bare.posterior["theta"], whole.posterior["theta"])
    monkeypatch.setattr("pymc_hug.driver.densities.compute", None)
    with pytest.warns(UserWarning, match="no log_likelihood"):
        assert_same_draws(
            sample_in_threads(step, idata_kwargs={"log_likelihood": True}, **SHORT), whole
        )


@pytest.fixture
def cut(step, clock):
    return sample_in_threads(step, draws=300, max_time=0.2, cores=1)


def test_a_warm_up_that_was_cut_short_is_named_first_and_extend_finishes_it(step, cut, tmp_path):
    (finding,) = diagnose(cut).findings
    assert (finding.name, finding.advice) == ("warm_up", "Finish it with pymc_hug.extend(idata).")
    cut.to_netcdf(tmp_path / "cut.nc")
    finished, whole = (
        extend(az.from_netcdf(tmp_path / "cut.nc"), step=step),
        sample_in_threads(step, draws=300),
    )
    assert_same_draws(finished, whole)
    assert finished.posterior.attrs["tuning_steps"] == whole.posterior.attrs["tuning_steps"]
    assert "warm_up" not in [each.name for each in diagnose(finished).findings]
    assert "warm_up" not in groups_of(finished)["hug_state"]


def test_it_may_be_cut_short_again(step, cut):
    again = extend(cut, max_time=0.06, step=step, cores=1)
    assert cut.posterior.attrs["tuning_steps"] < again.posterior.attrs["tuning_steps"]
    assert "warm_up_cut_short" in again.sample_stats.attrs
    assert_same_draws(
        extend(again, 300 - again.posterior.sizes["draw"], step=step),
        sample_in_threads(step, draws=300),
    )


@pytest.mark.parametrize("why", ["another version", "some chains"])
def test_without_its_state_it_starts_again_where_the_chains_stand(step, cut, why, monkeypatch):
    if why == "another version":
        monkeypatch.setattr("pymc_hug.storage.encoding.source_digest", lambda: "a later version")
    finished = extend(
        cut if why == "another version" else cut.sel(chain=[2, 0]), target_ess=400, step=step
    )
    assert finished.posterior.attrs["tuning_steps"] > 24
    assert "warm_up_cut_short" not in finished.sample_stats.attrs
    assert diagnose(finished).ok
