"""`target_ess` and `max_time`."""

import time

import numpy as np
import pymc as pm
import pytest
from scipy import signal

import pymc_hug
from pymc_hug import HugHop, ManifoldHug
from pymc_hug.driver.stopping import Stopping
from tests import models
from tests.helpers import QUIET, assert_same_draws, python, sample_in_threads, statistic


@pytest.fixture(scope="module")
def step():
    with pm.Model():
        x = pm.StudentT("x", 3, shape=4)
        pm.Deterministic("corner", pm.math.stack([1.0, x[0] ** 2, x[1] > 2]))
        return HugHop(n_cycles=1)


@pytest.mark.parametrize("chains", [1, 4])
def test_every_entry_reaches_the_target_by_arvizs_own_figures(step, chains):
    idata = sample_in_threads(step, draws=100, target_ess=1500, chains=chains)
    parts = [idata.posterior["x"], idata.posterior["corner"][..., 1:], idata.sample_stats["lp"]]
    entries = np.dstack(parts)
    options = [{}, {"method": "tail"}, {"method": "tail", "prob": (0.05, 0.95)}]
    assert 1500 <= min(statistic("ess", entries, **each).min() for each in options) < 3 * 1500
    assert chains == 1 or np.nanmax(statistic("rhat", entries)) <= 1.01
    assert idata.posterior.attrs["stop_reason"] == "target_ess"
    assert_same_draws(idata, sample_in_threads(step, draws=entries.shape[1], chains=chains))
    again = sample_in_threads(step, draws=100, target_ess=1500, chains=chains, cores=1)
    assert_same_draws(idata, again)


def test_draws_is_the_least_number(step):
    assert sample_in_threads(step, draws=4000, target_ess=10).posterior.sizes["draw"] == 4000
    assert sample_in_threads(step, draws=9).posterior.attrs["stop_reason"] == "draws"


def test_a_thin_posterior():
    step = ManifoldHug(model=models.curve(1e-1))
    idata = sample_in_threads(step, draws=50, target_ess=500)
    assert pymc_hug.diagnose(idata).summary["least_ess"] >= 500


@pytest.mark.filterwarnings("ignore:A HugHop chain")
def test_chains_in_different_modes_stop_and_say_so(caplog):
    with pm.Model(coords={"side": ["only"]}):
        pm.NormalMixture("x", [0.5, 0.5], [-40, 40], 1, dims="side")
        starts = [{"x": [start]} for start in (-40.0, 40.0) * 2]
        idata = sample_in_threads(None, initvals=starts, target_ess=400, modes="local")
    assert idata.posterior.attrs["stop_reason"] == "separate_modes"
    assert idata.posterior.sizes["draw"] == 4000
    assert "different modes" in caplog.text
    assert "x[side=only]" in caplog.text


@pytest.mark.parametrize(
    ("memory", "reason"), [(0.0, "target_ess"), (0.995, "target_ess"), (1.0, "no_progress")]
)
def test_a_slow_chain_is_waited_for_and_a_random_walk_is_not(memory, reason):
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=(4, 400_000))
        x, stopping, found = signal.lfilter([1], [1, -memory], noise), Stopping(10, 400), None
        while not found:
            assert stopping.end <= x.shape[1]
            found = stopping.look({"x": x[:, : stopping.end]}, 1, np.inf)
        assert found == reason


def test_a_chain_that_never_moves_has_not_reached_the_target():
    stopping, found = Stopping(10, 400), None
    while not found:
        found = stopping.look({"x": np.ones((1, stopping.end))}, 1, np.inf)
    assert found == "no_progress"


def test_a_target_beyond_the_memory_returns_what_fits(step, monkeypatch, caplog):
    monkeypatch.setattr("os.sysconf", lambda name: 3000)
    idata = sample_in_threads(step, target_ess=1e6)
    assert (idata.posterior.attrs["stop_reason"], "var_names" in caplog.text) == ("memory", True)


@pytest.mark.parametrize("options", [{"draws": 10**12}, {"target_ess": 1e9}])
def test_max_time_returns_equal_chains_that_can_go_on(step, clock, options, caplog):
    started, idata = (
        time.perf_counter(),
        sample_in_threads(step, max_time=1.5, tune=60, cores=1, **options),
    )
    assert time.perf_counter() - started < 1.6
    assert idata.posterior.attrs["stop_reason"] == "max_time"
    assert "max_time has passed" in caplog.text
    whole = sample_in_threads(step, draws=idata.posterior.sizes["draw"] + 7, tune=60)
    assert_same_draws(pymc_hug.extend(idata, 7, step=step, **QUIET), whole)


@pytest.mark.parametrize("seconds", [1e-9, 0.1, 0.5, 0.9])
def test_max_time_in_warm_up_still_returns_draws_and_warns(step, clock, seconds, caplog):
    idata = sample_in_threads(step, max_time=seconds, tune=10**6, cores=1)
    assert np.isfinite(idata.posterior["x"]).all()
    assert idata.posterior.sizes["draw"] > 0
    assert idata.posterior.attrs["stop_reason"] == "max_time"
    assert "cut warm-up short" in caplog.text


@pytest.mark.long
def test_the_trace_grows_without_a_second_copy():
    code = """
import resource
import numpy as np
from pymc_hug.driver.record import Record
from pymc_hug.model.outputs import OutputReader

peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
outputs, before = OutputReader({"x": "float64"}, [[("x", (5000,))], []], None, None), peak()
record, x = Record(outputs, 5000, 4, 0, 2000), np.arange(8000.0).reshape(4, -1, 1)
record.fill({"x": x}, {}, 2000)
for draws in (2400, 3000):
    record.reserve(draws)
print(peak() - before, (record.first(2000)[0]["x"][..., ::100] == x).all())
"""
    growth, kept = python("-c", code).split()
    assert (int(growth) < 1.1 * 4 * 3000 * 5000 * 8, kept) == (True, "True")


def test_the_bar_shows_the_time_left_and_the_ess(step, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "150")
    pymc_hug.sample(step=step, target_ess=500, random_seed=1)
    assert "/500" in capsys.readouterr().out
    pymc_hug.sample(step=step, random_seed=1)
    assert "0:00:00 left" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["target_ess", "max_time"])
@pytest.mark.parametrize("value", [0, -1, np.nan, "400", True])
def test_bad_limits(step, name, value):
    with pytest.raises(ValueError, match=f"{name} must be a number"):
        sample_in_threads(step, **{name: value})
