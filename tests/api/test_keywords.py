"""Each keyword of `pm.sample` works in `sample`, or gets an error that says what to use."""

import inspect

import numpy as np
import pymc as pm
import pytest

import pymc_hug
from pymc_hug import HugHop
from tests.helpers import assert_same_draws, sample_in_threads

SHORT = {"draws": 20, "tune": 30}


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        pm.Normal("x", 0, [1, 2, 3])
        yield model


def test_every_keyword_is_taken_at_its_default():
    parameters = inspect.signature(pm.sample).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}
    idata = pymc_hug.sample(**defaults | SHORT | {"random_seed": 1})
    assert_same_draws(idata, sample_in_threads(None, **SHORT))


@pytest.mark.parametrize("group", [None, "nuts", "nuts_sampler_kwargs"])
def test_target_accept_reaches_the_step(group):
    given = {"target_accept": 0.99}
    idata = sample_in_threads(None, **SHORT, **({group: given} if group else given))
    assert_same_draws(idata, sample_in_threads(HugHop(**given), **SHORT))


def test_compile_kwargs_reach_the_step():
    with pytest.raises(Exception, match="NO_SUCH_MODE"):
        sample_in_threads(None, compile_kwargs={"mode": "NO_SUCH_MODE"})


def test_quiet(caplog, capsys):
    caplog.set_level("INFO", "pymc")
    pymc_hug.sample(**SHORT, quiet=True)
    assert (caplog.text, capsys.readouterr().out) == ("", "")
    pymc_hug.sample(**SHORT)
    assert "Sampling 4 chains" in caplog.text


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_what_needs_pymcs_loop_gets_it_even_when_we_stand_in_for_pm_sample(monkeypatch):
    monkeypatch.setattr(pm, "sample", pymc_hug.sample)
    seen = []
    options = {"callback": lambda trace, draw: seen.append(draw), "return_inferencedata": False}
    trace = pm.sample(**SHORT, chains=2, cores=1, quiet=True, **options)
    assert (len(seen), np.shape(trace["x"])) == (100, (40, 3))


@pytest.mark.parametrize(
    ("options", "error", "advice"),
    [
        ({"nuts_sampler": "nutpie"}, ValueError, "Leave it out, or use pm.sample"),
        ({"init": "adapt_full"}, ValueError, 'metric="dense"'),
        ({"nuts": {"max_treedepth": 12}}, ValueError, "max_evals"),
        ({"nuts": {"target_accept": 0.9}, "target_accept": 0.8}, ValueError, "twice"),
        ({"mp_ctx": "spawn"}, ValueError, "threads"),
        ({"backend": "jax"}, ValueError, "compile_kwargs"),
        ({"callback": print, "max_time": 5}, ValueError, "pm.sample has no max_time"),
        ({"step_size": 0.1}, TypeError, r"HugHop\(step_size=...\)"),
        ({"targetess": 400}, TypeError, "Did you mean target_ess"),
    ],
)
def test_the_rest_say_what_to_use(options, error, advice):
    with pytest.raises(error, match=advice):
        pymc_hug.sample(**options)


def test_a_setting_is_not_lost_beside_a_step():
    with pytest.raises(ValueError, match=r"step=HugHop\(target_accept=...\)"):
        pymc_hug.sample(step=HugHop(), target_accept=0.9)
